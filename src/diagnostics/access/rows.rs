//! The rows of one heap that the caller can see, read from its pages.

use std::ffi::c_int;
use std::ops::Range;
use std::ptr::null_mut;

use pgrx::pg_sys::{self, Datum, ScanDirection, ScanOptions, TupleTableSlot};

use super::policy::{Filter, Policy};
use super::snapshot::{Snapshot, too_old};
use super::{Attribute, Relation, Table, grants, place_of};
use crate::pg::{self, OrRaise, OwnedContext, Report, SqlState};

unsafe extern "C-unwind" {
    fn PredicateLockRelation(relation: pg_sys::Relation, snapshot: pg_sys::Snapshot);
}

/// A heap that holds rows of the named table.
pub struct Heap<'a> {
    table: &'a Table,
    pub relation: &'a Relation,
    /// Its size after the snapshot was taken, so no row that it sees is beyond.
    pub pages: u64,
    pub(super) snapshot: &'a Snapshot,
    policy: Option<&'a Policy<'a>>,
}

impl<'a> Heap<'a> {
    pub(super) fn new(
        table: &'a Table,
        relation: &'a Relation,
        snapshot: &'a Snapshot,
        policy: Option<&'a Policy>,
    ) -> Self {
        assert!(relation.is_heap());
        // SAFETY: the relation is open. Outside a serializable transaction this does nothing.
        unsafe {
            pg_sys::ffi::pg_guard_ffi_boundary(|| {
                PredicateLockRelation(relation.raw(), snapshot.raw());
            });
        }
        let heap = Self { table, relation, pages: relation.pages(), snapshot, policy };
        // `CLUSTER` keeps rows visible to old snapshots, but `TRUNCATE` and `ALTER TABLE` do not.
        if heap.pages > 0 && snapshot.predates_file_of(relation) && !heap.has_rows() {
            too_old(relation, "rewritten");
        }
        heap
    }

    fn has_rows(&self) -> bool {
        let mut scan = Scan::new(self);
        scan.start(0..self.pages);
        scan.advance()
    }

    /// Whether the caller may read every column of every row.
    pub fn shows_everything(&self) -> bool {
        let named = &self.table.relation;
        self.policy.is_none()
            && named.columns().all(|it| it.attisdropped || grants::may_read(named, it.attnum))
    }

    /// Whether row security applies to the caller.
    pub fn hides_rows(&self) -> bool {
        self.policy.is_some()
    }

    pub(super) fn filter(&self) -> Option<Filter> {
        self.policy.map(|policy| policy.on(self.relation))
    }

    /// Calls `visit` with the place and the `attributes` of each row in `spans` of pages, in
    /// physical order within each, and in a memory context that lasts for that row.
    pub fn read(
        &self,
        attributes: &[Attribute],
        spans: impl Iterator<Item = Range<u64>>,
        mut visit: impl FnMut(i64, &[Option<Datum>]),
    ) {
        let (mut scan, mut filter, mut scratch) =
            (Scan::new(self), self.filter(), OwnedContext::new());
        let (mut getters, mut values) = (Vec::new(), Vec::new());
        getters.try_reserve_exact(attributes.len()).or_raise();
        values.try_reserve_exact(attributes.len()).or_raise();
        let made = attributes.iter().map(|attribute| Getter::new(self, attribute));
        scan.slot.memory.get().enter(|| getters.extend(made));
        let stored = getters.iter().map(Getter::stored_columns).max().unwrap_or(0);
        for span in
            spans.map(|span| span.start..span.end.min(self.pages)).filter(|it| !it.is_empty())
        {
            scan.start(span.clone());
            while scan.advance() {
                let place = scan.slot.place();
                if filter.as_mut().is_none_or(|filter| filter.shows(place, span.end)) {
                    // SAFETY: the slot holds a row of the heap that the getters were made for.
                    scratch.scratch(|| unsafe {
                        if stored > 0 {
                            pg_sys::slot_getsomeattrs_int(scan.slot.raw, stored);
                        }
                        values.clear();
                        values.extend(getters.iter().map(|getter| getter.get(scan.slot.raw)));
                        visit(place, &values);
                    });
                }
            }
        }
    }

    /// The heap's own column for one of the named table's. Their numbers may differ.
    pub(super) fn own(&self, attribute: &Attribute) -> pg_sys::FormData_pg_attribute {
        let same_type =
            |own: &pg_sys::FormData_pg_attribute| own.atttypid == attribute.form.atttypid;
        self.relation.column(&attribute.name).filter(same_type).unwrap_or_else(|| {
            let (column, heap) = (&attribute.name, self.relation.name());
            let message = format!("column \"{column}\" of {heap} does not match its parent's");
            Report::new(SqlState::ERRCODE_DATATYPE_MISMATCH, message).raise()
        })
    }
}

/// How to get one column of a row.
enum Getter {
    Stored(usize),
    /// A virtual generated column. Its expression can use only built-in functions.
    #[cfg(feature = "pg18")]
    Computed(*mut pg_sys::ExprState, *mut pg_sys::ExprContext),
}

