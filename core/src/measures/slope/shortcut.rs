//! A quicker way to the slopes around a rank, where there are many points and few equal slopes.
//!
//! Exact counts have to look for ties, and listing a bracket's pairs has to sort every point. Here
//! rough counts, of rounded residuals, steer a trial slope to within a few thousand pairs of the
//! rank. Two points can have a slope that near only if their residuals are close, and a filter picks
//! out the few points with so close a neighbour. Only they are counted exactly and listed. Every
//! other pair is on one side of the whole window, and the rough count has it on that side.
//!
//! The steering changes only the cost: a list is used only if its exact ranks include the one wanted.

use super::narrow;
use super::points::Points;
use super::selection::{Cut, Listed};
use crate::base::memory;
use crate::base::source::{Converted, Scan, for_each_chunk};
use crate::measures::repeats::{Filter, Repeats};
use crate::{Pair, Result, Source, Tape};

/// With fewer points, too many of them have a neighbour in even the narrowest useful window.
pub const MIN_POINTS: u64 = 1 << 15;

/// A trial is near enough once it is one pair from the rank for this many points.
const POINTS_PER_PAIR: u64 = 1024;

/// A cell of the filter holds this many [positions](narrow::position). Wider cells catch more
/// points, and narrower ones put more points in two cells.
const CELL: u64 = 4;

pub struct Shortcut<'a> {
    points: &'a Points<'a>,
    /// Every trial so far, with its rough count.
    trials: Vec<Cut>,
}

impl<'a> Shortcut<'a> {
    /// `None` if the points do not suit it.
    pub fn new(points: &'a Points<'a>) -> Option<Self> {
        let len = points.all.count();
        let suits = points.is_narrow() && len >= MIN_POINTS && Repeats::fits(points.ws, len);
        suits.then(|| Self { points, trials: Vec::new() })
    }

    /// Fewer than `most` consecutive slopes, which are likely to include the one with this rank.
    /// `sample` holds the slopes of random pairs, in order.
    pub fn around(&mut self, rank: u128, sample: &[f64], most: usize) -> Result<Option<Listed>> {
        let Some((trial, per_pair)) = self.steer(rank, sample)? else { return Ok(None) };
        let ahead = difference(rank, trial.below);
        // The pairs in a short window are a Poisson count, and this is four deviations of it.
        let margin = 4.0 * ahead.abs().sqrt() + ahead.abs() / 16.0 + 16.0;
        let pairs = [(ahead - margin).min(0.0), (ahead + margin).max(0.0)];
        list(self.points, trial, pairs.map(|it| trial.slope + it * per_pair), most)
    }

    /// A trial near the rank, and how far apart the slopes are there. `None` if the slopes are not
    /// spread smoothly enough to find one.
    fn steer(&mut self, rank: u128, sample: &[f64]) -> Result<Option<(Cut, f64)>> {
        let total = self.points.pairs as f64;
        let Some((guess, spread)) = quantile(sample, rank as f64 / total) else { return Ok(None) };
        let near_enough = u128::from(self.points.all.count() / POINTS_PER_PAIR);
        let (mut slope, mut last_gap) = (guess, u128::MAX);
        loop {
            if let Some(&nearest) = self.trials.iter().min_by_key(|it| it.below.abs_diff(rank)) {
                let per_pair = self.spacing(nearest, rank).unwrap_or(spread / total);
                let gap = nearest.below.abs_diff(rank);
                if gap <= near_enough {
                    return Ok(Some((nearest, per_pair)));
                }
                if gap > last_gap / 2 {
                    return Ok(None);
                }
                slope = nearest.slope + difference(rank, nearest.below) * per_pair;
                last_gap = gap;
            }
            if !narrow::is_trial(slope) {
                return Ok(None);
            }
            let below = self.points.rough_count_below(slope)?;
            memory::push(&mut self.trials, Cut { slope, below })?;
        }
    }

    /// The mean step from one slope to the next, between `nearest` and the trial that best predicts
    /// it. A short chord is noisy, and a long one strays from the curve.
    fn spacing(&self, nearest: Cut, rank: u128) -> Option<f64> {
        let error = |other: &Cut| {
            let noise = difference(other.below, nearest.below).abs().sqrt().recip();
            noise + difference(other.below, rank).abs() / self.points.pairs as f64
        };
        let others = self.trials.iter().filter(|it| it.below != nearest.below);
        let other = others.min_by(|a, b| error(a).total_cmp(&error(b)))?;
        Some((other.slope - nearest.slope) / difference(other.below, nearest.below))
    }
}

