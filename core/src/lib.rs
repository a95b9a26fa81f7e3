//! Exact and approximate inversion counting, in memory and on disk, after Saladi Rahul,
//! "New Results for Adaptive and Approximate Counting of Inversions".
//!
//! Everything works on `i64` keys read from a [`Source`], within the memory budget of a
//! [`Workspace`]. The caller's [`Host`] stores blocks and can stop the work. Nothing here
//! aborts on a failed allocation. `docs/algorithms.md` explains the methods.

mod approx;
mod cells;
mod cutting;
mod distribution;
mod error;
mod frame;
mod kendall;
mod kernel;
mod memory;
mod piles;
mod pilot;
mod point;
mod ranges;
mod reduction;
mod resident;
mod rounds;
mod sample;
mod sort;
mod sortedness;
mod source;
mod tally;
mod tape;
#[cfg(test)]
mod testing;
mod ties;
mod workspace;

pub use approx::{Accuracy, estimate};
pub use error::{Error, Result};
pub use frame::Frame;
pub use kendall::{Kendall, kendall};
pub use point::{Coloured, List};
pub use ranges::{BlockRange, Estimate, Layout, layout};
pub use rounds::{Count, Method, count, count_by_distribution};
pub use sort::{Pair, sort_pairs};
pub use sortedness::{Sortedness, sortedness};
pub use source::Source;
pub use tape::Tape;
pub use workspace::{Host, Workspace};
