//! Runs a plan, and records which pages each of its scans touched.
//!
//! The executor has no hook for a scan's rows. So each scan node gets a function of ours in front
//! of its own, which sees the rows that it returns, and another in front of its conditions, which
//! sees those that it rejects. Both find the node's [`Trace`] behind its `instrument` pointer.

use std::cell::Cell;
use std::ffi::c_void;
use std::ptr::null_mut;

use pgrx::pg_sys::{self, Datum, ExprContext, ExprState, NodeTag, Oid, PlanState, TupleTableSlot};
use rand::rngs::Xoshiro256PlusPlus;
use rand::{RngExt, SeedableRng};

use super::Statement;
use super::scans::{self, Access, ScanNode};
use crate::pg::{self, Context, Type, Value, guard, vec};

type Walker = unsafe extern "C-unwind" fn(*mut PlanState, *mut c_void) -> bool;

// Declared here because its name differs between versions.
unsafe extern "C-unwind" {
    #[cfg_attr(not(feature = "pg15"), link_name = "planstate_tree_walker_impl")]
    fn planstate_tree_walker(_: *mut PlanState, _: Walker, context: *mut c_void) -> bool;
}

/// A trace keeps the TIDs of this many rows.
const SAMPLE: usize = 512;

/// Some of a scan's rows, and the heap pages that they are on.
#[derive(Default)]
pub struct Visits {
    pub rows: u64,
    /// How often a row was on another page than the one before it in the same pass.
    pub switches: u64,
    /// The distinct pages.
    pub pages: u64,
    /// A uniform sample of the rows, each as a block and an offset.
    pub sample: Vec<(u32, u16)>,
    bits: Vec<u64>,
    last: Option<u32>,
}

impl Visits {
    /// Whether any row was on one of these pages.
    pub fn has_any(&self, mut pages: std::ops::Range<u64>) -> bool {
        pages.any(|page| {
            self.bits.get(page as usize / 64).is_some_and(|it| it >> (page % 64) & 1 == 1)
        })
    }

    #[inline]
    fn add(&mut self, tid: (u32, u16), is_fetched: bool, random: &mut Xoshiro256PlusPlus) {
        self.rows += 1;
        if self.sample.len() < SAMPLE {
            vec::push(&mut self.sample, tid);
        } else if let Some(slot) = self.sample.get_mut(random.random_range(0..self.rows) as usize) {
            *slot = tid;
        }
        if is_fetched && self.last.replace(tid.0) != Some(tid.0) {
            let (word, bit) = (tid.0 as usize / 64, 1 << (tid.0 % 64));
            vec::grow(&mut self.bits, word + 1);
            self.pages += u64::from(self.bits[word] & bit == 0);
            self.bits[word] |= bit;
            self.switches += 1;
        }
    }
}

/// What a scan did, over all its passes. An index-only scan has only the pages that it fetched.
#[derive(Default)]
pub struct Trace {
    pub passes: u64,
    /// The visible rows that it looked at, and those that it returned.
    pub examined: Visits,
    pub returned: Visits,
    /// The buffers that it asked for, its indexes' included.
    pub buffers: u64,
    /// Whether any pass went on to its end.
    pub reached_end: bool,
}

/// What stands in for a scan node's counters.
#[repr(C)]
struct Tracer<'a, 'm> {
    counters: pg_sys::Instrumentation,
    state: *mut PlanState,
    next_row: unsafe extern "C-unwind" fn(*mut PlanState) -> *mut TupleTableSlot,
    node: &'a mut ScanNode<'m>,
    trace: &'a mut Trace,
    memory: Context<'m>,
    random: Xoshiro256PlusPlus,
    /// The counters as they were when last looked at.
    loops: f64,
    fetches: f64,
    /// The row in hand, once it has been counted, and whether its page was fetched.
    current: Option<((u32, u16), bool)>,
}

/// What stands in for a scan node's conditions.
#[repr(C)]
struct Test {
    base: ExprState,
    real: *mut ExprState,
    tracer: *mut c_void,
}

thread_local! {
    /// The buffers that have been put down to some scan. One scan can run within another.
    static ACCOUNTED: Cell<i64> = const { Cell::new(0) };
}

/// The buffers that this process has asked for, and that no scan has accounted for yet.
fn unaccounted_buffers() -> i64 {
    // SAFETY: a backend has one thread.
    let all = unsafe { pg_sys::pgBufferUsage };
    all.shared_blks_hit + all.shared_blks_read + all.local_blks_hit + all.local_blks_read
        - ACCOUNTED.get()
}

