//! Where rows lie in the order of each of some columns, from a sample of a heap and of each scan.

use hashbrown::HashMap;

use super::{HeapFacts, Scan};
use crate::diagnostics::access::{Attribute, Heap, Method, Row, Tid};
use crate::diagnostics::measure::sample::stratified;
use crate::pg::statement::Visits;
use crate::pg::{OrRaise, OwnedContext, vec};
use crate::rows::{Field, Form, Rows, Sequence, Shape};
use crate::storage::{Pool, with_workspace};

/// A table's sample is about this many rows, from this many pages.
const ROWS: f64 = 4096.0;
const PAGES: f64 = 1024.0;

/// However small a partition's share of the table, it gets this many pages and rows of each scan.
const FEWEST: f64 = 24.0;

pub struct Orders {
    pages: f64,
    /// The rows of the heap's own sample, which come first in each column.
    len: usize,
    columns: Vec<Keys>,
    /// For each scan by its number: its sample's part of each column, and the rows that stands for.
    scans: HashMap<usize, (std::ops::Range<usize>, f64)>,
}

struct Keys {
    column: i16,
    /// A NULL has the greatest.
    all: Vec<i64>,
    /// Those of the heap's own sample.
    sorted: Vec<i64>,
}

impl Scan<'_> {
    /// The rows that a B-tree led it to, or else those that it returned.
    fn wanted(&self, facts: &HeapFacts) -> &Visits {
        let index = self.node.access.index().and_then(|it| facts.index(it));
        let is_btree = index.is_some_and(|it| it.method == Some(Method::BTree));
        if is_btree { &self.trace.examined } else { &self.trace.returned }
    }
}

impl Orders {
    /// `share` is the heap's part of its table.
    pub(super) fn new(
        heap: &Heap,
        facts: &HeapFacts,
        attributes: &[(i16, Attribute)],
        scans: &[&Scan],
        share: f64,
    ) -> Self {
        let (memory, read) =
            (OwnedContext::new(), vec::collect(attributes.iter().map(|it| it.1.clone())));
        let list = |it: &Attribute| {
            let shape = Shape {
                form: Form::Arrival,
                fields: &[Field::plain(it.column())],
                has_position: false,
            };
            (Rows::new(Pool::of(memory.get()), shape), Vec::new())
        };
        let (mut lists, mut total) = (vec::collect(read.iter().map(list)), 0);
        let mut take = |pages: &mut dyn Iterator<Item = u64>, is_wanted: &dyn Fn(Tid) -> bool| {
            let start = total;
            heap.read(&read, pages.map(|it| it..it + 1), |row: Row| {
                if is_wanted(row.tid) {
                    for (at, (values, has_value)) in lists.iter_mut().enumerate() {
                        vec::push(has_value, values.push(&[row.get(at)], row.context));
                    }
                    total += 1;
                }
            });
            start..total
        };

        let pages = (share * PAGES).max(FEWEST).min(heap.pages as f64);
        let step = (pages * facts.rows_per_page / (share * ROWS).max(4.0 * FEWEST)).max(1.0) as u64;
        // A fixed stride could fall in step with the values.
        let is_drawn = |tid: Tid| {
            ((tid.0 as u64).wrapping_mul(0x9e37_79b9_7f4a_7c15) >> 32).is_multiple_of(step)
        };
        let len = take(&mut stratified(heap.pages, pages as u64), &is_drawn).len();
        let mut of_scans = HashMap::new();
        for scan in scans {
            let wanted = scan.wanted(facts);
            let step = wanted.sample.len().div_ceil((share * PAGES).max(FEWEST) as usize).max(1);
            let mut tids = vec::collect(
                wanted.sample.iter().step_by(step).map(|it| Tid::new(it.0.into(), it.1)),
            );
            tids.sort_unstable();
            let mut pages = tids.chunk_by(|a, b| a.page() == b.page()).map(|it| it[0].page());
            let part = take(&mut pages, &|tid| tids.binary_search(&tid).is_ok());
            of_scans.insert(scan.number, (part, wanted.rows as f64));
        }

        let keys =
            |((values, has_value), &(column, _)): (&(Rows, Vec<bool>), &(i16, Attribute))| {
                let all = with_workspace(|ws| {
                    let keys = values.reader(ws)?.values(None)?;
                    let mut keys = Sequence::new(&*keys);
                    let key = |&it: &bool| {
                        if it { keys.next().or_raise().expect("a key") } else { i64::MAX }
                    };
                    Ok(vec::collect(has_value.iter().map(key)))
                });
                let mut sorted = vec::collect(all[..len].iter().copied());
                sorted.sort_unstable();
                Keys { column, all, sorted }
            };
        let columns = vec::collect(lists.iter().zip(attributes).map(keys));
        Self { pages: facts.pages, len, columns, scans: of_scans }
    }

