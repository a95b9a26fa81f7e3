//! Figures from the rows and entries that the caller can see.

pub mod brin;
pub mod clustering;
pub mod locality;
pub mod order;
mod packer;
pub mod picture;
pub mod costs;
mod sample;
