//! Sen's slope, the median of all pairs' slopes, without listing the pairs.
//!
//! `points` counts and lists the pairs on either side of a trial slope, and `selection` chooses
//! the trials, unless `shortcut` gets there first. Neither a time nor a value is ever rounded:
//! `axis` says what they are, `narrow` does the arithmetic where floats are enough, and `wide` does
//! it elsewhere.

mod axis;
mod narrow;
mod points;
mod selection;
mod shortcut;
#[cfg(test)]
mod tests;
mod wide;

use crate::base::source::Converted;
use crate::{Kendall, Pair, Result, Source, Workspace};
pub use axis::Axis;
use axis::{key_of, number_of};
use points::Points;
use selection::Selection;

/// The normal quantile for 95% limits.
const Z: f64 = 1.959_963_984_540_054;

/// The line of SciPy's `theilslopes`.
#[derive(Clone, Copy, Debug)]
pub struct Line {
    /// The median of the slopes of all pairs at different times.
    pub slope: f64,
    /// The median value, less the slope times the median time.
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
    let keys = Converted(pairs, |_, pair| {
        let [key, value] = numbers(pair).map(key_of);
        Pair { key, value }
    });
    sen_line_on_axes(ws, &keys, [Axis::Floats(&number_of); 2], ties)
}

/// [`sen_line`] for numbers that a float may not hold. `axes` reads the pairs' keys as times, and
/// their values as values.
pub fn sen_line_on_axes(
    ws: &Workspace,
    pairs: &dyn Source<Pair>,
    axes: [Axis; 2],
    ties: &Kendall,
) -> Result<Option<Line>> {
    let Some(points) = Points::new(ws, pairs, axes)?.filter(|it| it.pairs > 0) else {
        return Ok(None);
    };
    let total = points.pairs;
    let variance = ties.sen_variance();
    let mut selection = Selection::new(&points)?;
    let mut nth = |rank: u128| selection.nth(rank.min(total - 1)).map(|it| points.unscaled(it));
    let slope = nth((total - 1) / 2)?.midpoint(nth(total / 2)?);
    let rank =
        |side: f64| ((total as f64 + side * Z * variance.sqrt()) / 2.0).round_ties_even() as u128;
    let limits = if variance < 0.0 {
        None
    } else {
        Some([nth(rank(-1.0).saturating_sub(1))?, nth(rank(1.0))?])
    };
    let middles = points.middles()?;
    let [time, value] = [0, 1].map(|at| axes[at].midpoint(middles[at]));
    let intercept = slope.mul_add(-time[0], value[0]);
    // An infinite slope times a remainder of zero would be NaN.
    let remainder = if slope.is_finite() { slope.mul_add(-time[1], value[1]) } else { 0.0 };
    let [time_factor, value_factor] = axes.map(|it| it.unit().0);
    // Adding zero turns -0 into 0.
    let in_units = |slope: f64| slope * time_factor / value_factor + 0.0;
    Ok(Some(Line {
        slope: in_units(slope),
        intercept: (intercept + remainder) / value_factor,
        limits: limits.map(|both| both.map(in_units)),
    }))
}
