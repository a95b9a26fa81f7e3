//! Paths for a grouping in two steps: a custom scan of each table gives partial states, and
//! PostgreSQL's own `Agg` combines and finalizes them.

use std::ptr::null_mut;

use pgrx::pg_sys::{self, AggSplit, AggStrategy, GroupPathExtraData, List, NodeTag, PathTarget};

use super::{Path, Planner, Rel};
use crate::pg::{self, Expr, cast};

unsafe extern "C-unwind" {
    fn get_agg_clause_costs(
        root: *mut pg_sys::PlannerInfo,
        split: AggSplit::Type,
        costs: *mut pg_sys::AggClauseCosts,
    );
}

/// A hashed `Agg` allows each group the width of its input's rows, though it keeps only their keys.
const HASHED_WIDTH: i32 = 32;

/// The grouping of a query level, or of one partition, whose other paths have just been made.
pub struct Grouping<'p> {
    pub input: Rel<'p>,
    output: Rel<'p>,
    extra: GroupPathExtraData,
    /// What the first step gives: the keys, then the other columns that the second step needs,
    /// and then the partial aggregates.
    pub targets: Vec<Expr<'p>>,
    /// The `sortgroupref` of each key.
    references: Vec<u32>,
}

/// The first step on one table.
pub struct PartialScan<'p> {
    pub table: Rel<'p>,
    /// The grouping's targets, in terms of this table.
    pub targets: Vec<Expr<'p>>,
    /// The workers that share it, or 0.
    pub workers: i32,
    /// The rows that one process emits, and the bytes in each.
    pub rows: f64,
    pub width: i32,
    pub startup_cost: f64,
    pub total_cost: f64,
}

impl<'p> Grouping<'p> {
    /// # Safety
    /// The arguments are those of `create_upper_paths_hook` at the stage of grouping.
    pub unsafe fn new(input: Rel<'p>, output: Rel<'p>, extra: *const GroupPathExtraData) -> Self {
        let (mut targets, mut references) = (Vec::new(), Vec::new());
        // SAFETY: this follows `make_partial_grouping_target`. A target has a reference for each
        // expression or none at all, and a call is copied before it is marked.
        input.planner().allocating(|| unsafe {
            let (target, extra) = (*(*output.raw()).reltarget, *extra);
            let mut others = vec![extra.havingQual];
            for (at, expr) in Expr::all_in(target.exprs).enumerate() {
                let reference =
                    target.sortgrouprefs.as_ref().map(|_| *target.sortgrouprefs.add(at));
                let clause =
                    |it| pg_sys::get_sortgroupref_clause_noerr(it, clauses(input.planner()));
                match reference.filter(|&it| it != 0 && !clause(it).is_null()) {
                    Some(reference) => {
                        targets.push(expr);
                        references.push(reference);
                    }
                    None => others.push(expr.raw()),
                }
            }
            let flags = pg_sys::PVC_INCLUDE_AGGREGATES
                | pg_sys::PVC_RECURSE_WINDOWFUNCS
                | pg_sys::PVC_INCLUDE_PLACEHOLDERS;
            let parts = pg_sys::pull_var_clause(pg::list(others).cast(), flags as i32);
            let mut parts: Vec<Expr> = Expr::all_in(parts).collect();
            parts.sort_by_key(|part| part.tag() == NodeTag::T_Aggref);
            for mut part in parts {
                if let Some(&call) = cast::<pg_sys::Aggref>(part.raw(), NodeTag::T_Aggref) {
                    part = Expr::from_raw(pg::node(call));
                    pg_sys::mark_partial_aggref(
                        part.raw().cast(),
                        AggSplit::AGGSPLIT_INITIAL_SERIAL,
                    );
                }
                if !targets.contains(&part) {
                    targets.push(part);
                }
            }
            Self { input, output, extra, targets, references }
        })
    }

    pub fn keys(&self) -> &[Expr<'p>] {
        &self.targets[..self.references.len()]
    }

    /// The most workers that the planner would give the input, or 0.
    pub fn workers(&self) -> i32 {
        let is_allowed = self.output.allows_workers()
            && self.input.planner().read(|root, _| !root.hasNonPartialAggs);
        let paths = self.input.partial_paths().into_iter().filter(|_| is_allowed);
        paths.map(Path::workers).max().unwrap_or(0)
    }

