//! Keeps tied rows in order where the sorting is left to PostgreSQL, whose sort is not stable.

use std::cell::Cell;
use std::ptr::null_mut;

use pgrx::pg_sys::{self, Aggref, Node, NodeTag, Oid, TargetEntry};

use super::calls::own_function;
use super::place::Place;
use crate::pg::{self, pointers, sql_function};

thread_local! {
    static ARRIVALS: Cell<i64> = const { Cell::new(0) };
}

sql_function!(inversions_arrival, |_| Some(ARRIVALS.replace(ARRIVALS.get() + 1).into()));

/// Makes each row's place the last sort key of `call`, or else its turn of arrival. `neighbour` is
/// any function of the extension.
///
/// # Safety
/// `call` has an `ORDER BY`, and is in a query whose scan gives `place`.
pub unsafe fn keep_in_order(call: &mut Aggref, neighbour: Oid, place: Option<&Place>) {
    let arrival = own_function(neighbour, c"inversions_arrival", &[]);
    // SAFETY: the caller's promise. Each node gets its own tag.
    unsafe {
        let keys: Vec<*mut Node> = match (place, arrival) {
            (Some(place), _) => place.expressions().collect(),
            (None, Some(function)) => vec![pg::function_call(function, pg_sys::INT8OID, [])],
            (None, None) => return,
        };
        // The planner asks about each transition function more than once.
        let given: Vec<&TargetEntry> = pointers(call.args).collect();
        let is_own = |(entry, &key): (&&TargetEntry, &*mut Node)| {
            entry.resjunk && pg_sys::equal(entry.expr.cast(), key.cast())
        };
        let is_done = given.len() > keys.len()
            && given[given.len() - keys.len()..].iter().zip(&keys).all(is_own);
        if is_done {
            return;
        }
        (call.args, call.aggorder) =
            (pg_sys::list_copy(call.args), pg_sys::list_copy(call.aggorder));
        for key in keys {
            let reference =
                pointers::<TargetEntry>(call.args).map(|it| it.ressortgroupref).max().unwrap_or(0)
                    + 1;
            let entry = pg_sys::makeTargetEntry(
                key.cast(),
                (*call.args).length as i16 + 1,
                null_mut(),
                true,
            );
            (*entry).ressortgroupref = reference;
            let wanted = pg_sys::TYPECACHE_LT_OPR | pg_sys::TYPECACHE_EQ_OPR;
            let order = &*pg_sys::lookup_type_cache(pg_sys::exprType(key), wanted as i32);
            let clause = pg::node(pg_sys::SortGroupClause {
                type_: NodeTag::T_SortGroupClause,
                tleSortGroupRef: reference,
                eqop: order.eq_opr,
                sortop: order.lt_opr,
                ..Default::default()
            });
            call.args = pg_sys::lappend(call.args, entry.cast());
            call.aggorder = pg_sys::lappend(call.aggorder, clause.cast());
        }
        #[cfg(not(feature = "pg15"))]
        {
            call.aggpresorted = false;
        }
    }
}
