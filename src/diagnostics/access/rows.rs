//! The rows of one heap that the caller can see, read from its pages.

use std::ffi::c_int;
use std::ops::Range;

use pgrx::pg_sys::{self, Oid};

use super::heap_scan::{Scan, Slot};
use super::policy::{Filter, Policy};
use super::{Attribute, Relation, Table, Tid, too_old};
use crate::pg::{Context, OwnedContext, Report, Snapshot, SqlState, Value, vec};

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
        snapshot.predicate_lock(relation);
        let heap = Self { table, relation, pages: relation.pages(), snapshot, policy };
        // `CLUSTER` keeps rows visible to old snapshots, but `TRUNCATE` and `ALTER TABLE` do not.
        if heap.pages > 0 && snapshot.predates_file_of(relation) && !heap.has_rows() {
            too_old(relation, "rewritten");
        }
        heap
    }

    fn has_rows(&self) -> bool {
        let memory = OwnedContext::new();
        let mut scan = Scan::new(self, memory.get());
        scan.start(&(0..self.pages));
        scan.next_row().is_some()
    }

    /// Whether the caller may read every column of every row.
    pub fn shows_everything(&self) -> bool {
        let named = &self.table.relation;
        self.policy.is_none()
            && named.columns().all(|it| it.attisdropped || named.may_read(it.attnum))
    }

    /// Whether row security applies to the caller.
    pub fn hides_rows(&self) -> bool {
        self.policy.is_some()
    }

    pub(super) fn filter<'f>(&'f self, context: Context<'f>) -> Option<Filter<'f>> {
        self.policy.map(|policy| policy.on(self.relation, context))
    }

    /// Calls `visit` with the `attributes` of each row in `spans` of pages, in
    /// physical order within each, and in a memory context that lasts for that row.
    pub fn read(
        &self,
        attributes: &[Attribute],
        spans: impl Iterator<Item = Range<u64>>,
        mut visit: impl FnMut(Row),
    ) {
        let (memory, mut scratch) = (OwnedContext::new(), OwnedContext::new());
        let mut scan = Scan::new(self, memory.get());
        let mut filter = self.filter(memory.get());
        let getters = attributes.iter().map(|it| (Getter::new(self, it), it.base_type().oid()));
        let getters = memory.get().enter(|| vec::collect(getters));
        let stored = getters.iter().map(|it| it.0.stored_columns()).max().unwrap_or(0);
        let spans = spans.map(|span| span.start..span.end.min(self.pages));
        for span in spans.filter(|it| !it.is_empty()) {
            scan.start(&span);
            while let Some(slot) = scan.next_row() {
                let tid = slot.tid();
                if filter.as_mut().is_none_or(|filter| filter.shows(tid, span.end)) {
                    if stored > 0 {
                        // SAFETY: the slot holds a row of the heap, which has that many columns.
                        unsafe { pg_sys::slot_getsomeattrs_int(slot.raw(), stored) };
                    }
                    scratch.scratch(|context| visit(Row { tid, context, slot, getters: &getters }));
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
            assert!(attribute.form.attrelid == heap.table.relation.oid());
            let number = attribute.form.attnum;
            let named = &heap.table.relation;
            // SAFETY: the column is the named table's and is generated. Its expression is planned
            // before use.
            return unsafe {
                let own = pg_sys::build_generation_expression(named.raw(), number.into());
                let own = named.translate(crate::pg::list([own]), heap.relation);
                let planned = pg_sys::expression_planner(pg_sys::list_nth(own, 0).cast());
                let state = pg_sys::ExecInitExpr(planned, std::ptr::null_mut());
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
}

/// A row that the caller can see, with its stored columns extracted.
#[derive(Clone, Copy)]
pub struct Row<'r> {
    pub tid: Tid,
    /// Memory that is freed after this row.
    pub context: Context<'r>,
    slot: &'r Slot<'r>,
    getters: &'r [(Getter, Oid)],
}

impl<'r> Row<'r> {
    /// The value of the attribute at this position among those that were asked for.
    #[inline]
    pub fn get(self, at: usize) -> Option<Value<'r>> {
        let ((getter, type_oid), slot) = (&self.getters[at], self.slot.raw());
        // SAFETY: `Heap::read` has filled the slot's arrays as far as this column, whose type it
        // checked. The value is on the slot's pinned page or in the row's context.
        unsafe {
            let (datum, is_null) = match *getter {
                Getter::Stored(at) => (*(*slot).tts_values.add(at), *(*slot).tts_isnull.add(at)),
                #[cfg(feature = "pg18")]
                Getter::Computed(state, input) => {
                    let mut is_null = false;
                    (*input).ecxt_scantuple = slot;
                    let datum =
                        self.context.enter(|| pg_sys::ExecEvalExpr(state, input, &mut is_null));
                    (datum, is_null)
                }
            };
            (!is_null).then(|| Value::new(*type_oid, datum))
        }
    }
}
