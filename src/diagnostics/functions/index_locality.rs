//! `index_locality`.

use pgrx::pg_sys::Datum;

use super::arguments::{exact_argument, oid_argument};
use crate::diagnostics::access::{Index, Method, Table};
use crate::diagnostics::measure::locality::measure;
use crate::pg::{Call, Field, ResultSet, sql_function};

/// A larger index is sampled.
const INDEX_PAGES: u64 = 32_768;

sql_function!(inversions_index_locality, index_locality);

fn index_locality(call: Call) -> Option<Datum> {
    let mut result = ResultSet::new(call);
    let (oid, exact) = (oid_argument(call, 0)?, exact_argument(call, 1));
    let table = Table::of_index(oid, Method::BTree);
    let locality = measure(&Index::open(&table, oid), (!exact).then_some(INDEX_PAGES));
    let is_shown = locality.planner.is_some_and(|it| !it.is_hidden);
    for scan in locality.scans {
        result.push([
            Field::of(scan.rows as i64),
            Field::of(scan.heap_pages),
            Field::of(scan.ideal_pages),
            Field::of(is_shown.then_some(scan.planner_cost)),
            Field::of(scan.measured_cost),
        ]);
    }
    None
}
