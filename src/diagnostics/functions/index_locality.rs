//! `index_locality`.

use super::arguments::exact_argument;
use crate::diagnostics::access::{Index, Method, Table};
use crate::diagnostics::measure::locality::measure;
use crate::pg::{Call, Field, ResultSet, Value};

/// A larger index is sampled.
const INDEX_PAGES: u64 = 32_768;

pub fn index_locality(call: Call) -> Option<Value> {
    let mut result = ResultSet::new(call);
    let (oid, exact) = (call.argument(0)?, exact_argument(call, 1));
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