impl Getter {
    /// The result lasts as long as the current memory context.
    fn new(heap: &Heap, attribute: &Attribute) -> Self {
        #[cfg(feature = "pg18")]
        if attribute.form.attgenerated as u8 == pg_sys::ATTRIBUTE_GENERATED_VIRTUAL {
            // SAFETY: the named table's column is generated, and the expression is planned before use.
            return unsafe {
                let named = &heap.table.relation;
                let own =
                    pg_sys::build_generation_expression(named.raw(), attribute.form.attnum.into());
                let expression =
                    pg_sys::list_nth(named.translate(pg::list([own]), heap.relation), 0);
                let state =
                    pg_sys::ExecInitExpr(pg_sys::expression_planner(expression.cast()), null_mut());
                Self::Computed(state, pg_sys::CreateStandaloneExprContext())
            };
        }
        Self::Stored(heap.own(attribute).attnum as usize - 1)
    }

    fn stored_columns(&self) -> c_int {
        match *self {
            Self::Stored(at) => at as c_int + 1,
            #[cfg(feature = "pg18")]
            Self::Computed(..) => 0,
        }
    }

    /// # Safety
    /// `slot` holds a row of the heap, with [`stored_columns`](Self::stored_columns) extracted.
    #[inline]
    unsafe fn get(&self, slot: *mut TupleTableSlot) -> Option<Datum> {
        // SAFETY: the caller's promise.
        unsafe {
            match *self {
                Self::Stored(at) => {
                    (!*(*slot).tts_isnull.add(at)).then(|| *(*slot).tts_values.add(at))
                }
                #[cfg(feature = "pg18")]
                Self::Computed(state, input) => {
                    let mut is_null = false;
                    (*input).ecxt_scantuple = slot;
                    let value = pg_sys::ExecEvalExpr(state, input, &mut is_null);
                    (!is_null).then_some(value)
                }
            }
        }
    }
}

/// A slot for a heap's rows, and memory that lasts as long.
pub(super) struct Slot {
    pub raw: *mut TupleTableSlot,
    pub memory: OwnedContext,
}

impl Slot {
    pub fn new(heap: &Heap) -> Self {
        let memory = OwnedContext::new();
        // SAFETY: the relation is open.
        let raw = memory
            .get()
            .enter(|| unsafe { pg_sys::table_slot_create(heap.relation.raw(), null_mut()) });
        Self { raw, memory }
    }

    /// The place of the row that was last stored in it.
    pub fn place(&self) -> i64 {
        // SAFETY: the slot is alive.
        place_of(unsafe { (*self.raw).tts_tid })
    }
}

impl Drop for Slot {
    fn drop(&mut self) {
        if !std::thread::panicking() {
            // SAFETY: the slot is ours, and is not used again.
            unsafe { pg_sys::ExecDropSingleTupleTableSlot(self.raw) };
        }
    }
}

/// A scan of spans of pages. Like a TID range scan, it does not count in `seq_scan`, and does
/// not move the place where other scans start.
struct Scan {
    raw: pg_sys::TableScanDesc,
    slot: Slot,
}

impl Scan {
    fn new(heap: &Heap) -> Self {
        let slot = Slot::new(heap);
        let flags = ScanOptions::SO_TYPE_TIDRANGESCAN
            | ScanOptions::SO_ALLOW_STRAT
            | ScanOptions::SO_ALLOW_PAGEMODE;
        let (table, snapshot) = (heap.relation.raw(), heap.snapshot.raw());
        // SAFETY: the heap is an open heap, and it and its snapshot outlive the scan.
        let raw = slot.memory.get().enter(|| unsafe {
            pg_sys::heap_beginscan(table, snapshot, 0, null_mut(), null_mut(), flags)
        });
        Self { raw, slot }
    }

    /// `pages` is not empty, and is within the heap, which cannot shrink under our lock.
    fn start(&mut self, pages: Range<u64>) {
        // SAFETY: the scan is live, and has just been reset when its limits are set.
        self.slot.memory.get().enter(|| unsafe {
            pg_sys::heap_rescan(self.raw, null_mut(), false, false, false, false);
            pg_sys::heap_setscanlimits(
                self.raw,
                pages.start as u32,
                (pages.end - pages.start) as u32,
            );
        });
    }

    /// Puts the next row in the slot, if there is one.
    #[inline]
    fn advance(&mut self) -> bool {
        pg::poll();
        // SAFETY: the scan is live, and the slot is for its table.
        unsafe {
            pg_sys::heap_getnextslot(self.raw, ScanDirection::ForwardScanDirection, self.slot.raw)
        }
    }
}

impl Drop for Scan {
    fn drop(&mut self) {
        if !std::thread::panicking() {
            // SAFETY: the scan is live, and is not used again.
            unsafe { pg_sys::heap_endscan(self.raw) };
        }
    }
}
