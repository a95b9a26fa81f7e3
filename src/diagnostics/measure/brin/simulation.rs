//! One pass over a sampled column, which fills the ranges of several indexes at once.

use std::ops::Range;

use inversions_core::{Result, Source, Workspace};
use inversions_wire::Kind;

use super::reads::{Queries, Reads};
use super::sample::Sample;
use super::summaries::{Intervals, Union, entry_bytes};
use super::survey::Candidate;
use crate::diagnostics::access::{Class, Inclusion, Summary};
use crate::pg::{self, BLOCK_SIZE, Context, OrRaise, OwnedContext, vec};
use crate::rows::{Sequence, to_number};

/// Typical queries to try. Under an inclusion class, each is tested against each range.
const QUERIES: u64 = 4096;
const INCLUSION_QUERIES: u64 = 256;

/// The indexes of one inclusion class, or of any other classes, at each of some sizes.
pub struct Simulation<'a> {
    sample: &'a Sample<'a>,
    classes: &'a [&'a Class],
    sizes: &'a [u64],
    queries: Queries,
    /// An inclusion class's functions, and the value that each query starts at.
    inclusion: Option<(Inclusion<'a>, Vec<Union<'a>>)>,
    /// For each size, the range that is being filled.
    open: Vec<OpenRange>,
    /// For each size and then each class, the pages that queries read and the index's bytes.
    tallies: Vec<(Reads, f64)>,
    /// The queries that the latest range matched.
    hits: Vec<Range<usize>>,
}

#[derive(Default)]
struct OpenRange {
    intervals: Intervals,
    pages: u64,
}

