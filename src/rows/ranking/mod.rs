//! Ranks, for the types that have no fixed-width key, and distances between ranked values.

#![forbid(unsafe_code)]

mod codes;
mod direct;
mod lateness;
mod ranks;
mod repeats;
mod sequence;
mod ties;

pub use lateness::{Dictionary, Lateness};
pub use sequence::Sequence;