fn cell_of(position: u64) -> i64 {
    (position / CELL) as i64
}

fn difference(a: u128, b: u128) -> f64 {
    (a as i128 - b as i128) as f64
}

/// The slope at this share of a sorted sample, and its derivative by the share. `None` if that
/// slope repeats.
fn quantile(sample: &[f64], share: f64) -> Option<(f64, f64)> {
    let (at, reach) = ((share * sample.len() as f64) as usize, sample.len() / 32 + 1);
    let near = sample.get(at.checked_sub(reach)?..=at + reach)?;
    let spread = (near[2 * reach] - near[0]) * sample.len() as f64 / (2 * reach) as f64;
    (near[reach - 1] < near[reach + 1]).then_some((near[reach], spread))
}

/// All the slopes from `low` and below `high`, given a rough count at a slope within those. `None`
/// if they are `most` or more, or too many points have a close neighbour.
pub fn list(
    points: &Points,
    trial: Cut,
    [low, high]: [f64; 2],
    most: usize,
) -> Result<Option<Listed>> {
    let is_window = low < high && (low..=high).contains(&trial.slope);
    if !is_window || !narrow::is_trial(low) || !narrow::is_trial(high) {
        return Ok(None);
    }
    let Some(close) = close_points(points, trial.slope, high - low)? else { return Ok(None) };
    let others_below = trial.below - close.rough_count_below(trial.slope)?;
    let first = others_below + close.count_below(low)?;
    let slopes = close.slopes_between([low, high], most)?;
    Ok((slopes.len() < most).then_some(Listed { slopes, first }))
}

/// Some points, among which are both of each pair whose slope is within `width` of `slope`, and both
/// of each pair whose rounded residuals are equal.
fn close_points<'w>(points: &Points<'w>, slope: f64, width: f64) -> Result<Option<Points<'w>>> {
    let ws = points.ws;
    let scale = narrow::position_scale(width, points.duration()?);
    if !scale.is_normal() {
        return Ok(None);
    }
    let position = move |_, point| narrow::position(point, slope, scale);
    let (mut repeats, mut cells) = (Repeats::new(ws, points.all.count())?, Vec::new());
    let positions = Converted(&points.all, position);
    let mut scan = Scan::new(ws, &positions);
    while let Some((_, chunk)) = scan.forward()? {
        cells.clear();
        cells.try_reserve(2 * chunk.len())?;
        cells.extend(chunk.iter().map(|&it| cell_of(it)));
        // A point in the last position of a cell may have its neighbour in the next cell.
        cells.resize(2 * chunk.len(), 0);
        let mut len = chunk.len();
        for next in chunk.iter().map(|it| it + 1) {
            cells[len] = cell_of(next);
            len += usize::from(next % CELL == 0);
        }
        if !repeats.add(&cells[..len])? {
            return Ok(None);
        }
    }
    drop(scan);

    // A point in a cell that repeats has that cell as its own, or the one before.
    let caught = repeats.into_caught();
    let mut wanted = Filter::new(ws, caught.len() + 1)?;
    for_each_chunk(ws, &&caught[..], |chunk| {
        cells.clear();
        cells.try_reserve(2 * chunk.len())?;
        cells.extend(chunk.iter().flat_map(|&cell| [cell - 1, cell]));
        wanted.insert(&cells);
        Ok(())
    })?;
    let mut close = Tape::holding(ws, (4 * caught.len()).min(ws.capacity::<Pair>() / 16));
    drop(caught);
    let mut found = Vec::new();
    for_each_chunk(ws, &points.all, |chunk| {
        cells.clear();
        cells.try_reserve(chunk.len())?;
        cells.resize(chunk.len(), 0);
        Converted(&chunk, |at, point| cell_of(position(at, point))).read(0, &mut cells)?;
        found.clear();
        found.try_reserve(chunk.len())?;
        wanted.find(&cells, |at| found.push(chunk[at]));
        close.extend(&found)
    })?;
    points.subset(close).map(Some)
}
