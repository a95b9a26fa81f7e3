//! What a BRIN index reads: one that exists, in `health`, or one that might, in `survey`.
//!
//! `sample` reads whole extents of pages, `summaries` works out what each operator class would
//! store for each range in them, and `reads` counts the ranges that typical queries would hit.

pub mod classes;
pub mod health;
mod reads;
mod sample;
mod summaries;
pub mod survey;
