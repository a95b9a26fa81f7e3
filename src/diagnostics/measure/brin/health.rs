//! What an existing BRIN index reads, by asking it, and what it would read if it were rebuilt.

use inversions_core::Estimate;

use super::pruning::Pruning;
use super::reads::UNSEEN;
use super::sample::{Quantile, Sample, Wanted};
use super::survey::{LARGEST_SIZE, SIZES, Survey};
use crate::diagnostics::access::{Class, Heap, HeapIndex, Index, Key};
use crate::diagnostics::measure::costs::PlannerView;
use crate::diagnostics::progress::Progress;
use crate::pg::{Context, OwnedContext, Value, vec};
use crate::storage::with_workspace;

/// Each query scans the whole index, so a large one gets fewer: about this many ranges in all.
const RANGES: u64 = 8_000_000;
const QUERIES: std::ops::Range<u64> = 24..256;

/// Of many heaps, a query is put to the one that its value came from and to about this many others.
const OTHER_HEAPS: usize = 128;

/// The queries are evenly spaced among this many values.
const VALUES: u64 = 4096;

/// The figures for one key.
pub struct Health {
    pub key: Key,
    /// Whether its class has operators for such queries.
    pub serves: bool,
    /// `None` if there is no value to ask for.
    pub read: Option<Estimate>,
    /// `None` for an expression, a partial index, or an unknown class.
    pub rebuilt: Option<Estimate>,
    /// Other indexes on the key, on the same terms.
    pub others: Option<Survey>,
    pub unsummarized: f64,
    pub pages_per_range: u64,
    /// The index's size as a share of the table's.
    pub index_share: f64,
    /// Whether the key partitions the table. Every share is then that of a typical partition.
    pub is_pruned: bool,
    /// The pages of the table or of that partition, and the share that a query asks for.
    pub pages: f64,
    pub fraction: f64,
    pub planner: PlannerView,
    /// Whether `ANALYZE` has seen the index, if it has an expression.
    pub is_analysed: bool,
}

/// A query from one value to another.
struct Query<'v> {
    ends: [Value<'v>; 2],
    /// The share of all queries that it stands for, in any unit.
    weight: f64,
    /// The position of the heap that its first value came from.
    heap: usize,
}

/// What an index reads for one key, and what it might.
struct Figures {
    read: Option<Estimate>,
    rebuilt: Option<Estimate>,
    others: Option<Survey>,
}

/// The queries to put to an index for one key, and what a sample of its column predicts.
#[derive(Default)]
struct Workload<'v> {
    queries: Vec<Query<'v>>,
    rebuilt: Option<Estimate>,
    others: Option<Survey>,
    /// The error that comes of drawing the queries from a sample.
    unseen: f64,
}

pub fn measure(index: &Index, fraction: f64, progress: &mut Progress) -> Vec<Health> {
    // The index's answers would tell of hidden rows.
    index.table.refuse_policies();
    index.read(|parts| {
        let Some(largest) = parts.iter().max_by_key(|it| it.heap.pages) else { return Vec::new() };
        let heaps = vec::collect(parts.iter().map(|it| it.heap));
        let whole = Examination::new(index, parts, &heaps, fraction);
        let unsummarized: u64 = parts.iter().map(HeapIndex::unsummarized_pages).sum();
        let unsummarized = unsummarized as f64 / whole.pages as f64;
        let health = |at: usize| {
            let key = index.key(at);
            let pruning = key
                .attribute
                .as_ref()
                .and_then(|it| Pruning::of(index.table, &heaps, it, fraction));
            let Figures { read, rebuilt, others } = match &pruning {
                Some(pruning) => whole.by_partition(pruning, (&key, at), unsummarized, progress),
                None => whole.figures(&key, at, progress),
            };
            Health {
                serves: key.operators(fraction > 0.0).is_some(),
                read,
                rebuilt,
                others,
                unsummarized,
                pages_per_range: whole.size,
                index_share: largest.index.pages() as f64 / largest.heap.pages.max(1) as f64,
                is_pruned: pruning.is_some(),
                pages: pruning.as_ref().map_or(whole.pages as f64, |it| it.pages),
                fraction: pruning.as_ref().map_or(fraction, |it| it.fraction),
                is_analysed: largest.index.is_analysed(),
                planner: PlannerView::new(largest.heap, largest.correlation(&key, at))
                    .with_distinct(largest.distinct(&key, at)),
                key,
            }
        };
        (0..index.definition.columns.len()).map(health).collect()
    })
}

