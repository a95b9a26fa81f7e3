//! The edge between Rust and PostgreSQL: calls, errors, memory and queries.

mod allocator;
mod call;
mod error;
mod memory;
mod node;
mod query;
mod result;
mod session;
pub mod text;

pub(crate) use call::sql_function;
pub use call::{Call, to_oid};
pub use error::{OrRaise, Report, SqlState, guard, inform, poll};
pub use memory::{Context, ContextVec, OwnedContext};
pub use node::{
    any_node, cast, column_of, expression_tree_walker, list, node, oids, pointers,
    query_tree_walker,
};
pub use query::{INTERNAL_QUERY, run};
pub use result::{Field, ResultSet, composite};
pub use session::{may_call, with_settings};
