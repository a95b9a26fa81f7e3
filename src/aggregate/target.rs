//! Lets the scan under an ungrouped aggregate add rows to its states, many at a time.
//!
//! The scan first returns one row in the usual way. That makes the states, with all their checks,
//! and each is offered here. The offers last as long as the states, so a rescan withdraws them.

use std::cell::RefCell;

use pgrx::pg_sys::{self, AggState, FunctionCallInfo, NodeTag, PlanState};

use super::state::State;
use crate::pg::{Call, Context, Expr, PlanNode, cast, pointers, vec};
use crate::rows::Rows;

/// The nodes of a query that have made offers, and where each keeps its states.
#[derive(Default)]
struct Nodes(RefCell<Vec<(*const AggState, pg_sys::MemoryContext)>>);

/// Each state, the call of its transition function, and its aggregate.
#[derive(Default)]
struct Offers(RefCell<Vec<(*mut (), FunctionCallInfo, *const pg_sys::Aggref)>>);

/// A state that the scan has to itself.
pub struct Target<'a> {
    state: &'a mut State<'a>,
    /// The expression that gives each field.
    pub inputs: Vec<Expr<'a>>,
    /// The base of the position of the last row that came the usual way.
    pub base: i64,
    /// The plan node whose rows the aggregate reads: the scan, or an `Append` of scans.
    pub source: *mut PlanState,
}

/// # Safety
/// `state` is in the aggregate's context, and is the one that this call returns.
pub(super) unsafe fn offer(call: Call, state: &mut State) {
    let node = call.aggregate_node();
    // SAFETY: the tag is that of the type, and the function returns null or a node of the plan.
    let found = unsafe {
        cast::<AggState>(node.raw(), NodeTag::T_AggState).zip(pg_sys::AggGetAggref(call.raw()).as_ref())
    };
    let Some((agg, aggregate)) = found.filter(|it| !node.has_groups() && it.0.maxsets <= 1) else { return };
    let takes_each_row =
        aggregate.aggfilter.is_null() && aggregate.aggorder.is_null() && aggregate.aggdistinct.is_null();
    // A call that has an expression is the node's own, and so lasts as long as the node.
    if !takes_each_row || call.expressions().is_none() || state.converts || !state.rows.shape.is_fixed() {
        return;
    }
    let context = call.aggregate_context();
    let mut nodes = node.query_memory().shared(0, Nodes::default).0.borrow_mut();
    if !nodes.iter().any(|it| std::ptr::eq(it.0, agg)) {
        vec::push(&mut nodes, (agg, context.raw()));
    }
    let mut offers = context.shared(0, Offers::default).0.borrow_mut();
    vec::push(&mut offers, (std::ptr::from_mut(state).cast(), call.raw(), aggregate));
}

impl<'a> Target<'a> {
    /// Every state of the node that takes the rows of `scan`, if all are on offer.
    ///
    /// # Safety
    /// The scan is being asked for a row. The results are dropped before it returns one or is
    /// rescanned, and before this is called again.
    pub unsafe fn all_for(scan: PlanNode<'a>) -> Option<Vec<Self>> {
        let nodes = scan.query_memory().shared(0, Nodes::default).0.borrow();
        // SAFETY: the nodes and their contexts last as long as the query, and the offers as long
        // as the states. The aggregate is waiting for the scan, and so does not touch those.
        unsafe {
            let reads_scan = |agg: &AggState| {
                let append = cast::<pg_sys::AppendState>(agg.ss.ps.lefttree, NodeTag::T_AppendState);
                let current = append.filter(|it| (0..it.as_nplans).contains(&it.as_whichplan));
                let current = current.map(|it| *it.appendplans.add(it.as_whichplan as usize));
                current.unwrap_or(agg.ss.ps.lefttree) == scan.raw()
            };
            let &(agg, context) = nodes.iter().find(|it| reads_scan(&*it.0))?;
            let offers = Context::from_raw(context).shared(0, Offers::default).0.borrow();
            let target = |&(state, call, aggregate): &(*mut (), _, *const pg_sys::Aggref)| {
                let state = &mut *state.cast::<State>();
                let arguments = vec::collect(pointers::<pg_sys::TargetEntry>((*aggregate).args));
                let input = |it: &super::Input| Expr::from_raw(arguments[usize::from(it.argument) - 1].expr);
                let inputs = state.signature.inputs().iter().map(input).collect();
                let base = state.signature.base_of(Call::new(call));
                Self { state, inputs, base, source: (*agg).ss.ps.lefttree }
            };
            (offers.len() == (*agg).numtrans as usize).then(|| offers.iter().map(target).collect())
        }
    }

    pub fn rows(&mut self) -> &mut Rows<'a> {
        &mut self.state.rows
    }

    pub fn skip(&mut self, rows: u64) {
        self.state.skipped += rows;
    }
}
