//! Exact and approximate inversion counting, in memory and on disk, after Saladi Rahul,
//! "New Results for Adaptive and Approximate Counting of Inversions".
//!
//! Everything works on `i64` keys read from a [`Source`], within the memory budget of a
//! [`Workspace`]. The caller's [`Host`] stores blocks and can stop the work. Nothing here
//! aborts on a failed allocation. `docs/algorithms.md` explains the methods.

// Only `base::memory`, `base::vectors` and the kernel's two vector modules are let off this.
#![deny(unsafe_code)]
#![warn(missing_docs)]

mod approx;
mod base;
mod exact;
mod kernel;
mod layout;
mod measures;
mod sketch;
mod sort;
#[cfg(test)]
mod testing;

pub use approx::{Accuracy, estimate, estimate_from_rows};
pub use base::error::{Error, Result};
pub use base::packed_tape::PackedTape;
pub use base::packing::{PACKED_BYTES, PACKED_KEYS, pack, unpack};
pub use base::pair::Pair;
pub use base::point::{Coloured, List};
pub use base::source::Source;
pub use base::tape::Tape;
pub use base::workspace::{Host, Workspace};
pub use exact::rounds::{Count, Method, count, count_by_distribution};
pub use layout::{BlockRange, Estimate, Layout, layout};
pub use measures::frame::Frame;
pub use measures::kendall::{Kendall, kendall};
pub use measures::ranks::{roc_auc, spearman};
pub use measures::rolling::RollingTau;
pub use measures::slope::{Axis, Line, sen_line, sen_line_on_axes};
pub use measures::sortedness::{Sortedness, sortedness, sortedness_in_time};
pub use sketch::{Bounds, Merger, Part, Refusal, Sketch};
pub use sort::sequence::sequence;
pub use sort::sort_pairs;
pub use sort::trend::is_in_order;
