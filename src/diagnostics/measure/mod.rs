//! Figures from the rows and entries that the caller can see.

pub mod clustering;
pub mod order;
mod packer;
pub mod picture;
mod sample;
