//! Rows of any type on their way to the core, which knows only 64-bit keys.
//!
//! Fixed-width values become `keys` as they arrive. Others wait in `records` as they are, and
//! `ranking` turns them into keys when a result is wanted. Each of those uses only the ones before
//! it, and `lists` joins them.

mod keys;
mod lists;
mod ranking;
mod records;
mod subsample;
mod views;

pub use keys::{Column, Stored, float_key, key_of, kind_of, real_key, to_keys, to_number};
pub use lists::Reader;
pub use ranking::{Dictionary, Lateness, Sequence};
pub use records::{Cursor, Field, Form, MAX_WORDS, Nulls, OwnedRows, Rows, Shape, Values, header};
pub use views::Pairs;
