//! `index_clustering`.

use crate::diagnostics::access::{Index, Method, Table};
use crate::diagnostics::measure::clustering::measure;
use crate::diagnostics::progress::Progress;
use crate::pg::{Call, Field, ResultSet, Value};

pub fn index_clustering(call: Call) -> Option<Value> {
    let mut result = ResultSet::new(call);
    let mut progress = Progress::new("index_clustering");
    let oid = call.argument(0)?;
    let table = Table::of_index(oid, Method::BTree);
    Index::open(&table, oid).read(|parts| {
        for part in parts {
            let [rows, switches, ideal] = measure(part, &mut progress);
            let ratio = (rows > 0).then(|| switches.max(1) as f64 / ideal.max(1) as f64);
            result.push([
                Field::of(part.index.oid()),
                Field::of(part.heap.relation.oid()),
                Field::of(rows),
                Field::of(switches),
                Field::of(ideal),
                Field::of(ratio),
            ]);
        }
    });
    None
}
