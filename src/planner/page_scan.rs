//! Offers the planner a grouping whose first step is the [page scan](crate::scan).
//!
//! The planner has made its own paths for the grouping by now. Its cheapest path for the input
//! says which tables hold the rows, and how each gives the input's columns. The page scan reads
//! the same tables, whichever way that path does. The offer has its own costs, and the planner
//! takes it if they are the lowest.

use std::ffi::c_void;
use std::sync::OnceLock;

use pgrx::pg_sys::{self, NodeTag, PlannerInfo, RelOptInfo};

use super::scan_cost;
use crate::aggregate::BatchCall;
use crate::pg::batch::BuiltIn;
use crate::pg::planner::{Grouping, Path, Planner, Rel, Settings};
use crate::pg::{self, Expr};
use crate::rows::Form;
use crate::{scan, settings};

static NEXT_HOOK: OnceLock<pg_sys::create_upper_paths_hook_type> = OnceLock::new();

pub fn install_hook() {
    // SAFETY: a backend has one thread, and libraries are never unloaded.
    NEXT_HOOK.get_or_init(|| unsafe {
        (&raw mut pg_sys::create_upper_paths_hook).replace(Some(on_paths))
    });
}

unsafe extern "C-unwind" fn on_paths(
    root: *mut PlannerInfo,
    stage: pg_sys::UpperRelationKind::Type,
    input: *mut RelOptInfo,
    output: *mut RelOptInfo,
    extra: *mut c_void,
) {
    // SAFETY: the planner has just made the paths of `output`. An error may jump over this frame,
    // which holds nothing to drop.
    unsafe {
        if let Some(next) = NEXT_HOOK.get().copied().flatten() {
            next(root, stage, input, output, extra);
        }
        if stage == pg_sys::UpperRelationKind::UPPERREL_GROUP_AGG && settings::page_scan() {
            pg::guard(|| {
                let planner = Some(Planner::from_raw(root)).filter(|&it| may_serve(it))?;
                let (input, output) =
                    (Rel::from_raw(planner, input)?, Rel::from_raw(planner, output)?);
                offer(&Grouping::new(input, output, extra.cast()))
            });
        }
    }
}

/// Whether the query level calls one of our aggregates, and PostgreSQL sorts for none.
fn may_serve(planner: Planner) -> bool {
    let is_ours = |function| pg::own_symbol(function).is_some();
    planner.unsorted_transitions().is_some_and(|mut all| all.any(is_ours))
        && !planner.has_grouping_sets()
        && Settings::current().sequential_scan
}

fn offer(grouping: &Grouping) -> Option<()> {
    let (input, planner) = (grouping.input, grouping.input.planner());
    let needs_arrival = check_calls(&grouping.targets)?;
    // A sort or a spill under the second step could change the order of a group's states.
    if needs_arrival && planner.has_group_by() {
        return None;
    }
    let mut tables = Vec::new();
    find_tables(input.cheapest_path()?, grouping.targets.clone(), needs_arrival, &mut tables)?;
    if tables.is_empty() {
        return None;
    }
    let keys = grouping.keys();
    let groups = scan_cost::count_groups(input, keys);
    let workers = Some(grouping.workers()).filter(|&it| it > 0 && !needs_arrival);
    for workers in [0].into_iter().chain(workers) {
        let scans = tables.iter().map(|(table, targets)| {
            let is_shared = table.id() == input.id() || !table.partial_paths().is_empty();
            let workers = if is_shared { workers } else { 0 };
            scan_cost::estimate(*table, targets, keys.len(), groups, workers)
        });
        // SAFETY: the tables are those of the input's own path, and the node can give the targets.
        unsafe { grouping.add_paths(&pg::vec::collect(scans), groups, &scan::PATH_METHODS.0) };
    }
    Some(())
}

