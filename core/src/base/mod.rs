//! What every algorithm stands on: errors, fallible allocation, the budget and its block store,
//! and lists that may be on disk.
//!
//! A [`Workspace`](workspace::Workspace) is the paper's external-memory model, with its M and B,
//! and `point` has the paper's red and blue points.

pub mod error;
pub mod fenwick;
#[allow(unsafe_code)]
pub mod memory;
pub mod packed_tape;
pub mod packing;
pub mod pair;
pub mod point;
pub mod sample;
pub mod source;
pub mod tape;
pub mod ties;
#[allow(unsafe_code)]
pub mod vectors;
pub mod workspace;
