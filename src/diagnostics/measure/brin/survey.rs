//! What a column's queries would read under each operator class and range size.

use inversions_core::{Estimate, Result, Source, Workspace};
use inversions_wire::Kind;
use pgrx::pg_sys::Datum;

use super::classes::{Class, Summary};
use super::reads::{Queries, Reads};
use super::sample::Values;
pub use super::sample::{Sample, Wanted};
use super::summaries::{Inclusion, Interval, Intervals, Union};
use crate::diagnostics::access::Heap;
use crate::diagnostics::progress::Progress;
use crate::pg::{self, Context, OrRaise, OwnedContext};
use crate::rows::{Cursor, Sequence, Stored, to_number};
use crate::storage::{BLOCK_SIZE, with_workspace};

/// The range sizes that advice chooses from. Each divides the next.
pub const SIZES: [u64; 8] = [1, 2, 4, 8, 16, 32, 64, 128];

/// Typical queries to try. Under an inclusion class, each is tested against each range.
const QUERIES: u64 = 4096;
const INCLUSION_QUERIES: u64 = 256;

/// An index that might be built.
#[derive(Clone)]
pub struct Candidate {
    pub class: Class,
    pub pages_per_range: u64,
    pub read: Estimate,
    pub index_pages: f64,
}

pub struct Survey {
    pub candidates: Vec<Candidate>,
    /// Pages in the table, and about how many rows.
    pub pages: f64,
    pub rows: f64,
    /// The share of pages in extents that have any value. A query reads no more under any index.
    pub occupied: f64,
    pub widest: usize,
    pub is_wide: bool,
}

impl Survey {
    /// A survey of each column, at every size, from one sample.
    pub fn of_all(
        heaps: &[&Heap],
        wanted: &[Wanted],
        fraction: f64,
        exact: bool,
        progress: &mut Progress,
    ) -> Vec<Self> {
        if wanted.is_empty() {
            return Vec::new();
        }
        let sample = Sample::take(heaps, wanted, SIZES[SIZES.len() - 1], exact, progress);
        let survey = |(at, it): (usize, &Wanted)| {
            let is_skipped = sample.columns[at].is_wide && !it.even_if_wide;
            Self::new(&sample, at, if is_skipped { &[] } else { &it.classes }, &SIZES, fraction)
        };
        wanted.iter().enumerate().map(survey).collect()
    }

    /// `sizes` ascend, each divides the next, and the last divides the sample's extents.
    pub fn new(
        sample: &Sample,
        column: usize,
        classes: &[Class],
        sizes: &[u64],
        fraction: f64,
    ) -> Self {
        let values = &sample.columns[column];
        let has_values = |it: &&_| sample.per_page(values, it).iter().any(|&count| count > 0);
        let occupied: u64 =
            sample.extents.iter().filter(has_values).map(|it| it.pages.end - it.pages.start).sum();
        let (pages, read) = (sample.all_pages as f64, sample.pages_read.max(1) as f64);
        let mut survey = Self {
            candidates: Vec::new(),
            pages,
            rows: sample.rows_read as f64 * pages / read,
            occupied: occupied as f64 / read,
            widest: values.widest,
            is_wide: values.is_wide,
        };
        if values.rows.count == 0 || classes.is_empty() {
            return survey;
        }
        with_workspace(|ws| {
            let keys = values.rows.reader(ws)?.values(None)?;
            let by_inclusion = |class: &&Class| class.summary == Summary::Inclusion;
            let can_be_built =
                |class: &Class| !(values.is_vast && matches!(class.summary, Summary::Multi(_)));
            let others: Vec<&Class> =
                classes.iter().filter(|it| !by_inclusion(it) && can_be_built(it)).collect();
            let groups =
                classes.iter().filter(by_inclusion).map(|class| vec![class]).chain([others]);
            for classes in groups.filter(|group| !group.is_empty()) {
                let trial = Trial { sample, values, keys: &*keys, classes: &classes, sizes };
                survey.candidates.extend(OwnedContext::new().scratch(|| trial.run(ws, fraction))?);
            }
            Ok(())
        });
        survey
    }

    /// The one with the fewest pages read.
    pub fn best(&self) -> Option<&Candidate> {
        self.best_of(|_| true)
    }

