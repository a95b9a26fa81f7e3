//! Has PostgreSQL plan a subquery or some common table expressions again, without workers.
//!
//! This is for a statement that cannot be planned again as a whole. The planner uses up the
//! statement's `Query`, but it plans each of these parts from a copy, so their text is still there.
//! The new plans are made by the functions that made the first. Those stay as they are, unused.

use std::ptr::null_mut;

use pgrx::pg_sys::ffi::pg_guard_ffi_boundary as guarded;
use pgrx::pg_sys::{
    self, CommonTableExpr, List, Node, NodeTag, PlannerInfo, Query, RTEKind, RangeTblEntry,
    TargetEntry,
};

use super::{Path, Planner, Rel};
use crate::pg::{self, Expr, cast, pointers, raw_pointers};

unsafe extern "C-unwind" {
    fn SS_process_ctes(root: *mut PlannerInfo);
}

/// The index of the subquery in the range table of the query that is put around it.
const WRAPPED: i32 = 1;

impl<'p> Planner<'p> {
    /// Plans the common table expressions of this level again if `needs_it` holds for the path of
    /// any, and likewise those of each level around it. A level is left as it is if something that
    /// has been planned since relies on its old plans.
    pub fn plan_ctes_without_workers(self, needs_it: impl Fn(Path<'p>) -> bool) {
        let mut levels = self.levels();
        levels.retain(|&level| {
            // SAFETY: the level is this one or one around it, and the list holds integers.
            let plans: Vec<i32> = unsafe { pg::integers((*level).cte_plan_ids) }.collect();
            let paths: Vec<Path> = plans.iter().filter_map(|&id| self.path_of_cte(id)).collect();
            let last = plans.into_iter().max().unwrap_or(0);
            paths.iter().any(|&path| needs_it(path))
                && !paths.into_iter().any(has_accidental_order)
                && !self.subplans_after(last).any(|subplan| subplan.scans_cte_of(level))
        });
        if self.refers_to_outer_aggregate() {
            return;
        }
        for level in levels {
            // SAFETY: the level is still being planned, and no finished plan reads its expressions.
            self.without_workers(|| unsafe { plan_ctes_again(level) });
        }
    }

    /// The query levels of the statement's finished plans, from the one after number `plan`.
    fn subplans_after(self, plan: i32) -> impl Iterator<Item = Self> {
        // SAFETY: the list holds levels that have been planned, and does not change meanwhile.
        unsafe {
            let levels = raw_pointers((*(*self.raw()).glob).subroots);
            levels.skip(plan.max(0) as usize).map(|level| Self::from_raw(level))
        }
    }

    /// A finished plan would go on reading the old plan of the expression. That would then run
    /// twice, and could give its readers different rows.
    fn scans_cte_of(self, owner: *mut PlannerInfo) -> bool {
        pg::check_stack();
        self.rels().any(|rel| {
            rel.cte_owner() == Some(owner)
                || rel.subquery().is_some_and(|subquery| subquery.scans_cte_of(owner))
        })
    }

    /// Such a reference gets a new parameter each time that it is planned, which the subqueries
    /// that are finished would not know. One to a column gets the parameter that it had.
    fn refers_to_outer_aggregate(self) -> bool {
        self.levels().into_iter().any(|level| {
            // SAFETY: the level is being planned. The list holds such items, each with an expression.
            unsafe {
                let items = pointers::<pg_sys::PlannerParamItem>((*level).plan_params);
                let mut tags = items.map(|parameter| (*parameter.item).type_);
                tags.any(|tag| !matches!(tag, NodeTag::T_Var | NodeTag::T_PlaceHolderVar))
            }
        })
    }

    /// Runs `plan` in the planner's memory, as if the statement could have no workers.
    fn without_workers<T>(self, plan: impl FnOnce() -> T) -> T {
        // SAFETY: a query level has a `PlannerGlobal`. With the flag cleared, the planner only
        // makes fewer paths. An error ends the planning, so the flag need not be restored then.
        self.allocating(|| unsafe {
            let is_allowed = &raw mut (*(*self.raw()).glob).parallelModeOK;
            let was_allowed = is_allowed.replace(false);
            let planned = plan();
            is_allowed.write(was_allowed);
            planned
        })
    }
}

/// Whether the rows of a common table expression come sorted beyond what its `ORDER BY` asks. From
/// PostgreSQL 17 its readers rely on that order, and another plan need not have it.
fn has_accidental_order(path: Path) -> bool {
    let asked = path.rel().planner().read(|root, _| root.sort_pathkeys);
    // SAFETY: both are lists of path keys of one level.
    let is_asked = unsafe { pg_sys::pathkeys_contained_in((*path.raw()).pathkeys, asked) };
    !is_asked && cfg!(not(any(feature = "pg15", feature = "pg16")))
}

/// Replaces the plans of the common table expressions that `root` has planned so far. A scan that
/// is still a path looks its plan up only when its own is made.
///
/// # Safety
/// The level is being planned, no finished plan reads those expressions, and the current context is
/// the planner's.
unsafe fn plan_ctes_again(root: *mut PlannerInfo) {
    // SAFETY: the function plans all of `cteList`, and expects no plan and no parameter to be noted
    // yet. It may be at work further out, on an expression that has no plan so far, so it is shown
    // only those before that one.
    unsafe {
        let old_plans: Vec<i32> = pg::integers((*root).cte_plan_ids).collect();
        let init_plans = raw_pointers::<pg_sys::SubPlan>((*root).init_plans);
        (*root).init_plans =
            pg::list(init_plans.filter(|&plan| !old_plans.contains(&(*plan).plan_id)));

        let (all_ctes, parameters) = ((*(*root).parse).cteList, (*root).plan_params);
        let planned = raw_pointers::<CommonTableExpr>(all_ctes).take(old_plans.len());
        (*(*root).parse).cteList = pg::list(planned);
        (*root).cte_plan_ids = null_mut();
        (*root).plan_params = null_mut();
        guarded(|| SS_process_ctes(root));
        (*(*root).parse).cteList = all_ctes;
        (*root).plan_params = parameters;
    }
}

impl<'p> Rel<'p> {
    /// If it is a subquery or a `UNION ALL` and all that its level reads, gives it one new path in
    /// place of those that it has.
    ///
    /// The conditions that were pushed down into the subquery went with its copy. So the new path
    /// is that of `SELECT columns FROM (subquery) WHERE conditions`, and PostgreSQL pushes them again.
    pub fn plan_subquery_without_workers(self) -> Option<()> {
        let planner = self.planner();
        // SAFETY: the entry and the target are alive for `'p`, and the function takes any list.
        let (entry, targets) = unsafe {
            let (entry, targets) = (*self.entry()?, (*(*self.raw()).reltarget).exprs);
            let is_subquery = entry.rtekind == RTEKind::RTE_SUBQUERY && !entry.lateral;
            if !is_subquery || pg_sys::expression_returns_set(targets.cast()) {
                return None;
            }
            (entry, targets)
        };
        let (moved, kept) = self.split_conditions()?;
        // SAFETY: this follows `set_subquery_pathlist`. The new query has the columns of the
        // subquery that the scan reads, and every condition is either in it or left to the scan.
        let path = planner.without_workers(|| unsafe {
            let (root, rel) = (planner.raw(), self.raw());
            let kept_clauses = pg_sys::extract_actual_clauses(kept, false);
            let mut used = null_mut();
            pg_sys::pull_varattnos(targets.cast(), self.index(), &mut used);
            pg_sys::pull_varattnos(kept_clauses.cast(), self.index(), &mut used);

            let conditions: *mut Node = pg_sys::copyObjectImpl(moved.cast()).cast();
            pg_sys::ChangeVarNodes(conditions, self.index() as i32, WRAPPED, 0);
            let subroot = plan_subquery(root, select_from(&entry, used, conditions.cast()));
            (*rel).subroot = subroot;
            (*rel).baserestrictinfo = kept;

            let last = pg_sys::UpperRelationKind::UPPERREL_FINAL;
            let input = (*pg_sys::fetch_upper_rel(subroot, last, null_mut())).cheapest_total_path;
            #[cfg(feature = "pg15")]
            let scan = pg_sys::create_subqueryscan_path(root, rel, input, null_mut(), null_mut());
            #[cfg(not(feature = "pg15"))]
            let scan =
                pg_sys::create_subqueryscan_path(root, rel, input, false, null_mut(), null_mut());
            Path::from_raw(planner, scan.cast()).expect("a new path")
        });
        self.set_paths(vec![path], Vec::new());
        self.forbid_workers();
        Some(())
    }

