//! What the extension changes in a plan: it takes over `ORDER BY`, and scans a page at a time.
//!
//! The planner asks a transition function's support function for its cost after it has planned the
//! scans and joins, and before it plans the grouping. That loads this library, so even a session's
//! first query is served, and no other query pays. `order_by` does its work then.

mod calls;
mod order_by;
mod page_scan;
mod place;
mod ties;

use pgrx::pg_sys::{self, Datum, NodeTag};

use crate::pg::{Call, cast, sql_function};
pub use page_scan::install_hook;

sql_function!(inversions_support, support);

/// # Safety
/// The argument is NULL or a request from the planner.
unsafe fn support(call: Call) -> Option<Datum> {
    // SAFETY: the caller's promise. A request for an aggregate's cost has no node.
    unsafe {
        let request = call.arg(0)?.cast_mut_ptr::<pg_sys::Node>();
        if let Some(request) =
            cast::<pg_sys::SupportRequestCost>(request, NodeTag::T_SupportRequestCost)
            && request.node.is_null()
            && request.root.as_ref().is_some_and(|root| (*root.parse).hasAggs)
        {
            order_by::take_over(request.root);
        }
    }
    // No answer: the function's declared cost stands.
    Some(Datum::null())
}
