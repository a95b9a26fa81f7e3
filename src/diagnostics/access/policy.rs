//! Row security: which rows of a heap the caller's own `SELECT` on the named table would show.
//!
//! PostgreSQL's rewriter supplies the policies, and its executor runs them, as the caller. The
//! query is built from nodes, so no name is looked up.

use std::marker::PhantomData;
use std::ops::Range;
use std::ptr::null_mut;

use pgrx::pg_sys::{self, Datum, NodeTag, Oid, PlannedStmt, Query, RangeTblEntry};

use super::grants::select_from;
use super::{Relation, Tid};
use crate::pg::{self, Context, vec};

/// Pages that one run of the query covers. Their TIDs take about 1 MB at most.
const WINDOW: u64 = 512;

/// The policies on the named table, if they apply to the caller.
pub(super) struct Policy<'t> {
    named: &'t Relation,
    rewritten: *mut Query,
    _memory: pg::OwnedContext,
}

impl<'t> Policy<'t> {
    pub fn of(named: &'t Relation) -> Option<Self> {
        named.has_row_security(false).then(|| {
            let memory = pg::OwnedContext::new();
            // SAFETY: the query is a well-formed `SELECT`, and rewriting that gives one query.
            let rewrite =
                || unsafe { pg_sys::list_nth(pg_sys::QueryRewrite(select_from(named)), 0) };
            Self { named, rewritten: memory.get().enter(rewrite).cast(), _memory: memory }
        })
    }

    pub fn on<'a>(&'a self, heap: &'a Relation, context: Context<'a>) -> Filter<'a> {
        let plan = context.enter(|| self.plan(heap));
        Filter { plan, _lasts: PhantomData, pages: 0..0, shown: Vec::new() }
    }

    /// `SELECT ctid FROM ONLY heap WHERE ctid >= $1 AND ctid < $2`, under the named table's
    /// policies and grants, which is how the planner treats a partition.
    fn plan(&self, heap: &Relation) -> *mut PlannedStmt {
        let query = select_from(heap);
        // SAFETY: each query has one table, numbered 1, and `heap` has all the columns of the
        // named table. Each node gets its own tag.
        unsafe {
            let first = |tables| pg_sys::list_nth(tables, 0).cast::<RangeTblEntry>();
            let policies = (*first((*self.rewritten).rtable)).securityQuals;
            let policies = self.named.translate(policies, heap);
            let policies = pg::pointers::<pg_sys::Expr>(policies).map(opaque);
            (*first((*query).rtable)).securityQuals = pg::list(policies);
            (*query).hasSubLinks = (*self.rewritten).hasSubLinks;
            (*query).hasRowSecurity = true;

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
        // SAFETY: both range tables have a first entry, and nothing else uses the plan yet. From
        // 16, each entry refers to the grants that it needs by their number.
        unsafe {
            let [heap, named] = [(*plan).rtable, (*stand_in).rtable]
                .map(|tables| pg_sys::list_nth(tables, 0).cast::<RangeTblEntry>());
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

/// The policies on one heap. It is quick if asked about TIDs in ascending order.
pub(super) struct Filter<'a> {
    plan: *mut PlannedStmt,
    _lasts: PhantomData<&'a PlannedStmt>,
    /// The pages of the last run, and the TIDs that it returned, in order.
    pages: Range<u64>,
    shown: Vec<Tid>,
}

impl Filter<'_> {
    /// Whether the policies show the row at `tid`. Pages from `end` on are not wanted next.
    pub fn shows(&mut self, tid: Tid, end: u64) -> bool {
        let page = tid.page();
        if !self.pages.contains(&page) {
            self.load(page..end.clamp(page + 1, page + WINDOW));
        }
        self.shown.binary_search(&tid).is_ok()
    }

    fn load(&mut self, pages: Range<u64>) {
        let ends = [pages.start, pages.end].map(|page| Tid::new(page, 0).pointer());
        let ends =
            ends.each_ref().map(|tid| (pg_sys::TIDOID, Datum::from(std::ptr::from_ref(tid))));
        self.shown.clear();
        // SAFETY: the plan takes two `tid`s, and its tables are locked. `run` checks that it
        // returns a `tid`.
        unsafe {
            pg::run(self.plan, &ends, pg_sys::TIDOID, &mut |tid| {
                vec::push(&mut self.shown, Tid::of(*tid.cast_mut_ptr()));
            });
        }
        self.shown.sort_unstable();
        self.pages = pages;
    }
}
