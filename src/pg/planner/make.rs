//! New expressions, in the planner's memory.

use pgrx::pg_sys::{self, Datum, NodeTag, Oid};

use super::{Planner, Rel};
use crate::pg::{self, Expr, text};

impl<'p> Planner<'p> {
    /// # Safety
    /// `value` makes NULL or a value of that type, in the current context.
    unsafe fn constant(self, type_oid: Oid, value: impl FnOnce() -> Option<Datum>) -> Expr<'p> {
        let (mut len, mut by_value) = (0, false);
        // SAFETY: the node and its value are both made in the planner's memory.
        self.allocating(|| unsafe {
            let (value, collation) = (value(), pg_sys::get_typcollation(type_oid));
            pg_sys::get_typlenbyval(type_oid, &mut len, &mut by_value);
            let (datum, is_null) = (value.unwrap_or(Datum::null()), value.is_none());
            let len = len.into();
            Expr::from_raw(pg_sys::makeConst(
                type_oid, -1, collation, len, datum, is_null, by_value,
            ))
        })
    }

    pub fn null(self, type_oid: Oid) -> Expr<'p> {
        // SAFETY: every type has NULL.
        unsafe { self.constant(type_oid, || None) }
    }

    pub fn bigint(self, value: i64) -> Expr<'p> {
        // SAFETY: a `bigint` is passed by value.
        unsafe { self.constant(pg_sys::INT8OID, || Some(value.into())) }
    }

    pub fn text(self, value: &str) -> Expr<'p> {
        // SAFETY: the datum is a new `text`.
        unsafe { self.constant(pg_sys::TEXTOID, || Some(text::to_datum(value))) }
    }

    /// The TID `(0,0)`, which no row has.
    pub fn zero_tid(self) -> Expr<'p> {
        let zero = || Some(pg::node(pg_sys::ItemPointerData::default()).into());
        // SAFETY: a `tid` is a pointer to that struct.
        unsafe { self.constant(pg_sys::TIDOID, zero) }
    }

    /// A `regprocedure[]`.
    pub fn procedures(self, functions: &[Oid]) -> Expr<'p> {
        let mut datums: Vec<Datum> = functions.iter().map(|&oid| oid.into()).collect();
        let (element, len, align) =
            (pg_sys::REGPROCEDUREOID, datums.len() as i32, pg_sys::TYPALIGN_INT);
        // SAFETY: an element is four bytes, passed by value, and the array is new.
        unsafe {
            let array = || {
                Some(
                    pg_sys::construct_array(datums.as_mut_ptr(), len, element, 4, true, align as _)
                        .into(),
                )
            };
            self.constant(pg_sys::REGPROCEDUREARRAYOID, array)
        }
    }

    /// A call of a function that takes no collation. Panics unless the types are its own.
    pub fn call(self, function: Oid, arguments: &[Expr<'p>]) -> Expr<'p> {
        assert!(arguments.iter().map(|it| it.type_oid()).eq(pg::catalog::argument_types(function)));
        // SAFETY: the node has the function's own types, and is made in the planner's memory.
        self.allocating(|| unsafe {
            let result = pg_sys::get_func_rettype(function);
            let (none, form) = (Oid::INVALID, pg_sys::CoercionForm::COERCE_EXPLICIT_CALL);
            let arguments = pg::list(arguments.iter().map(|it| it.raw()));
            Expr::from_raw(pg_sys::makeFuncExpr(function, result, arguments, none, none, form))
        })
    }

    /// A copy of `expression` in which each part that equals the first of a pair is the second. That
    /// takes the collation of the first, since the branches of a `UNION ALL` have their own. Panics
    /// if the two of a pair differ in type.
    pub fn substitute(self, expression: Expr<'p>, pairs: &[(Expr<'p>, Expr<'p>)]) -> Expr<'p> {
        assert!(pairs.iter().all(|(old, new)| old.type_oid() == new.type_oid()));
        // SAFETY: `equal` takes any two nodes. The copy is made in the planner's memory.
        self.allocating(|| unsafe {
            Expr::from_raw(pg::node::replace_nodes(expression.raw(), &mut |node| {
                let is_same = |old: Expr| {
                    old.tag() == (*node).type_ && pg_sys::equal(old.raw().cast(), node.cast())
                };
                let &(old, new) = pairs.iter().find(|&&(old, _)| is_same(old))?;
                Some(self.collated(new, old.collation()).raw())
            }))
        })
    }

    /// The same value in another collation.
    fn collated(self, expression: Expr<'p>, collation: Oid) -> Expr<'p> {
        if expression.collation() == collation {
            return expression;
        }
        let (type_oid, form) = (expression.type_oid(), pg_sys::CoercionForm::COERCE_IMPLICIT_CAST);
        // SAFETY: the type stays as it is, and the node is made in the planner's memory.
        self.allocating(|| unsafe {
            let value = expression.raw().cast();
            Expr::from_raw(pg_sys::makeRelabelType(value, type_oid, -1, collation, form))
        })
    }

    /// A column of `rel`, of a type without a collation.
    pub(super) fn column(self, rel: Rel<'p>, number: i16, type_oid: Oid) -> Expr<'p> {
        // SAFETY: the node is made in the planner's memory.
        self.allocating(|| unsafe {
            Expr::from_raw(pg_sys::makeVar(rel.index() as _, number, type_oid, -1, Oid::INVALID, 0))
        })
    }

    /// A new ID for [`placeholder`](Self::placeholder).
    pub fn placeholder_id(self) -> u32 {
        // SAFETY: this is how the planner numbers its own placeholders.
        unsafe {
            let last = &raw mut (*(*self.raw()).glob).lastPHId;
            *last += 1;
            *last
        }
    }

    /// A `PlaceHolderVar`. A plan node takes it from its input if that has one with the same `id`,
    /// whatever the contents, and otherwise evaluates `contents`.
    pub fn placeholder(self, id: u32, contents: Expr<'p>) -> Expr<'p> {
        let mut holder = pg_sys::PlaceHolderVar {
            phexpr: contents.raw().cast(),
            phid: id,
            ..Default::default()
        };
        holder.xpr.type_ = NodeTag::T_PlaceHolderVar;
        // SAFETY: the node is made in the planner's memory.
        self.allocating(|| unsafe { Expr::from_raw(pg::node(holder)) })
    }
}
