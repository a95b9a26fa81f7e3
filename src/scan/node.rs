//! The scan as a node of a plan.

use std::ffi::{CStr, c_int, c_void};
use std::ptr::null_mut;

use pgrx::pg_sys::{
    self, CustomScan, CustomScanState, List, Node, NodeTag, ParallelContext, TupleTableSlot,
};

use super::pass::Pass;
use super::program::Program;
use crate::pg::batch::{HeapPage, Operand, Table};
use crate::pg::{self, Context, Expr, Methods, Value, guard, vec};

const NAME: &CStr = c"InversionsPageScan";

/// A path with these is of a heap. Its targets are keys, other columns and partial aggregates that
/// [`Program`] accepts, and its private list has the number of keys.
pub static PATH_METHODS: Methods<pg_sys::CustomPathMethods> = Methods(pg_sys::CustomPathMethods {
    CustomName: NAME.as_ptr(),
    PlanCustomPath: Some(plan),
    ReparameterizeCustomPathByChild: None,
});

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
    ExplainCustomScan: Some(explain),
});

/// Lets a worker read a plan that has the node.
pub fn register() {
    // SAFETY: the methods are static.
    unsafe { pg_sys::RegisterCustomScanMethods(&PLAN_METHODS.0) };
}

/// Once a plan is finished, its targets and conditions only refer to its `custom_scan_tlist`. So
/// that has the expressions themselves: the targets, and then the conditions.
unsafe extern "C-unwind" fn plan(
    _: *mut pg_sys::PlannerInfo,
    table: *mut pg_sys::RelOptInfo,
    path: *mut pg_sys::CustomPath,
    targets: *mut List,
    conditions: *mut List,
    _: *mut List,
) -> *mut pg_sys::Plan {
    // SAFETY: the planner passes the path's table, its target entries, and its conditions in order.
    // It calls this frame, which holds nothing.
    unsafe {
        guard(|| {
            let conditions = pg_sys::extract_actual_clauses(conditions, false);
            let given = pg::pointers::<pg_sys::TargetEntry>(targets).map(|it| it.expr);
            let entries = (1..).zip(given.chain(pg::raw_pointers(conditions)));
            let entries =
                entries.map(|(at, it)| pg_sys::makeTargetEntry(it, at, null_mut(), false));
            let mut plan = CustomScan {
                methods: &PLAN_METHODS.0,
                custom_scan_tlist: pg_sys::copyObjectImpl(pg::list(entries).cast()).cast(),
                custom_private: pg_sys::lappend_int(
                    pg_sys::list_copy((*path).custom_private),
                    (*targets).length,
                ),
                ..Default::default()
            };
            (plan.scan.plan.type_, plan.scan.scanrelid) = (NodeTag::T_CustomScan, (*table).relid);
            (plan.scan.plan.targetlist, plan.scan.plan.qual) = (targets, conditions);
            pg::node(plan).cast()
        })
    }
}

#[repr(C)]
struct State {
    base: CustomScanState,
    program: Option<(Table<'static>, Program<'static>)>,
    /// From the first row of a pass to its end. Most partitions are waiting or done at any time.
    pass: Option<Box<Pass<'static>>>,
    is_done: bool,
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
    let state = || State { base, program: None, pass: None, is_done: false };
    // SAFETY: the executor calls this frame, which holds nothing, in the query's own context.
    unsafe {
        guard(|| {
            std::ptr::from_mut(Context::from_raw(pg_sys::CurrentMemoryContext).own(state())).cast()
        })
    }
}

unsafe extern "C-unwind" fn begin(node: *mut CustomScanState, _: *mut pg_sys::EState, _: c_int) {
    // SAFETY: the executor has opened the table, and the plan outlives the node. The planner made
    // its lists as `plan` says, from expressions on that table that have no subplan.
    unsafe {
        with_state(node, |state| {
            let (scan, plan) =
                (&raw mut state.base.ss, &*state.base.ss.ps.plan.cast::<CustomScan>());
            let entries = pg::pointers::<pg_sys::TargetEntry>(plan.custom_scan_tlist);
            let expressions = vec::collect(entries.map(|it| Expr::from_raw(it.expr)));
            let counts = vec::collect(pg::integers(plan.custom_private).map(|it| it as usize));
            let (targets, conditions) = expressions.split_at(counts[1]);
            let mut table = Table::new(scan);
            let prepare = &mut |expression| Operand::new(&mut table, expression);
            let program =
                Program::new(targets, counts[0], conditions, plan.scan.scanrelid, prepare);
            state.program = Some((table, program));
            pg_sys::ExecStoreAllNullTuple((*scan).ss_ScanTupleSlot);
        });
    }
}

unsafe extern "C-unwind" fn next_row(node: *mut CustomScanState) -> *mut TupleTableSlot {
    // SAFETY: the executor calls this only for a node that has begun.
    unsafe { with_state(node, |state| state.next_row()) }
}

impl State {
    /// # Safety
    /// The node has begun, and the executor is done with the last row that it gave.
    unsafe fn next_row(&mut self) -> *mut TupleTableSlot {
        let Some((table, program)) = self.program.as_mut().filter(|_| !self.is_done) else {
            return null_mut();
        };
        let (node, slot) = (self.base.ss.ps, self.base.ss.ss_ScanTupleSlot);
        // SAFETY: a pass is the only one, and is dropped before a rescan or the end. The slot is
        // virtual, and starts with a column for each of the program's. What they point to stays
        // until the next call.
        unsafe {
            let pass = self
                .pass
                .get_or_insert_with(|| vec::boxed(Pass::new(program, HeapPage::new(table))));
            let memory = (*node.ps_ExprContext).ecxt_per_tuple_memory;
            pg_sys::ExecClearTuple(slot);
            pg_sys::MemoryContextReset(memory);
            let put = |at, value: Option<Value>| {
                *(*slot).tts_values.add(at) = value.map_or(pg_sys::Datum::null(), Value::datum);
                *(*slot).tts_isnull.add(at) = value.is_none();
            };
            self.is_done = !pass.next_row(program, Context::from_raw(memory), put);
            let [removed, passed] = std::mem::take(&mut pass.counts);
            if let Some(counters) = node.instrument.as_mut() {
                counters.nfiltered1 += removed as f64;
                counters.ntuples2 += passed as f64;
            }
            if self.is_done {
                self.pass = None;
                return null_mut();
            }
            pg_sys::ExecStoreVirtualTuple(slot);
            if node.ps_ProjInfo.is_null() {
                return slot;
            }
            (*node.ps_ExprContext).ecxt_scantuple = slot;
            pg_sys::ExecProject(node.ps_ProjInfo)
        }
    }
}

unsafe extern "C-unwind" fn explain(
    node: *mut CustomScanState,
    _: *mut List,
    output: *mut pg_sys::ExplainState,
) {
    // SAFETY: the counters are null unless the plan was run for `EXPLAIN`, which calls this frame.
    unsafe {
        if let Some(counters) = (*node).ss.ps.instrument.as_ref().filter(|_| (*output).analyze) {
            let rows = counters.ntuples2 / counters.nloops.max(1.0);
            guard(|| {
                pg_sys::ExplainPropertyFloat(
                    c"Rows Aggregated".as_ptr(),
                    null_mut(),
                    rows,
                    0,
                    output,
                )
            });
        }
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
            state.pass = None;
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
