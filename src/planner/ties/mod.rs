//! Makes tied rows count in the order of the serial plan, on every run.
//!
//! Rows whose keys are tied keep their order of arrival. But several things disturb that order
//! between a scan and an aggregate: workers interleave their rows, a synchronised scan starts in
//! mid-table, and PostgreSQL's sort is not stable. What is done about that depends on the source:
//!
//! | The source                                  | Its plan   | A row's position                     |
//! | ------------------------------------------- | ---------- | ------------------------------------ |
//! | cannot have ties, as [`unique`] proves      | any        | none                                 |
//! | [`tables`] that are read in physical order  | any        | the table's number and the row's TID |
//! | tables that are read by an index            | serial     | the table's number and a row counter |
//! | anything else, such as a join or a subquery | [`serial`] | a row counter, if a sort may follow  |
//!
//! The calls sort by that [`Position`] last. Which scan the plan will have is not known yet, and
//! one call serves all the candidate paths. So a position is a `PlaceHolderVar`, which a plan
//! matches by its ID alone, and each path gives it its own contents.
//!
//! Only the paths of the aggregate's own query level are changed. A subquery that PostgreSQL has
//! not flattened is finished by now, and others rely on its columns, so it gets no position.

mod serial;
mod tables;
mod unique;

use std::cell::Cell;

use pgrx::pg_sys::{self, NodeTag, Oid};

use crate::pg::planner::{Path, Planner, Rel, Settings, SortKey};
use crate::pg::{Expr, Report, SqlState, Value, sql_function};
pub use serial::keep_serial;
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
    /// Whether PostgreSQL sorts the rows of one of the calls.
    pub postgres_sorts: bool,
    /// Whether it does so for another aggregate, which from version 16 sorts the input of all.
    pub others_sort: bool,
    /// The row counter, if the caller may call it.
    pub row_counter: Option<Oid>,
}

/// What puts tied rows in order.
pub enum Ties<'p> {
    /// The keys are unique, so the rows may come in any order.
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
        }
    }
}

/// Leaves `source` only with paths that meet the calls' needs.
pub fn settle<'p>(source: Rel<'p>, needs: &Needs<'p>) -> Ties<'p> {
    if !needs.has_points
        && unique::rules_out_ties(source, &needs.tied_keys)
        && !source.paths().into_iter().any(serial::limits_rows_of_workers)
    {
        return Ties::Impossible;
    }
    let may_be_sorted =
        source.planner().has_group_by() || needs.postgres_sorts || needs.others_sort;
    if let Some(tables) = Tables::of(source, &needs.tied_keys, needs.others_sort)
        && (needs.has_call_with_keys || may_be_sorted || tables.has_bitmap_scan())
        && let Some(position) = tables.number_rows(source, needs.row_counter)
    {
        return Ties::ByPosition(position);
    }
    keep_serial(source);
    match needs.row_counter {
        Some(row_counter) if may_be_sorted => Ties::ByPosition(count_rows(source, row_counter)),
        _ => Ties::ByArrival,
    }
}

/// Has each path of a serial source number its rows as they come.
fn count_rows<'p>(source: Rel<'p>, row_counter: Oid) -> Position<'p> {
    let planner = source.planner();
    let ids = Placeholders::new(planner, true);
    let position = ids.holding(planner, planner.call(row_counter, &[]), planner.zero_tid());
    // SAFETY: the contents need no column, and every path gets the same placeholders.
    let numbered = |path: Path<'p>| unsafe { path.projecting(&position) };
    for rel in with_partitions(source) {
        rel.set_paths(without_merges(rel).into_iter().map(numbered).collect(), Vec::new());
    }
    ids.passed_on(planner)
}

/// The paths of `rel`, less those that would merge the branches of a `UNION ALL` for the grouping.
/// That sorts some branches, and mixes them all, before their rows have been numbered.
fn without_merges<'p>(rel: Rel<'p>) -> Vec<Path<'p>> {
    let is_merge = |node: Path<'p>| {
        node.kind() == NodeTag::T_MergeAppend && node.rel().planner() == rel.planner()
    };
    let mut paths = rel.paths();
    if rel.has_members() && !paths.iter().all(|&path| serial::contains(path, is_merge)) {
        paths.retain(|&path| !serial::contains(path, is_merge));
    }
    paths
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
