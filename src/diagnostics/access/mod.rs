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
//! A *heap* here is one relation with storage that holds rows of the named table: the table
//! itself, a partition or a child.
//!
//! After an error, the abort releases whatever is open, so no drop here does.

mod brin;
mod btree;
pub mod census;
mod entries;
mod grants;
mod heap_scan;
mod index;
mod length;
mod opclass;
mod policy;
mod rows;
mod statistics;
mod table;
mod usage;

pub use btree::LeafPages;
pub use index::{Definition, HeapIndex, Index, Key, Method};
pub use length::{ALIGN, EMPTY_PAGE, Lengths};
pub use opclass::{Class, Distance, Inclusion, Summary, numeric_as_float};
use pgrx::itemptr::{item_pointer_get_both, item_pointer_set_all};
use pgrx::pg_sys::ItemPointerData;
pub use rows::{Heap, Row};
pub use table::{Attribute, Table};
pub use usage::{Listed, Usage};

pub use crate::pg::Relation;
use crate::pg::{Report, SqlState};

/// A TID as one number, which sorts in physical order.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub struct Tid(pub i64);

impl Tid {
    pub fn new(page: u64, offset: u16) -> Self {
        Self((page as i64) << 16 | i64::from(offset))
    }

    pub fn page(self) -> u64 {
        (self.0 >> 16) as u64
    }

    pub fn offset(self) -> u16 {
        self.0 as u16
    }

    fn of(pointer: ItemPointerData) -> Self {
        let (page, offset) = item_pointer_get_both(pointer);
        Self::new(page.into(), offset)
    }

    fn pointer(self) -> ItemPointerData {
        let mut pointer = Default::default();
        item_pointer_set_all(&mut pointer, self.page() as u32, self.offset());
        pointer
    }
}

fn too_old(relation: &Relation, change: &str) -> ! {
    let message = format!("{} was {change} after this transaction's snapshot", relation.name());
    Report::new(SqlState::ERRCODE_T_R_SERIALIZATION_FAILURE, message)
        .hint("Retry in a new transaction.")
        .raise()
}
