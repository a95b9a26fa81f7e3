//! The memory that all the states of one plan node may take together.
//!
//! Each sorted grouping set has a memory context of its own, so a context is too small a unit.

use std::cell::{Cell, RefCell};

use pgrx::pg_sys::PlanState;

use crate::pg::{Context, OrRaise};
use crate::settings;

pub struct Budget {
    limit: usize,
    /// Bytes in the buffers of all states.
    used: Cell<usize>,
}

/// The budget of each node of a query.
#[derive(Default)]
struct Budgets(RefCell<Vec<(*const PlanState, &'static Budget)>>);

impl Budget {
    /// A budget of `work_mem`, for holding in `context` or one below it.
    pub fn new(context: Context) -> &'static Self {
        // SAFETY: the value lasts as long as the context.
        unsafe { &*context.place(Self { limit: settings::work_mem(), used: Cell::new(0) }) }
    }

    /// The budget of a running node, for holding in that node's memory.
    pub fn of(node: &PlanState) -> &'static Self {
        // SAFETY: a running node's executor state and its memory outlast the node's own memory.
        let memory = unsafe { Context::new((*node.state).es_query_cxt) };
        let mut all = memory.shared(Budgets::default).0.borrow_mut();
        if let Some(known) = all.iter().find(|it| std::ptr::eq(it.0, node)) {
            return known.1;
        }
        all.try_reserve(1).or_raise();
        all.push((node, Self::new(memory)));
        all[all.len() - 1].1
    }

    pub(super) fn spare(&self) -> usize {
        self.limit.saturating_sub(self.used.get())
    }

    /// Records that buffers changed size.
    pub(super) fn resized(&self, from: usize, to: usize) {
        self.used.set(self.used.get() - from + to);
    }
}
