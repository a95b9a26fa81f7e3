//! Opens a relation for the caller, and gives its rows or its index's entries.
//!
//! This is the diagnostics' only way to a table, and what makes them safe for any user to call:
//!
//! - Locks come first, then every fact is taken from the open relation or a system cache, and
//!   then the snapshot. No SQL text is run.
//! - The role never changes, and no index's expression or predicate is evaluated. Only policies
//!   are planned, and the planner then folds an index's constants as for any `SELECT`.
//! - Grants and policies are those of the table that the caller named, as in a `SELECT` on it.
//!
//! After an error, the abort releases whatever is open, so no drop here does.

mod brin;
mod btree;
pub mod census;
mod entries;
mod grants;
mod index;
mod policy;
mod relation;
mod rows;
mod snapshot;
mod statistics;
mod table;

use std::ops::Range;

pub use btree::LeafPages;
pub use index::{Definition, Index, Key, Method};
pub use relation::Relation;
pub use rows::Heap;
pub use table::{Attribute, Table};

/// A row's place: its page times this, plus its number there.
pub const PAGE: i64 = 1 << 16;

pub fn places(pages: Range<u64>) -> Range<i64> {
    pages.start as i64 * PAGE..pages.end as i64 * PAGE
}

fn place_of(tid: pgrx::pg_sys::ItemPointerData) -> i64 {
    let (page, number) = pgrx::itemptr::item_pointer_get_both(tid);
    i64::from(page) * PAGE + i64::from(number)
}

fn tid_of(place: i64) -> pgrx::pg_sys::ItemPointerData {
    let mut tid = Default::default();
    pgrx::itemptr::item_pointer_set_all(&mut tid, (place / PAGE) as u32, place as u16);
    tid
}