impl<'m> Statement<'m> {
    /// Runs it in this process under the active snapshot, and throws its rows away. Returns its
    /// scans, what each did, and every relation that it names.
    pub fn run(&self) -> (Vec<ScanNode<'m>>, Vec<Trace>, Vec<Oid>) {
        // SAFETY: this is how `EXPLAIN ANALYZE` runs a plan. The tracers point into the two vectors,
        // which stay where they are until the executor has ended, and no node runs after an error.
        super::with_positions_in(self.text, || unsafe {
            let plan = self.plan(self.copy(self.memory), self.memory);
            // The leader then runs each `Gather` alone, so that it sees every row.
            (*plan).parallelModeNeeded = false;
            let (mut nodes, tables) = scans::describe(plan);
            let mut traces = vec::collect(nodes.iter().map(|_| Trace::default()));
            let (snapshot, counting) =
                (pg_sys::GetActiveSnapshot(), pg_sys::InstrumentOption::INSTRUMENT_ROWS);
            let query = self.memory.enter(|| {
                let (to, none) = (pg_sys::None_Receiver, null_mut());
                pg_sys::CreateQueryDesc(
                    plan,
                    self.text,
                    snapshot,
                    none,
                    to,
                    null_mut(),
                    null_mut(),
                    counting as i32,
                )
            });
            pg_sys::ExecutorStart(query, 0);
            let mut waiting = hashbrown::HashMap::new();
            waiting.extend(nodes.iter_mut().zip(&mut traces).map(|it| (it.0.id, it)));
            let lasting = Context::from_raw((*(*query).estate).es_query_cxt);
            each_node((*query).planstate, &mut |state| {
                if let Some((node, trace)) = waiting.remove(&(*(*state).plan).plan_node_id) {
                    attach(state, node, trace, self.memory, lasting);
                }
            });
            #[cfg(not(feature = "pg18"))]
            pg_sys::ExecutorRun(query, pg_sys::ScanDirection::ForwardScanDirection, 0, true);
            #[cfg(feature = "pg18")]
            pg_sys::ExecutorRun(query, pg_sys::ScanDirection::ForwardScanDirection, 0);
            pg_sys::ExecutorFinish(query);
            pg_sys::ExecutorEnd(query);
            pg_sys::FreeQueryDesc(query);
            drop(waiting);
            (nodes, traces, tables)
        })
    }
}

/// # Safety
/// `root` is a plan that has been started.
unsafe fn each_node(root: *mut PlanState, mut visit: &mut dyn FnMut(*mut PlanState)) {
    unsafe extern "C-unwind" fn step(node: *mut PlanState, visit: *mut c_void) -> bool {
        // SAFETY: the context is the reference below. This frame holds nothing to drop.
        unsafe {
            guard(|| (*visit.cast::<&mut dyn FnMut(*mut PlanState)>())(node));
            planstate_tree_walker(node, step, visit)
        }
    }
    // SAFETY: the walker takes any plan state. The closure owns nothing.
    unsafe { pg_sys::ffi::pg_guard_ffi_boundary(|| step(root, (&raw mut visit).cast())) };
}

/// # Safety
/// `state` is the node's, has counters and has not run. `lasting` is its query's memory, and the
/// two references outlast its last run.
unsafe fn attach<'m>(
    state: *mut PlanState,
    node: &mut ScanNode<'m>,
    trace: &mut Trace,
    memory: Context<'m>,
    lasting: Context,
) {
    // SAFETY: the executor reads these fields afresh for each row.
    unsafe {
        let tracer = std::ptr::from_mut(lasting.alloc(Tracer {
            counters: *(*state).instrument,
            state,
            next_row: (*state).ExecProcNodeReal.expect("a node that can run"),
            node,
            trace,
            memory,
            random: Xoshiro256PlusPlus::seed_from_u64(0),
            loops: -1.0,
            fetches: 0.0,
            current: None,
        }));
        (*state).instrument = tracer.cast();
        (*state).ExecProcNodeReal = Some(on_next_row);
        let watch = |slot: *mut *mut ExprState| {
            if let Some(&real) = (*slot).as_ref() {
                let base = ExprState { evalfunc: Some(on_test), ..real };
                *slot = &mut lasting.alloc(Test { base, real: *slot, tracer: tracer.cast() }).base;
            }
        };
        watch(&raw mut (*state).qual);
        if (*state).type_ == NodeTag::T_BitmapHeapScanState {
            watch(&raw mut (*state.cast::<pg_sys::BitmapHeapScanState>()).bitmapqualorig);
        }
    }
}

