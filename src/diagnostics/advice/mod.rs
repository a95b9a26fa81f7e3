//! Figures in words.

pub mod order;
