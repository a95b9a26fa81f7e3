//! Plans a statement again without workers, if its first plan [requires](Requirement) that.
//!
//! Only planning shows whether tied rows need the serial plan, and the planner uses up the `Query`
//! that it is given. So this hook keeps a copy of each statement that could need it.
//!
//! The hook is too late for the statement during whose planning the library loads. Nor does it see
//! a call in an SQL function that the planner inlines. [`can_plan_again`] tells those apart.

use std::cell::Cell;
use std::ffi::{c_char, c_int};
use std::sync::OnceLock;

use pgrx::pg_sys::{self, CmdType, Oid, ParamListInfo, PlannedStmt, Query};

use super::calls;
use crate::pg;
use crate::pg::planner::{Requirement, Settings};
use crate::rows::Form;

const PARALLEL_OK: c_int = pg_sys::CURSOR_OPT_PARALLEL_OK as c_int;

static NEXT_HOOK: OnceLock<pg_sys::planner_hook_type> = OnceLock::new();

thread_local! {
    /// Whether the hook has a copy of the statement that is being planned.
    static HAS_COPY: Cell<bool> = const { Cell::new(false) };
}

// Declared here because pgrx's binding would turn every query's errors into panics.
unsafe extern "C-unwind" {
    fn standard_planner(
        query: *mut Query,
        text: *const c_char,
        options: c_int,
        parameters: ParamListInfo,
    ) -> *mut PlannedStmt;
}

pub fn install_hook() {
    // SAFETY: a backend has one thread, and libraries are never unloaded.
    NEXT_HOOK.get_or_init(|| unsafe { (&raw mut pg_sys::planner_hook).replace(Some(on_plan)) });
}

/// Whether requiring [`Requirement::NoWorkers`] will have the statement that is being planned
/// planned again.
pub fn can_plan_again() -> bool {
    HAS_COPY.get()
}

fn depends_on_arrival(aggregate: Oid) -> bool {
    calls::signature_of(aggregate).is_some_and(|signature| signature.form != Form::Keyed)
}

unsafe extern "C-unwind" fn on_plan(
    query: *mut Query,
    text: *const c_char,
    options: c_int,
    parameters: ParamListInfo,
) -> *mut PlannedStmt {
    let next = NEXT_HOOK.get().copied().flatten().unwrap_or(standard_planner);
    // SAFETY: these are the planner's own arguments, and the copy is made before the query is used
    // up. An error may jump over this frame, which holds nothing to drop.
    unsafe {
        let plan = |query: *mut Query, options: c_int, has_copy: bool| {
            // Planning can run a function, which can plan a statement of its own.
            let outer = HAS_COPY.replace(has_copy);
            let plan = next(query, text, options, parameters);
            HAS_COPY.set(outer);
            plan
        };
        let may_get_workers = options & PARALLEL_OK != 0
            && (*query).commandType == CmdType::CMD_SELECT
            && Settings::allow_workers();
        if !may_get_workers || !pg::calls_aggregate(query, depends_on_arrival) {
            return plan(query, options, false);
        }
        let copy = pg::guard(|| pg_sys::copyObjectImpl(query.cast()));
        let first = plan(query, options, true);
        if Requirement::NoWorkers.is_in(first) {
            return plan(copy.cast(), options & !PARALLEL_OK, false);
        }
        first
    }
}