unsafe extern "C-unwind" fn on_next_row(state: *mut PlanState) -> *mut TupleTableSlot {
    // SAFETY: `attach` put a tracer there. No reference to it lasts while the node runs, and this
    // frame holds nothing to drop.
    unsafe {
        let tracer = (*state).instrument.cast::<Tracer>();
        (*tracer).note_pass();
        let before = unaccounted_buffers();
        let row = ((*tracer).next_row)(state);
        let own = unaccounted_buffers() - before;
        ACCOUNTED.set(ACCOUNTED.get() + own);
        (*tracer).trace.buffers += own as u64;
        if row.is_null() || u32::from((*row).tts_flags) & pg_sys::TTS_FLAG_EMPTY != 0 {
            (*tracer).trace.reached_end = true;
        } else {
            guard(|| (*tracer).note_returned());
        }
        row
    }
}

unsafe extern "C-unwind" fn on_test(
    test: *mut ExprState,
    context: *mut ExprContext,
    is_null: *mut bool,
) -> Datum {
    // SAFETY: `attach` made this a `Test`. This frame holds nothing to drop.
    unsafe {
        let Test { real, tracer, .. } = *test.cast::<Test>();
        guard(|| (*tracer.cast::<Tracer>()).note_examined());
        (*real).evalfunc.unwrap_unchecked()(real, context, is_null)
    }
}

impl Tracer<'_, '_> {
    /// A rescan ends a loop of the counters.
    fn note_pass(&mut self) {
        if std::mem::replace(&mut self.loops, self.counters.nloops) != self.counters.nloops {
            self.trace.passes += 1;
            (self.trace.examined.last, self.trace.returned.last, self.current) = (None, None, None);
        }
    }

    /// Counts the row in hand, unless another of the node's conditions has.
    ///
    /// # Safety
    /// The node has just fetched a row.
    #[inline]
    unsafe fn note_examined(&mut self) -> ((u32, u16), bool) {
        let is_index_only = matches!(self.node.access, Access::IndexOnly(_));
        // SAFETY: the node is a scan of that kind, and has a row.
        let tid = pgrx::itemptr::item_pointer_get_both(unsafe {
            match is_index_only {
                true => {
                    (*(*self.state.cast::<pg_sys::IndexOnlyScanState>()).ioss_ScanDesc).xs_heaptid
                }
                false => (*(*self.state.cast::<pg_sys::ScanState>()).ss_ScanTupleSlot).tts_tid,
            }
        });
        if let Some(current) = self.current.filter(|it| it.0 == tid) {
            return current;
        }
        let fetches = std::mem::replace(&mut self.fetches, self.counters.ntuples2);
        let is_fetched = !is_index_only || fetches != self.counters.ntuples2;
        self.trace.examined.add(tid, is_fetched, &mut self.random);
        *self.current.insert((tid, is_fetched))
    }

    /// # Safety
    /// The node has just returned a row.
    #[inline]
    unsafe fn note_returned(&mut self) {
        // SAFETY: that row is in hand, so the node has evaluated all its conditions.
        let (tid, is_fetched) = unsafe {
            if self.trace.returned.rows == 0 {
                self.evaluate_operands();
            }
            self.note_examined()
        };
        self.trace.returned.add(tid, is_fetched, &mut self.random);
        self.current = None;
    }

    /// Finds what the restrictions compare with. The node has just done the same without an error.
    ///
    /// # Safety
    /// The node is running, so its parameters are set.
    #[cold]
    unsafe fn evaluate_operands(&mut self) {
        let memory = self.memory;
        for restriction in self.node.restrictions.iter_mut().filter(|it| it.value.is_none()) {
            let (operand, mut is_null) = (restriction.operand, false);
            let of = Type::of(operand.type_oid());
            // SAFETY: the operand has no column and no subplan. Its value is copied at once.
            restriction.value = memory.enter(|| unsafe {
                let program = pg_sys::ExecInitExpr(operand.raw().cast(), null_mut());
                let context = (*self.state).ps_ExprContext;
                let function = (*program).evalfunc?;
                let value =
                    pg_sys::ffi::pg_guard_ffi_boundary(|| function(program, context, &mut is_null));
                (!is_null).then(|| Value::new(of.oid(), value).image(of, memory).copy_to(memory))
            });
        }
        pg::poll();
    }
}
