//! The k-shallow cutting: the paper's Lemma 2, as a sweep along the list.
//!
//! The sweep keeps a floor, and an open cell of the points seen so far that are not below it.
//! At least `k` earlier red points are at or above the floor. So a blue point that arrives
//! below it is *deep*: it is in at least `k` pairs. Any other is *shallow*: every red point
//! that it pairs with is in the open cell, and it joins that cell.
//!
//! A full cell is closed and handed over at once. The floor rises, and the red points strictly
//! above it start the next cell. Strict there and not on arrival is what makes ties come out right.

use crate::base::point::Point;
use crate::base::sample;
use crate::base::source::for_each_chunk;
use crate::exact::cell_sink::Sink;
use crate::{Result, Source, Tape, Workspace, kernel};

/// A cell closes at this many times `k` points, and carries at most `k` fewer into the next.
/// The slack, compared with the paper's `2k` and `k`, lets a sample choose the floor.
pub(crate) const CELL: u64 = 3;

/// The share of a full cell that the floor aims to keep: `1.4 k`, safely inside `k..=2k`.
const AIM: f64 = 1.4 / CELL as f64;

/// The largest `k` whose cell fits in memory, with the space to count it.
pub(crate) fn largest_resident<P>(ws: &Workspace) -> u64 {
    (ws.capacity::<P>() as u64 / 8).max(1)
}

pub(crate) struct Cutting<'w, P> {
    ws: &'w Workspace<'w>,
    k: u64,
    floor: i64,
    cell: Tape<'w, P>,
}

impl<'w, P: Point> Cutting<'w, P> {
    pub fn new(ws: &'w Workspace<'w>, k: u64) -> Self {
        let hold = if k <= largest_resident::<i64>(ws) { CELL * k } else { 0 };
        Self { ws, k, floor: i64::MIN, cell: Tape::holding(ws, hold as usize) }
    }

    /// Sweeps the next points. Calls `deep` with the index of each deep blue one.
    pub fn feed(
        &mut self,
        points: &[P],
        sink: &mut impl Sink,
        mut deep: impl FnMut(usize) -> Result<()>,
    ) -> Result<()> {
        let mut at = 0;
        while let Some(point) = points.get(at) {
            if point.key() < self.floor {
                if point.is_blue() {
                    deep(at)?;
                }
                at += 1;
                continue;
            }
            let room = CELL * self.k - self.cell.count();
            let span = &points[at..][..((points.len() - at) as u64).min(room) as usize];
            let floor = self.floor;
            let shallow = kernel::leading(self.ws, span, move |point| point.key() >= floor);
            self.cell.extend(&span[..shallow])?;
            at += shallow;
            if shallow as u64 == room {
                self.close(sink)?;
            }
        }
        Ok(())
    }

    /// Hands over the last cell.
    pub fn finish(self, sink: &mut impl Sink) -> Result<()> {
        sink.cell(&self.cell, i64::MAX)
    }

    fn close(&mut self, sink: &mut impl Sink) -> Result<()> {
        let floor = self.next_floor()?;
        // A plain key that is carried over waits to be counted as blue until its last cell.
        // Otherwise the pairs among the carried keys would be counted, and subtracted, each time.
        sink.cell(&self.cell, if P::PLAIN { floor } else { i64::MAX })?;
        self.floor = floor;
        self.cell.retain(|point| (point.carried(), point.is_red() & (point.key() > floor)))
    }

    /// A floor with at least `k` red points at or above it, and at most `2k` above it.
    fn next_floor(&self) -> Result<i64> {
        let most = (CELL - 1) * self.k;
        if !P::PLAIN && self.reds_from(self.floor)?.1 <= most {
            return Ok(self.floor);
        }
        let wanted = (self.k / 32).clamp(16, 256) as usize;
        let mut guesses = sample::spread(self.ws, &self.cell, wanted, 8)?.items;
        guesses.retain(|point| point.is_red());
        guesses.sort_unstable_by_key(|point| point.key());
        // The k-th greatest red key would do, and it stays within these bounds. The first guess
        // is nearly always taken. If the sample runs out, halving ends the search in 64 steps.
        let (mut least, mut greatest) = (self.floor, i64::MAX);
        loop {
            let at = (guesses.len() as f64 * (1.0 - AIM)) as usize;
            let floor = guesses.get(at).map_or(least.midpoint(greatest), |point| point.key());
            match self.reds_from(floor)? {
                (not_below, _) if not_below < self.k => greatest = floor - 1,
                (_, above) if above > most => least = floor + 1,
                _ => return Ok(floor),
            }
            guesses.retain(|point| (least..=greatest).contains(&point.key()));
        }
    }

    /// How many red points of the cell are at or above `key`, and how many strictly above.
    fn reds_from(&self, key: i64) -> Result<(u64, u64)> {
        let (mut not_below, mut above) = (0, 0);
        for_each_chunk(self.ws, &self.cell, |chunk| {
            let (these_not_below, these_above) = kernel::vectorised(self.ws, || {
                chunk.iter().fold((0, 0), |(not_below, above), point| {
                    (
                        not_below + u64::from(point.is_red() & (point.key() >= key)),
                        above + u64::from(point.is_red() & (point.key() > key)),
                    )
                })
            });
            not_below += these_not_below;
            above += these_above;
            Ok(())
        })?;
        Ok((not_below, above))
    }
}
