//! How many pages a table's rows would take after `CLUSTER`.

use pgrx::{PgRelation, pg_sys};

use super::reader::PAGE;
use super::target::Relation;
use crate::pg;
use crate::storage::BLOCK_SIZE;

/// Fills pages with rows as `CLUSTER` does, so that dead rows and free space count for nothing.
pub struct Packer {
    table: PgRelation,
    /// Bytes that `fillfactor` keeps free on each page.
    reserve: usize,
    free: usize,
    pub rows: i64,
    pub switches: i64,
}

impl Packer {
    const EMPTY: usize = BLOCK_SIZE - std::mem::offset_of!(pg_sys::PageHeaderData, pd_linp);

    pub fn new(leaf: &Relation) -> Self {
        let table = leaf.open();
        // SAFETY: a heap's options, if it has any, are the standard ones.
        let options = unsafe { table.rd_options.cast::<pg_sys::StdRdOptions>().as_ref() };
        let reserve = BLOCK_SIZE * options.map_or(0, |it| 100 - it.fillfactor as usize) / 100;
        Self { table, reserve, free: Self::EMPTY, rows: 0, switches: 0 }
    }

    pub fn add(&mut self, place: i64) {
        let size = self.length_of(place).next_multiple_of(pg_sys::MAXIMUM_ALIGNOF as usize)
            + size_of::<pg_sys::ItemIdData>();
        if size + self.reserve > self.free && self.rows > 0 {
            (self.switches, self.free) = (self.switches + 1, Self::EMPTY);
        }
        (self.rows, self.free) = (self.rows + 1, self.free.saturating_sub(size));
    }

    /// The stored length of a row that the caller's query has just returned. SQL has no way to
    /// ask for it.
    fn length_of(&self, place: i64) -> usize {
        pg::poll();
        let (mut tuple, mut buffer) = (pg_sys::HeapTupleData::default(), 0);
        pgrx::itemptr::item_pointer_set_all(&mut tuple.t_self, (place / PAGE) as u32, place as u16);
        // SAFETY: the table is an open heap that has this page. A successful fetch pins a buffer.
        unsafe {
            if pg_sys::heap_fetch(
                self.table.as_ptr(),
                &raw mut pg_sys::SnapshotAnyData,
                &mut tuple,
                &mut buffer,
                false,
            ) {
                pg_sys::ReleaseBuffer(buffer);
            }
        }
        tuple.t_len as usize
    }
}