    pub fn best_of(&self, allows: impl Fn(&Candidate) -> bool) -> Option<&Candidate> {
        self.candidates
            .iter()
            .filter(|it| allows(it))
            .min_by(|a, b| self.cost(a).total_cmp(&self.cost(b)))
    }

    /// The pages that a typical query reads, the index's own included, as a share of the table.
    pub fn cost(&self, candidate: &Candidate) -> f64 {
        candidate.read.value + candidate.index_pages / self.pages
    }
}

/// One pass over a column, for one inclusion class or for all the others.
struct Trial<'a> {
    sample: &'a Sample,
    values: &'a Values,
    keys: &'a dyn Source<i64>,
    classes: &'a [&'a Class],
    sizes: &'a [u64],
}

/// The range of one size that is being filled.
#[derive(Default)]
struct Open {
    intervals: Intervals,
    union: Union,
    pages: u64,
}

impl Trial<'_> {
    fn run(&self, ws: &Workspace, fraction: f64) -> Result<Vec<Candidate>> {
        let Self { sample, values, classes, sizes, .. } = *self;
        let (column, mut keys) = (values.rows.value(), Sequence::new(self.keys));
        let inclusion =
            (classes[0].summary == Summary::Inclusion).then(|| Inclusion::new(classes[0]));
        let spool = (column.kind.is_none() && inclusion.is_some())
            .then(|| values.rows.values_of(0).spool.records());
        if inclusion.as_ref().is_some_and(|it| it.is_none() || spool.is_none()) {
            return Ok(Vec::new());
        }
        let inclusion = inclusion.flatten();
        let count = if inclusion.is_some() { INCLUSION_QUERIES } else { QUERIES };
        let queries = Queries::new(
            sample.quantiles(values, count, |at| keys.at(at).or_raise()),
            fraction,
            values.rows.count,
        );
        let asked = inclusion.as_ref().map_or(Ok(Vec::new()), |it| self.unions_of(it, &queries))?;
        let distances =
            values.distances.as_ref().map(|it| it.reader(ws)?.values(None)).transpose()?;
        let mut distances = distances.as_deref().map(Sequence::new);
        let mut cursor = spool.as_ref().map(|spool| Cursor::new(spool, 0));
        // `minmax_multi` builds with ten times its values, and halves them when they are full.
        let kept = classes.iter().map(|class| match class.summary {
            Summary::Multi(most) => (10 * most).max(256) / 4 - 1,
            Summary::Bloom { .. } => usize::MAX,
            _ => 0,
        });
        let kept = kept.max().unwrap_or(0);

        let mut tallies: Vec<_> =
            (0..sizes.len() * classes.len()).map(|_| (Reads::new(sample, &queries), 0.0)).collect();
        let mut open: Vec<Open> = sizes.iter().map(|_| Open::default()).collect();
        let (mut hits, mut number, mut scratch, mut on_page) =
            (Vec::new(), 0, OwnedContext::new(), Vec::new());
        let width = values.bytes as f64 / values.rows.count as f64;
        for (at, extent) in sample.extents.iter().enumerate() {
            let counts = sample.per_page(values, extent);
            scratch.scratch(|| -> Result<()> {
                for (page, &count) in counts.iter().enumerate() {
                    pg::poll();
                    on_page.clear();
                    for _ in 0..count {
                        let key = keys.at(number)?;
                        let place = match &mut distances {
                            Some(distances) => to_number(Kind::Float8, distances.at(number)?),
                            None => to_number(column.kind.unwrap_or(Kind::Int8), key),
                        };
                        on_page.push(Interval { keys: [key; 2], places: [place; 2] });
                        number += 1;
                        if let Some((class, cursor)) = inclusion.as_ref().zip(cursor.as_mut()) {
                            // SAFETY: the value is of the class's type, and lasts for the extent.
                            open[0].union = unsafe {
                                class.merge(
                                    open[0].union,
                                    class.union_of(copied(cursor.field(column))),
                                )
                            };
                        }
                    }
                    open[0].intervals.extend(on_page.iter().copied());
                    open[0].intervals.tidy(kept);
                    open[0].pages += 1;
                    for (level, &size) in sizes.iter().enumerate() {
                        let (own, above) =
                            open[level..].split_first_mut().expect("a range of each size");
                        if own.pages < size && page + 1 < counts.len() {
                            break;
                        }
                        for (class, (reads, bytes)) in
                            classes.iter().zip(&mut tallies[level * classes.len()..])
                        {
                            *bytes += entry_bytes(class.summary, 0, width);
                            if own.intervals.is_empty() {
                                continue;
                            }
                            let (stored, chance) =
                                own.intervals.match_with(class.summary, size, &queries, &mut hits);
                            *bytes += entry_bytes(class.summary, stored, width)
                                - entry_bytes(class.summary, 0, width);
                            if let Some(class) = &inclusion {
                                // A range of values hits what its order says, and what contains its start.
                                let by_order =
                                    hits.pop().filter(|_| queries.span > 0).unwrap_or(0..0);
                                let is_hit = |&at: &usize| {
                                    by_order.contains(&at)
                                // SAFETY: both unions are of this class, and are alive.
                                        || unsafe { class.matches(own.union, asked[at]) }
                                };
                                hits.extend((0..asked.len()).filter(is_hit).map(|at| at..at + 1));
                            }
                            let pages = own.pages as f64;
                            reads.add(&queries, at, (1.0 - chance) * pages, hits.iter().cloned());
                            reads.add(
                                &queries,
                                at,
                                chance * pages,
                                (chance > 0.0).then_some(0..queries.quantiles.len()).into_iter(),
                            );
                        }
                        if let Some(above) = above.first_mut() {
                            above.intervals.absorb(&own.intervals);
                            above.intervals.tidy(kept);
                            inclusion.as_ref().inspect(|it| {
                                // SAFETY: both unions are of this class, and are alive.
                                above.union = unsafe { it.merge(above.union, own.union) }
                            });
                            above.pages += own.pages;
                        }
                        own.intervals.clear();
                        (own.union, own.pages) = (Union::default(), 0);
                    }
                }
                Ok(())
            })?;
        }

        let scale = sample.all_pages as f64 / sample.pages_read as f64;
        let heaps = sample.extents.last().map_or(1, |extent| extent.heap + 1) as f64;
        let candidates = tallies.into_iter().enumerate().map(|(at, (reads, bytes))| Candidate {
            class: classes[at % classes.len()].clone(),
            pages_per_range: sizes[at / classes.len()],
            read: reads.share(sample, &queries),
            // Each heap's index also has a meta page, and on average half a page of map and of entries spare.
            index_pages: (scale * bytes / BLOCK_SIZE as f64 + 2.0 * heaps).max(3.0 * heaps),
        });
        Ok(candidates.collect())
    }

    /// The value that each query asks for, in the current memory context.
    fn unions_of(&self, class: &Inclusion, queries: &Queries) -> Result<Vec<Union>> {
        let mut wanted: Vec<(u64, usize)> =
            queries.quantiles.iter().map(|it| it.number).zip(0..).collect();
        wanted.sort_unstable_by(|a, b| b.cmp(a));
        let mut unions = vec![Union::default(); wanted.len()];
        self.values.rows.values_of(0).each(|number, value| {
            if let Some((_, at)) = wanted.pop_if(|it| it.0 == number as u64) {
                // SAFETY: the value is of the class's type, and its copy lasts.
                unions[at] = unsafe { class.union_of(copied(value)) };
            }
            Ok(())
        })?;
        Ok(unions)
    }
}

/// A value in the current memory context.
fn copied(value: Stored) -> Datum {
    match value {
        Stored::Bytes(bytes) => Context::current().copy(bytes).cast::<u8>().into(),
        other => other.to_word().into(),
    }
}

/// What a range takes in the index: its place in the map, its line pointer, and an entry of `values`.
fn entry_bytes(summary: Summary, values: usize, width: f64) -> f64 {
    let data = match summary {
        _ if values == 0 => 0.0,
        Summary::Multi(_) => 20.0 + values as f64 * width,
        Summary::Inclusion => width + 2.0,
        _ => values as f64 * width,
    };
    6.0 + 4.0 + 8.0 + (data / 8.0).ceil() * 8.0
}
