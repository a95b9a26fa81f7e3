//! Asks a BRIN index which pages it would have a query read. No heap page is read.

use std::ffi::{c_int, c_void};
use std::ptr::null_mut;

use pgrx::pg_sys::{self, Datum, Oid};

use super::entries::Uncounted;
use super::{Key, Heap, Relation};
use crate::pg::{self, OwnedContext};

// Before 17, two of these take a snapshot last. Passing one more argument does no harm after.
unsafe extern "C-unwind" {
    fn brinRevmapInitialize(
        index: pg_sys::Relation,
        pages_per_range: *mut u32,
        _: pg_sys::Snapshot,
    ) -> *mut c_void;
    fn brinGetTupleForHeapBlock(
        map: *mut c_void,
        page: u32,
        buffer: *mut pg_sys::Buffer,
        offset: *mut u16,
        size: *mut usize,
        mode: c_int,
        _: pg_sys::Snapshot,
    ) -> *mut c_void;
    fn brinRevmapTerminate(map: *mut c_void);
}

/// How an index divides its heap.
#[derive(Clone, Copy)]
pub struct Coverage {
    pub pages_per_range: u64,
    /// Pages in ranges that have no summary, which every query reads.
    pub unsummarized: u64,
}

impl Heap<'_> {
    /// `index` is a BRIN index on this heap.
    pub fn coverage(&self, index: &Relation) -> Coverage {
        assert!(index.class().relam == pg_sys::BRIN_AM_OID);
        let (mut size, mut buffer, mut unsummarized) = (0, 0, 0);
        // SAFETY: this is how a scan walks the index's map. A summary comes back with its page
        // locked. Each call may raise an error, so it runs behind the boundary.
        unsafe {
            let map = pg_sys::ffi::pg_guard_ffi_boundary(|| {
                brinRevmapInitialize(index.raw(), &mut size, null_mut())
            });
            for start in (0..self.pages).step_by(size as usize) {
                pg::poll();
                let mode = pg_sys::BUFFER_LOCK_SHARE as c_int;
                let summary = pg_sys::ffi::pg_guard_ffi_boundary(|| {
                    brinGetTupleForHeapBlock(
                        map,
                        start as u32,
                        &mut buffer,
                        &mut 0,
                        &mut 0,
                        mode,
                        null_mut(),
                    )
                });
                if summary.is_null() {
                    unsummarized += u64::from(size).min(self.pages - start);
                } else {
                    pg_sys::LockBuffer(buffer, pg_sys::BUFFER_LOCK_UNLOCK as c_int);
                }
            }
            if buffer != 0 {
                pg_sys::ReleaseBuffer(buffer);
            }
            pg_sys::ffi::pg_guard_ffi_boundary(|| brinRevmapTerminate(map));
        }
        Coverage { pages_per_range: size.into(), unsummarized }
    }

    /// The pages that `index` gives for a query with these conditions on key number `at`.
    ///
    /// # Safety
    /// `index` is a BRIN index on this heap. Each condition is an operator of the key's family,
    /// and a value of the key's type.
    pub unsafe fn pages_for(
        &self,
        index: &Relation,
        (at, key): (usize, &Key),
        conditions: &[(Oid, Datum)],
    ) -> u64 {
        pg::poll();
        let _uncounted = Uncounted::new(index);
        // SAFETY: the caller's promise. This is how the executor builds a bitmap.
        OwnedContext::new().scratch(|| unsafe {
            let tests = conditions.iter().map(|&(operator, value)| {
                let (mut test, strategy) =
                    (Default::default(), pg_sys::get_op_opfamily_strategy(operator, key.family));
                let function = pg_sys::get_opcode(operator);
                pg_sys::ScanKeyEntryInitialize(
                    &mut test,
                    0,
                    at as i16 + 1,
                    strategy as u16,
                    key.input_type,
                    key.collation,
                    function,
                    value,
                );
                test
            });
            let mut tests: Vec<pg_sys::ScanKeyData> = tests.collect();
            let (snapshot, len) = (self.snapshot.raw(), tests.len() as c_int);
            #[cfg(not(feature = "pg18"))]
            let scan = pg_sys::index_beginscan_bitmap(index.raw(), snapshot, len);
            #[cfg(feature = "pg18")]
            let scan = pg_sys::index_beginscan_bitmap(index.raw(), snapshot, null_mut(), len);
            pg_sys::index_rescan(scan, tests.as_mut_ptr(), len, null_mut(), 0);
            // BRIN knows no number of rows, and answers ten for each page.
            let rows = pg_sys::index_getbitmap(
                scan,
                pg_sys::tbm_create(crate::settings::work_mem() as _, null_mut()),
            );
            pg_sys::index_endscan(scan);
            (rows as u64 / 10).min(self.pages)
        })
    }
}
