//! The two ways to a heap's rows: a scan of pages, and a fetch by TID. Neither applies policies.

use std::marker::PhantomData;
use std::ops::Range;
use std::ptr::null_mut;

use pgrx::pg_sys::{self, Oid, ScanDirection, ScanOptions, TupleTableSlot};

use super::{Heap, Tid};
use crate::pg::{self, Context, Within};

/// A slot for a heap's rows. It is lent out only while it holds one.
pub struct Slot<'a> {
    raw: *mut TupleTableSlot,
    pub(super) heap: Oid,
    within: Within,
    _lasts: PhantomData<&'a TupleTableSlot>,
}

impl<'a> Slot<'a> {
    fn new(heap: &'a Heap, context: Context<'a>) -> Self {
        // SAFETY: the relation stays open, and the context alive, for as long as the slot.
        let raw =
            context.enter(|| unsafe { pg_sys::table_slot_create(heap.relation.raw(), null_mut()) });
        Self { raw, heap: heap.relation.oid(), within: Within::current(), _lasts: PhantomData }
    }

    pub(super) fn raw(&self) -> *mut TupleTableSlot {
        self.raw
    }

    pub(super) fn tid(&self) -> Tid {
        // SAFETY: the slot is alive until it is dropped.
        Tid::of(unsafe { (*self.raw).tts_tid })
    }
}

impl Drop for Slot<'_> {
    fn drop(&mut self) {
        if !std::thread::panicking() {
            // SAFETY: the slot is ours, and is not used again.
            unsafe { pg_sys::ExecDropSingleTupleTableSlot(self.raw) };
        }
    }
}

/// A scan of spans of pages. Like a TID range scan, it does not count in `seq_scan`, and does
/// not move the page where synchronized scans start.
pub struct Scan<'a> {
    raw: pg_sys::TableScanDesc,
    slot: Slot<'a>,
    context: Context<'a>,
    pages: u64,
}

impl<'a> Scan<'a> {
    pub fn new(heap: &'a Heap, context: Context<'a>) -> Self {
        let slot = Slot::new(heap, context);
        let flags = ScanOptions::SO_TYPE_TIDRANGESCAN
            | ScanOptions::SO_ALLOW_STRAT
            | ScanOptions::SO_ALLOW_PAGEMODE;
        let (table, snapshot) = (heap.relation.raw(), heap.snapshot.raw());
        // SAFETY: a `Heap` is an open heap, and it and its snapshot outlive the scan.
        let raw = context.enter(|| unsafe {
            pg_sys::heap_beginscan(table, snapshot, 0, null_mut(), null_mut(), flags)
        });
        Self { raw, slot, context, pages: heap.pages }
    }

    pub fn start(&mut self, pages: &Range<u64>) {
        assert!(pages.start < pages.end && pages.end <= self.pages);
        self.slot.within.assert_current();
        let (start, count) = (pages.start as u32, (pages.end - pages.start) as u32);
        // SAFETY: the scan has just been reset when its limits are set. They are within the heap,
        // which cannot shrink under our lock.
        self.context.enter(|| unsafe {
            pg_sys::heap_rescan(self.raw, null_mut(), false, false, false, false);
            pg_sys::heap_setscanlimits(self.raw, start, count);
        });
    }

    #[inline]
    pub fn next_row(&mut self) -> Option<&Slot<'a>> {
        pg::poll();
        self.slot.within.assert_current();
        let direction = ScanDirection::ForwardScanDirection;
        // SAFETY: the scan is live, and the slot is for its table.
        unsafe { pg_sys::heap_getnextslot(self.raw, direction, self.slot.raw) }
            .then_some(&self.slot)
    }
}

impl Drop for Scan<'_> {
    fn drop(&mut self) {
        if !std::thread::panicking() {
            // SAFETY: the scan is live, and is not used again.
            unsafe { pg_sys::heap_endscan(self.raw) };
        }
    }
}

/// Finds the row that an index entry leads to, as an index scan does.
pub struct Fetcher<'a> {
    raw: *mut pg_sys::IndexFetchTableData,
    heap: &'a Heap<'a>,
    slot: Slot<'a>,
}

impl<'a> Fetcher<'a> {
    pub fn new(heap: &'a Heap, context: Context<'a>) -> Self {
        let slot = Slot::new(heap, context);
        // SAFETY: the heap is open, and it and the context outlive the fetcher.
        let raw = context.enter(|| unsafe { pg_sys::table_index_fetch_begin(heap.relation.raw()) });
        Self { raw, heap, slot }
    }

    /// The version of the row that the snapshot sees, if any.
    #[inline]
    pub fn fetch(&mut self, tid: Tid) -> Option<&Slot<'a>> {
        pg::poll();
        self.slot.within.assert_current();
        let (snapshot, slot) = (self.heap.snapshot.raw(), self.slot.raw);
        // SAFETY: the fetcher is live, the slot is for its table, and the table has the page. The
        // function checks the offset, so it does no harm if the row has been vacuumed away since.
        let is_found = tid.page() < self.heap.pages
            && unsafe {
                pg_sys::table_index_fetch_tuple(
                    self.raw,
                    &mut tid.pointer(),
                    snapshot,
                    slot,
                    &mut false,
                    null_mut(),
                )
            };
        is_found.then_some(&self.slot)
    }
}

impl Drop for Fetcher<'_> {
    fn drop(&mut self) {
        if !std::thread::panicking() {
            // SAFETY: the fetcher is live, and is not used again.
            unsafe { pg_sys::table_index_fetch_end(self.raw) };
        }
    }
}
