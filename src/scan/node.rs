//! The scan as a node of a plan.

use std::ffi::{CStr, c_int, c_void};
use std::ptr::null_mut;

use pgrx::pg_sys::{
    self, CustomScan, CustomScanState, List, Node, NodeTag, ParallelContext, TupleTableSlot,
};

use super::condition::{Condition, Filter};
use super::feed::Feed;
use super::page::Page;
use crate::aggregate::Target;
use crate::pg::{self, Context, Expr, Methods, PlanNode, guard, vec};

pub const NAME: &CStr = c"InversionsPageScan";

static PLAN_METHODS: Methods<pg_sys::CustomScanMethods> = Methods(pg_sys::CustomScanMethods {
    CustomName: NAME.as_ptr(),
    CreateCustomScanState: Some(create),
});

static METHODS: Methods<pg_sys::CustomExecMethods> = Methods(pg_sys::CustomExecMethods {
    CustomName: NAME.as_ptr(),
    BeginCustomScan: Some(begin),
    ExecCustomScan: Some(next_row),
    EndCustomScan: Some(end),
    ReScanCustomScan: Some(rescan),
    MarkPosCustomScan: None,
    RestrPosCustomScan: None,
    EstimateDSMCustomScan: Some(estimate_shared),
    InitializeDSMCustomScan: Some(initialize_shared),
    ReInitializeDSMCustomScan: Some(reinitialize_shared),
    InitializeWorkerCustomScan: Some(attach_shared),
    ShutdownCustomScan: None,
    ExplainCustomScan: None,
});

/// Lets a worker read a plan that has the node.
pub fn register() {
    // SAFETY: the methods are static.
    unsafe { pg_sys::RegisterCustomScanMethods(&PLAN_METHODS.0) };
}

/// Each of the `conditions` is to be a [`Condition`], and the table a heap.
pub fn plan(table: u32, targets: *mut List, conditions: *mut List) -> *mut pg_sys::Plan {
    let mut plan = CustomScan {
        flags: pg_sys::CUSTOMPATH_SUPPORT_PROJECTION,
        methods: &PLAN_METHODS.0,
        ..Default::default()
    };
    (plan.scan.plan.type_, plan.scan.scanrelid) = (NodeTag::T_CustomScan, table);
    (plan.scan.plan.targetlist, plan.scan.plan.qual) = (targets, conditions);
    pg::node(plan).cast()
}

#[repr(C)]
struct State {
    base: CustomScanState,
    conditions: Vec<Prepared>,
    /// From the first row of a pass to its end. Most partitions are waiting or done at any time.
    pass: Option<Box<Pass>>,
    is_done: bool,
}

