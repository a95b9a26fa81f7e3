//! Makes tied rows count in the same order on every run.
//!
//! Rows whose keys are tied keep their order of arrival. But several things disturb that order
//! between a scan and an aggregate: workers interleave their rows, a synchronised scan starts in
//! mid-table, and PostgreSQL's sort is not stable. So each row is given a [`Position`] where it is
//! scanned, and the calls sort by that last.
//!
//! Which scan the plan will have is not known yet, and one call serves all the candidate paths. So
//! a position is a `PlaceHolderVar`, which a plan matches by its ID alone, and each path gives it
//! its own contents:
//!
//! | The path                                          | A row's position                      |
//! | ------------------------------------------------- | ------------------------------------- |
//! | reads [tables], with ties in physical order       | the table's number and the row's TID  |
//! | reads tables, by an index that orders ties        | the table's number and a row counter  |
//! | reads anything else, in one process               | a row counter                         |
//! | has workers share a join, which then has no order | zero, and tied rows go by value       |
//!
//! If a unique index rules out ties, rows need no position.
//!
//! A path that could not give the answer of the serial plan is discarded. A parallel index scan is
//! one, since nothing tells in what order the workers' rows lay in the index.

mod tables;

use std::cell::Cell;

use pgrx::pg_sys::{self, NodeTag, Oid};

use crate::pg::planner::{Path, Planner, Rel, Requirement, Settings, SortKey};
use crate::pg::{Expr, Report, SqlState, Value, sql_function};
use tables::Tables;

thread_local! {
    static ARRIVALS: Cell<i64> = const { Cell::new(0) };
}

sql_function!(inversions_arrival, |_| {
    ARRIVALS.set(ARRIVALS.get() + 1);
    Some(Value::of(ARRIVALS.get()))
});

// The script of 0.2.0 declares this function, so every later library has to have its symbol.
sql_function!(inversions_partition, |_| {
    Report::new(SqlState::ERRCODE_FEATURE_NOT_SUPPORTED, "inversions_partition is not in use")
        .raise()
});

/// What the calls of a query level need of their rows' order.
pub struct Needs<'p> {
    /// Tied rows are equal in all of these.
    pub tied_keys: Vec<SortKey<'p>>,
    pub has_call_with_keys: bool,
    /// Red and blue points have a position even where none are tied.
    pub has_points: bool,
    /// Such a call has nothing but the order of arrival, so its rows must never go by value.
    pub has_call_without_keys: bool,
    /// Whether PostgreSQL sorts the rows of one of the calls.
    pub postgres_sorts: bool,
    /// Whether it does so for another aggregate, which from version 16 sorts the input of all.
    pub others_sort: bool,
    /// The row counter, if the caller may call it.
    pub row_counter: Option<Oid>,
}

/// What puts tied rows in order.
pub enum Ties<'p> {
    /// A unique index rules them out, so the rows may come in any order.
    Impossible,
    /// They reach the calls in order.
    ByArrival,
    ByPosition(Position<'p>),
}

/// The sum of a `bigint`, if there is one, and a TID.
#[derive(Clone, Copy)]
pub struct Position<'p> {
    pub base: Option<Expr<'p>>,
    pub tid: Expr<'p>,
    /// Whether some path gives zero for every row.
    pub may_be_zero: bool,
}

impl<'p> Position<'p> {
    pub fn parts(&self) -> impl Iterator<Item = Expr<'p>> {
        self.base.into_iter().chain([self.tid])
    }
}

/// The IDs of a position's placeholders.
#[derive(Clone, Copy)]
struct Placeholders {
    base: Option<u32>,
    tid: u32,
}

impl Placeholders {
    fn new(planner: Planner, has_base: bool) -> Self {
        Self { base: has_base.then(|| planner.placeholder_id()), tid: planner.placeholder_id() }
    }

    /// The targets that give a position with these contents.
    fn holding<'p>(self, planner: Planner<'p>, base: Expr<'p>, tid: Expr<'p>) -> Vec<Expr<'p>> {
        let base = self.base.map(|id| planner.placeholder(id, base));
        base.into_iter().chain([planner.placeholder(self.tid, tid)]).collect()
    }

    /// The position for a node that takes it from its input, so that the contents are not used.
    fn passed_on(self, planner: Planner<'_>) -> Position<'_> {
        Position {
            base: self.base.map(|id| planner.placeholder(id, planner.null(pg_sys::INT8OID))),
            tid: planner.placeholder(self.tid, planner.null(pg_sys::TIDOID)),
            may_be_zero: false,
        }
    }
}

