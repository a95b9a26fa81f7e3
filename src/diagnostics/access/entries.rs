//! The rows that a B-tree lists, in its order, found by walking its own entries.
//!
//! A scan without keys calls no function of the index. Following each entry at once would read
//! the heap at random, so the entries are sorted by TID first, and sorted back afterwards.

use std::ptr::null_mut;

use inversions_core::{Pair, Result, Source, Tape, Workspace, sort_pairs};
use pgrx::pg_sys::{self, ScanDirection};

use super::heap_scan::{Fetcher, Slot};
use super::{HeapIndex, Relation, Tid};
use crate::pg::{self, BLOCK_SIZE, OwnedContext};
use crate::storage::with_workspace;

/// No heap page has more line pointers.
const MOST_ROWS_PER_PAGE: u64 = BLOCK_SIZE as u64 / 28;

impl HeapIndex<'_> {
    /// Calls `weigh` with the page and slot of each row of the index that the caller can see, in
    /// physical order. Then calls `visit` with each one's page and weight, in the index's order.
    pub fn entries(
        &self,
        mut weigh: impl FnMut(u64, &Slot) -> u16,
        mut visit: impl FnMut(u64, u16),
    ) {
        let heap = self.heap;
        let expected = (heap.pages * MOST_ROWS_PER_PAGE).min(pg::work_mem() as u64 / 64);
        with_workspace(|ws| {
            let by_tid = self.walk(ws, expected)?;
            let mut by_position = Tape::new(ws, expected)?;
            let memory = OwnedContext::new();
            let mut fetcher = Fetcher::new(heap, memory.get());
            let mut filter = heap.filter(memory.get());
            sort_pairs(ws, &by_tid, &mut |entries| {
                for &Pair { key: tid, value: position } in entries {
                    // A row that was updated in place is further along the entry's page.
                    let Some(row) = fetcher.fetch(Tid(tid)) else { continue };
                    if filter.as_mut().is_none_or(|it| it.shows(row.tid(), heap.pages)) {
                        let page = Tid(tid).page();
                        // The weight travels through the second sort in place of the offset.
                        let value = Tid::new(page, weigh(page, row)).0;
                        by_position.push(Pair { key: position, value })?;
                    }
                }
                Ok(())
            })?;
            drop(by_tid);
            sort_pairs(ws, &by_position, &mut |rows| {
                rows.iter().for_each(|row| visit(Tid(row.value).page(), Tid(row.value).offset()));
                Ok(())
            })
        });
    }

    /// The TID of each entry, and its position in the index.
    fn walk<'w>(&self, ws: &'w Workspace, expected: u64) -> Result<Tape<'w, Pair>> {
        let Self { heap, index, .. } = *self;
        assert!(index.class().relam == pg_sys::BTREE_AM_OID);
        let mut entries = Tape::new(ws, expected)?;
        let _uncounted = Uncounted::new(index);
        let (table, snapshot) = (heap.relation.raw(), heap.snapshot.raw());
        // SAFETY: both relations are open, and the index is a valid B-tree on the table.
        OwnedContext::new().scratch(|_| unsafe {
            #[cfg(not(feature = "pg18"))]
            let scan = pg_sys::index_beginscan(table, index.raw(), snapshot, 0, 0);
            #[cfg(feature = "pg18")]
            let scan = pg_sys::index_beginscan(table, index.raw(), snapshot, null_mut(), 0, 0);
            pg_sys::index_rescan(scan, null_mut(), 0, null_mut(), 0);
            while let Some(&tid) =
                pg_sys::index_getnext_tid(scan, ScanDirection::ForwardScanDirection).as_ref()
            {
                pg::poll();
                entries.push(Pair { key: Tid::of(tid).0, value: entries.count() as i64 })?;
            }
            pg_sys::index_endscan(scan);
            Ok(entries)
        })
    }
}

/// Keeps scans of an index out of its statistics, until it is dropped.
pub(super) struct Uncounted<'a> {
    index: &'a Relation,
    saved: (bool, *mut pg_sys::PgStat_TableStatus),
}

impl<'a> Uncounted<'a> {
    pub fn new(index: &'a Relation) -> Self {
        // SAFETY: the index is open. A scan counts nothing if these two fields are clear.
        let saved = unsafe {
            (
                (&raw mut (*index.raw()).pgstat_enabled).replace(false),
                (&raw mut (*index.raw()).pgstat_info).replace(null_mut()),
            )
        };
        Self { index, saved }
    }
}

impl Drop for Uncounted<'_> {
    fn drop(&mut self) {
        let index = self.index.raw();
        // SAFETY: the index is still open, and counts are flushed only between transactions.
        unsafe { ((*index).pgstat_enabled, (*index).pgstat_info) = self.saved };
    }
}
