//! Sen's slope, the median of all pairs' slopes, without listing the pairs.
//!
//! `points` counts and lists the pairs on either side of a trial slope, and `selection` chooses
//! the trials.

mod points;
mod selection;
#[cfg(test)]
mod tests;

use crate::{Kendall, Pair, Result, Source, Workspace};
use points::Points;
use selection::Selection;

/// The normal quantile for 95% limits.
const Z: f64 = 1.959_963_984_540_054;

/// The line of SciPy's `theilslopes`.
#[derive(Clone, Copy, Debug)]
pub struct Line {
    pub slope: f64,
    pub intercept: f64,
    /// The slope's 95% limits. `None` if ties leave no variance to go by.
    pub limits: Option<[f64; 2]>,
}

/// `numbers` turns a pair's key and value into a time and a value, and `ties` is of the same pairs.
/// Returns `None` if any number is not finite, or all times are equal.
pub fn sen_line(
    ws: &Workspace,
    pairs: &dyn Source<Pair>,
    numbers: &dyn Fn(Pair) -> [f64; 2],
    ties: &Kendall,
) -> Result<Option<Line>> {
    let Some(points) = Points::new(ws, pairs, numbers)?.filter(|it| it.pairs > 0) else {
        return Ok(None);
    };
    let (total, variance, mut selection) =
        (points.pairs, ties.sen_variance(), Selection::new(&points)?);
    let mut nth = |rank: u128| selection.nth(rank.min(total - 1)).map(|it| points.unscaled(it));
    let slope = nth((total - 1) / 2)?.midpoint(nth(total / 2)?);
    let rank =
        |side: f64| ((total as f64 + side * Z * variance.sqrt()) / 2.0).round_ties_even() as u128;
    let limits = if variance < 0.0 {
        None
    } else {
        Some([nth(rank(-1.0).saturating_sub(1))?, nth(rank(1.0))?])
    };
    let [time, value] = points.medians()?;
    Ok(Some(Line { slope, intercept: value - slope * time, limits }))
}
