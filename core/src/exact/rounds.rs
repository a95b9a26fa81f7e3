//! The exact count: the paper's K-capped counter (Theorem 4), under ever larger guesses of K
//! (Theorem 1).

#[cfg(test)]
mod tests;

use std::borrow::Cow;
use std::fmt;

use bytemuck::cast_slice;

use crate::base::memory::Scratch;
use crate::base::point::Point;
use crate::base::source::load;
use crate::exact::cell_sink::Sink;
use crate::exact::cells::{self, Guess, Outcome, THIN};
use crate::exact::cutting::{self, CELL};
use crate::exact::rough_count::RoughCount;
use crate::exact::{distribution, in_memory, rare_colour};
use crate::{List, Pair, Result, Source, Workspace, kernel};

/// In memory, the depths of cutting to try: cells that fit the L2 cache, then the L3.
const RESIDENT_DEPTHS: [u64; 2] = [1 << 13, 1 << 17];

/// In memory, a cutting pays for itself if the list is this many cells long.
const RESIDENT_CELLS: u64 = 32;

/// A count of pairs, and how it was reached.
#[derive(Clone, Copy, Debug, PartialEq)]
#[non_exhaustive]
pub struct Count {
    /// The inversions, or the pairs of a red point and a later, smaller blue one.
    pub pairs: u128,
    /// The algorithm that gave the count.
    pub method: Method,
}

/// The algorithm that produced a count.
#[derive(Clone, Copy, Debug, PartialEq)]
#[non_exhaustive]
pub enum Method {
    /// Exact, by the in-memory kernel alone.
    Kernel,
    /// Exact, by red-blue cells.
    Capped {
        /// The guess that succeeded. The first is round 1.
        round: u32,
    },
    /// Exact, by the non-adaptive counter.
    Distribution {
        /// How many guesses were tried before it, and failed.
        failed_rounds: u32,
    },
    /// Estimated from pairs drawn within red-blue cells.
    SampledCells,
    /// Estimated from pairs drawn from the whole list.
    SampledPairs,
    /// Estimated from the exact count of a sample of the rows.
    SampledRows,
}

impl fmt::Display for Method {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Kernel => f.write_str("in-memory count"),
            Self::Capped { round } => write!(f, "capped count in round {round}"),
            Self::Distribution { failed_rounds: 0 } => f.write_str("distribution"),
            Self::Distribution { failed_rounds: 1 } => {
                f.write_str("distribution after a failed round")
            }
            Self::Distribution { failed_rounds } => {
                write!(f, "distribution after {failed_rounds} failed rounds")
            }
            Self::SampledCells => f.write_str("sampling within cells"),
            Self::SampledPairs => f.write_str("sampling of uniform pairs"),
            Self::SampledRows => f.write_str("sampling of rows"),
        }
    }
}

/// Counts the pairs of `list` exactly. The fewer there are, the less it reads and writes.
pub fn count(ws: &Workspace, list: List) -> Result<Count> {
    match list {
        List::Plain(keys) => exact(ws, keys),
        List::Coloured(points) => exact(ws, points),
    }
}

/// Counts `keys` by the non-adaptive counter alone: the baseline that [`count`] is measured by.
#[doc(hidden)]
pub fn count_by_distribution(ws: &Workspace, keys: &dyn Source<i64>) -> Result<u128> {
    distribution::count(ws, keys, i64::MAX, &mut Scratch::default())
}

pub(crate) fn exact<P: Point>(ws: &Workspace, list: &dyn Source<P>) -> Result<Count> {
    if !ws.fits::<P>(list.count()) {
        return external(ws, list, &RoughCount::take(ws, list)?);
    }
    let points = load(ws, list)?;
    easy(ws, &points)?.map_or_else(|| in_memory(ws, points), Ok)
}

/// The count of a list in memory, if it is of plain keys and takes only about one pass.
pub(crate) fn easy<P: Point>(ws: &Workspace, points: &[P]) -> Result<Option<Count>> {
    let pairs = if P::PLAIN { kernel::count_if_easy(ws, cast_slice(points))? } else { None };
    Ok(pairs.map(|pairs| Count { pairs: pairs.into(), method: Method::Kernel }))
}