/// A condition, and what computes its constant.
type Prepared = (Condition<'static>, Option<*mut pg_sys::ExprState>);

/// One pass over the table.
struct Pass {
    page: Page,
    /// For each condition, its column's index on the page, and its filter once a row has needed it.
    filters: Vec<(usize, Option<Filter>)>,
    /// The first row of the page that has not been dealt with.
    next: usize,
    has_returned_row: bool,
    feeds: Option<Vec<Feed<'static>>>,
}

/// Runs `body` for a callback from the executor.
///
/// # Safety
/// `node` was made by [`create`].
unsafe fn with_state<T>(node: *mut CustomScanState, body: impl FnOnce(&mut State) -> T) -> T {
    // SAFETY: the node is a `State`, and the executor calls this frame, which holds nothing.
    unsafe { guard(|| body(&mut *node.cast())) }
}

extern "C-unwind" fn create(_: *mut CustomScan) -> *mut Node {
    let mut base = CustomScanState { methods: &METHODS.0, ..Default::default() };
    base.ss.ps.type_ = NodeTag::T_CustomScanState;
    let state = || State { base, conditions: Vec::new(), pass: None, is_done: false };
    // SAFETY: the executor calls this frame, which holds nothing, in the query's own context.
    unsafe {
        guard(|| {
            std::ptr::from_mut(Context::from_raw(pg_sys::CurrentMemoryContext).own(state())).cast()
        })
    }
}

unsafe extern "C-unwind" fn begin(
    node: *mut CustomScanState,
    query: *mut pg_sys::EState,
    _: c_int,
) {
    // SAFETY: the executor has opened the table. It assumes virtual rows, which have no `ctid`, so
    // the slot and what reads it are made again. The plan outlives the node.
    unsafe {
        with_state(node, |state| {
            let (scan, table) = (&raw mut state.base.ss, state.base.ss.ss_currentRelation);
            assert!((*table).rd_tableam == pg_sys::GetHeapamTableAmRoutine());
            pg_sys::ExecInitScanTupleSlot(
                query,
                scan,
                (*table).rd_att,
                pg_sys::table_slot_callbacks(table),
            );
            pg_sys::ExecAssignScanProjectionInfo(scan);
            for clause in Expr::all_in((*(*scan).ps.plan).qual) {
                let condition =
                    Condition::new(clause).expect("a condition that the planner accepted");
                let constant = condition
                    .constant()
                    .map(|it| pg_sys::ExecInitExpr(it.raw().cast(), scan.cast()));
                state.conditions.push((condition, constant));
            }
        });
    }
}

unsafe extern "C-unwind" fn next_row(node: *mut CustomScanState) -> *mut TupleTableSlot {
    // SAFETY: the executor calls this only for a node that has begun.
    unsafe { with_state(node, |state| state.next_row().unwrap_or(null_mut())) }
}

impl State {
    /// # Safety
    /// The node has begun.
    unsafe fn next_row(&mut self) -> Option<*mut TupleTableSlot> {
        while !self.is_done {
            let Some(pass) = self.pass.as_mut().filter(|pass| pass.next < pass.page.len) else {
                // SAFETY: the node has begun.
                self.is_done = unsafe { self.next_page() }.is_none();
                continue;
            };
            let scan = &self.base.ss;
            if pass.feeds.is_none() && pass.has_returned_row {
                // SAFETY: the pass has rows left, so the scan is on their page.
                unsafe { pass.find_states(scan, &self.conditions) };
            }
            let Some(feeds) = &mut pass.feeds else {
                if !std::mem::replace(&mut pass.has_returned_row, true) {
                    // This row is not to be taken for the end of another partition's last run.
                    // SAFETY: the scan is being asked for a row, and drops the targets at once.
                    let targets = unsafe { Target::all_for(PlanNode::from_raw(&scan.ps)) };
                    targets.into_iter().flatten().for_each(|mut it| it.rows().store.start_run());
                }
                pass.next += 1;
                // SAFETY: the heap scan listed that row as visible, and has its page pinned.
                return Some(unsafe { project(scan, pass.page.numbers[pass.next - 1]) });
            };
            feeds.iter_mut().for_each(|feed| feed.add(&pass.page, pass.next));
            let rows = (pass.page.len - std::mem::replace(&mut pass.next, pass.page.len)) as f64;
            let above = feeds.first().map(Feed::source).filter(|&it| !std::ptr::eq(it, &scan.ps));
            // SAFETY: both are running nodes, whose counters are null unless they are wanted.
            unsafe {
                let counters =
                    above.map(|it| (*it).instrument).into_iter().chain([scan.ps.instrument]);
                counters.filter_map(|it| it.as_mut()).for_each(|it| it.tuplecount += rows);
            }
        }
        let feeds = self.pass.take().and_then(|pass| pass.feeds);
        feeds.into_iter().flatten().for_each(|mut feed| feed.end_run());
        None
    }

    /// Moves to the next page that has visible rows, if there is one, and filters them.
    ///
    /// # Safety
    /// The node has begun.
    unsafe fn next_page(&mut self) -> Option<()> {
        let scan = &mut self.base.ss;
        // SAFETY: the table is open. With an MVCC snapshot, a heap scan that has returned a
        // page's first row has it pinned, and lists its visible rows. Marking the last of them as
        // current makes it move on.
        unsafe {
            if scan.ss_currentScanDesc.is_null() {
                let snapshot = (*scan.ps.state).es_snapshot;
                scan.ss_currentScanDesc =
                    pg_sys::table_beginscan(scan.ss_currentRelation, snapshot, 0, null_mut());
            }
            let forward = pg_sys::ScanDirection::ForwardScanDirection;
            pg_sys::heap_getnextslot(scan.ss_currentScanDesc, forward, scan.ss_ScanTupleSlot)
                .then_some(())?;
            let heap = &mut *scan.ss_currentScanDesc.cast::<pg_sys::HeapScanDescData>();
            assert!(
                heap.rs_base.rs_flags & pg_sys::ScanOptions::SO_ALLOW_PAGEMODE != 0
                    && heap.rs_cindex == 0
            );
            heap.rs_cindex = heap.rs_ntuples - 1;
            count_as_read(scan.ss_currentRelation, heap.rs_cindex as i64);

            let pass = self.pass.get_or_insert_with(|| Pass::new(scan, &self.conditions));
            // A serial scan jumps only if it began mid-table. Pages without rows are passed over.
            let gap = i64::from(heap.rs_cblock) - i64::from(pass.page.block);
            if gap < 0 || (gap > 1 && !heap.rs_base.rs_parallel.is_null()) {
                pass.feeds.iter_mut().flatten().for_each(Feed::end_run);
            }
            pass.read(scan, &self.conditions);
            pass.next = 0;
            if let Some(counters) = scan.ps.instrument.as_mut() {
                counters.nfiltered1 += heap.rs_ntuples as f64 - pass.page.len as f64;
            }
        }
        pg::poll();
        Some(())
    }
}

impl Pass {
    /// # Safety
    /// The conditions are those of `scan`, which has begun.
    unsafe fn new(scan: &pg_sys::ScanState, conditions: &[Prepared]) -> Box<Self> {
        // SAFETY: the slot keeps the table's descriptor alive.
        let mut page = unsafe { Page::new((*scan.ss_ScanTupleSlot).tts_tupleDescriptor) };
        let columns = conditions
            .iter()
            .map(|it| page.want(it.0.column.varattno).expect("a column with keys"));
        let filters = columns.map(|column| (column, None)).collect();
        vec::boxed(Self { page, filters, next: 0, has_returned_row: false, feeds: None })
    }

    /// # Safety
    /// This is the pass of `scan`, which is on a page, and has these conditions.
    unsafe fn read(&mut self, scan: &pg_sys::ScanState, conditions: &[Prepared]) {
        // SAFETY: a heap scan on a page has it pinned and lists its visible rows. Each constant
        // was prepared for this node, from its own condition.
        unsafe {
            let heap = &*scan.ss_currentScanDesc.cast::<pg_sys::HeapScanDescData>();
            let page = pg_sys::BufferGetPage(heap.rs_cbuf);
            self.page.read(
                heap.rs_cblock,
                page.cast(),
                &heap.rs_vistuples[..heap.rs_ntuples as usize],
            );
            self.page.retain(self.filters.iter_mut().zip(conditions).map(
                |((column, filter), (condition, constant))| {
                    let filter = filter.get_or_insert_with(|| {
                        let mut is_null = false;
                        let value = constant.map(|it| {
                            pg_sys::ExecEvalExprSwitchContext(
                                it,
                                scan.ps.ps_ExprContext,
                                &mut is_null,
                            )
                        });
                        condition.filter(value.filter(|_| !is_null))
                    });
                    (*column, filter.clone())
                },
            ));
        }
    }

    /// # Safety
    /// This is the pass of `scan`, which is on a page.
    unsafe fn find_states(&mut self, scan: &pg_sys::ScanState, conditions: &[Prepared]) {
        // SAFETY: the plan outlasts the node. The feeds are dropped when the pass ends, and no row
        // is returned meanwhile.
        unsafe {
            let outputs = pg::pointers::<pg_sys::TargetEntry>((*scan.ps.plan).targetlist);
            let outputs = vec::collect(outputs.map(|it| Expr::from_raw(it.expr)));
            let feed = |target| Feed::new(target, &outputs, &mut self.page);
            self.feeds = Target::all_for(PlanNode::from_raw(&scan.ps))
                .and_then(|all| all.into_iter().map(feed).collect());
            // The feeds may want more columns of the same rows.
            if self.feeds.is_some() {
                self.read(scan, conditions);
            }
        }
    }
}

/// The row with this `number` on the current page, as the plan wants it.
///
/// # Safety
/// `scan` is on a page, where that is a visible row.
unsafe fn project(scan: &pg_sys::ScanState, number: u16) -> *mut TupleTableSlot {
    // SAFETY: the pin keeps the row where it is. The scan's own tuple lasts as long as the slot needs it.
    unsafe {
        let heap = &mut *scan.ss_currentScanDesc.cast::<pg_sys::HeapScanDescData>();
        let page = pg_sys::BufferGetPage(heap.rs_cbuf);
        let line = pg_sys::PageGetItemId(page, number);
        (heap.rs_ctup.t_data, heap.rs_ctup.t_len) =
            (pg_sys::PageGetItem(page, line).cast(), (*line).lp_len());
        pgrx::itemptr::item_pointer_set_all(&mut heap.rs_ctup.t_self, heap.rs_cblock, number);
        let slot = pg_sys::ExecStoreBufferHeapTuple(
            &mut heap.rs_ctup,
            scan.ss_ScanTupleSlot,
            heap.rs_cbuf,
        );
        if scan.ps.ps_ProjInfo.is_null() {
            return slot;
        }
        (*scan.ps.ps_ExprContext).ecxt_scantuple = slot;
        pg_sys::ExecProject(scan.ps.ps_ProjInfo)
    }
}

/// Adds to `seq_tup_read` the rows that the heap scan did not return itself.
///
/// # Safety
/// `table` is open.
unsafe fn count_as_read(table: pg_sys::Relation, rows: i64) {
    // SAFETY: the table is open. The field is null if statistics are off.
    if let Some(status) = unsafe { (*table).pgstat_info.as_mut() } {
        #[cfg(feature = "pg15")]
        let count = &mut status.t_counts.t_tuples_returned;
        #[cfg(not(feature = "pg15"))]
        let count = &mut status.counts.tuples_returned;
        *count += rows;
    }
}

unsafe extern "C-unwind" fn rescan(node: *mut CustomScanState) {
    // SAFETY: the node has begun, and its scan is null or live.
    unsafe {
        with_state(node, |state| {
            (state.pass, state.is_done) = (None, false);
            if !state.base.ss.ss_currentScanDesc.is_null() {
                pg_sys::table_rescan(state.base.ss.ss_currentScanDesc, null_mut());
            }
            pg_sys::ExecScanReScan(&mut state.base.ss);
        });
    }
}

unsafe extern "C-unwind" fn end(node: *mut CustomScanState) {
    // SAFETY: the node has begun, and its scan is null or live.
    unsafe {
        with_state(node, |state| {
            if !state.base.ss.ss_currentScanDesc.is_null() {
                pg_sys::heap_endscan(state.base.ss.ss_currentScanDesc);
            }
        });
    }
}

unsafe extern "C-unwind" fn estimate_shared(
    node: *mut CustomScanState,
    _: *mut ParallelContext,
) -> usize {
    // SAFETY: the node has begun.
    unsafe {
        guard(|| {
            pg_sys::table_parallelscan_estimate(
                (*node).ss.ss_currentRelation,
                (*(*node).ss.ps.state).es_snapshot,
            )
        })
    }
}

unsafe extern "C-unwind" fn initialize_shared(
    node: *mut CustomScanState,
    _: *mut ParallelContext,
    shared: *mut c_void,
) {
    // SAFETY: the node has begun, and `shared` has the size that was asked for.
    unsafe {
        let (table, snapshot) = ((*node).ss.ss_currentRelation, (*(*node).ss.ps.state).es_snapshot);
        guard(|| pg_sys::table_parallelscan_initialize(table, shared.cast(), snapshot));
        attach_shared(node, null_mut(), shared);
    }
}

unsafe extern "C-unwind" fn reinitialize_shared(
    node: *mut CustomScanState,
    _: *mut ParallelContext,
    shared: *mut c_void,
) {
    // SAFETY: the node has begun, and `shared` was initialised for it.
    unsafe {
        guard(|| {
            pg_sys::table_parallelscan_reinitialize((*node).ss.ss_currentRelation, shared.cast())
        })
    };
}

unsafe extern "C-unwind" fn attach_shared(
    node: *mut CustomScanState,
    _: *mut pg_sys::shm_toc,
    shared: *mut c_void,
) {
    // SAFETY: the node has begun, and `shared` was initialised for it.
    unsafe {
        guard(|| {
            (*node).ss.ss_currentScanDesc =
                pg_sys::table_beginscan_parallel((*node).ss.ss_currentRelation, shared.cast());
        })
    };
}