    /// The level's conditions that can go into another query, and the `RestrictInfo`s of the rest.
    /// `None` if the level has a join, or the planner has replaced one of the rest.
    fn split_conditions(self) -> Option<(*mut List, *mut List)> {
        let planner = self.planner();
        let of_this_level =
            [NodeTag::T_SubPlan, NodeTag::T_AlternativeSubPlan, NodeTag::T_PlaceHolderVar];
        let can_move = |condition: &Expr| !condition.contains(&of_this_level);
        // SAFETY: the planner has made each `quals` a list of expressions, and the relation's list
        // holds `RestrictInfo`s. The new lists are in the planner's memory.
        planner.allocating(|| unsafe {
            let mut conditions: Vec<Expr> = Vec::new();
            let mut item: *mut Node = planner.read(|_, query| query.jointree).cast();
            while let Some(from) = cast::<pg_sys::FromExpr>(item, NodeTag::T_FromExpr) {
                conditions.extend(Expr::all_in(from.quals.cast()));
                let items: Vec<*mut Node> = raw_pointers(from.fromlist).collect();
                [item] = items.try_into().ok()?;
            }
            cast::<pg_sys::RangeTblRef>(item, NodeTag::T_RangeTblRef)?;

            let clause = |info: *mut pg_sys::RestrictInfo| Expr::from_raw((*info).clause);
            let on_scan = raw_pointers((*self.raw()).baserestrictinfo);
            let kept: Vec<_> = on_scan.filter(|&info| !can_move(&clause(info))).collect();
            let (moved, others): (Vec<_>, Vec<_>) = conditions.into_iter().partition(can_move);
            let is_kept = |other: &Expr| kept.iter().any(|&info| clause(info) == *other);
            if !others.iter().all(is_kept) {
                return None;
            }
            Some((pg::list(moved.iter().map(|condition| condition.raw())), pg::list(kept)))
        })
    }
}

/// A query on a copy of the subquery of `entry`, with all its columns. Those that are not in `used`
/// are NULL, so that the subquery need not compute them.
///
/// # Safety
/// `used` is from `pull_varattnos`, and `conditions` is a list of expressions on [`WRAPPED`].
unsafe fn select_from(
    entry: &RangeTblEntry,
    used: *mut pg_sys::Bitmapset,
    conditions: *mut List,
) -> *mut Query {
    // SAFETY: each node gets its own tag, and nothing is changed but copies.
    unsafe {
        let subquery: *mut Query = pg_sys::copyObjectImpl(entry.subquery.cast()).cast();
        // It is now one level further from the queries around it.
        pg_sys::IncrementVarSublevelsUp(subquery.cast(), 1, 1);
        let is_used = |number: i16| {
            let member = i32::from(number) - pg_sys::FirstLowInvalidHeapAttributeNumber;
            pg_sys::bms_is_member(member, used)
        };
        let is_whole_row_used = is_used(0);
        let column = |own: *mut TargetEntry| {
            let TargetEntry { resno, resname, resjunk, .. } = *own;
            let var = pg_sys::makeVarFromTargetEntry(WRAPPED, own);
            let value = if !resjunk && (is_whole_row_used || is_used(resno)) {
                var.cast()
            } else {
                pg_sys::makeNullConst((*var).vartype, (*var).vartypmod, (*var).varcollid).cast()
            };
            pg_sys::makeTargetEntry(value, resno, resname, resjunk)
        };
        let wrapped = RangeTblEntry {
            type_: NodeTag::T_RangeTblEntry,
            rtekind: RTEKind::RTE_SUBQUERY,
            subquery,
            security_barrier: entry.security_barrier,
            eref: pg_sys::copyObjectImpl(entry.eref.cast()).cast(),
            inFromCl: true,
            ..Default::default()
        };
        let reference = pg_sys::RangeTblRef { type_: NodeTag::T_RangeTblRef, rtindex: WRAPPED };
        let condition = pg_sys::make_ands_explicit(conditions);
        pg::node(Query {
            type_: NodeTag::T_Query,
            commandType: pg_sys::CmdType::CMD_SELECT,
            rtable: pg::list([pg::node(wrapped)]),
            jointree: pg_sys::makeFromExpr(pg::list([pg::node(reference)]), condition.cast()),
            targetList: pg::list(raw_pointers((*subquery).targetList).map(column)),
            ..Default::default()
        })
    }
}

/// # Safety
/// `root` is being planned, and `query` refers to no column of it.
unsafe fn plan_subquery(root: *mut PlannerInfo, query: *mut Query) -> *mut PlannerInfo {
    let (is_recursive, all_rows) = (false, 0.0);
    // SAFETY: the planner may use the query up.
    unsafe {
        #[cfg(any(feature = "pg15", feature = "pg16"))]
        return pg_sys::subquery_planner((*root).glob, query, root, is_recursive, all_rows);
        #[cfg(any(feature = "pg17", feature = "pg18"))]
        return pg_sys::subquery_planner(
            (*root).glob,
            query,
            root,
            is_recursive,
            all_rows,
            null_mut(),
        );
    }
}