    fn keys(&self, column: i16) -> Option<&Keys> {
        self.columns.iter().find(|it| it.column == column).filter(|_| self.len > 1)
    }

    /// Spearman's correlation of a column with the order that gives each row this rank.
    fn correlation_with(&self, column: i16, rank: impl Fn(usize) -> f64) -> Option<f64> {
        let keys = self.keys(column)?;
        let products: f64 =
            (0..self.len).map(|row| (keys.rank(row) - 0.5) * (rank(row) - 0.5)).sum();
        Some((12.0 * products / self.len as f64).clamp(-1.0, 1.0))
    }

    /// That of two columns. It is also the second's with the physical order, once the rows are
    /// sorted by the first.
    pub fn correlation(&self, first: i16, second: i16) -> Option<f64> {
        let keys = self.keys(first)?;
        if first == second {
            Some(1.0)
        } else {
            self.correlation_with(second, |row| keys.rank(row))
        }
    }

    /// That of a column with the present physical order.
    pub fn physical_correlation(&self, column: i16) -> Option<f64> {
        self.correlation_with(column, |row| row as f64 / self.len as f64)
    }

    /// Where each sampled row of a scan lies in a column's order, ascending, and the rows that each
    /// stands for.
    fn spans(&self, scan: &Scan, column: i16) -> Option<(Vec<[f64; 2]>, f64)> {
        let (keys, (part, rows)) = (self.keys(column)?, self.scans.get(&scan.number)?);
        let mut own = vec::collect(keys.all[part.clone()].iter().copied());
        own.sort_unstable();
        let weight = rows / own.len().max(1) as f64;
        Some((vec::collect(own.into_iter().map(|key| keys.span(key))), weight))
    }

    /// The pages that a scan's rows would be on, if the heap were sorted by a column. Rows with
    /// equal values are taken to be shuffled, as `CLUSTER`'s sort leaves them.
    pub fn pages_if_sorted_by(&self, scan: &Scan, column: i16) -> Option<f64> {
        let (spans, weight) = self.spans(scan, column)?;
        let cells = (self.len as f64).min(self.pages).max(1.0);
        let mut changes: Vec<f64> = vec::zeroed(cells as usize + 1);
        for (at, &[start, mut end]) in spans.iter().enumerate() {
            // A row that stands for others with unknown values stands for those up to the next.
            if let Some(next) = spans.get(at + 1).filter(|_| weight > 1.0) {
                end = end.max(next[0]);
            }
            let first = ((start * cells) as usize).min(cells as usize - 1);
            let last = ((end * cells).ceil() as usize).clamp(first + 1, cells as usize);
            changes[first] += weight / (last - first) as f64;
            changes[last] -= weight / (last - first) as f64;
        }
        let (size, mut rows) = (self.pages / cells, 0.0);
        let pages = changes.iter().map(|change| {
            rows += change;
            size * (1.0 - (-f64::max(rows, 0.0) / size).exp())
        });
        Some(pages.sum())
    }

    /// The share of a column's order that a walk passes to find `wanted` of a scan's rows.
    pub fn share_walked(
        &self,
        scan: &Scan,
        column: i16,
        wanted: f64,
        is_backward: bool,
    ) -> Option<f64> {
        let (mut spans, weight) = self.spans(scan, column)?;
        if is_backward {
            spans.reverse();
        }
        let Some(&[start, end]) = spans.get((wanted / weight) as usize) else { return Some(1.0) };
        let share = if is_backward { 1.0 - end } else { start };
        // Among the first few, the sample cannot tell where the rows that it stands for begin.
        let evenly = wanted / (weight * spans.len() as f64);
        Some(if share * spans.len() as f64 > 4.0 { share } else { evenly })
    }
}

impl Keys {
    /// The part of the column's order that the rows with this key take, from 0 to 1.
    fn span(&self, key: i64) -> [f64; 2] {
        let ends = [
            self.sorted.partition_point(|&it| it < key),
            self.sorted.partition_point(|&it| it <= key),
        ];
        ends.map(|it| it as f64 / self.sorted.len() as f64)
    }

    /// The middle of that, for a row of the sample.
    fn rank(&self, row: usize) -> f64 {
        self.span(self.all[row]).iter().sum::<f64>() / 2.0
    }
}
