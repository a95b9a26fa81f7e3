//! The exact count.
//!
//! | In the paper | Here |
//! | --- | --- |
//! | Theorem 1, the adaptive counter, and Theorem 4, the capped one | `rounds`, steered by `rough_count` |
//! | Lemma 1, red-blue cells | `cells`, which go to a `cell_sink` |
//! | Lemma 2, the shallow cutting | `cutting` |
//! | Theorem 3, the non-adaptive counter | `distribution`, whose base case is `rare_colour` |
//! | Counting within a cell | `in_memory`, which reaches the kernel through `colours_as_keys` |

#![forbid(unsafe_code)]

pub mod cell_sink;
pub mod cells;
mod colours_as_keys;
pub mod cutting;
mod distribution;
mod in_memory;
pub mod rare_colour;
pub mod rough_count;
pub mod rounds;
