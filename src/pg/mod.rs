//! The edge between Rust and PostgreSQL: calls, errors, memory and queries.

mod allocator;
mod call;
mod error;
mod memory;
mod node;
mod result;
mod session;
mod spi;
pub mod text;

pub(crate) use call::sql_function;
pub use call::{Call, to_oid};
pub use error::{OrRaise, Report, SqlState, guard, inform, poll};
pub use memory::{Context, ContextVec, OwnedContext};
pub use node::{cast, oids, pointers};
pub use result::{Field, ResultSet, composite};
pub use session::as_owner;
pub use spi::{Row, Spi, Statement};