/// An index, and the queries that each of its keys is to get.
struct Examination<'a> {
    index: &'a Index<'a>,
    parts: &'a [HeapIndex<'a>],
    heaps: &'a [&'a Heap<'a>],
    pages: u64,
    /// Its `pages_per_range`.
    size: u64,
    /// The share of the rows that each query asks for, and how many queries there are.
    fraction: f64,
    count: usize,
}

impl<'a> Examination<'a> {
    /// There is at least one part, and `heaps` are the parts' own.
    fn new(
        index: &'a Index<'a>,
        parts: &'a [HeapIndex<'a>],
        heaps: &'a [&'a Heap<'a>],
        fraction: f64,
    ) -> Self {
        let pages = heaps.iter().map(|heap| heap.pages).sum::<u64>().max(1);
        let largest = parts.iter().max_by_key(|it| it.heap.pages).expect("a part");
        let size = largest.pages_per_range();
        let count = (RANGES * size / pages).clamp(QUERIES.start, QUERIES.end) as usize;
        Self { index, parts, heaps, pages, size, fraction, count }
    }

    fn figures(&self, key: &Key, at: usize, progress: &mut Progress) -> Figures {
        let memory = OwnedContext::new();
        let Workload { queries, rebuilt, others, unseen } = match &key.attribute {
            Some(_) => self.of_column(key, memory.get(), progress),
            None => self.of_expression(key, at, memory.get()),
        };
        let read = self.ask(key, at, &queries);
        let read = read.map(|it| Estimate { error: it.error.hypot(unseen).min(1.0), ..it });
        Figures { read, rebuilt, others }
    }

    /// The figures within a typical partition. `unsummarized` is the share of the whole table.
    fn by_partition(
        &self,
        pruning: &Pruning,
        (key, at): (&Key, usize),
        unsummarized: f64,
        progress: &mut Progress,
    ) -> Figures {
        let (mut each, mut seen) = (Vec::new(), 0.0);
        for partition in &pruning.partitions {
            let own = partition.at..partition.at + 1;
            let (parts, heaps) = (&self.parts[own.clone()], &self.heaps[own]);
            let examination = Self::new(self.index, parts, heaps, partition.fraction);
            seen +=
                partition.weight * parts[0].unsummarized_pages() as f64 / examination.pages as f64;
            each.push(examination.figures(key, at, progress));
        }
        let rebuilt = pruning.mean(each.iter().map(|it| it.rebuilt));
        // Unsummarized pages gather in the newest partitions, which those measured may miss.
        let missed = (unsummarized - seen) * (1.0 - rebuilt.map_or(0.0, |it| it.value));
        let read = pruning.mean(each.iter().map(|it| it.read));
        let others: Option<Vec<Survey>> = each.into_iter().map(|it| it.others).collect();
        Figures {
            read: read.map(|it| Estimate { value: (it.value + missed).clamp(0.0, 1.0), ..it }),
            rebuilt,
            others: others.map(|it| pruning.survey(&it)),
        }
    }

    fn of_column<'v>(&self, key: &Key, to: Context<'v>, progress: &mut Progress) -> Workload<'v> {
        let Self { heaps, size, fraction, .. } = *self;
        let attribute = key.attribute.as_ref().expect("a key that is a column");
        let (own, classes) = (Class::of(key), Class::all_for(attribute.type_oid()));
        let all = classes.iter().chain(&own).cloned().collect();
        let wanted = [Wanted { attribute, classes: all, even_if_wide: true }];
        let is_predictable = !self.index.definition.is_partial && attribute.order.is_some();
        let rebuilt = |it: &Sample| Survey::new(it, own.as_slice(), &[size], fraction);
        let others = |it: &[Sample]| Survey::new(&it[0], &classes, &SIZES, fraction);
        // One sample serves the other sizes too, unless the index's own does not fit in with them.
        let extent = size * (LARGEST_SIZE / size).max(1);
        let serves_others = extent.is_multiple_of(LARGEST_SIZE);
        let mut workload = Sample::with(heaps, &wanted, extent, false, progress, |samples| {
            let (sample, plan) = (&samples[0], samples[0].plan);
            Workload {
                rebuilt: is_predictable.then(|| Some(rebuilt(sample).best()?.read)).flatten(),
                others: (is_predictable && serves_others).then(|| others(samples)),
                unseen: if plan.is_whole { 0.0 } else { UNSEEN / plan.extents.len() as f64 },
                queries: self.queries_in(sample, to),
            }
        });
        if is_predictable && !serves_others {
            workload.others =
                Some(Sample::with(heaps, &wanted, LARGEST_SIZE, false, progress, others));
        }
        workload
    }

    /// An expression is never evaluated here, so its queries come from what `ANALYZE` has stored.
    fn of_expression<'v>(&self, key: &Key, at: usize, context: Context<'v>) -> Workload<'v> {
        /// Statistics are read from at most this many heaps.
        const HEAPS: usize = 16;
        let chosen = self.parts.iter().enumerate().step_by(self.parts.len().div_ceil(HEAPS));
        let each = (self.count / chosen.len()).max(1);
        let step_for = |len: usize| len.div_ceil(each).max(1);
        let mut queries = Vec::new();
        for (heap, part) in chosen {
            let (found, pages) = (part.distribution(key, at, context), part.heap.pages as f64);
            let common = found.common.iter().step_by(step_for(found.common.len()));
            let all_common: f64 = found.common.iter().map(|it| it.1).sum();
            let drawn: f64 = common.clone().map(|it| it.1).sum();
            queries.extend(common.map(|&(value, own)| Query {
                ends: [value; 2],
                weight: pages * own * all_common / drawn,
                heap,
            }));

            let bounds = &found.histogram;
            let starts = (0..bounds.len()).step_by(step_for(bounds.len()));
            let span = (self.fraction * bounds.len() as f64).round() as usize;
            let weight = pages * (1.0 - all_common) / starts.len() as f64;
            queries.extend(starts.map(|at| Query {
                ends: [bounds[at], bounds[(at + span).min(bounds.len() - 1)]],
                weight,
                heap,
            }));
        }
        Workload { queries, ..Workload::default() }
    }

    /// Queries whose values are evenly spaced in rank, in ascending order.
    fn queries_in<'v>(&self, sample: &Sample, context: Context<'v>) -> Vec<Query<'v>> {
        let attribute = sample.wanted.attribute;
        let quantiles = with_workspace(|ws| {
            Ok(sample.quantiles(&*sample.rows.reader(ws)?.values(None)?, VALUES))
        });
        // The sample kept only keys, so each value is read again from its page.
        let value_of = |at: usize| {
            let Quantile { extent, page, nth, .. } = quantiles[at.min(quantiles.len() - 1)];
            let heap = self.heaps[sample.plan.extents[extent].heap];
            let (mut seen, mut found) = (0, None);
            heap.read(std::slice::from_ref(attribute), std::iter::once(page..page + 1), |row| {
                let Some(value) = row.get(0) else { return };
                if seen == nth {
                    found = Some(value.image(attribute.base_type(), row.context).copy_to(context));
                }
                seen += 1;
            });
            found
        };
        let count = self.count.min(quantiles.len());
        let span = (self.fraction * quantiles.len() as f64).round() as usize;
        let query = |part: usize| {
            let at = (2 * part + 1) * quantiles.len() / (2 * count);
            let start = value_of(at)?;
            let end = if span == 0 { start } else { value_of(at + span)? };
            let heap = sample.plan.extents[quantiles[at].extent].heap;
            Some(Query { ends: [start, end], weight: 1.0, heap })
        };
        (0..count).filter_map(query).collect()
    }

    /// The mean share of the table that the index gives for the queries on key number `at`.
    fn ask(&self, key: &Key, at: usize, queries: &[Query]) -> Option<Estimate> {
        let total: f64 = queries.iter().map(|query| query.weight).sum();
        if total <= 0.0 {
            return None;
        }
        let Some(operators) = key.operators(self.fraction > 0.0) else {
            return Some(Estimate { value: 1.0, error: 0.0 });
        };
        let (mut value, mut variance, mut last) = (0.0, 0.0, None);
        let step = self.parts.len().div_ceil(OTHER_HEAPS);
        for (number, &Query { ends, weight, heap }) in queries.iter().enumerate() {
            let conditions: Vec<_> = operators.iter().copied().zip(ends).collect();
            let pages_in = |heap: usize| self.parts[heap].pages_for(at, &conditions);
            // The queries take turns at the other heaps, so each heap counts equally in the mean.
            let others = (number % step..self.parts.len()).step_by(step).filter(|&it| it != heap);
            let read = pages_in(heap) + step as u64 * others.map(pages_in).sum::<u64>();
            let (share, weight) = (read as f64 / self.pages as f64, weight / total);
            value += weight * share;
            // Neighbours in rank differ by about as much as each may differ from what it stands for.
            variance +=
                last.replace(share).map_or(0.0, |last| (weight * (share - last)).powi(2) / 2.0);
        }
        let error = (2.0 * variance.sqrt()).hypot(UNSEEN / queries.len() as f64);
        Some(Estimate { value: f64::min(value, 1.0), error })
    }
}