/// Whether cells could beat the kernel on a list in memory. For plain keys a cutting costs more
/// than the radix step that it saves, so the cells must also be easy: keys a little apart must be
/// nearly always in order.
pub(crate) fn suits_cells<P: Point>(points: &[P]) -> bool {
    const PROBES: usize = 256;
    const APART: usize = 64;
    let probes = || points.chunks_exact(points.len() / PROBES);
    points.len() as u64 >= RESIDENT_CELLS * CELL * RESIDENT_DEPTHS[0]
        && (!P::PLAIN || probes().filter(|at| at[0].beats(at[APART])).count() < PROBES / 16)
}

/// Counts a list in memory. The cache takes the place of memory in the paper's rounds.
pub(crate) fn in_memory<P: Point>(ws: &Workspace, points: Cow<[P]>) -> Result<Count> {
    let len = points.len() as u64;
    let useful = |k: &u64| len >= RESIDENT_CELLS * CELL * k;
    if suits_cells(&points) {
        let rough = RoughCount::take(ws, &&*points)?;
        for (round, k) in (1..).zip(RESIDENT_DEPTHS.into_iter().filter(useful)) {
            // A second cutting is slower than the kernel, so few deep points are allowed.
            let guess = Guess { k, cap: u128::from(k * THIN.max(len / 256)) };
            if !rough.rules_out(k)
                && let Some(pairs) = capped(ws, &&*points, guess)?
            {
                return Ok(Count { pairs, method: Method::Capped { round } });
            }
        }
    }
    let mut scratch = Scratch::default();
    let pairs = match points {
        Cow::Borrowed(points) => in_memory::count_below(ws, points, i64::MAX, &mut scratch)?,
        Cow::Owned(mut points) => {
            in_memory::count_in_place(ws, &mut points, scratch.get(len as usize)?)?
        }
    };
    Ok(Count { pairs: pairs.into(), method: Method::Kernel })
}

/// Counts a list that does not fit in memory.
pub(crate) fn external<P: Point>(
    ws: &Workspace,
    list: &dyn Source<P>,
    rough: &RoughCount,
) -> Result<Count> {
    let mut failed_rounds = 0;
    for (round, k) in (1..).zip(depths::<P>(ws, list.count())) {
        if rough.rules_out(k) {
            continue;
        }
        if let Some(pairs) = capped(ws, list, Guess::for_depth(k, list.count()))? {
            return Ok(Count { pairs, method: Method::Capped { round } });
        }
        failed_rounds += 1;
    }
    let pairs = distribution::count(ws, list, i64::MAX, &mut Scratch::default())?;
    Ok(Count { pairs, method: Method::Distribution { failed_rounds } })
}

/// Each round's depth of cutting. The first is the largest whose cells fit in memory, and the
/// levels of distribution that a cell needs double from there. Cutting on disk costs at least
/// three such levels, so the guessing stops when it would save fewer.
fn depths<P>(ws: &Workspace, len: u64) -> impl Iterator<Item = u64> {
    let first = cutting::largest_resident::<P>(ws);
    let fan_out = ws.fan_out() as u64;
    let later = (0..).map_while(move |doublings| {
        let k = first.checked_mul(fan_out.checked_pow(1 << doublings)?)?;
        (k.checked_mul(CELL * fan_out.pow(3))? <= len).then_some(k)
    });
    std::iter::once(first).chain(later)
}

/// The exact count, or `None`, but only if the count is over the guess's cap.
fn capped<P: Point>(ws: &Workspace, list: &dyn Source<P>, guess: Guess) -> Result<Option<u128>> {
    let mut counter = Counter { ws, pairs: 0, scratch: Scratch::default() };
    let outcome = cells::build(ws, list, guess, &mut counter)?;
    Ok((outcome == Outcome::Complete).then_some(counter.pairs))
}

/// Counts each cell exactly.
struct Counter<'w> {
    ws: &'w Workspace<'w>,
    pairs: u128,
    scratch: Scratch,
}

impl Sink for Counter<'_> {
    fn cell<P: Point>(&mut self, points: &dyn Source<P>, ceiling: i64) -> Result<()> {
        self.pairs += distribution::count(self.ws, points, ceiling, &mut self.scratch)?;
        Ok(())
    }

    fn thin_cell<P: Point>(&mut self, list: &dyn Source<P>, blues: &[Pair]) -> Result<()> {
        self.scratch.release();
        self.pairs += rare_colour::count_against(self.ws, list, blues)?;
        Ok(())
    }

    fn found(&self) -> u128 {
        self.pairs
    }
}
