//! The approximate count: the paper's Theorem 2, with an error that the caller chooses.
//!
//! A pilot picks one of three regimes and a number of trials. The trials are then drawn afresh,
//! once. Their estimate is returned only if their own confidence interval is narrow enough;
//! otherwise the list is counted exactly. A bad pilot therefore costs time, not accuracy.

#![forbid(unsafe_code)]

mod bound;
mod draws;
mod reach;
mod subsample;
#[cfg(test)]
mod tests;

use rand::{RngExt, SeedableRng};

use crate::base::point::Point;
use crate::base::sample::Rng;
use crate::base::source::load;
use crate::base::ties::pairs_among;
use crate::exact::cell_sink::Sink;
use crate::exact::cells::{self, Guess, Outcome};
use crate::exact::cutting::{self, CELL};
use crate::exact::rough_count::RoughCount;
use crate::exact::{rare_colour, rounds};
use crate::{Count, List, Method, Pair, Result, Source, Workspace};
pub use bound::Accuracy;
use bound::Trials;
pub use subsample::estimate_from_rows;

/// Trials per point up to which uniform pairs, two cache misses each, beat an exact count.
const UNIFORM_BUDGET: f64 = 0.2;

/// The same for pairs within a cell, which is in the cache.
const CELL_BUDGET: f64 = 0.75;

/// The depth of cutting for sampling, as a multiple of the mean pairs per point. Deeper cells
/// lower the share of hits; shallower ones leave deep points and a second cutting to pay for.
const DEPTH_PER_MEAN: f64 = 4.0;
const MIN_DEPTH: u64 = 512;

/// The pairs of points in all cells, per point and unit of depth, with the usual overlap.
const CELL_PAIRS: f64 = 2.8;

/// Estimates the count of `list`. The same list, budget and seed give the same estimate.
pub fn estimate(ws: &Workspace, list: List, accuracy: Accuracy, seed: u64) -> Result<Count> {
    let mut rng = Rng::seed_from_u64(seed);
    let (found, len) = match list {
        List::Plain(keys) => (approximate(ws, keys, accuracy, &mut rng)?, keys.count()),
        List::Coloured(points) => (approximate(ws, points, accuracy, &mut rng)?, points.count()),
    };
    // No count is above this, so the cap only brings an estimate closer.
    Ok(Count { pairs: found.pairs.min(pairs_among(len)), ..found })
}

fn approximate<P: Point>(
    ws: &Workspace,
    list: &dyn Source<P>,
    accuracy: Accuracy,
    rng: &mut Rng,
) -> Result<Count> {
    let len = list.count();
    // Even a list in which half of all pairs count would be cheaper to count exactly.
    if uniform_trials(accuracy, len, all_pairs(len) / 2.0).is_none() {
        return rounds::exact(ws, list);
    }
    if !ws.fits::<P>(len) {
        let pilot = RoughCount::take(ws, list)?;
        let sampled = sample_spilled(ws, list, &pilot, accuracy, rng)?;
        return sampled.map_or_else(|| rounds::external(ws, list, &pilot), Ok);
    }
    let points = load(ws, list)?;
    if let Some(count) = rounds::easy(ws, &points)? {
        return Ok(count);
    }
    let at_least = reach::low_estimate(ws, &points, rng)?;
    let sampled = match uniform_trials(accuracy, len, at_least) {
        Some(trials) => {
            let hits = draws::in_memory(ws, &points, i64::MAX, trials, rng)?;
            uniform_count(accuracy, len, hits, trials)
        }
        // Counting easy cells costs less than drawing from them.
        None if P::PLAIN && rounds::suits_cells(&points) => None,
        None => sample_cells(ws, &points, at_least, accuracy, rng)?,
    };
    sampled.map_or_else(|| rounds::in_memory(ws, points), Ok)
}

/// The size of the sample space. A draw is two independent positions, the earlier taken first, so
/// each pair of different positions comes up with probability 1 over this.
fn all_pairs(len: u64) -> f64 {
    (len as f64).powi(2) / 2.0
}

/// How many uniform pairs to draw if about `pairs` count, unless counting exactly is cheaper.
fn uniform_trials(accuracy: Accuracy, len: u64, pairs: f64) -> Option<u64> {
    let trials = accuracy.trials_for(pairs / all_pairs(len));
    (trials <= UNIFORM_BUDGET * len as f64).then_some(trials as u64)
}

