//! A sequential scan that adds a page of rows at a time to the states of the aggregate above it.
//!
//! PostgreSQL's own heap scan reads each page and lists its visible rows, so snapshots, pruning,
//! serializable conflicts and the sharing of pages among workers are all as usual. `page` takes
//! the columns from those rows, `condition` filters them, and `feed` hands them to the states.
//!
//! The node returns its first row as any scan does, which makes the aggregate set up its states.
//! It goes on returning rows for as long as they are not [on offer](crate::aggregate::Intake).

mod condition;
mod feed;
mod node;
mod page;

use pgrx::pg_sys::{self, Node, NodeTag};

use crate::pg::{self, cast};
use crate::rows::kind_of;
pub use condition::Condition;
pub use node::{NAME, plan, register};
pub use page::CTID;

/// The column or `ctid` that `expression` is, if it has a fixed-width key.
///
/// # Safety
/// `expression` is an expression that lives for `'a`.
pub unsafe fn fixed_column<'a>(expression: *const Node) -> Option<&'a pg_sys::Var> {
    // SAFETY: the caller's promise.
    unsafe {
        let kind = |node: *const Node| kind_of(pg_sys::getBaseType(pg_sys::exprType(node)));
        if let Some(relabelled) = cast::<pg_sys::RelabelType>(expression, NodeTag::T_RelabelType) {
            return fixed_column(relabelled.arg.cast())
                .filter(|_| kind(expression) == kind(relabelled.arg.cast()));
        }
        let is_readable = |it: &&pg_sys::Var| it.varattno > 0 || it.varattno == CTID;
        cast(expression, NodeTag::T_Var).filter(is_readable).filter(|_| kind(expression).is_some())
    }
}

/// Whether `expression` has one value throughout a scan.
///
/// # Safety
/// `expression` is an expression.
pub unsafe fn is_constant(expression: *mut Node) -> bool {
    let varies = [
        NodeTag::T_Var,
        NodeTag::T_PlaceHolderVar,
        NodeTag::T_SubPlan,
        NodeTag::T_AlternativeSubPlan,
    ];
    // SAFETY: the caller's promise.
    unsafe {
        !pg::any_node(expression, &mut |node| varies.contains(&(*node).type_))
            && !pg_sys::contain_volatile_functions(expression)
    }
}
