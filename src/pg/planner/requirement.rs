//! What a finished plan asks of the hooks around the planner and the executor.
//!
//! A `PlannedStmt` has no field for extensions. Its list of the cache entries that it depends on
//! is copied and cached with it, so a requirement is an entry there for a cache that does not exist.

use pgrx::pg_sys::{self, NodeTag, PlanInvalItem, PlannedStmt};

use super::Planner;
use crate::pg::{self, pointers};

/// PostgreSQL numbers its caches from 0.
const NO_CACHE: i32 = -0x696e76;

#[derive(Clone, Copy)]
pub enum Requirement {
    /// Sequential scans start at the first block, and do not join another scan in mid-table.
    ScansFromStart,
    /// The statement is planned again without workers. If it cannot be, the leader runs each
    /// `Gather` alone.
    NoWorkers,
}

impl Requirement {
    /// # Safety
    /// `plan` is a finished plan.
    pub unsafe fn is_in(self, plan: *const PlannedStmt) -> bool {
        // SAFETY: that list of a plan holds such items.
        let mut items = unsafe { pointers::<PlanInvalItem>((*plan).invalItems) };
        items.any(|it| it.cacheId == NO_CACHE && it.hashValue == self as u32)
    }
}

impl Planner<'_> {
    /// The requirement holds for the whole statement.
    pub fn require(self, requirement: Requirement) {
        let item = PlanInvalItem {
            type_: NodeTag::T_PlanInvalItem,
            cacheId: NO_CACHE,
            hashValue: requirement as u32,
        };
        // SAFETY: a query level has a `PlannerGlobal`, and the list holds such items.
        self.allocating(|| unsafe {
            let items = &raw mut (*(*self.raw()).glob).invalItems;
            *items = pg_sys::lappend(*items, pg::node(item).cast());
        });
    }
}
