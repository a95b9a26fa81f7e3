//! Thins the buckets of all the parts of a merge to as many as one sketch may have.
//!
//! Cutting the merged values afresh at chosen ranks would not do. Each cut would fall inside an old
//! bucket and take on its whole width, so a total that is merged into again and again would blur
//! a little more each time.
//!
//! Instead, cuts are only ever removed, as in the quantile summary of Greenwald and Khanna. At each
//! cut, some values are certainly below it and some possibly are. Removing one cut leaves those two
//! counts as they were at all the others. A bucket's doubt is the values possibly below its end,
//! less those certainly below its start. The cut to go is the one that leaves the least doubt for
//! its distance from the nearer end. So a total keeps its sharp old cuts while they serve, and
//! takes new ones only where its values have moved.

use std::cmp::Reverse;
use std::collections::BinaryHeap;

use super::buckets::Bucket;
use crate::base::memory;
use crate::base::workspace::STRIDE;
use crate::{Result, Workspace};

/// At an epsilon of 0.05 this is 500. They take more bytes each than a new sketch's buckets do.
fn most_merged_buckets(epsilon: f64) -> usize {
    (25.0 / epsilon).ceil() as usize
}

/// Steps are joined as they come up to this share of a new sketch's bucket, which bounds the
/// memory and the time that choosing among the cuts takes.
const GRAIN: f64 = 0.25;

const NOTHING: Bucket = Bucket { ends: [0; 2], starting: 0, ending: 0 };

pub struct Thinner {
    rows: u64,
    epsilon: f64,
    full: Vec<Bucket>,
    /// The values that start, and that end, in the full buckets.
    started: u64,
    ended: u64,
    /// The bucket being filled, and how many values may start or end in it.
    open: Bucket,
    limit: u64,
    /// All the steps so far at the latest value.
    step: Bucket,
}

impl Thinner {
    pub fn new(rows: u64, epsilon: f64) -> Self {
        let full = Vec::new();
        Self { rows, epsilon, full, started: 0, ended: 0, open: NOTHING, limit: 0, step: NOTHING }
    }

    /// Takes the values that start or end at one value, which is no lower than those before.
    #[inline]
    pub fn add(&mut self, step: Bucket) -> Result<()> {
        if step.ends == self.step.ends {
            join(&mut self.step, step);
            return Ok(());
        }
        let whole = std::mem::replace(&mut self.step, step);
        self.append(whole)
    }

    #[inline]
    fn append(&mut self, step: Bucket) -> Result<()> {
        let Bucket { starting, ending, .. } = self.open;
        let is_small = (starting + step.starting).max(ending + step.ending) <= self.limit;
        let loses_nothing = ending + step.starting == 0 && starting > 0;
        if loses_nothing || (is_small && !self.has_hole_before(step.ends[0])) {
            join(&mut self.open, step);
            return Ok(());
        }
        self.close()?;
        self.open = step;
        let distance = from_end(self.rows, self.ended, self.started + step.starting);
        self.limit = (GRAIN * self.epsilon * distance as f64) as u64;
        Ok(())
    }

    /// Whether no value lies just before `next`, for over twice the width of the last two buckets.
    #[inline]
    fn has_hole_before(&self, next: i64) -> bool {
        let Bucket { ends: [_, last], starting, ending } = self.open;
        let is_far = |before: &Bucket| next.abs_diff(last) / 2 > last.abs_diff(before.ends[0]);
        self.started + starting == self.ended + ending && self.full.last().is_some_and(is_far)
    }

    fn close(&mut self) -> Result<()> {
        self.started += self.open.starting;
        self.ended += self.open.ending;
        if self.open.starting + self.open.ending > 0 {
            memory::push(&mut self.full, self.open)?;
        }
        Ok(())
    }

    pub fn finish(mut self, ws: &Workspace) -> Result<Vec<Bucket>> {
        self.append(self.step)?;
        self.close()?;
        let most = most_merged_buckets(self.epsilon);
        if self.full.len() > most {
            let cuts = choose_cuts(ws, &self.full, self.rows, most)?;
            let mut at = 0;
            self.full.dedup_by(|next, first| {
                at += 1;
                if cuts[at].is_removed {
                    join(first, *next);
                }
                cuts[at].is_removed
            });
        }
        Ok(self.full)
    }
}

#[inline]
fn join(first: &mut Bucket, next: Bucket) {
    first.ends[1] = next.ends[1];
    first.starting += next.starting;
    first.ending += next.ending;
}

/// The values certainly beyond a bucket on its nearer side. The middle half counts as equally far.
fn from_end(rows: u64, ended_before: u64, started_within: u64) -> u64 {
    ended_before.min(rows - started_within).min(rows / 4)
}

/// The boundary before a bucket, or after the last, in a list of those not yet removed.
#[derive(Clone, Copy)]
struct Cut {
    /// The values possibly below it, and those certainly below it.
    started: u64,
    ended: u64,
    previous: u32,
    next: u32,
    is_removed: bool,
}

/// A cut at an empty range of values counts up to this many times more.
const MOST_FOR_A_HOLE: f64 = 4.0;

/// Batches that come out of order fill the holes between earlier ones. They add no doubt if the
/// hole still has its cut, so one that is wide beside its two buckets is worth more.
fn worth(cut: &Cut, before: &Bucket, after: &Bucket) -> f64 {
    if cut.started != cut.ended {
        return 1.0;
    }
    let hole = after.ends[0].abs_diff(before.ends[1]) as f64;
    let whole = after.ends[1].abs_diff(before.ends[0]) as f64;
    1.0 + (MOST_FOR_A_HOLE - 1.0) * hole / whole
}

/// Removes cuts until `most` buckets are left.
fn choose_cuts(ws: &Workspace, buckets: &[Bucket], rows: u64, most: usize) -> Result<Vec<Cut>> {
    let mut cuts = memory::with_capacity(buckets.len() + 1)?;
    let mut cut = Cut { started: 0, ended: 0, previous: 0, next: 1, is_removed: false };
    cuts.push(cut);
    for (bucket, previous) in buckets.iter().zip(0..) {
        cut.started += bucket.starting;
        cut.ended += bucket.ending;
        cuts.push(Cut { previous, next: previous + 2, ..cut });
    }
    // Positive floats are in the order of their bits.
    let entry = |cuts: &[Cut], at: usize| {
        let ended = cuts[cuts[at].previous as usize].ended;
        let started = cuts[cuts[at].next as usize].started;
        let cost = (started - ended) as f64 / (from_end(rows, ended, started) + 1) as f64;
        let cost = cost * worth(&cuts[at], &buckets[at - 1], &buckets[at]);
        Reverse((cost.to_bits(), at))
    };
    let entries = memory::collect((1..buckets.len()).map(|at| entry(&cuts, at)))?;
    let mut cheapest = BinaryHeap::from(entries);
    let mut left = buckets.len();
    while left > most
        && let Some(stored @ Reverse((_, at))) = cheapest.pop()
    {
        // A cost only grows as its neighbours go, so it need not be put right until it is the least.
        let current = entry(&cuts, at);
        if current != stored {
            cheapest.push(current);
            continue;
        }
        let Cut { previous, next, .. } = cuts[at];
        cuts[previous as usize].next = next;
        cuts[next as usize].previous = previous;
        cuts[at].is_removed = true;
        left -= 1;
        if left.is_multiple_of(STRIDE) {
            ws.poll()?;
        }
    }
    Ok(cuts)
}
