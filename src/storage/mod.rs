//! Where rows wait between the transition function and the final function.
//!
//! A state keeps its rows in a [`ColumnStore`] and in [`Spool`]s. Their buffers draw on the
//! `budget` of the plan node, and overflow to the temp file of their [`Pool`]. A partial state is
//! put in `serial` form for the leader, and a large one goes as a file, by `handover`.

mod budget;
mod column_store;
mod file_set;
mod handover;
mod pool;
mod scratchpad;
mod serial;
mod spool;

pub use column_store::ColumnStore;
pub use file_set::ParallelRun;
pub use pool::Pool;
pub use scratchpad::{is_trusted, with_workspace};
pub use serial::{Deserializer, Serializer};
pub use spool::{Records, Spool};

pub use crate::pg::BLOCK_SIZE;
