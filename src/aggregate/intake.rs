//! Lets the scan under an ungrouped aggregate add rows to its states, many at a time.
//!
//! The scan first returns one row in the usual way. That makes the states, with all their checks,
//! and each is offered here. The offers last as long as the states, so a rescan withdraws them.

use std::cell::RefCell;

use pgrx::pg_sys::{self, AggState, Aggref, Node, NodeTag, PlanState, TargetEntry};

use super::State;
use super::transition::base;
use crate::pg::{Call, Context, OrRaise, cast, pointers};
use crate::rows::Rows;

/// The nodes of a query that have made offers, and where each keeps its states.
#[derive(Default)]
struct Nodes(RefCell<Vec<(&'static AggState, Context)>>);

#[derive(Default)]
struct Offers(RefCell<Vec<Intake>>);

/// A state, and the place in the plan that calls its transition function.
#[derive(Clone, Copy)]
pub struct Intake {
    state: *mut State,
    call: Call,
    aggregate: &'static Aggref,
}

pub(super) fn offer(call: Call, state: &mut State) {
    let Some(node) = call.agg_node().filter(|it| it.aggstrategy == pg_sys::AggStrategy::AGG_PLAIN)
    else {
        return;
    };
    // SAFETY: the node, its plan and its query's memory outlast its states. So does a call that
    // the node itself makes, which is one that has an expression.
    let (node, query, aggregate) = unsafe {
        let is_own = !(*call.info().flinfo).fn_expr.is_null();
        let aggregate = pg_sys::AggGetAggref(call.raw()).as_ref().filter(|_| is_own);
        (&*std::ptr::from_ref(node), Context::new((*node.ss.ps.state).es_query_cxt), aggregate)
    };
    let takes_each_row =
        |it: &&Aggref| it.aggfilter.is_null() && it.aggorder.is_null() && it.aggdistinct.is_null();
    let Some(aggregate) = aggregate.filter(takes_each_row) else { return };
    if node.maxsets > 1 || state.converts || !state.rows.shape.is_fixed() {
        return;
    }
    let (context, mut nodes) =
        (call.aggregate_context(), query.shared(Nodes::default).0.borrow_mut());
    if !nodes.iter().any(|it| std::ptr::eq(it.0, node)) {
        nodes.try_reserve(1).or_raise();
        nodes.push((node, context));
    }
    let mut offers = context.shared(Offers::default).0.borrow_mut();
    offers.try_reserve(1).or_raise();
    offers.push(Intake { state, call, aggregate });
}

impl Intake {
    /// Every state of the node that takes the rows of `scan`, if all are on offer. They are for
    /// use until the scan next returns.
    pub fn all_for(scan: &PlanState) -> Option<Vec<Self>> {
        // SAFETY: the scan is running, so its query's memory and nodes are alive.
        let (query, feeds) = unsafe {
            let feeds = |node: &AggState| {
                let child = node.ss.ps.lefttree;
                let append = cast::<pg_sys::AppendState>(child, NodeTag::T_AppendState);
                let current = append.filter(|it| (0..it.as_nplans).contains(&it.as_whichplan));
                std::ptr::eq(
                    current.map_or(child, |it| *it.appendplans.add(it.as_whichplan as usize)),
                    scan,
                )
                .then_some(child)
            };
            (Context::new((*scan.state).es_query_cxt), feeds)
        };
        let nodes = query.shared(Nodes::default).0.borrow();
        let (node, context) = nodes.iter().find(|it| feeds(it.0).is_some())?;
        let offers = context.shared(Offers::default).0.borrow();
        (offers.len() == node.numtrans as usize).then(|| offers.clone())
    }

    /// The plan node whose rows the aggregate reads: the scan, or an `Append` of scans.
    pub fn source(&self) -> *mut PlanState {
        self.call.agg_node().map_or(std::ptr::null_mut(), |node| node.ss.ps.lefttree)
    }

    fn state(&mut self) -> &mut State {
        // SAFETY: the state is alive, and its aggregate is waiting for the scan.
        unsafe { &mut *self.state }
    }

    pub fn rows(&mut self) -> &mut Rows {
        &mut self.state().rows
    }

    pub fn skip(&mut self, rows: u64) {
        self.state().skipped += rows;
    }

    /// The expression that gives each field.
    pub fn inputs(&mut self) -> Vec<&'static Node> {
        // SAFETY: an aggregate's arguments are target entries, in the running plan.
        let arguments: Vec<&Node> = unsafe {
            pointers::<TargetEntry>(self.aggregate.args).map(|it| &*it.expr.cast()).collect()
        };
        self.state()
            .signature
            .inputs()
            .iter()
            .map(|it| arguments[usize::from(it.argument) - 1])
            .collect()
    }

    /// The base of the place of the last row that came the usual way.
    pub fn base(&mut self) -> i64 {
        base(self.call, &self.state().signature)
    }
}
