//! Statistics that stand on the count: rank correlations, the measures of sortedness, Sen's slope,
//! and the counts of a sliding frame. None of them is in the paper.

#![forbid(unsafe_code)]

pub mod frame;
pub mod kendall;
mod longest_subsequence;
pub mod ranks;
mod repeats;
pub mod rolling;
pub mod slope;
pub mod sortedness;
