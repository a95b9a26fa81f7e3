//! Corrects the costs of scans with the [figures] of `locality_analyze`.
//!
//! The planner knows one correlation for each column, and takes any two columns to be independent.
//! Four of its costs rest on that, and each is corrected where the planner lets an extension in:
//!
//! | Cost                           | Hook                     | What changes                        |
//! | ------------------------------ | ------------------------ | ----------------------------------- |
//! | a B-tree scan                  | `get_relation_info_hook` | the correlation that `cost_index` is given |
//! | a BRIN scan                    | `get_relation_info_hook` | the selectivity                     |
//! | a bitmap heap scan above those | `set_rel_pathlist_hook`  | the cost of its pages               |
//! | an ordered scan under a limit  | `set_rel_pathlist_hook`  | how much of its cost is startup     |
//!
//! Only costs change. No path is made that the planner would not make, and no estimate of rows moves.

mod costs;
mod walk;

use std::cell::RefCell;
use std::sync::OnceLock;

use pgrx::pg_sys::{self, Oid, PlannerInfo, RangeTblEntry, RelOptInfo};

use crate::pg::planner::{TablePaths, cost_estimator, has_own_estimator, set_estimator};
use crate::pg::{self, guard};
use crate::{figures, settings};

/// A table that is this cheap to scan has no plan to gain. A look-up by a key so pays next to nothing.
const TRIVIAL_COST: f64 = 20.0;

static NEXT_INFO_HOOK: OnceLock<pg_sys::get_relation_info_hook_type> = OnceLock::new();
static NEXT_PATHS_HOOK: OnceLock<pg_sys::set_rel_pathlist_hook_type> = OnceLock::new();

pub fn install_hooks() {
    figures::install_callback();
    // SAFETY: a backend has one thread, and libraries are never unloaded.
    unsafe {
        NEXT_INFO_HOOK
            .get_or_init(|| (&raw mut pg_sys::get_relation_info_hook).replace(Some(on_relation)));
        NEXT_PATHS_HOOK
            .get_or_init(|| (&raw mut pg_sys::set_rel_pathlist_hook).replace(Some(on_paths)));
    }
}

fn may_be_measured(heap: Oid, rel: &RelOptInfo) -> bool {
    !rel.indexlist.is_null()
        && heap.to_u32() >= pg_sys::FirstNormalObjectId
        && settings::use_locality()
}

unsafe extern "C-unwind" fn on_relation(
    root: *mut PlannerInfo,
    heap: Oid,
    is_parent: bool,
    rel: *mut RelOptInfo,
) {
    // SAFETY: the planner has just described the table, which it has locked. An error may jump over
    // this frame, which holds nothing to drop.
    unsafe {
        if let Some(next) = NEXT_INFO_HOOK.get().copied().flatten() {
            next(root, heap, is_parent, rel);
        }
        if !is_parent && may_be_measured(heap, &*rel) {
            guard(|| {
                let Ok(figures) = figures::try_in_use(heap) else {
                    // The store is locked. A cached plan is made again once the lock's transaction,
                    // and every older one, has ended.
                    (*(*root).glob).transientPlan = true;
                    return None;
                };
                let figures = figures?;
                for index in pg::raw_pointers::<pg_sys::IndexOptInfo>((*rel).indexlist) {
                    // Another extension may have costs of its own for it.
                    if figures.index((*index).indexoid).is_some() && has_own_estimator(index) {
                        set_estimator(index, estimate);
                    }
                }
                Some(())
            });
        }
    }
}

cost_estimator!(estimate, |path, cost| _ = costs::amend(path, cost));

unsafe extern "C-unwind" fn on_paths(
    root: *mut PlannerInfo,
    rel: *mut RelOptInfo,
    index: pg_sys::Index,
    entry: *mut RangeTblEntry,
) {
    // SAFETY: the planner has just made the relation's paths. Only a table that is scanned itself
    // has indexes and no children. An error may jump over this frame, which holds nothing to drop.
    unsafe {
        let RangeTblEntry { relid, inh, tablesample, .. } = *entry;
        // This comes first, so that no other extension has referred to a path that is discarded.
        if !inh && tablesample.is_null() && may_be_measured(relid, &*rel) {
            guard(|| recost(relid, TablePaths::from_raw(root, rel)));
        }
        if let Some(next) = NEXT_PATHS_HOOK.get().copied().flatten() {
            next(root, rel, index, entry);
        }
    }
}

fn recost(heap: Oid, table: TablePaths) -> Option<()> {
    if table.least_cost() < TRIVIAL_COST && table.limit().is_none() || !table.has_ordinary_paths() {
        return None;
    }
    let figures = figures::for_planning(heap, table.size().0)?;
    let conditions = std::cell::LazyCell::new(|| table.conditions());
    table.recost(
        |index| figures.index(index).is_some(),
        |scan| costs::bitmap_correction(&figures, table, scan).unwrap_or(0.0),
        |scan| {
            table
                .limit()
                .and_then(|limit| walk::startup_share(&figures, table, scan, &conditions, limit))
                .unwrap_or(0.0)
        },
    );
    Some(())
}

/// Tells whoever asks that a cost rests on an index's figures, once for each statement.
fn announce(index: Oid) {
    thread_local! {
        static ANNOUNCED: RefCell<(i64, Vec<Oid>)> = RefCell::default();
    }
    let is_new = |(statement, indexes): &mut (i64, Vec<Oid>)| {
        let now = pg::maintenance::statement_start();
        if std::mem::replace(statement, now) != now {
            indexes.clear();
        }
        (!indexes.contains(&index)).then(|| indexes.push(index)).is_some()
    };
    if !pg::wants_level(pg_sys::DEBUG1) || !ANNOUNCED.with_borrow_mut(is_new) {
        return;
    }
    pg::inform(pg_sys::DEBUG1, || {
        format!(
            "inversions: the planner used the measured locality of {}",
            pg::relation::name_of(index)
        )
    });
}
