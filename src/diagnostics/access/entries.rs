//! The rows that a B-tree lists, in its order, found by walking its own entries.
//!
//! A scan without keys calls no function of the index. Following each entry at once would read
//! the heap at random, so the entries are sorted by place first, and sorted back afterwards.

use std::ptr::null_mut;

use inversions_core::{Pair, Result, Source, Tape, Workspace, sort_pairs};
use pgrx::pg_sys::{self, ScanDirection, TupleTableSlot};

use super::rows::Slot;
use super::{Heap, PAGE, Relation, place_of, tid_of};
use crate::pg::{self, OwnedContext};
use crate::settings;
use crate::storage::{BLOCK_SIZE, with_workspace};

/// No heap page has more line pointers.
const MOST_ROWS_PER_PAGE: u64 = BLOCK_SIZE as u64 / 28;

impl Heap<'_> {
    /// Calls `weigh` with the page and slot of each row of `index` that the caller can see, in
    /// physical order. Then calls `visit` with each one's page and weight, in the index's order.
    pub fn entries(
        &self,
        index: &Relation,
        mut weigh: impl FnMut(u64, *mut TupleTableSlot) -> u16,
        mut visit: impl FnMut(u64, u16),
    ) {
        let expected = (self.pages * MOST_ROWS_PER_PAGE).min(settings::work_mem() as u64 / 64);
        with_workspace(|ws| {
            let (by_place, mut by_turn) =
                (self.walk(ws, index, expected)?, Tape::new(ws, expected)?);
            let (mut fetcher, mut filter) = (Fetcher::new(self), self.filter());
            sort_pairs(ws, &by_place, &mut |entries| {
                for &Pair { key: place, value: turn } in entries {
                    // A row that was updated in place is further along the entry's page.
                    let page = (place / PAGE) as u64;
                    if page < self.pages
                        && fetcher.fetch(place)
                        && filter
                            .as_mut()
                            .is_none_or(|it| it.shows(fetcher.slot.place(), self.pages))
                    {
                        let weight = weigh(page, fetcher.slot.raw);
                        by_turn.push(Pair {
                            key: turn,
                            value: page as i64 * PAGE + i64::from(weight),
                        })?;
                    }
                }
                Ok(())
            })?;
            drop(by_place);
            sort_pairs(ws, &by_turn, &mut |rows| {
                rows.iter().for_each(|row| visit((row.value / PAGE) as u64, row.value as u16));
                Ok(())
            })
        });
    }

    /// The place and the turn of each entry.
    fn walk<'w>(
        &self,
        ws: &'w Workspace,
        index: &Relation,
        expected: u64,
    ) -> Result<Tape<'w, Pair>> {
        let (mut entries, _uncounted) = (Tape::new(ws, expected)?, Uncounted::new(index));
        let (table, snapshot) = (self.relation.raw(), self.snapshot.raw());
        // SAFETY: both relations are open, and the index is a valid B-tree on the table.
        OwnedContext::new().scratch(|| unsafe {
            #[cfg(not(feature = "pg18"))]
            let scan = pg_sys::index_beginscan(table, index.raw(), snapshot, 0, 0);
            #[cfg(feature = "pg18")]
            let scan = pg_sys::index_beginscan(table, index.raw(), snapshot, null_mut(), 0, 0);
            pg_sys::index_rescan(scan, null_mut(), 0, null_mut(), 0);
            while let Some(&tid) =
                pg_sys::index_getnext_tid(scan, ScanDirection::ForwardScanDirection).as_ref()
            {
                pg::poll();
                entries.push(Pair { key: place_of(tid), value: entries.count() as i64 })?;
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

/// Finds the row that an entry leads to, as an index scan does.
struct Fetcher {
    raw: *mut pg_sys::IndexFetchTableData,
    snapshot: pg_sys::Snapshot,
    slot: Slot,
}

impl Fetcher {
    fn new(heap: &Heap) -> Self {
        let slot = Slot::new(heap);
        // SAFETY: the heap is open, and outlives the fetcher.
        let raw = slot
            .memory
            .get()
            .enter(|| unsafe { pg_sys::table_index_fetch_begin(heap.relation.raw()) });
        Self { raw, snapshot: heap.snapshot.raw(), slot }
    }

    /// Puts the row in the slot, if the snapshot sees one. The heap has the page of `place`.
    #[inline]
    fn fetch(&mut self, place: i64) -> bool {
        pg::poll();
        let (mut tid, mut again) = (tid_of(place), false);
        // SAFETY: the fetcher is live, and the slot is for its table. The number on the page is
        // checked, so it does no harm if the row has been vacuumed away since.
        unsafe {
            pg_sys::table_index_fetch_tuple(
                self.raw,
                &mut tid,
                self.snapshot,
                self.slot.raw,
                &mut again,
                null_mut(),
            )
        }
    }
}

impl Drop for Fetcher {
    fn drop(&mut self) {
        if !std::thread::panicking() {
            // SAFETY: the fetcher is live, and is not used again.
            unsafe { pg_sys::table_index_fetch_end(self.raw) };
        }
    }
}
