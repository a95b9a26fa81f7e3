//! The nodes of a running plan, for reading.

use std::marker::PhantomData;
use std::ptr::NonNull;

use pgrx::pg_sys::{self, AggState, NodeTag, Oid, PlanState, TargetEntry, WindowAggState};

use super::{Context, Expr, cast, pointers};

/// A `PlanState` whose query runs throughout `'q`.
#[derive(Clone, Copy, PartialEq)]
pub struct PlanNode<'q>(NonNull<PlanState>, PhantomData<&'q ()>);

/// A call of an aggregate, in an `Agg` or a `WindowAgg`.
pub struct AggregateCall<'q> {
    pub function: Oid,
    pub collation: Oid,
    pub arguments: Vec<Expr<'q>>,
    /// Calls in an `Agg` that have the same number share a transition state.
    pub state: Option<i32>,
    /// These two are given only for a call in an `Agg`.
    pub state_type: Oid,
    pub filter: Option<Expr<'q>>,
}

impl AggregateCall<'_> {
    /// # Safety
    /// `call` is in a plan that outlasts the result.
    pub(super) unsafe fn of(call: &pg_sys::Aggref) -> Self {
        // SAFETY: an aggregate's arguments are target entries, each with an expression.
        let (arguments, filter) = unsafe {
            let given = pointers::<TargetEntry>(call.args).filter(|entry| !entry.resjunk);
            let filter = (!call.aggfilter.is_null()).then(|| Expr::from_raw(call.aggfilter));
            (given.map(|entry| Expr::from_raw(entry.expr)).collect(), filter)
        };
        Self {
            function: call.aggfnoid,
            collation: call.inputcollid,
            arguments,
            state: Some(call.aggtransno),
            state_type: call.aggtranstype,
            filter,
        }
    }
}

impl<'q> PlanNode<'q> {
    /// # Safety
    /// `node` is a plan state, whose query runs throughout `'q`.
    pub unsafe fn from_raw(node: *const impl Sized) -> Self {
        Self(NonNull::new(node.cast_mut().cast()).expect("a node"), PhantomData)
    }

    pub fn raw(self) -> *mut PlanState {
        self.0.as_ptr()
    }

    /// A number that no other node of the query has.
    pub fn id(self) -> usize {
        self.0.addr().get()
    }

    /// What `read` copies from the node, if it is an `Agg`.
    fn read_agg<T>(self, read: impl FnOnce(&AggState) -> T) -> Option<T> {
        // SAFETY: the tag is that of the type, and the node is alive.
        unsafe { cast(self.raw(), NodeTag::T_AggState) }.map(read)
    }

    pub fn is_window(self) -> bool {
        self.read_agg(|_| ()).is_none() && self.window_functions().is_some()
    }

    fn window_functions(self) -> Option<*mut pg_sys::List> {
        // SAFETY: the tag is that of the type, and the node is alive.
        unsafe { cast::<WindowAggState>(self.raw(), NodeTag::T_WindowAggState) }.map(|it| it.funcs)
    }

    /// Whether it is an `Agg` that does this one of the `AGGSPLITOP` steps.
    pub fn splits(self, step: u32) -> bool {
        self.read_agg(|it| it.aggsplit & step != 0) == Some(true)
    }

    pub fn has_groups(self) -> bool {
        self.read_agg(|it| it.aggstrategy != pg_sys::AggStrategy::AGG_PLAIN) == Some(true)
    }

    /// How many aggregates it computes, if it is an `Agg`.
    pub fn aggregate_count(self) -> usize {
        self.read_agg(|it| it.numaggs as usize).unwrap_or(0)
    }

    /// The calls of aggregates that it makes.
    pub fn aggregates(self) -> Vec<AggregateCall<'q>> {
        // SAFETY: each list is null or holds the node type named, in the running plan.
        unsafe {
            let plain = pointers(self.read_agg(|it| it.aggs).unwrap_or_default());
            let windowed = pointers::<pg_sys::WindowFuncExprState>(
                self.window_functions().unwrap_or_default(),
            );
            let windowed =
                windowed.map(|it| &*it.wfunc).filter(|it| it.winagg).map(|it| AggregateCall {
                    function: it.winfnoid,
                    collation: it.inputcollid,
                    arguments: Expr::all_in(it.args).collect(),
                    state: None,
                    state_type: Oid::INVALID,
                    filter: None,
                });
            plain.map(|it| AggregateCall::of(it)).chain(windowed).collect()
        }
    }

    /// The memory that lasts as long as the query, and so outlasts all of the node's own.
    pub fn query_memory(self) -> Context<'q> {
        // SAFETY: a running node has an executor state, which has that context.
        unsafe { Context::from_raw((*self.0.as_ref().state).es_query_cxt) }
    }

    /// Whether its query is part of a parallel one, and so has shared memory.
    pub fn has_shared_memory(self) -> bool {
        // SAFETY: a running node has an executor state.
        unsafe { !(*self.0.as_ref().state).es_query_dsa.is_null() }
    }
}
