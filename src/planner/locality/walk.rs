//! How far an ordered scan has to go before it has the rows that a limit wants.
//!
//! The planner takes the rows that pass a scan's filter to be spread evenly along the index, and
//! charges a limit the same share of the scan as of the rows. The figures say where each percentile
//! of another column lies along the index, and the planner's own selectivities turn a condition's
//! constants into percentiles. Whatever the scan must pass beyond its share becomes startup cost.

#![forbid(unsafe_code)]

use super::announce;
use crate::figures::{Figures, LEVELS, Spread, Walk};
use crate::pg::planner::{Condition, OrderedScan, TablePaths, Wanted};

/// Some rows: where they lie, and their share of the table.
type Part<'a> = (&'a Spread, f64);

/// The share of a scan's run that is to be startup, if the figures tell.
pub fn startup_share(
    figures: &Figures,
    table: TablePaths,
    scan: &OrderedScan,
    conditions: &[Condition],
    limit: f64,
) -> Option<f64> {
    let (walks, rows) = (&figures.index(scan.index)?.walks, table.size().2);
    // A limit is charged the whole of a table's scan that has too few rows, but not of a partition's.
    let evenly = Some(limit / rows).filter(|&it| it < 1.0 || table.is_child())?;
    let of = |column: i16| conditions.iter().filter(move |it| it.column.varattno == column);
    if of(scan.column).any(|it| !matches!(it.wanted, Wanted::Least(_) | Wanted::Greatest(_)))
        || table.is_spared_by_sibling(scan.column, scan.is_descending, limit.max(2.0))
    {
        return None;
    }
    // Conditions on the key itself say which part of the index is scanned.
    let [start, end] = Some(range(of(scan.column), 0.0)).filter(|it| it[0] < it[1])?;
    let share_for = |parts: &[Part]| {
        let before =
            |position: f64| parts.iter().map(|it| it.1 * share_before(it.0, position)).sum::<f64>();
        let (first, last) = (before(start), before(end));
        let has_enough = |share: f64| match scan.is_descending {
            true => last - before(end - share * (end - start)) >= evenly * (last - first),
            false => before(start + share * (end - start)) - first >= evenly * (last - first),
        };
        // If none of them is in that part, the scan goes to its end.
        if last > first { least_that(has_enough) } else { 1.0 }
    };
    let walked = |walk: &Walk| {
        let is_current = |it: &&Condition| {
            (it.column.vartype, it.column.varcollid) == (walk.type_oid, walk.collation)
        };
        let conditions = of(walk.column).filter(is_current);
        if conditions.clone().any(|it| matches!(it.wanted, Wanted::SomeValue)) {
            let typical = typical(walk);
            let sum: f64 = typical.iter().map(|&it| share_for(&[(it, 1.0)])).sum();
            return (!typical.is_empty()).then(|| sum / typical.len() as f64);
        }
        Some(share_for(&parts(walk, conditions)?))
    };
    let share = walks.iter().filter_map(walked).reduce(f64::max)?;
    announce(scan.index);
    Some(if evenly < 1.0 { (share - evenly) / (1.0 - evenly) } else { 1.0 })
        .filter(|it| it.is_finite())
}

/// Where some typical values of a walk's column lie. A generic plan is charged their mean, or it
/// would look cheaper than the custom plans that know better, and take their place.
fn typical(walk: &Walk) -> Vec<&Spread> {
    const MOST: usize = 16;
    let all: Vec<_> = match &walk.values[..] {
        [] => walk.percentiles.iter().collect(),
        values => values.iter().map(|it| &it.1).collect(),
    };
    let step = all.len().div_ceil(MOST).max(1);
    all.into_iter().skip(step / 2).step_by(step).collect()
}

/// The least number from 0 to 1 that passes a test which 1 passes.
fn least_that(passes: impl Fn(f64) -> bool) -> f64 {
    let (mut low, mut high) = (0.0, 1.0);
    for _ in 0..24 {
        let middle = (low + high) / 2.0;
        *if passes(middle) { &mut high } else { &mut low } = middle;
    }
    low
}

/// The part of a column's order that these conditions leave, from 0 to 1.
fn range<'a>(conditions: impl Iterator<Item = &'a Condition>, null_share: f64) -> [f64; 2] {
    let top = 1.0 - null_share;
    conditions.fold([0.0, 1.0], |[low, high]: [f64; 2], condition| match condition.wanted {
        Wanted::Least(share) => [low, high.min(share)],
        Wanted::Greatest(share) => [low.max(top - share), high.min(top)],
        Wanted::Nulls => [low.max(top), high],
        Wanted::Values(_) | Wanted::SomeValue => [low, high],
    })
}

/// The rows that the conditions on a walk's column want. `None` if there are no conditions.
fn parts<'w, 'c>(
    walk: &'w Walk,
    conditions: impl Iterator<Item = &'c Condition> + Clone,
) -> Option<Vec<Part<'w>>> {
    conditions.clone().next().filter(|_| !walk.percentiles.is_empty())?;
    let points = conditions.clone().find_map(|it| match &it.wanted {
        Wanted::Values(points) => Some(points),
        _ => None,
    });
    let mut parts = Vec::new();
    let Some(points) = points else {
        add_percentiles(walk, range(conditions, walk.null_share.into()), &mut parts);
        return Some(parts);
    };
    for point in points {
        match point.hash.and_then(|hash| walk.values.binary_search_by_key(&hash, |it| it.0).ok()) {
            Some(at) => parts.push((&walk.values[at].1, point.share.max(1e-9))),
            None => add_percentiles(walk, [point.below, point.below + point.share], &mut parts),
        }
    }
    Some(parts)
}

fn add_percentiles<'w>(walk: &'w Walk, [low, high]: [f64; 2], parts: &mut Vec<Part<'w>>) {
    let count = walk.percentiles.len() as f64;
    // Estimates of a narrow range can cross, and can fall just outside the column's values.
    let low = low.min(high).clamp(0.0, 1.0 - 1e-6);
    let high = high.clamp(low + 1e-6, 1.0);
    for (at, spread) in walk.percentiles.iter().enumerate() {
        let share = high.min((at + 1) as f64 / count) - low.max(at as f64 / count);
        if share > 0.0 {
            parts.push((spread, share));
        }
    }
}

/// The share of some rows that lie before a position in the index.
fn share_before(spread: &Spread, position: f64) -> f64 {
    let position = position * f64::from(u16::MAX);
    let next = spread.partition_point(|&it| f64::from(it) < position);
    if position >= f64::from(u16::MAX) || next == spread.len() {
        return 1.0;
    }
    let Some(last) = next.checked_sub(1) else { return 0.0 };
    let (start, end) = (f64::from(spread[last]), f64::from(spread[next]));
    LEVELS[last] + (LEVELS[next] - LEVELS[last]) * (position - start) / (end - start).max(1.0)
}
