//! Rows of any type on their way to the core, which knows only 64-bit keys.
//!
//! Fixed-width values become `keys` as they arrive. Others wait in `records` as they are, and
//! `ranking` turns them into keys when a result is wanted. Each of those uses only the ones before
//! it, and `lists` joins them.

mod keys;
mod lists;
mod ranking;
mod records;

pub use keys::{Column, Order, Stored};
pub use ranking::{Dictionary, Lateness};
pub use records::{Cursor, Form, Rows};
