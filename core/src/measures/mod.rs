//! Statistics that stand on the count: Kendall's correlation, the measures of sortedness, and the
//! inversions of a sliding frame. None of them is in the paper.

pub mod frame;
pub mod kendall;
mod longest_subsequence;
mod repeats;
pub mod sortedness;
