//! Brings red and blue to one type, so that their order is that of `red > blue`.
//!
//! Declaring them `anycompatible` would not do: that compares `real` with `numeric` as `real`,
//! and `char` with `text` as whichever comes first.

use pgrx::pg_sys::{self, Datum, Node, Oid};

use crate::pg::{Context, text};

/// The type in which `>` compares a red and a blue of these types.
pub fn common_type(types: [Oid; 2]) -> Oid {
    // SAFETY: these are catalog look-ups, which raise an error if there is no such operator. The
    // operator's row is read before it is released.
    unsafe {
        let [red, blue] = types.map(|type_oid| pg_sys::getBaseType(type_oid));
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
pub struct Conversion {
    cast: *mut pg_sys::ExprState,
    input: *mut pg_sys::ExprContext,
}

impl Conversion {
    /// `None` if `argument` is of type `to` already. The result lasts as long as `context`.
    pub fn new(argument: &Node, to: Oid, context: Context) -> Option<Self> {
        // SAFETY: the node is an expression, and all that is made from it lives in `context`.
        context.enter(|| unsafe {
            let from = pg_sys::getBaseType(pg_sys::exprType(argument));
            if from == to {
                return None;
            }
            // A literal without a type can be converted only as the literal that it is.
            let input = if argument.type_ == pg_sys::NodeTag::T_Const {
                pg_sys::copyObjectImpl(std::ptr::from_ref(argument).cast()).cast()
            } else {
                let xpr = pg_sys::Expr { type_: pg_sys::NodeTag::T_CaseTestExpr };
                context
                    .place(pg_sys::CaseTestExpr {
                        xpr,
                        typeId: from,
                        typeMod: -1,
                        collation: Oid::INVALID,
                    })
                    .cast()
            };
            let cast = pg_sys::coerce_to_common_type(
                std::ptr::null_mut(),
                input,
                to,
                c"dominance count".as_ptr(),
            );
            Some(Self {
                cast: pg_sys::ExecInitExpr(cast.cast(), std::ptr::null_mut()),
                input: pg_sys::CreateStandaloneExprContext(),
            })
        })
    }

    /// May allocate in the current context.
    ///
    /// # Safety
    /// `value` is that of the argument.
    pub unsafe fn apply(self, value: Datum) -> Option<Datum> {
        let mut is_null = false;
        // SAFETY: the cast reads its input from this field. It may raise an error, so it runs
        // behind the boundary, in a closure that owns nothing.
        let result = unsafe {
            ((*self.input).caseValue_datum, (*self.input).caseValue_isNull) = (value, false);
            let evaluate = (*self.cast).evalfunc.expect("an expression that is ready to run");
            pg_sys::ffi::pg_guard_ffi_boundary(|| evaluate(self.cast, self.input, &mut is_null))
        };
        (!is_null).then_some(result)
    }
}
