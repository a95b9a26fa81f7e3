//! Ranks, for the types that have no fixed-width key, and distances between ranked values.

#![forbid(unsafe_code)]

mod direct;
mod lateness;
mod ranks;
mod repeats;
mod sequence;

pub use lateness::{Dictionary, Lateness};
pub use sequence::Sequence;
