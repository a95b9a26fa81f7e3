//! A column's physical order, from some or all of its table's block ranges. This applies
//! the count, and is not in the paper.
//!
//! Each figure is a sum over pairs: of rows for the score, of a row and a range for the share
//! that a min-max index reads. In a sample, pairs across two ranges are rarer than pairs within
//! one, so the two kinds are summed apart and weighed. Leaving out each range in turn (the
//! jackknife) gives the error.

#![forbid(unsafe_code)]

mod sweep;
#[cfg(test)]
mod tests;

use crate::base::memory;
use crate::base::ties::pairs_among;
use crate::{List, Result, Source, Workspace, count};
use sweep::Sums;

/// Student's t for 95% at 31 degrees of freedom, which is the fewest that a sample should have.
const T_95: f64 = 2.04;

/// A kind of range that `m` draws all miss makes up at most this over `m` of the table, with 95%
/// confidence. The jackknife cannot see such ranges, so they get an error term of their own.
const UNSEEN: f64 = 3.0;

/// Consecutive pages, and how many of the keys are in them.
#[derive(Clone, Copy, Debug, Default)]
pub struct BlockRange {
    /// The pages in the range.
    pub pages: u64,
    /// The keys in those pages.
    pub rows: u64,
}

/// A figure and the half-width of its 95% interval, which is 0 if every range was read.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Estimate {
    /// The figure.
    pub value: f64,
    /// The half-width of the interval.
    pub error: f64,
}

/// How a column lies in its table.
#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub struct Layout {
    /// As [`Sortedness::score`](crate::Sortedness::score).
    pub score: Option<Estimate>,
    /// The share of pages in ranges whose least and greatest keys enclose that of a random row.
    pub read_share: Estimate,
    /// The same if each range could leave out its lowest and highest hundredth of keys.
    pub trimmed_read_share: f64,
    /// The chance that two random rows are equal. No order gets the read share below this.
    pub tie_share: f64,
}

/// Measures `keys`, which fill `ranges` in turn. Those are all of the table's `all_ranges`, or a
/// sample of more than two from all over it. `None` if there are no keys.
///
/// Beside the budget, it takes about 150 bytes for each range.
pub fn layout(
    ws: &Workspace,
    keys: &dyn Source<i64>,
    ranges: &[BlockRange],
    (all_ranges, all_pages): (u64, u64),
) -> Result<Option<Layout>> {
    if keys.count() == 0 {
        return Ok(None);
    }
    let (sums, tied_pairs) = sweep::sums(ws, keys, ranges)?;
    let sample = Sample::new(ws, keys, ranges, sums, all_ranges)?;
    let score = |terms: Terms, weight: f64| {
        let untied = weighed(terms.untied, weight);
        (untied > 0.5).then(|| (weighed(terms.excess, weight) / untied).clamp(-1.0, 1.0))
    };
    let share = |reads: [f64; 2], rows: f64, weight: f64| {
        (rows > 0.5).then(|| (weighed(reads, weight) / (rows * all_pages as f64)).min(1.0))
    };
    let read_share =
        sample.jackknife(|terms, weight| share(terms.reads, terms.rows[0], weight), 1.0);
    let trimmed =
        share(sample.whole.trimmed_reads, sample.whole.rows[0], sample.weight(ranges.len()));
    Ok(read_share.zip(trimmed).map(|(read_share, trimmed_read_share)| Layout {
        score: sample.jackknife(score, 2.0),
        read_share,
        trimmed_read_share,
        tie_share: tied_pairs as f64 / pairs_among(keys.count()).max(1) as f64,
    }))
}

/// The terms of each range that was read, and of all of them together.
struct Sample {
    parts: Vec<Terms>,
    whole: Terms,
    all_ranges: u64,
}

