//! Asks a BRIN index which pages it would have a query read. No heap page is read.

use std::ffi::{c_int, c_void};
use std::ptr::null_mut;

use pgrx::pg_sys::{self, Oid, get_op_opfamily_properties};

use super::HeapIndex;
use super::entries::Uncounted;
use crate::pg::relation::KeyColumn;
use crate::pg::{self, OwnedContext, Value};

unsafe extern "C-unwind" {
    fn brinRevmapInitialize(
        index: pg_sys::Relation,
        pages_per_range: *mut u32,
        #[cfg(any(feature = "pg15", feature = "pg16"))] _: pg_sys::Snapshot,
    ) -> *mut c_void;
    fn brinGetTupleForHeapBlock(
        map: *mut c_void,
        page: u32,
        buffer: *mut pg_sys::Buffer,
        offset: *mut u16,
        size: *mut usize,
        mode: c_int,
        #[cfg(any(feature = "pg15", feature = "pg16"))] _: pg_sys::Snapshot,
    ) -> *mut c_void;
    fn brinRevmapTerminate(map: *mut c_void);
}

impl HeapIndex<'_> {
    pub fn pages_per_range(&self) -> u64 {
        self.walk_map(0).0
    }

    /// Pages in ranges that have no summary, which every query reads.
    pub fn unsummarized_pages(&self) -> u64 {
        self.walk_map(self.heap.pages).1
    }

    /// The size of a range, and how many of the first `pages` have no summary.
    fn walk_map(&self, pages: u64) -> (u64, u64) {
        use pg_sys::ffi::pg_guard_ffi_boundary as guarded;
        assert!(self.index.class().relam == pg_sys::BRIN_AM_OID);
        let (mut size, mut buffer, mut unsummarized) = (0, 0, 0);
        let mode = pg_sys::BUFFER_LOCK_SHARE as c_int;
        // SAFETY: this is how a scan walks the index's map. A summary comes back with its page
        // locked. Each call may raise an error, so it runs behind the boundary.
        unsafe {
            let map = guarded(|| {
                brinRevmapInitialize(
                    self.index.raw(),
                    &mut size,
                    #[cfg(any(feature = "pg15", feature = "pg16"))]
                    null_mut(),
                )
            });
            for start in (0..pages as u32).step_by(size as usize) {
                pg::poll();
                let summary = guarded(|| {
                    brinGetTupleForHeapBlock(
                        map,
                        start,
                        &mut buffer,
                        &mut 0,
                        &mut 0,
                        mode,
                        #[cfg(any(feature = "pg15", feature = "pg16"))]
                        null_mut(),
                    )
                });
                if summary.is_null() {
                    unsummarized += u64::from(size.min(pages as u32 - start));
                } else {
                    pg_sys::LockBuffer(buffer, pg_sys::BUFFER_LOCK_UNLOCK as c_int);
                }
            }
            if buffer != 0 {
                pg_sys::ReleaseBuffer(buffer);
            }
            guarded(|| brinRevmapTerminate(map));
        }
        (size.into(), unsummarized)
    }

    /// The pages that the index gives for a query on key number `at`, with these operators and
    /// their right-hand values.
    pub fn pages_for(&self, at: usize, conditions: &[(Oid, Value)]) -> u64 {
        pg::poll();
        let _uncounted = Uncounted::new(self.index);
        let (index, snapshot) = (self.index.raw(), self.heap.snapshot.raw());
        OwnedContext::new().scratch(|_| {
            let mut keys: Vec<_> = conditions.iter().map(|&it| self.scan_key(at, it)).collect();
            let len = keys.len() as c_int;
            // SAFETY: this is how the executor builds a bitmap. The keys are for this index, and
            // their values outlive the scan.
            let rows = unsafe {
                #[cfg(not(feature = "pg18"))]
                let scan = pg_sys::index_beginscan_bitmap(index, snapshot, len);
                #[cfg(feature = "pg18")]
                let scan = pg_sys::index_beginscan_bitmap(index, snapshot, null_mut(), len);
                pg_sys::index_rescan(scan, keys.as_mut_ptr(), len, null_mut(), 0);
                let bitmap = pg_sys::tbm_create(pg::work_mem() as _, null_mut());
                let rows = pg_sys::index_getbitmap(scan, bitmap);
                pg_sys::index_endscan(scan);
                rows
            };
            // BRIN knows no number of rows, and answers ten for each page.
            (rows as u64 / 10).min(self.heap.pages)
        })
    }

    fn scan_key(&self, at: usize, (op, value): (Oid, Value)) -> pg_sys::ScanKeyData {
        assert!(self.index.class().relam == pg_sys::BRIN_AM_OID);
        let KeyColumn { family, input_type, collation } = self.index.key_column(at);
        let (mut key, mut strategy) = (pg_sys::ScanKeyData::default(), 0);
        let [mut left, mut right] = [Oid::INVALID; 2];
        // SAFETY: the first call raises an error unless the operator is in the key's family, and
        // the types that it takes are checked before the key is made.
        unsafe {
            get_op_opfamily_properties(op, family, false, &mut strategy, &mut left, &mut right);
            assert!(
                [left, right] == [input_type; 2]
                    && pg_sys::IsBinaryCoercible(value.type_oid(), right)
            );
            let function = pg_sys::get_opcode(op);
            pg_sys::ScanKeyInit(&mut key, at as i16 + 1, strategy as u16, function, value.datum());
        }
        pg_sys::ScanKeyData { sk_subtype: right, sk_collation: collation, ..key }
    }
}