    fn target(&self, exprs: &[Expr<'p>], width: i32) -> *mut PathTarget {
        // SAFETY: the target is new, and gets expressions that are in the planner's memory.
        unsafe {
            let target = pg_sys::create_empty_pathtarget();
            for (at, expr) in exprs.iter().enumerate() {
                let reference = self.references.get(at).copied().unwrap_or(0);
                pg_sys::add_column_to_pathtarget(target, expr.raw().cast(), reference);
            }
            (*target).width = width;
            target
        }
    }

    /// Offers the planner the paths that finalize what `scans` give. A path's private list has
    /// the number of keys.
    ///
    /// # Safety
    /// The scans' tables have all the input's rows, and `methods` make nodes that give their
    /// targets. Workers share a scan only if [`workers`](Self::workers) allows any.
    pub unsafe fn add_paths(
        &self,
        scans: &[PartialScan<'p>],
        groups: f64,
        methods: &'static pg_sys::CustomPathMethods,
    ) {
        let (planner, output) = (self.input.planner(), self.output.raw());
        // SAFETY: these are the planner's own constructors, given paths of this query level. They
        // are used as in `add_paths_to_grouping_rel`.
        planner.allocating(|| unsafe {
            let (mut costs, split) = (Default::default(), AggSplit::AGGSPLIT_FINAL_DESERIAL);
            let (root, having) = (planner.raw(), self.extra.havingQual.cast());
            pg_sys::ffi::pg_guard_ffi_boundary(|| get_agg_clause_costs(root, split, &mut costs));
            let finalize = |strategy, widest| {
                let mut input = self.first_step(scans, widest, methods)?;
                let (target, order) = ((*output).reltarget, (*root).group_pathkeys);
                if strategy == AggStrategy::AGG_SORTED && !order.is_null() {
                    input = pg_sys::create_sort_path(root, output, input, order, -1.0).cast();
                }
                let clauses = clauses(planner);
                let path = pg_sys::create_agg_path(
                    root, output, input, target, strategy, split, clauses, having, &costs, groups,
                );
                pg_sys::add_path(output, path.cast());
                Some(())
            };
            let can = |flag: u32| planner.has_group_by() && self.extra.flags & flag as i32 != 0;
            if !planner.has_group_by() {
                finalize(AggStrategy::AGG_PLAIN, HASHED_WIDTH);
            }
            if can(pg_sys::GROUPING_CAN_USE_HASH) {
                finalize(AggStrategy::AGG_HASHED, HASHED_WIDTH);
            }
            if can(pg_sys::GROUPING_CAN_USE_SORT) {
                finalize(AggStrategy::AGG_SORTED, i32::MAX);
            }
        });
    }

    /// A path that gives the leader all the rows of `scans`, which it takes to be no wider than
    /// `widest`. `None` if that needs a parallel `Append`, and those are turned off.
    ///
    /// # Safety
    /// As for [`add_paths`](Self::add_paths). The current context is the planner's.
    unsafe fn first_step(
        &self,
        scans: &[PartialScan<'p>],
        widest: i32,
        methods: &'static pg_sys::CustomPathMethods,
    ) -> Option<*mut pg_sys::Path> {
        let workers = scans.iter().map(|it| it.workers).max()?;
        let width = scans.iter().map(|it| it.width).max()?.min(widest);
        let (root, target) = (self.input.planner().raw(), self.target(&self.targets, width));
        let paths = |are_shared: bool| {
            let scans = scans.iter().filter(|it| (it.workers > 0) == are_shared);
            pg::list(scans.map(|scan| self.scan_path(scan, width, methods)))
        };
        // SAFETY: these are the planner's own constructors, given paths of this query level.
        unsafe {
            let path = if scans[0].table.id() == self.input.id() {
                self.scan_path(&scans[0], width, methods)
            } else {
                let is_parallel = workers > 0 && pg_sys::enable_parallel_append;
                let (whole, shared, order) = (paths(false), paths(true), null_mut());
                if workers > 0 && !whole.is_null() && !is_parallel {
                    return None;
                }
                // With the input as its relation, an `Append` prunes partitions as it runs.
                let (input, outer) = (self.input.raw(), null_mut());
                let append = pg_sys::create_append_path(
                    root,
                    input,
                    whole,
                    shared,
                    order,
                    outer,
                    workers,
                    is_parallel,
                    -1.0,
                );
                (*append).path.pathtarget = target;
                append.cast()
            };
            if workers == 0 {
                return Some(path);
            }
            let (output, mut rows) = (self.output.raw(), (*path).rows * f64::from(workers + 1));
            Some(
                pg_sys::create_gather_path(root, output, path, target, null_mut(), &mut rows)
                    .cast(),
            )
        }
    }

    fn scan_path(
        &self,
        scan: &PartialScan<'p>,
        width: i32,
        methods: &'static pg_sys::CustomPathMethods,
    ) -> *mut pg_sys::Path {
        let path = pg_sys::Path {
            type_: NodeTag::T_CustomPath,
            pathtype: NodeTag::T_CustomScan,
            parent: scan.table.raw(),
            pathtarget: self.target(&scan.targets, width),
            parallel_aware: scan.workers > 0,
            parallel_safe: scan.table.allows_workers() && self.output.allows_workers(),
            parallel_workers: scan.workers,
            rows: scan.rows,
            startup_cost: scan.startup_cost,
            total_cost: scan.total_cost,
            ..Default::default()
        };
        // SAFETY: the list is new.
        let custom_private = unsafe { pg_sys::lappend_int(null_mut(), self.keys().len() as i32) };
        pg::node(pg_sys::CustomPath { path, custom_private, methods, ..Default::default() }).cast()
    }
}

/// The clauses by which an `Agg` groups. From 16, those that are redundant are left out.
fn clauses(planner: Planner) -> *mut List {
    #[cfg(feature = "pg15")]
    return planner.read(|_, query| query.groupClause);
    #[cfg(not(feature = "pg15"))]
    return planner.read(|root, _| root.processed_groupClause);
}
