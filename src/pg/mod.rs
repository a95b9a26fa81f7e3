//! The edge between Rust and PostgreSQL: calls, errors, memory and queries.

mod allocator;
mod attempt;
mod call;
mod catalog;
mod caught;
pub mod cost;
mod error;
mod expr;
mod line;
mod memory;
mod node;
mod page;
pub mod planner;
mod query;
pub mod relation;
mod result;
mod session;
mod snapshot;
pub mod text;

pub use attempt::{Failure, attempt, lock};
pub(crate) use call::sql_function;
pub use call::{Call, array_of_oids, to_oid};
pub use catalog::{
    default_order, find_function, find_row, functions_of, is_distributed, own_symbol,
    transitions_of,
};
pub use caught::reserve_memory;
pub use error::{OrRaise, Report, SqlState, check_stack, guard, inform, poll};
pub use expr::Expr;
pub use line::line_target;
pub use memory::{Context, ContextVec, OwnedContext, boxed};
pub use node::{
    Methods, any_node, cast, column_of, integers, list, node, oid_array, oids, pointers,
    raw_pointers,
};
pub use page::Page;
pub use query::{INTERNAL_QUERY, run};
pub use relation::Relation;
pub use result::{Field, ResultSet, composite};
pub use session::{SettingsLevel, may_call, require_execute, with_settings};
pub use snapshot::Snapshot;
