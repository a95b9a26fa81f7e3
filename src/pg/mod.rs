//! The edge between Rust and PostgreSQL: calls, errors, memory and queries.

mod allocator;
mod attempt;
mod call;
mod catalog;
mod error;
mod line;
mod memory;
mod node;
mod paths;
mod query;
mod result;
mod session;
pub mod text;

pub use attempt::{Failure, attempt, lock};
pub(crate) use call::sql_function;
pub use call::{Call, array_of_oids, to_oid};
pub use catalog::{find_row, functions_of, is_distributed, own_symbol, transitions_of};
pub use error::{OrRaise, Report, SqlState, guard, inform, poll};
pub use line::line_target;
pub use memory::{Context, ContextVec, OwnedContext, boxed};
pub use node::{
    Methods, any_node, cast, column_of, constant, function_call, list, node, oid_array, oids,
    pointers, raw_pointers,
};
pub use paths::{relations, subpaths};
pub use query::{INTERNAL_QUERY, run};
pub use result::{Field, ResultSet, composite};
pub use session::{may_call, require_execute, with_settings};
