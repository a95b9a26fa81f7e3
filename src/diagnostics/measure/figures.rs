//! The [figures](crate::figures) of one heap, for the planner.
//!
//! A B-tree's scans are measured from runs of its entries. Everything else comes from one sample of
//! the rows: a row's rank in a B-tree's first key is its position in that index, and a BRIN index is
//! asked about ranges between sampled values.

use pgrx::pg_sys::Oid;

use super::locality;
use super::sample::stratified;
use crate::diagnostics::access::{Attribute, Heap, HeapIndex, Index, Method, Table, Tid};
use crate::figures::{
    Figures, IndexFigures, LEVELS, Scans, Spread, Stamp, Walk, digest_of, measurable,
};
use crate::pg::unlocked::ListedIndex;
use crate::pg::{Context, OrRaise, OwnedContext, Value, maintenance, vec};
use crate::rows::{Field, Form, Rows, Sequence, Shape};
use crate::storage::{Pool, with_workspace};

/// The most columns that are measured. With the most indexes, a heap has under 4 MB of figures.
const MOST_COLUMNS: usize = 16;

/// A table's sample, and the pages of each B-tree that are read. A partition gets its share of
/// each, but no less than `LEAST_SHARE`.
const ROWS: f64 = 30_000.0;
const PAGES: f64 = 10_000.0;
const INDEX_PAGES: f64 = 2048.0;
const LEAST_SHARE: f64 = 0.05;

/// A column's order is cut into at most this many parts, each with at least `FREQUENT` rows.
const PERCENTILES: usize = 100;

/// A value is kept if it was seen this often, and is among the most frequent.
const FREQUENT: usize = 10;
const MOST_VALUES: usize = 150;

/// The shares of the rows that a BRIN index is asked for, and how many times for each.
const BRIN_SHARES: [f64; 3] = [0.0, 0.01, 0.1];
const BRIN_QUERIES: usize = 16;

/// Some rows, in physical order.
struct Sample {
    tids: Vec<Tid>,
    columns: Vec<Sampled>,
    /// An estimate of all the heap's rows.
    all_rows: f64,
}

struct Sampled {
    attribute: Attribute,
    /// Each row's key and hash. A NULL has neither.
    keys: Vec<Option<i64>>,
    hashes: Vec<Option<u32>>,
    /// The rows in the order of their keys, with NULLs last and equal ones shuffled.
    order: Vec<usize>,
}

/// Measures a heap that is this `share` of its table. Raises an error unless the caller may read
/// its indexed columns, with no policy.
pub fn measure(heap: Oid, share: f64) -> Figures {
    let (table, share) = (Table::for_planner(heap), share.clamp(LEAST_SHARE, 1.0));
    table.refuse_policies();
    let listed = measurable(heap);
    let indexes = vec::collect(listed.iter().map(|index| Index::open(&table, index.oid)));
    let mut attributes = table.ordered_attributes(None);
    attributes.retain(|own| indexes.iter().any(|it| it.definition.columns.contains(&own.number())));
    attributes.truncate(MOST_COLUMNS);
    let sample = table.read(|heaps| Sample::new(heaps.first(), attributes, share));

    let measure_index = |(index, listed): (&Index, &ListedIndex)| {
        let (scans, walks) = match index.definition.method {
            Some(Method::Brin) => {
                (index.read(|parts| Some(sample.brin_scans(index, parts.first()?)))?, Vec::new())
            }
            _ => (btree_scans(index, share, &sample), sample.walks(index)),
        };
        Some(IndexFigures {
            oid: listed.oid,
            file: listed.file,
            digest: Some(digest_of(listed)),
            scans,
            walks,
        })
    };
    let indexes = vec::collect(indexes.iter().zip(&listed).filter_map(measure_index));
    Figures { stamp: Stamp::of(heap, sample.all_rows), indexes }
}

fn btree_scans(index: &Index, share: f64, sample: &Sample) -> Scans {
    let found = locality::measure(index, Some((share * INDEX_PAGES) as u64));
    let mut sizes =
        vec::collect(found.scans.iter().map(|it| [it.rows as f64, it.heap_pages, it.jumps]));
    // A scan of all of a whole index reads the heap, and jumps as often as the largest did.
    if let Some(&[rows, pages, jumps]) = sizes.last().filter(|it| it[0] < sample.all_rows) {
        let all = (pages * sample.all_rows / rows).min(index.table.pages() as f64).max(pages);
        sizes.push([sample.all_rows, all, jumps * all / pages.max(1.0)]);
    }
    Scans::Btree(vec::collect(sizes.into_iter().map(|it| it.map(|it| it as f32))))
}

