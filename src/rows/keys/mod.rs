//! From the values of any ordered type to what is kept of them: a 64-bit key with the same order
//! if the type has a fixed width, and otherwise the value's own bytes.

mod column;
mod fixed;

pub use column::{Column, Stored};
pub use fixed::{distance, float_key, key_of, kind_of, real_key, to_key, to_keys, to_number};
