//! Finds the slope of a given rank, by narrowing a bracket until its pairs can be listed.
//!
//! Random pairs give the first bracket. Where slopes are spread smoothly, interpolating between the
//! counts then gains many digits a step. Where many are equal, some of those in the bracket show
//! the common value. Halving the bracket's floats makes sure of an end.

use rand::{RngExt, SeedableRng};

use super::axis::{key_of, number_of};
use super::points::Points;
use super::shortcut::Shortcut;
use crate::base::memory;
use crate::base::sample::Rng;
use crate::base::source::for_each_chunk;
use crate::base::workspace::STRIDE;
use crate::{Pair, Result, Source};

/// A computed slope is within this many floats of the true one.
const ROUNDING: i64 = 4;

/// The pairs to list are at most twice the points, but within these, and a share of the budget.
const LISTED: std::ops::Range<usize> = 4096..1 << 20;
const BYTES_PER_LISTED: usize = 96;

/// The most random pairs to draw. With more, their points would not stay in the cache.
const SAMPLED: usize = 1 << 17;

/// A trial slope, and how many slopes are below it.
#[derive(Clone, Copy)]
pub struct Cut {
    pub slope: f64,
    pub below: u128,
}

/// All the slopes of a bracket, in order, and the rank of the first.
#[derive(Default)]
pub struct Listed {
    pub slopes: Vec<f64>,
    pub first: u128,
}

impl Listed {
    fn get(&self, rank: u128) -> Option<f64> {
        let at = usize::try_from(rank.checked_sub(self.first)?).ok()?;
        self.slopes.get(at).copied()
    }
}

pub struct Selection<'a> {
    points: &'a Points<'a>,
    most: usize,
    /// The slopes of random pairs, in order.
    sample: Vec<f64>,
    /// In order, from one infinity to the other.
    cuts: Vec<Cut>,
    /// The last whole bracket that was listed.
    listed: Listed,
    /// It is tried for each rank, until it fails.
    pub shortcut: Option<Shortcut<'a>>,
}

impl<'a> Selection<'a> {
    pub fn new(points: &'a Points<'a>) -> Result<Self> {
        let most = (2 * points.all.count() as usize).clamp(LISTED.start, LISTED.end);
        let most = most.min(points.ws.capacity::<[u8; BYTES_PER_LISTED]>()).max(8);
        let sample = if points.pairs > most as u128 {
            random_slopes(points, most.min(SAMPLED))?
        } else {
            Vec::new()
        };
        let lowest = Cut { slope: f64::NEG_INFINITY, below: 0 };
        let highest = Cut { slope: f64::INFINITY, below: points.pairs };
        let cuts = memory::collect([lowest, highest].into_iter())?;
        let shortcut = Shortcut::new(points);
        Ok(Self { points, most, sample, cuts, listed: Listed::default(), shortcut })
    }

    /// The slope with `rank` others before it, to within rounding.
    pub fn nth(&mut self, rank: u128) -> Result<f64> {
        if let Some(slope) = self.listed.get(rank) {
            return Ok(slope);
        }
        self.listed = Listed::default();
        if let Some(shortcut) = &mut self.shortcut
            && let Some(listed) = shortcut.around(rank, &self.sample, self.most)?
            && let Some(slope) = listed.get(rank)
        {
            self.listed = listed;
            return Ok(slope);
        }
        self.shortcut = None;
        let share = rank as f64 / self.points.pairs as f64;
        self.cut_around(rank, near(&self.sample, share))?;
        loop {
            self.interpolate(rank)?;
            let [low, high] = self.bracket(rank);
            let slopes = self.points.slopes_between([low.slope, high.slope], self.most)?;
            let (at, len) = (rank - low.below, high.below - low.below);
            if self.is_settled(rank) {
                // The list is shorter than its count only if its slopes are all but equal.
                let nearest = (at * slopes.len() as u128 / len) as usize;
                let slope = slopes.get(nearest).copied().unwrap_or(low.slope);
                if slopes.len() as u128 == len {
                    self.listed = Listed { slopes, first: low.below };
                }
                return Ok(slope);
            }
            let guesses = near(&slopes, at as f64 / len as f64);
            drop(slopes);
            self.cut_around(rank, guesses)?;
            let [low, high] = self.bracket(rank).map(|cut| key_of(cut.slope));
            self.cut(rank, number_of(low.midpoint(high)))?;
        }
    }