/// Leaves `source` only with paths that meet the calls' needs.
pub fn settle<'p>(source: Rel<'p>, needs: &Needs<'p>) -> Ties<'p> {
    let planner = source.planner();
    let may_be_sorted = planner.has_group_by() || needs.postgres_sorts || needs.others_sort;
    if let Some(tables) = Tables::of(source, &needs.tied_keys, needs.others_sort) {
        if tables.rule_out_ties() && !needs.has_points {
            return Ties::Impossible;
        }
        with_partitions(source).into_iter().for_each(|rel| tables.add_serial_path(rel));
        if (needs.has_call_with_keys || may_be_sorted)
            && let Some(position) = tables.number_rows(source, needs.row_counter)
        {
            return Ties::ByPosition(position);
        }
    }

    let may_go_by_value = !needs.has_call_without_keys && needs.row_counter.is_some();
    let (mut whole, mut partial) = (source.paths(), source.partial_paths());
    partial.retain(|&path| may_go_by_value && has_no_order(path));
    whole.retain(|&path| !is_interleaved(path) || (may_go_by_value && has_no_order(path)));
    let may_be_zero = !partial.is_empty() || whole.iter().any(|&path| is_interleaved(path));
    let may_be_zero = may_be_zero && !whole.is_empty();
    if may_be_zero {
        source.set_paths(whole, partial);
        keep_partitions_serial(source);
        planner.require(Requirement::ScansFromStart);
    } else {
        keep_serial(source);
    }
    match needs.row_counter.filter(|_| may_be_zero || may_be_sorted) {
        Some(row_counter) => Ties::ByPosition(count_rows(source, row_counter, may_be_zero)),
        None => Ties::ByArrival,
    }
}

/// Has each path number its rows as they come. If `may_be_zero`, those that workers share give zero.
fn count_rows<'p>(source: Rel<'p>, row_counter: Oid, may_be_zero: bool) -> Position<'p> {
    let planner = source.planner();
    let ids = Placeholders::new(planner, true);
    let counted = ids.holding(planner, planner.call(row_counter, &[]), planner.zero_tid());
    let zero = ids.holding(planner, planner.bigint(0), planner.zero_tid());
    for rel in with_partitions(source) {
        let goes_by_value = |path| may_be_zero && rel.id() == source.id() && is_interleaved(path);
        // SAFETY: the contents need no column, and both lists come from the same placeholders.
        let number = |path: Path<'p>, is_zero| unsafe {
            path.projecting(if is_zero { &zero } else { &counted })
        };
        let whole = rel.paths().into_iter().map(|it| number(it, goes_by_value(it)));
        let partial = rel.partial_paths().into_iter().map(|it| number(it, true));
        rel.set_paths(whole.collect(), partial.collect());
    }
    Position { may_be_zero, ..ids.passed_on(planner) }
}

/// Has one process read all the rows of `source`, each table from its start.
pub fn keep_serial(source: Rel) {
    keep_serial_paths(source);
    keep_partitions_serial(source);
    source.planner().require(Requirement::ScansFromStart);
}

/// Partition-wise aggregation builds on the partitions' own paths, and could give each to a worker.
fn keep_partitions_serial(source: Rel) {
    for partition in with_partitions(source).into_iter().skip(1) {
        keep_serial_paths(partition);
        partition.forbid_workers();
    }
}

fn keep_serial_paths(rel: Rel) {
    let mut paths = rel.paths();
    if paths.iter().all(|&path| is_interleaved(path)) {
        // A subquery was planned with workers, and that cannot be undone.
        rel.planner().require(Requirement::NoWorkers);
    } else {
        paths.retain(|&path| !is_interleaved(path));
    }
    rel.set_paths(paths, Vec::new());
}

/// `rel`, and then its partitions at every level if the grouping may be planned on those.
fn with_partitions(rel: Rel<'_>) -> Vec<Rel<'_>> {
    let mut all = vec![rel];
    let mut done = 0;
    while done < all.len() && Settings::current().partitionwise_aggregate {
        all.extend(all[done].partitions());
        done += 1;
    }
    all
}

/// The cheapest path of `rel` that has no workers and passes `test`.
fn cheapest_serial<'p>(rel: Rel<'p>, test: impl Fn(Path<'p>) -> bool) -> Option<Path<'p>> {
    let paths = rel.paths().into_iter();
    let fit = paths.filter(|&it| !it.is_parameterized() && !is_interleaved(it) && test(it));
    fit.min_by(|a, b| a.cost().order(b.cost()))
}

/// Whether `test` holds for `path` or one that it reads. A subquery with an `ORDER BY` gives its
/// rows in that order however it runs, so it is not entered.
fn reaches(path: Path, test: fn(Path) -> bool) -> bool {
    crate::pg::check_stack();
    let is_in_order = |input: &Path| {
        matches!(path.kind(), NodeTag::T_SubqueryScan | NodeTag::T_CteScan)
            && input.rel().planner().is_sorted()
    };
    test(path) || path.inputs().into_iter().any(|it| !is_in_order(&it) && reaches(it, test))
}

/// Whether the order of its rows depends on how processes or servers take turns.
fn is_interleaved(path: Path) -> bool {
    reaches(path, |it| match it.kind() {
        NodeTag::T_Gather | NodeTag::T_GatherMerge => true,
        NodeTag::T_Append => it.inputs().into_iter().any(Path::is_asynchronous),
        _ => false,
    })
}

/// Whether its rows have no order of their own, unlike those of a table or an index.
fn has_no_order(path: Path) -> bool {
    reaches(path, |it| match it.kind() {
        NodeTag::T_HashJoin | NodeTag::T_MergeJoin | NodeTag::T_NestLoop => true,
        NodeTag::T_Agg | NodeTag::T_Group | NodeTag::T_Unique | NodeTag::T_SetOp => true,
        _ => it.is_asynchronous(),
    })
}