/// `None` unless the scan can give a partial state for each call among the targets. Otherwise this
/// says whether any call has nothing to order its rows by but their arrival.
fn check_calls(targets: &[Expr]) -> Option<bool> {
    let mut needs_arrival = false;
    for call in targets.iter().filter_map(|it| it.aggregate()) {
        if BuiltIn::of(&call).is_some() {
            continue;
        }
        let call = BatchCall::of(&call)?;
        let is_keyed = call.signature.form == Form::Keyed;
        // The transition function tells the user if a constant key was meant as an epsilon.
        let has_constant_key =
            call.signature.takes_key() && call.inputs().any(|it| it.vars().is_empty());
        let accuracy_varies = !call.accuracy().into_iter().flatten().all(scan::is_constant);
        // The scan gives the position itself, so that has to be the planner's and not a caller's.
        let has_own_position = call.tid().is_some_and(|it| it.tag() != NodeTag::T_PlaceHolderVar);
        if has_constant_key || accuracy_varies || has_own_position {
            return None;
        }
        needs_arrival |= !is_keyed && call.tid().is_none();
    }
    Some(needs_arrival)
}

/// Adds the tables that `path` reads, each with `targets` in its own terms. `None` if a page scan
/// of those could give another answer.
fn find_tables<'p>(
    path: Path<'p>,
    targets: Vec<Expr<'p>>,
    needs_arrival: bool,
    found: &mut Vec<(Rel<'p>, Vec<Expr<'p>>)>,
) -> Option<()> {
    pg::check_stack();
    let (table, own) = (path.rel(), path.targets());
    let substitute = |targets: &[Expr<'p>], pairs: &[(Expr<'p>, Expr<'p>)]| -> Vec<Expr<'p>> {
        targets.iter().map(|&it| table.planner().substitute(it, pairs)).collect()
    };
    // Placeholders with one ID are equal, and the lowest path that has one gives its contents.
    let placeholders = own.iter().filter(|it| it.tag() == NodeTag::T_PlaceHolderVar);
    let targets = substitute(&targets, &placeholders.map(|&it| (it, it)).collect::<Vec<_>>());
    match path.kind() {
        _ if path.is_parameterized() => return None,
        NodeTag::T_MergeAppend | NodeTag::T_IndexScan | NodeTag::T_IndexOnlyScan
            if needs_arrival =>
        {
            return None;
        }
        NodeTag::T_Append | NodeTag::T_MergeAppend => {
            for input in path.inputs() {
                let pairs: Vec<_> = own.iter().copied().zip(input.targets()).collect();
                find_tables(input, substitute(&targets, &pairs), needs_arrival, found)?;
            }
        }
        NodeTag::T_Result | NodeTag::T_Gather => {
            find_tables(*path.inputs().first()?, targets, needs_arrival, found)?;
        }
        NodeTag::T_SeqScan
        | NodeTag::T_BitmapHeapScan
        | NodeTag::T_IndexScan
        | NodeTag::T_IndexOnlyScan => {
            if !can_scan(table, &targets) {
                return None;
            }
            pg::vec::push(found, (table, targets));
        }
        _ => return None,
    }
    Some(())
}

fn can_scan(table: Rel, targets: &[Expr]) -> bool {
    let others = [NodeTag::T_SubPlan, NodeTag::T_AlternativeSubPlan, NodeTag::T_GroupingFunc];
    // Rows that keep the order of an index are numbered by a volatile function.
    let can_evaluate = |it: &Expr| {
        let is_own = |var: &pg_sys::Var| i64::from(var.varno) == i64::from(table.index());
        !it.contains(&others) && !it.is_volatile() && it.vars().iter().all(is_own)
    };
    let has_base = |it: &Expr| {
        let call = it.aggregate().and_then(|call| BatchCall::of(&call));
        call.is_none_or(|call| call.base().is_some())
    };
    table.is_heap()
        && targets.iter().chain(&table.conditions()).all(can_evaluate)
        && targets.iter().all(has_base)
}
