//! What the cumulative statistics say of a table and its indexes. Anyone may know that.

use pgrx::pg_sys::Oid;

use super::{Definition, Index, Relation, Table};
use crate::pg::relation::{Counter, ancestors, name_text};
use crate::pg::{self, vec};

/// Of many partitions, the indexes of about this many are listed, since each takes a lock.
const LISTED_HEAPS: usize = 64;

/// BRIN knows no number of rows, and counts this many entries for each page that it returns.
const BRIN_ENTRIES_PER_PAGE: f64 = 10.0;

/// How queries have used an index, in all its heaps.
#[derive(Clone, Copy, Default)]
pub struct Usage {
    pub scans: f64,
    pub entries: f64,
    /// The heap rows that its plain index scans fetched.
    pub fetched: f64,
    /// At most this many more were fetched by its bitmap scans, which only the table counts.
    pub fetched_by_bitmap: f64,
    /// The pages that as many sequential scans would read.
    heap_pages: f64,
}

impl Usage {
    fn add(&mut self, index: &Relation, heap: &Relation) {
        let [scans, entries, fetched] =
            [Counter::Scans, Counter::Returned, Counter::Fetched].map(|it| index.count(it) as f64);
        self.scans += scans;
        self.entries += entries;
        self.fetched += fetched;
        self.fetched_by_bitmap +=
            (entries - fetched).clamp(0.0, heap.count(Counter::Fetched) as f64);
        self.heap_pages += scans * heap.pages() as f64;
    }

    /// The mean share of a heap that the scans of a BRIN index have read, if there were any.
    pub fn brin_share(self) -> Option<f64> {
        (self.heap_pages > 0.0).then(|| self.entries / BRIN_ENTRIES_PER_PAGE / self.heap_pages)
    }
}

/// An index of a table, or of one of its partitions alone.
pub struct Listed {
    /// Its columns have the table's numbers. It counts as clustered if it is so in any heap.
    pub definition: Definition,
    /// The partition that it belongs to, unless it is the table's own.
    pub partition: Option<Oid>,
    pub usage: Usage,
}

impl Index<'_> {
    pub fn usage(&self) -> Usage {
        let (mut usage, mut heaps) = (Usage::default(), self.table.heaps.iter());
        for (index, own) in &self.heaps {
            let heap = heaps.find(|it| it.oid() == *own).expect("the same heaps, in order");
            usage.add(index, heap);
        }
        usage
    }
}

impl Table {
    /// Its own indexes, and then those that its partitions have besides.
    pub fn all_indexes(&self) -> Vec<Listed> {
        let listed =
            |definition, partition| Listed { definition, partition, usage: Usage::default() };
        let mut all = vec::collect(self.indexes().into_iter().map(|it| listed(it, None)));
        let own = all.len();
        for heap in self.heaps.iter().step_by(self.heaps.len().div_ceil(LISTED_HEAPS).max(1)) {
            for index in heap.indexes().into_iter().filter_map(Relation::try_open) {
                pg::poll();
                let Some(mut definition) = Definition::of(&index) else { continue };
                let (above, is_clustered) = (ancestors(index.oid()), definition.is_clustered);
                let is_its = |it: &Listed| {
                    it.definition.oid == index.oid() || above.contains(&it.definition.oid)
                };
                let at = all[..own].iter().position(is_its).unwrap_or(all.len());
                if at == all.len() {
                    definition.columns.iter_mut().for_each(|it| *it = self.number_of(heap, *it));
                    vec::push(&mut all, listed(definition, Some(heap.oid())));
                }
                all[at].definition.is_clustered |= is_clustered;
                all[at].usage.add(&index, heap);
            }
        }
        all
    }

    /// The table's number for a column of one of its heaps, or 0 for an expression.
    fn number_of(&self, heap: &Relation, number: i16) -> i16 {
        let column = heap.columns().find(|it| it.attnum == number);
        column
            .and_then(|it| self.relation.column(&name_text(&it.attname)))
            .map_or(0, |it| it.attnum)
    }

    /// How many of its updates were HOT.
    pub fn hot_updates(&self) -> u64 {
        self.heaps.iter().map(|it| it.count(Counter::HotUpdates)).sum()
    }

    /// About how many times queries have read all of it by sequential scans.
    pub fn sequential_scans(&self) -> f64 {
        let pages_read = |heap: &Relation| {
            // Each worker of a parallel scan counts as a scan, and so does one that stops early.
            let rows = f64::from(heap.class().reltuples).max(1.0);
            let scans = (heap.count(Counter::Scans) as f64)
                .min(heap.count(Counter::Returned) as f64 / rows);
            // Building an index takes a scan too.
            (scans - heap.indexes().len() as f64).max(0.0) * heap.pages() as f64
        };
        self.heaps.iter().map(pages_read).sum::<f64>() / self.pages().max(1) as f64
    }
}
