//! `index_clustering`.

use pgrx::pg_sys::Datum;

use super::access::{Index, Leaf, Relation};
use super::oid_argument;
use super::packer::{Lengths, Packer};
use super::progress::Progress;
use crate::pg::{Call, Field, ResultSet, sql_function};

sql_function!(inversions_index_clustering, index_clustering);

fn index_clustering(call: Call) -> Option<Datum> {
    let mut result = ResultSet::new(call);
    let mut progress = Progress::new("index_clustering");
    Index::open(oid_argument(call, 0)?).read(|index, leaf| {
        let [rows, switches, ideal] = measure(index, leaf, &mut progress);
        let ratio = (rows > 0).then(|| switches.max(1) as f64 / ideal.max(1) as f64);
        result.push([
            Field::regclass(index.oid()),
            Field::regclass(leaf.relation.oid()),
            Field::of(rows),
            Field::of(switches),
            Field::of(ideal),
            Field::of(ratio),
        ]);
    });
    None
}

/// The index's rows, and its page switches now and at best.
fn measure(index: &Relation, leaf: &Leaf, progress: &mut Progress) -> [i64; 3] {
    let (mut lengths, mut packer) = (Lengths::new(leaf.relation), Packer::new(leaf.relation));
    let (mut occupied, mut last_occupied) = (0, None);
    let (mut rows, mut visits, mut last_visited) = (0, 0, None);
    progress.step(|| format!("walking {}", index.name()));
    leaf.entries(
        index,
        |page, row| {
            occupied += u64::from(last_occupied.replace(page) != Some(page));
            progress
                .row(|| format!("read {}% of {}", 100 * page / leaf.pages, leaf.relation.name()));
            // SAFETY: the slot holds a row of the leaf.
            unsafe { lengths.of(row) }
        },
        |page, length| {
            rows += 1;
            visits += u64::from(last_visited.replace(page) != Some(page));
            packer.add(length);
        },
    );
    // Hidden rows and columns would be packed too, and the caller may learn nothing of them.
    let ideal = if leaf.shows_everything() { packer.pages } else { occupied };
    [rows, visits.saturating_sub(1), ideal.saturating_sub(1)].map(|count| count as i64)
}