fn uniform_count(accuracy: Accuracy, len: u64, hits: u64, trials: u64) -> Option<Count> {
    let pairs =
        accuracy.accept(Trials { hits: hits as f64, trials, space: all_pairs(len), exact: 0 })?;
    Some(Count { pairs, method: Method::SampledPairs })
}

/// Uniform pairs from a list on disk, if that takes no more passes than the exact count.
/// Sampling within cells never does: building the cells is all the I/O of counting them.
fn sample_spilled<P: Point>(
    ws: &Workspace,
    list: &dyn Source<P>,
    pilot: &RoughCount,
    accuracy: Accuracy,
    rng: &mut Rng,
) -> Result<Option<Count>> {
    // The pilot saw few blocks, and a miss here wastes a pass, so allow for its error.
    let Some(trials) = uniform_trials(accuracy, list.count(), 0.9 * pilot.pairs) else {
        return Ok(None);
    };
    let passes = trials.div_ceil(draws::per_pass::<P>(ws));
    // The exact count reads once if its first round succeeds or the keys are few. Otherwise it
    // also writes and reads once for each level of distribution.
    let mut exact_passes = 1;
    if pilot.mostly_distinct && pilot.rules_out(cutting::largest_resident::<P>(ws)) {
        let buckets = 2.0 * list.count() as f64 / ws.capacity::<P>() as f64;
        exact_passes += 2 * buckets.log(ws.fan_out() as f64).max(1.0) as u64;
    }
    if passes > exact_passes {
        return Ok(None);
    }
    let each = trials.div_ceil(passes);
    let hits = (0..passes).map(|_| draws::in_one_pass(ws, list, each, rng)).sum::<Result<u64>>()?;
    Ok(uniform_count(accuracy, list.count(), hits, each * passes))
}

/// Pairs within red-blue cells cut to suit a count of about `pairs`, if that is worth doing.
fn sample_cells<P: Point>(
    ws: &Workspace,
    points: &[P],
    pairs: f64,
    accuracy: Accuracy,
    rng: &mut Rng,
) -> Result<Option<Count>> {
    let len = points.len() as u64;
    let k = ((DEPTH_PER_MEAN * pairs / len as f64) as u64).max(MIN_DEPTH);
    let space = CELL_PAIRS * k as f64 * len as f64;
    let trials = accuracy.trials_for(pairs / space);
    if trials > CELL_BUDGET * len as f64 || 4 * CELL * k > len {
        return Ok(None);
    }
    let mut sampler = Sampler { ws, rate: trials / space, rng, hits: 0, trials: 0, exact: 0 };
    if cells::build(ws, &points, Guess::for_depth(k, len), &mut sampler)? == Outcome::OverCap {
        return Ok(None);
    }
    let Sampler { rate, hits, trials, exact, .. } = sampler;
    let pairs =
        accuracy.accept(Trials { hits: hits as f64, trials, space: trials as f64 / rate, exact });
    Ok(pairs.map(|pairs| Count { pairs, method: Method::SampledCells }))
}

/// Draws from each cell in proportion to its pairs of points, so no cell has to be kept.
struct Sampler<'a> {
    ws: &'a Workspace<'a>,
    /// The expected number of draws of any one pair.
    rate: f64,
    rng: &'a mut Rng,
    hits: u64,
    trials: u64,
    exact: u128,
}

impl Sink for Sampler<'_> {
    fn cell<P: Point>(&mut self, points: &dyn Source<P>, ceiling: i64) -> Result<()> {
        let share = self.rate * all_pairs(points.count());
        // The last trial is made only with the probability left over, and otherwise is a miss.
        let draws = share as u64 + u64::from(self.rng.random_bool(share.fract()));
        self.trials += share.ceil() as u64;
        self.hits += draws::in_memory(self.ws, &load(self.ws, points)?, ceiling, draws, self.rng)?;
        Ok(())
    }

    /// Few of a thin cell's pairs count, and one scan finds them all.
    fn thin_cell<P: Point>(&mut self, list: &dyn Source<P>, blues: &[Pair]) -> Result<()> {
        self.exact += rare_colour::count_against(self.ws, list, blues)?;
        Ok(())
    }

    fn found(&self) -> u128 {
        self.exact
    }
}