/// A number that has nothing to do with a row's place or its values.
fn scrambled(number: u64) -> u64 {
    let mixed = number.wrapping_mul(0x9e37_79b9_7f4a_7c15);
    (mixed ^ mixed >> 29).wrapping_mul(0xbf58_476d_1ce4_e5b9) >> 32
}

impl Sample {
    fn new(heap: Option<&Heap>, attributes: Vec<Attribute>, share: f64) -> Self {
        let Some(heap) = heap.filter(|it| it.pages > 0) else {
            return Self { tids: Vec::new(), columns: Vec::new(), all_rows: 0.0 };
        };
        let pages = ((share * PAGES) as u64).min(heap.pages);
        let spans = |count: u64| stratified(heap.pages, count).map(|it| it..it + 1);
        let (glance, mut glanced) = (pages.min(64), 0.0);
        heap.read(&[], spans(glance), |_| glanced += 1.0);
        let step =
            (glanced / glance as f64 * pages as f64 / (share * ROWS)).max(1.0).round() as u64;

        let memory = OwnedContext::new();
        let list = |it: &Attribute| {
            let shape = Shape {
                form: Form::Arrival,
                fields: &[Field::plain(it.column())],
                has_position: false,
            };
            (Rows::new(Pool::of(memory.get()), shape), Vec::new(), Vec::new())
        };
        let (mut lists, mut tids, mut seen) =
            (vec::collect(attributes.iter().map(list)), Vec::new(), 0.0);
        heap.read(&attributes, spans(pages), |row| {
            seen += 1.0;
            if !scrambled(row.tid.0 as u64).is_multiple_of(step) {
                return;
            }
            vec::push(&mut tids, row.tid);
            for (at, (values, has_value, hashes)) in lists.iter_mut().enumerate() {
                vec::push(has_value, values.push(&[row.get(at)], row.context));
                vec::push(
                    hashes,
                    row.get(at).and_then(|it| maintenance::hash_of(it, attributes[at].collation())),
                );
            }
        });
        let column = |((values, has_value, hashes), attribute): ((Rows, Vec<bool>, _), _)| {
            let keys: Vec<Option<i64>> = with_workspace(|ws| {
                let keys = values.reader(ws)?.values(None)?;
                let mut keys = Sequence::new(&*keys);
                Ok(vec::collect(
                    has_value.iter().map(|&it| if it { keys.next().or_raise() } else { None }),
                ))
            });
            let mut order = vec::collect(0..keys.len());
            order.sort_unstable_by_key(|&row| {
                (keys[row].is_none(), keys[row], scrambled(row as u64))
            });
            Sampled { attribute, keys, hashes, order }
        };
        let columns = vec::collect(lists.into_iter().zip(attributes).map(column));
        Self { tids, columns, all_rows: seen * heap.pages as f64 / pages as f64 }
    }

    /// The sampled column of an index's key, if the key is one in the column's own order.
    fn of_key(&self, index: &Index, at: usize) -> Option<&Sampled> {
        let key = index.key(at).attribute?;
        let is_same = |it: &&Sampled| {
            (it.attribute.number(), it.attribute.collation()) == (key.number(), key.collation())
        };
        self.columns.iter().find(is_same)
    }

    fn walks(&self, index: &Index) -> Vec<Walk> {
        let len = self.tids.len();
        let Some(lead) =
            self.of_key(index, 0).filter(|_| index.definition.is_whole() && len >= 10 * FREQUENT)
        else {
            return Vec::new();
        };
        // A B-tree lists equal keys in physical order.
        let mut in_index = vec::collect(0..len);
        in_index.sort_unstable_by_key(|&row| (lead.keys[row].is_none(), lead.keys[row], row));
        let mut positions = vec::zeroed(len);
        for (position, row) in in_index.into_iter().enumerate() {
            positions[row] = (position as f64 + 0.5) / len as f64;
        }
        let others = self.columns.iter().filter(|it| !std::ptr::eq(*it, lead));
        vec::collect(others.map(|it| it.walk(&positions)))
    }

