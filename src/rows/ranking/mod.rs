//! Ranks, for the types that have no fixed-width key, and distances between ranked values.

mod direct;
mod lateness;
mod ranks;
mod repeats;
mod sequence;
mod sorter;

pub use lateness::{Dictionary, Lateness};
pub use sequence::Sequence;
