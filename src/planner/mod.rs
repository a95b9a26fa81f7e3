//! What the extension changes in a plan: it takes over `ORDER BY`, settles the order of tied rows,
//! scans a page at a time, and corrects the costs of scans on tables that have been measured.
//!
//! The planner asks a transition function's support function for its cost after it has planned the
//! scans and joins, and before it plans the grouping. That loads this library, so even a session's
//! first query is served, and no other query pays. `order_by` and `ties` do their work then.

mod calls;
mod locality;
mod order_by;
mod page_scan;
mod replan;
mod scan_cost;
mod ties;

use pgrx::pg_sys::{self, Datum, NodeTag};

use crate::pg::planner::Planner;
use crate::pg::{Call, cast, sql_function};

pub fn install_hooks() {
    replan::install_hook();
    page_scan::install_hook();
    locality::install_hooks();
}

sql_function!(unsafe inversions_support, support);

/// # Safety
/// The argument is NULL or a request from the planner.
unsafe fn support(call: Call) -> Option<Datum> {
    let request = call.datum(0)?.cast_mut_ptr::<pg_sys::Node>();
    // SAFETY: the request is a node. Only one for an aggregate's cost has a root and no `node`,
    // and it is made once the scans and joins of that root are planned.
    let planner = unsafe {
        cast::<pg_sys::SupportRequestCost>(request, NodeTag::T_SupportRequestCost)
            .filter(|it| it.node.is_null() && !it.root.is_null())
            .map(|it| Planner::from_raw(it.root))
    };
    // The planner asks about each transition function, and more than once.
    if let Some(planner) = planner.filter(|it| it.begin_grouping()) {
        order_by::take_over(planner);
    }
    // No answer: the function's declared cost stands.
    Some(Datum::null())
}
