//! Row security: which rows of a heap the caller's own `SELECT` on the named table would show.
//!
//! PostgreSQL's rewriter supplies the policies, and its executor runs them, as the caller. The
//! query is built from nodes, so no name is looked up.

use std::ops::Range;
use std::ptr::null_mut;

use pgrx::pg_sys::{self, Datum, List, NodeTag, Oid, PlannedStmt, Query, RangeTblEntry};

use super::grants::select_from;
use super::{PAGE, Relation, places, tid_of};
use crate::pg::{self, OrRaise, OwnedContext};

/// Pages that one run of the query covers. Their places take about 1 MB at most.
const WINDOW: u64 = 512;

/// The policies on the named table, if they apply to the caller.
pub(super) struct Policy<'t> {
    named: &'t Relation,
    rewritten: *mut Query,
}

impl<'t> Policy<'t> {
    pub fn of(named: &'t Relation) -> Option<Self> {
        // SAFETY: the check is a catalog look-up, which raises an error under `row_security = off`.
        // Rewriting a `SELECT` gives one query.
        unsafe {
            let status = pg_sys::check_enable_rls(named.oid(), Oid::INVALID, false);
            (status == pg_sys::CheckEnableRlsResult::RLS_ENABLED as i32).then(|| {
                let rewritten =
                    pg_sys::list_nth(pg_sys::QueryRewrite(select_from(named)), 0).cast();
                Self { named, rewritten }
            })
        }
    }

    pub fn on(&self, heap: &Relation) -> Filter {
        let memory = OwnedContext::new();
        let plan = memory.get().enter(|| self.plan(heap));
        Filter { plan, _memory: memory, pages: 0..0, shown: Vec::new() }
    }

    /// `SELECT ctid FROM ONLY heap WHERE ctid >= $1 AND ctid < $2`, under the named table's
    /// policies and grants, which is how the planner treats a partition.
    fn plan(&self, heap: &Relation) -> *mut PlannedStmt {
        let query = select_from(heap);
        // SAFETY: each query has one table, numbered 1, and `heap` has all the columns of the
        // named table. Each node gets its own tag.
        unsafe {
            let policies = (*first((*self.rewritten).rtable)).securityQuals;
            let policies = self.named.translate(policies, heap);
            let policies = pg::pointers::<pg_sys::Expr>(policies).map(opaque);
            (*first((*query).rtable)).securityQuals = pg::list(policies);
            ((*query).hasSubLinks, (*query).hasRowSecurity) = ((*self.rewritten).hasSubLinks, true);

            let ctid = || {
                let column = pg_sys::SelfItemPointerAttributeNumber as i16;
                pg_sys::makeVar(1, column, pg_sys::TIDOID, -1, Oid::INVALID, 0).cast()
            };
            let bound = |(paramid, operator): (i32, u32)| {
                let parameter = pg::node(pg_sys::Param {
                    xpr: pg_sys::Expr { type_: NodeTag::T_Param },
                    paramkind: pg_sys::ParamKind::PARAM_EXTERN,
                    paramid,
                    paramtype: pg_sys::TIDOID,
                    paramtypmod: -1,
                    ..Default::default()
                });
                let (result, none) = (pg_sys::BOOLOID, Oid::INVALID);
                pg_sys::make_opclause(
                    operator.into(),
                    result,
                    false,
                    ctid(),
                    parameter.cast(),
                    none,
                    none,
                )
            };
            let bounds = [(1, pg_sys::TIDGreaterEqOperator), (2, pg_sys::TIDLessOperator)];
            (*(*query).jointree).quals = pg_sys::make_andclause(pg::list(bounds.map(bound))).cast();
            (*query).targetList = pg::list([pg_sys::makeTargetEntry(ctid(), 1, null_mut(), false)]);

            // The many short runs must be neither planned as whole scans nor compiled.
            let plan = pg::with_settings(&[(c"enable_tidscan", c"on"), (c"jit", c"off")], || {
                pg_sys::pg_plan_query(query, pg::INTERNAL_QUERY.as_ptr(), 0, null_mut())
            });
            if (*first((*plan).rtable)).relid == heap.oid() {
                self.check_named_table_instead(plan);
            }
            plan
        }
    }

    /// # Safety
    /// The plan's first table is a heap of the named one.
    unsafe fn check_named_table_instead(&self, plan: *mut PlannedStmt) {
        let stand_in = select_from(self.named);
        // SAFETY: the caller's promise. From 16, each table refers to its needs by their number.
        unsafe {
            let (heap, named) = (first((*plan).rtable), first((*stand_in).rtable));
            #[cfg(feature = "pg15")]
            {
                (*heap).requiredPerms = 0;
            }
            #[cfg(not(feature = "pg15"))]
            {
                (*pg_sys::getRTEPermissionInfo((*plan).permInfos, heap)).relid = (*named).relid;
                (*named).perminfoindex = std::mem::take(&mut (*heap).perminfoindex);
            }
            (*plan).rtable = pg_sys::lappend((*plan).rtable, named.cast());
        }
    }
}

/// # Safety
/// `tables` is a range table that is not empty.
unsafe fn first(tables: *mut List) -> *mut RangeTblEntry {
    // SAFETY: the caller's promise.
    unsafe { pg_sys::list_nth(tables, 0).cast() }
}

/// `COALESCE(condition, false)`, which no index can serve, so that none comes to look used.
fn opaque(condition: &pg_sys::Expr) -> *mut pg_sys::CoalesceExpr {
    // SAFETY: the function only makes a node.
    let otherwise = unsafe { pg_sys::makeBoolConst(false, false) };
    pg::node(pg_sys::CoalesceExpr {
        xpr: pg_sys::Expr { type_: NodeTag::T_CoalesceExpr },
        coalescetype: pg_sys::BOOLOID,
        args: pg::list([std::ptr::from_ref(condition).cast_mut(), otherwise.cast()]),
        location: -1,
        ..Default::default()
    })
}

/// The policies on one heap. It is quick if asked about places in ascending order.
pub(super) struct Filter {
    plan: *mut PlannedStmt,
    _memory: OwnedContext,
    /// The pages of the last run, and the places that it returned, in order.
    pages: Range<u64>,
    shown: Vec<i64>,
}

impl Filter {
    /// Whether the policies show the row at `place`. Pages from `end` on are not wanted next.
    pub fn shows(&mut self, place: i64, end: u64) -> bool {
        let page = (place / PAGE) as u64;
        if !self.pages.contains(&page) {
            self.load(page..end.clamp(page + 1, page + WINDOW));
        }
        self.shown.binary_search(&place).is_ok()
    }

    fn load(&mut self, pages: Range<u64>) {
        let Range { start, end } = places(pages.clone());
        let ends = [start, end].map(tid_of);
        let ends =
            ends.each_ref().map(|tid| (pg_sys::TIDOID, Datum::from(std::ptr::from_ref(tid))));
        self.shown.clear();
        // SAFETY: the plan takes two `tid`s, and its tables are locked. `run` checks that it
        // returns a `tid`.
        unsafe {
            pg::run(self.plan, &ends, pg_sys::TIDOID, &mut |tid| {
                self.shown.try_reserve(1).or_raise();
                self.shown.push(super::place_of(*tid.cast_mut_ptr()));
            });
        }
        self.shown.sort_unstable();
        self.pages = pages;
    }
}
