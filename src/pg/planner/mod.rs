//! The planner's structures, while one query level is being planned.
//!
//! A [`Planner`] lends out handles to relations, paths, calls and expressions. All of those are in
//! the planner's memory, which outlasts the hook that was given the `Planner`, and the lifetime
//! `'p` keeps each handle within that hook. New nodes are made in the same memory.
//!
//! PostgreSQL changes these nodes through its own pointers. So a handle holds a raw pointer, and
//! no reference to a node outlasts a method.

mod aggref;
mod grouping;
mod index_cost;
mod make;
mod path;
mod rel;
mod requirement;
mod table_paths;
mod without_workers;

use std::iter::successors;
use std::marker::PhantomData;
use std::ptr::{NonNull, null_mut};

use pgrx::pg_sys::{self, Oid, PlannerInfo, SortGroupClause};

use super::{Context, Expr, pointers, raw_pointers};
pub use aggref::{Aggref, SortKey};
pub use grouping::{Grouping, PartialScan};
pub(crate) use index_cost::cost_estimator;
pub use index_cost::{IndexCost, IndexPath, estimate_as_usual, has_own_estimator, set_estimator};
pub use path::Path;
pub use rel::{IndexKey, Rel};
pub use requirement::Requirement;
pub use table_paths::{BitmapScan, Condition, OrderedScan, TablePaths, Wanted};

/// The `PlannerInfo` of one query level, whose scans and joins have been planned.
#[derive(Clone, Copy, PartialEq)]
pub struct Planner<'p>(NonNull<PlannerInfo>, PhantomData<&'p PlannerInfo>);

/// A child of a partitioned table, of a table with inheritance children, or of a `UNION ALL`.
pub struct Member<'p> {
    pub parent: u32,
    pub rel: Rel<'p>,
    /// For each column of the parent, what gives it in the child. A dropped column has `None`.
    pub columns: Vec<Option<Expr<'p>>>,
}

impl<'p> Planner<'p> {
    /// # Safety
    /// `root` is being planned throughout `'p`, and its scans and joins have been planned.
    pub unsafe fn from_raw(root: *mut PlannerInfo) -> Self {
        Self(NonNull::new(root).expect("a query level"), PhantomData)
    }

    fn raw(self) -> *mut PlannerInfo {
        self.0.as_ptr()
    }

    /// What `read` takes from the `PlannerInfo` and its `Query`.
    fn read<T>(self, read: impl FnOnce(&PlannerInfo, &pg_sys::Query) -> T) -> T {
        // SAFETY: both are alive for `'p`, and the callers in this module only copy fields.
        unsafe { read(self.0.as_ref(), &*self.0.as_ref().parse) }
    }

    /// Runs `make` in the planner's memory, so that what it allocates lasts for `'p`.
    fn allocating<T>(self, make: impl FnOnce() -> T) -> T {
        // SAFETY: the planner's context outlasts the planning.
        unsafe { Context::from_raw(self.read(|root, _| root.planner_cxt)) }.enter(make)
    }

    /// Whether this is the first call for a query level that aggregates. It makes the relation
    /// for the grouping's paths, which the planner is about to fetch anyway.
    pub fn begin_grouping(self) -> bool {
        let stage = pg_sys::UpperRelationKind::UPPERREL_GROUP_AGG;
        let is_first =
            self.read(|root, query| query.hasAggs && root.upper_rels[stage as usize].is_null());
        if is_first {
            // SAFETY: the function only makes an empty relation.
            self.allocating(|| unsafe { pg_sys::fetch_upper_rel(self.raw(), stage, null_mut()) });
        }
        is_first
    }

    /// The query levels that it is nested in, the outermost first, and then itself.
    fn levels(self) -> Vec<*mut PlannerInfo> {
        // SAFETY: a level's parent is null or outlasts it.
        let parent =
            |level: &NonNull<PlannerInfo>| NonNull::new(unsafe { level.as_ref().parent_root });
        let mut levels: Vec<_> = successors(Some(self.0), parent).map(NonNull::as_ptr).collect();
        levels.reverse();
        levels
    }

    pub fn has_group_by(self) -> bool {
        self.read(|_, query| !query.groupClause.is_null())
    }

    pub fn has_grouping_sets(self) -> bool {
        self.read(|_, query| !query.groupingSets.is_null())
    }

    pub fn has_set_returning_targets(self) -> bool {
        self.read(|_, query| query.hasTargetSRFs)
    }

    /// Whether the query has an `ORDER BY`.
    pub fn is_sorted(self) -> bool {
        self.read(|_, query| !query.sortClause.is_null())
    }

