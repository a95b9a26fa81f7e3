//! The rows of `locality_stats`.

use pgrx::pg_sys::Oid;

use crate::diagnostics::access::{Index, Table};
use crate::figures::{self, IndexFigures, Scans, Store};
use crate::pg::relation::kind_of;
use crate::pg::{Call, Field, OwnedContext, ResultSet, Value, attempt, maintenance, vec};

/// The size of scan that a B-tree's summary tells of, at most.
const SUMMARY_ROWS: f32 = 1000.0;

pub fn locality_stats(call: Call) -> Option<Value> {
    let (mut result, store, mut memory) =
        (ResultSet::new(call), Store::open(), OwnedContext::new());
    for heap in store.tables().into_iter().filter(|&table| kind_of(table) != b'p') {
        memory.scratch(|_| add_rows(&store, heap, &mut result));
    }
    None
}

fn add_rows(store: &Store, heap: Oid, result: &mut ResultSet) {
    let figures = store.figures(heap);
    let mut indexes = figures::index_states(heap, figures.as_ref());
    // A table that is locked, or that the caller could not measure, is left out.
    let readable = attempt(None, || {
        let table = Table::part(heap, &[heap]);
        table.refuse_policies();
        let may_read = |&index: &Oid| attempt(None, || drop(Index::open(&table, index))).is_ok();
        vec::collect(indexes.iter().map(|index| index.oid).filter(may_read))
    });
    let readable = readable.unwrap_or_default();
    indexes.retain(|index| readable.contains(&index.oid));
    for index in indexes {
        let measured_at = match (&figures, index.figures) {
            (Some(all), Some(_)) => Field::Value(maintenance::timestamptz(all.stamp.measured_at)),
            _ => Field::Null,
        };
        let summary = index.figures.map_or("It has no figures.".into(), summary);
        result.push([
            Field::of(heap),
            Field::of(index.oid),
            measured_at,
            Field::of(index.is_stale),
            Field::Text(&summary),
        ]);
    }
}

fn summary(index: &IndexFigures) -> String {
    match &index.scans {
        Scans::Btree(sizes) => match sizes.iter().rfind(|[rows, ..]| *rows <= SUMMARY_ROWS) {
            Some([rows, pages, _]) => format!("A scan of {rows:.0} rows reads {pages:.0} pages."),
            None => "It has too few rows to measure.".into(),
        },
        Scans::Brin { keys, .. } => match keys.iter().find_map(|queries| queries.first()) {
            Some([_, share]) => {
                format!("A query for one value reads {:.1}% of the table.", 100.0 * share)
            }
            None => "None of its keys could be measured.".into(),
        },
    }
}
