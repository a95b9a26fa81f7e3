//! Types and their order: a datum as a 64-bit key, or as bytes that a comparison can take.

mod abbreviation;
mod column;
mod fixed;
mod order;
mod stored;

pub use abbreviation::Abbreviator;
pub use column::Column;
pub use fixed::{distance, kind_of, to_key, to_number};
pub use order::Order;
pub use stored::{Stored, grow};