    /// The keys of the `GROUP BY`, or of all its grouping sets.
    pub fn group_keys(self) -> Vec<SortKey<'p>> {
        let (clauses, targets) = self.read(|root, query| (query.groupClause, root.processed_tlist));
        // SAFETY: each clause refers to an entry of that target list.
        unsafe { pointers::<SortGroupClause>(clauses).map(|it| SortKey::of(it, targets)).collect() }
    }

    /// The planner's estimate of the number of groups among `rows` rows.
    pub fn count_groups(self, rows: f64) -> f64 {
        self.count_distinct(&self.group_keys().iter().map(|key| key.expr).collect::<Vec<_>>(), rows)
    }

    /// What evaluating an expression costs for each row. An aggregate's call costs nothing.
    pub fn cost_of(self, expression: Expr<'p>) -> f64 {
        let mut cost = pg_sys::QualCost::default();
        // SAFETY: the function takes any expression of this query level.
        self.allocating(|| unsafe {
            pg_sys::cost_qual_eval_node(&mut cost, expression.raw(), self.raw())
        });
        cost.per_tuple
    }

    /// Its estimate of the distinct values of `keys` among `rows` rows.
    pub fn count_distinct(self, keys: &[Expr<'p>], rows: f64) -> f64 {
        self.allocating(|| {
            let keys = super::list(keys.iter().map(|key| key.raw()));
            // SAFETY: the keys are expressions of this query level.
            unsafe { pg_sys::estimate_num_groups(self.raw(), keys, rows, null_mut(), null_mut()) }
        })
    }

    /// The share of `groups` result rows that a `LIMIT` or a cursor is expected to fetch.
    pub fn fetched_share(self, groups: f64) -> f64 {
        match self.read(|root, _| root.tuple_fraction) {
            share if share <= 0.0 => 1.0,
            share if share < 1.0 => share,
            rows => (rows / groups).min(1.0),
        }
    }

    /// The tables that the query level names, before partitions are expanded and after.
    pub fn tables(self) -> Vec<Oid> {
        let list = self.read(|_, query| query.rtable);
        // SAFETY: the list holds range table entries.
        let entries = unsafe { pointers::<pg_sys::RangeTblEntry>(list) };
        entries
            .filter(|it| it.rtekind == pg_sys::RTEKind::RTE_RELATION)
            .map(|it| it.relid)
            .collect()
    }

    /// The relation at this index of the range table, if it is scanned.
    fn rel(self, index: u32) -> Option<Rel<'p>> {
        let (all, len) = self.read(|root, _| (root.simple_rel_array, root.simple_rel_array_size));
        if index == 0 || index >= len as u32 {
            return None;
        }
        // SAFETY: the array has that length, and holds nulls and relations of this level.
        unsafe { Rel::from_raw(self, *all.add(index as usize)) }
    }

    /// Every relation that is scanned, partitions included.
    pub fn rels(self) -> impl Iterator<Item = Rel<'p>> {
        let len = self.read(|root, _| root.simple_rel_array_size as u32);
        (1..len)
            .filter_map(move |index| self.rel(index))
            .filter(|it| it.is_base() || it.is_member())
    }

    /// The joins that have been planned, each after those that it is made of.
    pub fn joins(self) -> impl Iterator<Item = Rel<'p>> {
        let list = self.read(|root, _| root.join_rel_list);
        // SAFETY: the list holds relations of this level, and is complete.
        let all = unsafe { raw_pointers(list).filter_map(move |rel| Rel::from_raw(self, rel)) };
        all.filter(|rel| rel.is_join())
    }

    /// The relation whose rows are grouped: the join of all the others, or the only one.
    pub fn source(self) -> Option<Rel<'p>> {
        self.joins().last().or_else(|| self.rels().find(|rel| rel.is_base()))
    }

    /// The children of all relations. Those of one parent are in the order that an `Append` has.
    pub fn members(self) -> Vec<Member<'p>> {
        let list = self.read(|root, _| root.append_rel_list);
        // SAFETY: the list holds `AppendRelInfo`s, whose translations are nulls and expressions.
        let member = |it: &pg_sys::AppendRelInfo| unsafe {
            let columns = raw_pointers::<pg_sys::Node>(it.translated_vars);
            let columns = columns.map(|it| (!it.is_null()).then(|| Expr::from_raw(it))).collect();
            Some(Member { parent: it.parent_relid, rel: self.rel(it.child_relid)?, columns })
        };
        // SAFETY: the list holds `AppendRelInfo`s.
        unsafe { pointers(list) }.filter_map(member).collect()
    }

    /// Makes a cached plan stale if the role changes, or if one of these functions does.
    pub fn depend_on_grants(self, functions: &[Oid]) {
        // SAFETY: a query level has a `PlannerGlobal`. The function only appends to its list.
        self.allocating(|| unsafe {
            (*(*self.raw()).glob).dependsOnRole = true;
            for &function in functions {
                pg_sys::record_plan_function_dependency(self.raw(), function);
            }
        });
    }

    /// Rules out partial aggregation.
    pub fn forbid_partial_aggregates(self) {
        // SAFETY: the planner reads this flag only when it plans the grouping.
        unsafe { (*self.raw()).hasNonPartialAggs = true };
    }
}

/// The planner's settings that matter here.
pub struct Settings {
    pub partitionwise_aggregate: bool,
    pub hash_aggregate: bool,
    pub sequential_scan: bool,
    pub leader_participation: bool,
    pub workers_per_gather: i32,
    pub operator_cost: f64,
    /// The bytes that a hash table may take.
    pub hash_memory: usize,
}

impl Settings {
    /// Whether `max_parallel_workers_per_gather` allows any.
    pub fn allow_workers() -> bool {
        // SAFETY: a backend has one thread, so nothing writes this meanwhile.
        unsafe { pg_sys::max_parallel_workers_per_gather > 0 }
    }

    pub fn current() -> Self {
        // SAFETY: a backend has one thread, so nothing writes these meanwhile.
        unsafe {
            Self {
                partitionwise_aggregate: pg_sys::enable_partitionwise_aggregate,
                hash_aggregate: pg_sys::enable_hashagg,
                sequential_scan: pg_sys::enable_seqscan,
                leader_participation: pg_sys::parallel_leader_participation,
                workers_per_gather: pg_sys::max_parallel_workers_per_gather,
                operator_cost: pg_sys::cpu_operator_cost,
                hash_memory: pg_sys::get_hash_memory_limit(),
            }
        }
    }
}
