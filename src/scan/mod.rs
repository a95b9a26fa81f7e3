//! A sequential scan that is also the first step of the aggregation above it.
//!
//! The executor moves one row at a time: the scan fills a slot, the aggregate evaluates its
//! arguments, and the function manager calls the transition function. That costs more than the
//! count itself, so even an aggregate that did nothing could not be quicker than `sum`.
//!
//! This node does each of those steps for all the rows of a page at once. It takes the place of a
//! scan and a partial `Agg`, and gives what they would: group keys and partial states. The
//! `Finalize Aggregate` above it is PostgreSQL's own, and keeps its checks of privileges, its
//! `HAVING`, its final functions and its spilling of groups.
//!
//! That step joins all the partial states that have equal keys, however many there are. So this
//! node can be simple in three ways:
//!
//! - It never spills. When its memory is full, it emits what it has and starts again.
//! - It compares keys by their bytes, and needs no operator or collation. Keys that are equal in
//!   other ways only make more partial states.
//! - It need not wait. It emits the rows of our aggregates a few thousand at a time, while they are
//!   in the cache, and they fit in a worker's queue.
//!
//! `program` is what the node makes of its plan, and a `pass` runs that over the table. For each
//! page, `condition` narrows the rows, `groups` numbers their keys, and each aggregate takes them:
//! a built-in one into its states, and one of ours into a `buffer`. `planner/page_scan.rs` decides
//! which queries get the node.

mod buffer;
mod condition;
mod groups;
mod node;
mod pass;
mod program;

pub use buffer::{MESSAGE_ROWS, ROWS_PER_GROUP};
pub use condition::{has_fast_form, is_constant};
pub use node::{PATH_METHODS, register};
pub use pass::memory_share;