    fn brin_scans(&self, index: &Index, part: &HeapIndex) -> Scans {
        let pages = part.heap.pages.max(1) as f64;
        let of_key = |at: usize| {
            let (key, column) =
                (index.key(at), self.of_key(index, at).filter(|_| index.definition.is_whole())?);
            let present = column.keys.iter().flatten().count();
            let read_for = |share: f64| {
                let (operators, span) =
                    (key.operators(share > 0.0)?, (share * self.tids.len() as f64) as usize);
                let starts = present.checked_sub(span).filter(|&it| it > 0)?;
                let mut memory = OwnedContext::new();
                let ask = |query: usize| {
                    let first = (2 * query + 1) * starts / (2 * BRIN_QUERIES);
                    memory.scratch(|memory| {
                        let value =
                            |rank: usize| self.value(part.heap, column, column.order[rank], memory);
                        let conditions: Vec<_> = operators
                            .iter()
                            .copied()
                            .zip([value(first)?, value(first + span)?])
                            .collect();
                        Some(part.pages_for(at, &conditions) as f64)
                    })
                };
                let read: f64 = (0..BRIN_QUERIES).map(ask).sum::<Option<f64>>()?;
                Some([share as f32, (read / BRIN_QUERIES as f64 / pages) as f32])
            };
            // A class that cannot serve every size is left to the planner.
            BRIN_SHARES.into_iter().map(read_for).collect::<Option<Vec<_>>>()
        };
        let keys = vec::collect(
            (0..index.definition.columns.len()).map(|at| of_key(at).unwrap_or_default()),
        );
        Scans::Brin { pages_per_range: part.pages_per_range() as u32, keys }
    }

    /// The sample kept only keys, so a value is read again from its page. If its row has gone, the
    /// page's last value stands in.
    fn value<'m>(
        &self,
        heap: &Heap,
        column: &Sampled,
        row: usize,
        memory: Context<'m>,
    ) -> Option<Value<'m>> {
        let (tid, attribute, mut found) = (self.tids[row], &column.attribute, None);
        let mut is_exact = false;
        heap.read(
            std::slice::from_ref(attribute),
            std::iter::once(tid.page()..tid.page() + 1),
            |row| {
                if let Some(value) = row.get(0).filter(|_| !is_exact) {
                    is_exact = row.tid == tid;
                    found = Some(value.image(attribute.base_type(), row.context).copy_to(memory));
                }
            },
        );
        found
    }
}

impl Sampled {
    /// Where its values lie, given each row's position in an index.
    fn walk(&self, positions: &[f64]) -> Walk {
        let len = self.order.len();
        let count = PERCENTILES.min(len / FREQUENT);
        let spread_of =
            |rows: &[usize]| spread(vec::collect(rows.iter().map(|&row| positions[row])));
        let percentile =
            |at: usize| spread_of(&self.order[at * len / count..(at + 1) * len / count]);
        let runs = self.order.chunk_by(|&a, &b| self.keys[a] == self.keys[b]);
        let mut frequent = vec::collect(runs.filter(|it| it.len() >= FREQUENT));
        frequent.sort_by_key(|it| std::cmp::Reverse(it.len()));
        let hashed =
            frequent.into_iter().filter_map(|rows| Some((self.hashes[rows[0]]?, spread_of(rows))));
        let mut values = vec::collect(hashed.take(MOST_VALUES));
        values.sort_unstable();
        Walk {
            column: self.attribute.number(),
            type_oid: self.attribute.type_oid(),
            collation: self.attribute.collation(),
            null_share: self.keys.iter().filter(|it| it.is_none()).count() as f32 / len as f32,
            percentiles: vec::collect((0..count).map(percentile)),
            values,
        }
    }
}

fn spread(mut positions: Vec<f64>) -> Spread {
    /// The rows that were not sampled may reach this many mean gaps further than those that were.
    const REACH: f64 = 6.0;
    positions.sort_unstable_by(f64::total_cmp);
    let last = positions.len() - 1;
    let reach = REACH * (positions[last] - positions[0]) / last.max(1) as f64;
    let (start, end) = ((positions[0] - reach).max(0.0), (positions[last] + reach).min(1.0));
    // The sampled rows cut the rest into equal parts.
    let at = |number: usize| {
        if number == 0 { start } else { positions.get(number - 1).copied().unwrap_or(end) }
    };
    LEVELS.map(|level| {
        let place = level * (last + 2) as f64;
        let (before, after) = (at(place as usize), at(place as usize + 1));
        ((before + place.fract() * (after - before)) * f64::from(u16::MAX)).round() as u16
    })
}