    /// The cuts on either side of the slope with this rank.
    fn bracket(&self, rank: u128) -> [Cut; 2] {
        let at = self.cuts.partition_point(|cut| cut.below <= rank);
        [self.cuts[at - 1], self.cuts[at]]
    }

    /// Whether the bracket can be listed, or holds only slopes that are equal to within rounding.
    fn is_settled(&self, rank: u128) -> bool {
        let [low, high] = self.bracket(rank);
        high.below - low.below <= self.most as u128
            || (low.slope >= 0.0 && high.slope <= self.points.tiny_slope())
            || key_of(high.slope).abs_diff(key_of(low.slope)) <= 4 * ROUNDING as u64
    }

    /// Counts at `slope`, if that narrows a bracket that is not settled.
    fn cut(&mut self, rank: u128, slope: f64) -> Result<()> {
        let [low, high] = self.bracket(rank);
        if low.slope < slope && slope < high.slope && !self.is_settled(rank) {
            let below = self.points.count_below(slope)?.clamp(low.below, high.below);
            let at = self.cuts.partition_point(|cut| cut.slope < slope);
            memory::insert(&mut self.cuts, at, Cut { slope, below })?;
        }
        Ok(())
    }

    /// Cuts just below the first guess and just above the second.
    fn cut_around(&mut self, rank: u128, guesses: Option<[f64; 2]>) -> Result<()> {
        for (guess, side) in guesses.into_iter().flatten().zip([-1, 1]) {
            let slope = if guess == 0.0 {
                side.max(0) as f64 * self.points.tiny_slope()
            } else {
                number_of(key_of(guess) + side * ROUNDING)
            };
            self.cut(rank, slope)?;
        }
        Ok(())
    }

    /// The secant method, for as long as it gains. It aims a little to the side whose cut is further off.
    fn interpolate(&mut self, rank: u128) -> Result<()> {
        let mut last = [u128::MAX; 2];
        loop {
            let gaps = self.bracket(rank).map(|cut| cut.below.abs_diff(rank));
            if !(0..2).any(|side| gaps[side] < last[side] / 2) {
                return Ok(());
            }
            let mut finite = self.cuts.iter().filter(|cut| cut.slope.is_finite());
            let distance = |cut: &&Cut| cut.below.abs_diff(rank);
            let Some(&a) = finite.clone().min_by_key(distance) else { return Ok(()) };
            let others = finite.by_ref().filter(|cut| cut.below != a.below);
            let Some(&b) = others.min_by_key(distance) else { return Ok(()) };
            let aside = self.most as f64 / if gaps[0] > gaps[1] { -3.0 } else { 3.0 };
            let from_a = |below: u128| (below as i128 - a.below as i128) as f64;
            let slope = a.slope + (b.slope - a.slope) * (from_a(rank) + aside) / from_a(b.below);
            self.cut(rank, slope)?;
            last = gaps;
        }
    }
}

/// The slopes of up to `most` random pairs, in order.
fn random_slopes(points: &Points, most: usize) -> Result<Vec<f64>> {
    let mut rng = Rng::seed_from_u64(points.all.count());
    let step = points.all.count().div_ceil(most as u64) as usize;
    let mut drawn = Vec::new();
    for_each_chunk(points.ws, &points.all, |chunk| {
        let mut draw = |part: &[Pair]| part[rng.random_range(0..part.len())];
        chunk.chunks(step).try_for_each(|part| memory::push(&mut drawn, draw(part)))
    })?;
    let mut slopes = memory::with_capacity(most)?;
    for done in (0..most).step_by(STRIDE) {
        points.ws.poll()?;
        let mut draw = |_| drawn[rng.random_range(0..drawn.len())];
        let pairs = (done..most.min(done + STRIDE)).map(|_| [0; 2].map(&mut draw));
        let apart = pairs.filter(|[a, b]| a.key != b.key);
        slopes.extend(apart.map(|[a, b]| points.slope_between(a, b)));
    }
    points.sort(&mut slopes)?;
    Ok(slopes)
}

/// Two of some sorted slopes that are likely to lie either side of this share of all.
fn near(slopes: &[f64], share: f64) -> Option<[f64; 2]> {
    let len = slopes.len() as f64;
    let last = slopes.len().checked_sub(1)?;
    Some([-1.5, 1.5].map(|side| slopes[((share * len + side * len.sqrt()) as usize).min(last)]))
}
