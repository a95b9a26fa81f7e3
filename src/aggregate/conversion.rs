//! Brings red and blue to one type, so that their order is that of `red > blue`.
//!
//! Declaring them `anycompatible` would not do: that compares `real` with `numeric` as `real`,
//! and `char` with `text` as whichever comes first.

use std::marker::PhantomData;

use pgrx::pg_sys::{self, Datum, NodeTag, Oid};

use crate::pg::{self, Context, text};

/// The type in which `>` compares a red and a blue of these types.
pub fn common_type(types: [Oid; 2]) -> Oid {
    // SAFETY: these are catalog look-ups, which raise an error if there is no such operator. The
    // operator's row is read before it is released.
    unsafe {
        let [red, blue] = types.map(|type_oid| pg_sys::getBaseType(type_oid));
        if [red, blue] == [pg_sys::UNKNOWNOID; 2] {
            return pg_sys::TEXTOID;
        }
        if red == blue || blue == pg_sys::UNKNOWNOID {
            return red;
        }
        if red == pg_sys::UNKNOWNOID {
            return blue;
        }
        let name = ["pg_catalog", ">"].iter().fold(std::ptr::null_mut(), |name, part| {
            pg_sys::lappend(
                name,
                pg_sys::makeString(pg_sys::pstrdup(text::to_c(part).as_ptr())).cast(),
            )
        });
        let row = pg_sys::oper(std::ptr::null_mut(), name, red, blue, false, -1);
        let operator = *pg_sys::heap_tuple_get_struct::<pg_sys::FormData_pg_operator>(row);
        pg_sys::ReleaseSysCache(row);
        // An operator across two types widens one to the other.
        let (left, right) = (operator.oprleft, operator.oprright);
        let widens =
            pg_sys::can_coerce_type(1, &left, &right, pg_sys::CoercionContext::COERCION_IMPLICIT);
        if widens && left != pg_sys::TEXTOID { right } else { left }
    }
}

/// An implicit cast of one argument.
#[derive(Clone, Copy)]
pub enum Conversion<'m> {
    Cast(Cast<'m>),
    /// To a timestamp. The cast would fail out of range, where `>` does not.
    Widen(fn(Datum) -> i64),
}

/// A prepared expression, and the context that it reads its input from.
#[derive(Clone, Copy)]
pub struct Cast<'m>(*mut pg_sys::ExprState, *mut pg_sys::ExprContext, PhantomData<Context<'m>>);

impl<'m> Conversion<'m> {
    /// `None` if there is nothing to convert.
    pub fn new(from: Oid, to: Oid, context: Context<'m>) -> Option<Self> {
        // SAFETY: the nodes are filled in as their tags say, and all that is made lives in `context`.
        context.enter(|| unsafe {
            let from = Some(pg_sys::getBaseType(from)).filter(|&from| from != to)?;
            if let Some(widen) = widening(from, to) {
                return Some(Self::Widen(widen));
            }
            let node = |type_| pg_sys::Expr { type_ };
            let xpr = node(NodeTag::T_CaseTestExpr);
            let input = pg::node(pg_sys::CaseTestExpr {
                xpr,
                typeId: from,
                typeMod: -1,
                collation: Oid::INVALID,
            });
            // A literal without a type arrives as its text.
            let cast = if from == pg_sys::UNKNOWNOID {
                let xpr = node(NodeTag::T_CoerceViaIO);
                pg::node(pg_sys::CoerceViaIO {
                        xpr,
                        arg: input.cast(),
                        resulttype: to,
                        ..Default::default()
                    })
                    .cast()
            } else {
                pg_sys::coerce_to_common_type(
                    std::ptr::null_mut(),
                    input.cast(),
                    to,
                    c"dominance count".as_ptr(),
                )
            };
            let cast = pg_sys::ExecInitExpr(cast.cast(), std::ptr::null_mut());
            Some(Self::Cast(Cast(cast, pg_sys::CreateStandaloneExprContext(), PhantomData)))
        })
    }

    /// May allocate in the current context.
    ///
    /// # Safety
    /// `value` is of the type that this converts from.
    pub unsafe fn apply(self, value: Datum) -> Option<Datum> {
        let (cast, input) = match self {
            Self::Cast(Cast(cast, input, _)) => (cast, input),
            Self::Widen(widen) => return Some(widen(value).into()),
        };
        let mut is_null = false;
        // SAFETY: the cast reads its input from this field. It may raise an error, so it runs
        // behind the boundary, in a closure that owns nothing.
        let result = unsafe {
            (*input).caseValue_datum = value;
            (*input).caseValue_isNull = false;
            let evaluate = (*cast).evalfunc.expect("an expression that is ready to run");
            pg_sys::ffi::pg_guard_ffi_boundary(|| evaluate(cast, input, &mut is_null))
        };
        (!is_null).then_some(result)
    }
}

/// The function with which `>` widens a date or a timestamp, as a key.
pub fn widening(from: Oid, to: Oid) -> Option<fn(Datum) -> i64> {
    macro_rules! clamped {
        ($function:ident) => {
            |value: Datum| {
                // An overflow gives an infinity. It belongs between that and every finite time, and
                // is only ever compared with the other side, which cannot overflow.
                let mut overflow = 0;
                // SAFETY: any number is a date or a timestamp.
                let time = unsafe { pg_sys::$function(value.value() as _, &mut overflow) };
                time - i64::from(overflow.signum())
            }
        };
    }
    Some(match (from, to) {
        (pg_sys::DATEOID, pg_sys::TIMESTAMPOID) => clamped!(date2timestamp_opt_overflow),
        (pg_sys::DATEOID, pg_sys::TIMESTAMPTZOID) => clamped!(date2timestamptz_opt_overflow),
        (pg_sys::TIMESTAMPOID, pg_sys::TIMESTAMPTZOID) => {
            clamped!(timestamp2timestamptz_opt_overflow)
        }
        _ => return None,
    })
}
