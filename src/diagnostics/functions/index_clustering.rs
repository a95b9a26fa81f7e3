//! `index_clustering`.

use pgrx::pg_sys::Datum;

use super::arguments::oid_argument;
use crate::diagnostics::access::{Index, Method, Table};
use crate::diagnostics::measure::clustering::measure;
use crate::diagnostics::progress::Progress;
use crate::pg::{Call, Field, ResultSet, sql_function};

sql_function!(inversions_index_clustering, index_clustering);

fn index_clustering(call: Call) -> Option<Datum> {
    let mut result = ResultSet::new(call);
    let mut progress = Progress::new("index_clustering");
    let oid = oid_argument(call, 0)?;
    let table = Table::of_index(oid, Method::BTree);
    Index::open(&table, oid).read(|pairs| {
        for &(heap, index) in pairs {
            let [rows, switches, ideal] = measure(index, heap, &mut progress);
            let ratio = (rows > 0).then(|| switches.max(1) as f64 / ideal.max(1) as f64);
            result.push([
                Field::regclass(index.oid()),
                Field::regclass(heap.relation.oid()),
                Field::of(rows),
                Field::of(switches),
                Field::of(ideal),
                Field::of(ratio),
            ]);
        }
    });
    None
}