impl Sample {
    fn new(
        ws: &Workspace,
        keys: &dyn Source<i64>,
        ranges: &[BlockRange],
        sums: Vec<Sums>,
        all_ranges: u64,
    ) -> Result<Self> {
        let mut parts = memory::with_capacity(ranges.len())?;
        let mut start = 0;
        for (range, sums) in ranges.iter().zip(sums) {
            ws.poll()?;
            let inversions = count(ws, List::Plain(&Slice { keys, start, len: range.rows }))?.pairs;
            start += range.rows;
            parts.push(Terms::of(*range, &sums, inversions));
        }
        // Each pair across ranges has two ends, so it is in two parts.
        let whole = parts.iter().fold(Terms::default(), |sum, &part| sum.plus(part, [1.0, 0.5]));
        Ok(Self { parts, whole, all_ranges })
    }

    /// How much rarer pairs across ranges are than pairs within one, if `read` ranges were read.
    fn weight(&self, read: usize) -> f64 {
        if read > 1 { (self.all_ranges - 1) as f64 / (read - 1) as f64 } else { 0.0 }
    }

    /// A `figure` and its error. The figure lies in an interval of this `width`, and ranges that
    /// the sample missed can move it by their share of that.
    fn jackknife(
        &self,
        figure: impl Fn(Terms, f64) -> Option<f64>,
        width: f64,
    ) -> Option<Estimate> {
        let read = self.parts.len();
        let value = figure(self.whole, self.weight(read))?;
        let unread = 1.0 - read as f64 / self.all_ranges as f64;
        if unread <= 0.0 {
            return Some(Estimate { value, error: 0.0 });
        }
        let without =
            |part: &Terms| figure(self.whole.plus(*part, [-1.0; 2]), self.weight(read - 1));
        let shifts = self.parts.iter().map(|part| without(part).map_or(width, |it| it - value));
        let squares: f64 = shifts.map(|shift| shift.powi(2)).sum();
        let filled = self.parts.iter().filter(|part| part.rows[0] > 0.0).count();
        let error = (T_95 * (unread * squares).sqrt()).hypot(width * UNSEEN / filled as f64);
        Some(Estimate { value, error: error.min(width) })
    }
}

/// Sums over the pairs within ranges, and over those across two.
#[derive(Clone, Copy, Default)]
struct Terms {
    rows: [f64; 2],
    /// Ascending pairs less inversions.
    excess: [f64; 2],
    untied: [f64; 2],
    /// Pages read in looking up every row.
    reads: [f64; 2],
    trimmed_reads: [f64; 2],
}

impl Terms {
    /// The pairs that have an end in `range`.
    fn of(range: BlockRange, sums: &Sums, inversions: u128) -> Self {
        let untied = (pairs_among(range.rows) - sums.tied) as i128;
        let own_reads = range.rows as f64 * range.pages as f64;
        Self {
            rows: [range.rows as f64, 0.0],
            excess: [(untied - 2 * inversions as i128) as f64, sums.excess as f64],
            untied: [untied as f64, sums.untied as f64],
            reads: [own_reads, sums.reads[0]],
            trimmed_reads: [own_reads, sums.reads[1]],
        }
    }

    fn plus(self, other: Self, times: [f64; 2]) -> Self {
        let add = |a: [f64; 2], b: [f64; 2]| [a[0] + times[0] * b[0], a[1] + times[1] * b[1]];
        Self {
            rows: add(self.rows, other.rows),
            excess: add(self.excess, other.excess),
            untied: add(self.untied, other.untied),
            reads: add(self.reads, other.reads),
            trimmed_reads: add(self.trimmed_reads, other.trimmed_reads),
        }
    }
}

fn weighed([within, across]: [f64; 2], weight: f64) -> f64 {
    within + weight * across
}

struct Slice<'a> {
    keys: &'a dyn Source<i64>,
    start: u64,
    len: u64,
}

impl Source<i64> for Slice<'_> {
    fn count(&self) -> u64 {
        self.len
    }

    fn read(&self, start: u64, out: &mut [i64]) -> Result<()> {
        self.keys.read(self.start + start, out)
    }
}