impl<'a> Simulation<'a> {
    /// `None` for an inclusion class that cannot be simulated.
    pub fn new(
        sample: &'a Sample<'a>,
        keys: &dyn Source<i64>,
        classes: &'a [&'a Class],
        sizes: &'a [u64],
        fraction: f64,
        context: Context<'a>,
    ) -> Option<Self> {
        let column = sample.rows.value();
        let functions = match classes[0].summary {
            // Only keys are kept of a fixed-width type, and the functions need values.
            Summary::Inclusion if column.kind.is_some() => return None,
            Summary::Inclusion => Some(classes[0].inclusion(column.of.oid(), context)?),
            _ => None,
        };
        let count = if functions.is_some() { INCLUSION_QUERIES } else { QUERIES };
        let queries = Queries::new(sample.quantiles(keys, count), fraction, sample.rows.count);
        let starts = |class| starts_of(&queries, sample, class, context).or_raise();
        let inclusion = functions.map(|class| (class, starts(class)));
        let tally = |_| (Reads::new(sample.plan, &queries), 0.0);
        let tallies = vec::collect((0..sizes.len() * classes.len()).map(tally));
        let open = vec::collect(sizes.iter().map(|_| OpenRange::default()));
        Some(Self { sample, classes, sizes, queries, inclusion, open, tallies, hits: vec![] })
    }

    pub fn run(mut self, ws: &Workspace, keys: &dyn Source<i64>) -> Result<Vec<Candidate>> {
        let sample = self.sample;
        let (column, mut keys) = (sample.rows.value(), Sequence::new(keys));
        let distances =
            sample.scale.as_ref().map(|it| it.positions.reader(ws)?.values(None)).transpose()?;
        let mut distances = distances.as_deref().map(Sequence::new);
        let functions = self.inclusion.as_ref().map(|it| it.0);
        let mut cursor = functions.map(|_| sample.rows.values_of(0).cursor());
        let (mut number, mut scratch) = (0, OwnedContext::new());
        for (at, extent) in sample.plan.extents.iter().enumerate() {
            scratch.scratch(|context| -> Result<()> {
                // No range outlasts its extent, so the unions of the open ones can live here.
                let mut unions = vec![Union::default(); self.sizes.len()];
                for (page, &count) in (1..).zip(sample.on_pages_of(extent)) {
                    pg::poll();
                    for _ in 0..count {
                        let key = keys.at(number)?;
                        let position = match &mut distances {
                            Some(distances) => to_number(Kind::Float8, distances.at(number)?),
                            None => to_number(column.kind.unwrap_or(Kind::Int8), key),
                        };
                        self.open[0].intervals.push(key, position);
                        if let Some((class, cursor)) = functions.zip(cursor.as_mut()) {
                            let value = Union::of(class, cursor.next().copy_to(context));
                            unions[0] = unions[0].merge(value, class, context);
                        }
                        number += 1;
                    }
                    self.end_page(at, page == extent.size(), &mut unions, context);
                }
                Ok(())
            })?;
        }
        Ok(self.candidates())
    }

    /// Closes each range that the page completes, and merges it into the range of the next size.
    fn end_page<'e>(
        &mut self,
        extent: usize,
        is_last: bool,
        unions: &mut [Union<'e>],
        context: Context<'e>,
    ) {
        let gaps = self.classes.iter().map(|it| gaps_kept(it.summary)).max().unwrap_or(0);
        self.open[0].intervals.tidy(gaps);
        self.open[0].pages += 1;
        for level in 0..self.sizes.len() {
            if self.open[level].pages < self.sizes[level] && !is_last {
                break;
            }
            let union = std::mem::take(&mut unions[level]);
            self.tally(extent, level, union);
            if let [own, above, ..] = &mut self.open[level..] {
                above.intervals.absorb(&own.intervals);
                above.intervals.tidy(gaps);
                above.pages += own.pages;
                if let Some((class, _)) = self.inclusion {
                    unions[level + 1] = unions[level + 1].merge(union, class, context);
                }
            }
            self.open[level].intervals.clear();
            self.open[level].pages = 0;
        }
    }

    /// Counts a complete range towards the reads and the size of each class's index.
    fn tally(&mut self, extent: usize, level: usize, union: Union) {
        let Self { queries, hits, .. } = self;
        let (range, size) = (&mut self.open[level], self.sizes[level]);
        let width = self.sample.bytes as f64 / self.sample.rows.count as f64;
        let tallies = &mut self.tallies[level * self.classes.len()..];
        for (class, (reads, bytes)) in self.classes.iter().zip(tallies) {
            if range.intervals.is_empty() {
                *bytes += entry_bytes(class.summary, 0, width);
                continue;
            }
            let (stored, chance) = range.intervals.match_with(class.summary, size, queries, hits);
            *bytes += entry_bytes(class.summary, stored, width);
            if let Some((class, starts)) = &self.inclusion {
                // A range of values hits what its order says, and what contains its start.
                let by_order = hits.pop().filter(|_| queries.span > 0).unwrap_or(0..0);
                let is_hit =
                    |&at: &usize| by_order.contains(&at) || union.matches(starts[at], *class);
                hits.extend((0..starts.len()).filter(is_hit).map(|at| at..at + 1));
            }
            let pages = range.pages as f64;
            reads.add(queries, extent, (1.0 - chance) * pages, hits.iter().cloned());
            if chance > 0.0 {
                let all = 0..queries.quantiles.len();
                reads.add(queries, extent, chance * pages, std::iter::once(all));
            }
        }
    }

    fn candidates(self) -> Vec<Candidate> {
        let (plan, classes) = (self.sample.plan, self.classes);
        let scale = plan.all_pages as f64 / plan.pages_read as f64;
        let heaps = plan.extents.last().map_or(1, |extent| extent.heap + 1) as f64;
        vec::collect(self.tallies.into_iter().enumerate().map(|(at, (reads, bytes))| Candidate {
            class: classes[at % classes.len()].clone(),
            pages_per_range: self.sizes[at / classes.len()],
            read: reads.share(plan, &self.queries),
            // Each heap's index also has a meta page, and half a page each of spare map and entries.
            index_pages: (scale * bytes / BLOCK_SIZE as f64 + 2.0 * heaps).max(3.0 * heaps),
        }))
    }
}

/// How many gaps between its values a range has to remember while it is filled.
pub(super) fn gaps_kept(summary: Summary) -> usize {
    match summary {
        // `minmax_multi` builds with ten times its values, and halves them when they are full.
        Summary::Multi(most) => (10 * most).max(256) / 4 - 1,
        Summary::Bloom { .. } => usize::MAX,
        Summary::MinMax | Summary::Inclusion => 0,
    }
}

/// The value that each query starts at.
fn starts_of<'m>(
    queries: &Queries,
    sample: &Sample,
    class: Inclusion,
    context: Context<'m>,
) -> Result<Vec<Union<'m>>> {
    let mut wanted = vec::collect(queries.quantiles.iter().map(|it| it.number).zip(0..));
    wanted.sort_unstable_by(|a, b| b.cmp(a));
    let mut starts = vec![Union::default(); wanted.len()];
    sample.rows.values_of(0).each(|number, value| {
        if let Some((_, at)) = wanted.pop_if(|it| it.0 == number as u64) {
            starts[at] = Union::of(class, value.copy_to(context));
        }
        Ok(())
    })?;
    Ok(starts)
}
