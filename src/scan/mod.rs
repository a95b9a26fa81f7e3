//! A sequential scan that adds a page of rows at a time to the states of the aggregate above it.
//!
//! The executor moves one row at a time: the scan fills a slot, the aggregate evaluates its
//! arguments, and the function manager calls the transition function. That costs more than the
//! count itself, so even an aggregate that did nothing could not be quicker than `sum`.
//!
//! This node skips those steps. PostgreSQL's own heap scan still reads each page and lists its
//! visible rows, so snapshots, pruning, serializable conflicts and the sharing of pages among
//! workers are all as usual. `page` takes the columns from those rows as arrays of keys,
//! `condition` filters them, and `feed` hands them to the states.
//!
//! The `Agg` above is PostgreSQL's own, and keeps its checks of privileges, its `HAVING` and its
//! final functions. The node returns its first row as any scan does, which makes the aggregate set
//! up its states. Once every state [exists](crate::aggregate::Target), the node fills them directly
//! and reports the end of the table. `planner/page_scan.rs` decides which queries get it.

mod condition;
mod feed;
mod node;
mod page;

use pgrx::pg_sys::{self, NodeTag};

use crate::pg::{self, Expr};
use crate::rows::kind_of;
pub use condition::Condition;
pub use node::{NAME, plan, register};
pub use page::CTID;

/// The column or `ctid` that `expression` is, if it has a fixed-width key.
pub fn fixed_column(expression: Expr) -> Option<pg_sys::Var> {
    let kind = |it: Expr| kind_of(pg::base_type(it.type_oid()));
    if let Some(operand) = expression.relabelled() {
        return fixed_column(operand).filter(|_| kind(expression) == kind(operand));
    }
    expression
        .var()
        .filter(|it| (it.varattno > 0 || it.varattno == CTID) && kind(expression).is_some())
}

/// Whether `expression` has one value throughout a scan.
pub fn is_constant(expression: Expr) -> bool {
    let varies = [
        NodeTag::T_Var,
        NodeTag::T_PlaceHolderVar,
        NodeTag::T_SubPlan,
        NodeTag::T_AlternativeSubPlan,
    ];
    !expression.contains(&varies) && !expression.is_volatile()
}
