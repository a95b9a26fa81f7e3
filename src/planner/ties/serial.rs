//! Has a source give its rows as the serial plan does.
//!
//! For tables it is enough to drop the paths that have workers. A join or a subquery is built on the
//! paths that won further down, and workers have a say in that even where they lose. Nor does it do
//! to run such a plan without its workers: a `Parallel Append` still reads its inputs in the order
//! of their costs. So PostgreSQL is made to [plan again](replan).

#![forbid(unsafe_code)]

use hashbrown::HashSet;
use pgrx::pg_sys::{self, NodeTag};

use super::with_partitions;
use crate::pg;
use crate::pg::planner::{Path, Rel, Requirement, Settings};
use crate::planner::replan;

/// Has one process read all the rows of `source`, each table from its start.
pub fn keep_serial(source: Rel) {
    let planner = source.planner();
    planner.require(Requirement::ScansFromStart);
    let may_lack_serial_path = is_built_on_workers(source);
    if replan::can_plan_again() {
        if may_lack_serial_path || is_planned_in_steps(source) {
            planner.require(Requirement::NoWorkers);
        }
    } else if may_lack_serial_path {
        planner.require(Requirement::NoWorkers);
        plan_parts_again(source);
    }
    // Partition-wise aggregation builds on the partitions' own paths, and could give each to a worker.
    for partition in with_partitions(source).into_iter().skip(1) {
        keep_serial_paths(partition, may_lack_serial_path);
        partition.forbid_workers();
    }
    keep_serial_paths(source, may_lack_serial_path);
    if !replan::can_plan_again() && source.cheapest_path().is_some_and(has_workers) {
        pg::inform(pg_sys::WARNING, || {
            "tied rows may count in another order than in the serial plan, which could not be made: \
             if this query loaded inversions, preload it or run the query again"
                .into()
        });
    }
}

/// The cheapest path of `rel` whose rows come in the same order on every run.
pub fn cheapest_serial(rel: Rel<'_>) -> Option<Path<'_>> {
    let paths = rel.paths().into_iter();
    let serial = paths.filter(|&path| !path.is_parameterized() && !is_interleaved(path));
    serial.min_by(|a, b| a.cost().order(b.cost()))
}

/// Whether the order of its rows depends on how processes or servers take turns.
pub fn is_interleaved(path: Path) -> bool {
    let is_asynchronous = |node: Path| {
        node.kind() == NodeTag::T_Append && node.inputs().into_iter().any(Path::is_asynchronous)
    };
    has_workers(path) || reaches(path, is_asynchronous)
}

/// Whether it reads tables through a join, or through a subquery that has no order of its own.
fn is_planned_in_steps(source: Rel) -> bool {
    source.paths().into_iter().any(|path| {
        let reads_table = reaches(path, |node| node.rel().table().is_some());
        reads_table && (source.is_join() || reaches(path, reads_subquery))
    })
}

/// Whether workers have won below `source`, so that its serial paths may all be poor or missing.
fn is_built_on_workers(source: Rel) -> bool {
    let planner = source.planner();
    // Each step is built on the cheapest path of each of its inputs.
    let has_input_with_workers = if source.is_join() {
        let inputs = planner.rels().chain(planner.joins()).filter(|rel| rel.id() != source.id());
        inputs.filter_map(Rel::cheapest_path).any(|path| contains(path, is_gather))
    } else {
        let subqueries = planner.rels().filter(|rel| rel.subquery().is_some());
        subqueries.filter_map(Rel::cheapest_path).any(has_workers)
    };
    has_input_with_workers || source.paths().into_iter().all(has_workers)
}

/// For a statement that cannot be planned again as a whole, does so for the parts of it whose text
/// the planner still has.
fn plan_parts_again(source: Rel) {
    source.planner().plan_ctes_without_workers(|path| contains(path, is_gather));
    if !source.is_join() {
        source.plan_subquery_without_workers();
    }
}

/// Drops the paths that interleave their rows. If the serial plan's path may be missing, what is
/// left can be far worse, and the leader had better run a parallel one alone.
fn keep_serial_paths(rel: Rel, may_lack_serial_path: bool) {
    let mut paths = rel.paths();
    // The serial plan costs no more than a parallel one does in all its processes together.
    let processes = f64::from(Settings::current().workers_per_gather + 1);
    let most = rel.cheapest_path().map_or(0.0, |cheapest| processes * cheapest.cost().total);
    if let Some(serial) = cheapest_serial(rel)
        && (!may_lack_serial_path || serial.cost().total <= most)
    {
        paths.retain(|&path| !is_interleaved(path));
    }
    rel.set_paths(paths, Vec::new());
}

/// Whether workers have a say in which rows it gives, or in their order.
fn has_workers(path: Path) -> bool {
    reaches(path, is_gather) || limits_rows_of_workers(path)
}

/// Whether it has a `LIMIT` without an `ORDER BY`, at any depth, that takes whichever rows the
/// workers deliver first.
pub fn limits_rows_of_workers(path: Path) -> bool {
    contains(path, |node| {
        node.kind() == NodeTag::T_Limit
            && !node.rel().planner().is_sorted()
            && reaches(node, is_gather)
    })
}

fn is_gather(path: Path) -> bool {
    matches!(path.kind(), NodeTag::T_Gather | NodeTag::T_GatherMerge)
}

/// Whether `test` holds for `path` or one that it reads. A subquery with an `ORDER BY` gives its
/// rows in that order however it runs, so it is not entered. Below a join or a grouping it is, since
/// its cost has a say in how those are done.
fn reaches<'p>(path: Path<'p>, test: fn(Path) -> bool) -> bool {
    let passes_rows_on = |node: Path| {
        matches!(node.kind(), NodeTag::T_Append | NodeTag::T_Limit | NodeTag::T_Result)
            || reads_subquery(node)
    };
    let enters = |node: Path<'p>, input: Path<'p>| {
        passes_rows_on(node) && !(reads_subquery(node) && input.rel().planner().is_sorted())
    };
    search(
        path,
        enters,
        |node| if passes_rows_on(node) { test(node) } else { contains(node, test) },
    )
}

fn reads_subquery(path: Path) -> bool {
    matches!(path.kind(), NodeTag::T_SubqueryScan | NodeTag::T_CteScan)
}

/// Whether `test` holds for `path` or any below it.
pub fn contains<'p>(path: Path<'p>, test: impl Fn(Path<'p>) -> bool) -> bool {
    search(path, |_, _| true, test)
}

/// Whether `test` holds for `path`, or for one below it that is reached through inputs which their
/// reader `enters`. The path of a common table expression is looked at once for all its readers.
fn search<'p>(
    path: Path<'p>,
    enters: impl Fn(Path<'p>, Path<'p>) -> bool,
    test: impl Fn(Path<'p>) -> bool,
) -> bool {
    let (mut waiting, mut seen) = (vec![path], HashSet::new());
    while let Some(node) = waiting.pop() {
        pg::poll();
        if test(node) {
            return true;
        }
        let inputs = node.inputs().into_iter();
        waiting.extend(inputs.filter(|&input| enters(node, input) && seen.insert(input.id())));
    }
    false
}
