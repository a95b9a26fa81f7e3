//! Plans `f(value ORDER BY key)` as `f(value, key)` where the answer cannot change.
//!
//! The second form sorts faster, and allows hashed and parallel plans. The hook runs for every
//! query, so until it meets an ordered aggregate it reads a few flags and calls no pgrx binding.
//! Errors then pass over it untouched: its frames hold nothing to drop.

mod twin;
mod unique;

use std::ffi::{c_char, c_int, c_void};
use std::sync::OnceLock;

use pgrx::pg_sys::{self, Aggref, Node, NodeTag, ParamListInfo, PlannedStmt, Query};
use pgrx::pg_sys::{RangeTblEntry, SortGroupClause, TargetEntry};

use crate::pg::{self, cast, expression_tree_walker, pointers, query_tree_walker};
use crate::settings;

unsafe extern "C-unwind" {
    fn standard_planner(
        _: *mut Query,
        _: *const c_char,
        _: c_int,
        _: ParamListInfo,
    ) -> *mut PlannedStmt;
}

static NEXT_HOOK: OnceLock<pg_sys::planner_hook_type> = OnceLock::new();

pub fn install_hook() {
    // SAFETY: a backend has one thread, and libraries are never unloaded.
    NEXT_HOOK.get_or_init(|| unsafe { (&raw mut pg_sys::planner_hook).replace(Some(on_plan)) });
}

unsafe extern "C-unwind" fn on_plan(
    query: *mut Query,
    text: *const c_char,
    options: c_int,
    params: ParamListInfo,
) -> *mut PlannedStmt {
    // SAFETY: the planner is given a tree of its own to change.
    unsafe {
        if settings::rewrite_order_by() {
            visit(query.cast(), std::ptr::null_mut());
        }
        NEXT_HOOK.get().copied().flatten().unwrap_or(standard_planner)(query, text, options, params)
    }
}

/// # Safety
/// `node` is null or part of `query`, which is the innermost query around it.
unsafe extern "C-unwind" fn visit(node: *mut Node, query: *mut c_void) -> bool {
    // SAFETY: each node is cast to the type that its tag names.
    unsafe {
        match node.as_ref().map(|node| node.type_) {
            None => false,
            Some(NodeTag::T_Query) => {
                may_have_aggregates(&*node.cast())
                    && query_tree_walker(node.cast(), visit, node.cast(), 0)
            }
            Some(tag) => {
                if tag == NodeTag::T_Aggref && !(*node.cast::<Aggref>()).aggorder.is_null() {
                    pg::guard(|| rewrite(node.cast(), &*query.cast()));
                }
                expression_tree_walker(node, visit, query)
            }
        }
    }
}

fn may_have_aggregates(query: &Query) -> bool {
    // SAFETY: the field is a list of range table entries.
    let mut tables = unsafe { pointers::<RangeTblEntry>(query.rtable) };
    query.hasAggs
        || query.hasSubLinks
        || !query.cteList.is_null()
        || tables.any(|it| !it.subquery.is_null())
}

/// Changes `call` if it can, and otherwise returns `None`.
///
/// # Safety
/// `call` is an ordered aggregate, directly within `query`.
unsafe fn rewrite(call: *mut Aggref, query: &Query) -> Option<()> {
    // SAFETY: the lists hold the node types named, and the new lists are the call's own.
    unsafe {
        let old = *call;
        if old.agglevelsup != 0 || !old.aggdistinct.is_null() {
            return None;
        }
        let twin = twin::keyed_twin(old.aggfnoid)?;
        let expression = |clause: &SortGroupClause| {
            pg_sys::get_sortgroupclause_expr(std::ptr::from_ref(clause).cast_mut(), old.args)
        };
        let mut clauses = pointers::<SortGroupClause>(old.aggorder);
        let first = clauses.next()?;
        let key = expression(first);
        // Behind a unique key, further ones decide nothing. Dropping them must skip no work that
        // could fail, and evaluating the rest in another order must change nothing.
        let is_column = |clause| cast::<pg_sys::Var>(expression(clause), NodeTag::T_Var).is_some();
        if !clauses.all(is_column)
            || !unique::is_unique_ascending(query, &*key, first.sortop)
            || pg_sys::contain_volatile_functions(call.cast())
        {
            return None;
        }
        let given = pointers::<TargetEntry>(old.args).filter(|entry| !entry.resjunk);
        let mut arguments: Vec<*mut Node> = given.map(|entry| entry.expr.cast()).collect();
        arguments.insert(1, pg_sys::copyObjectImpl(key.cast()).cast());
        let null = std::ptr::null_mut();
        let mut new =
            Aggref { aggfnoid: twin, aggorder: null, args: null, aggargtypes: null, ..old };
        for (number, argument) in (1..).zip(arguments) {
            let entry =
                pg_sys::makeTargetEntry(argument.cast(), number, std::ptr::null_mut(), false);
            new.args = pg_sys::lappend(new.args, entry.cast());
            new.aggargtypes = pg_sys::lappend_oid(new.aggargtypes, pg_sys::exprType(argument));
        }
        *call = new;
        Some(())
    }
}
