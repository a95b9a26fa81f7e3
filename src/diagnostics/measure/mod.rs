//! Figures from the rows and entries that the caller can see.

#![forbid(unsafe_code)]

pub mod brin;
pub mod clustering;
pub mod costs;
pub mod figures;
pub mod locality;
pub mod order;
pub mod picture;
mod sample;
pub mod workload;
