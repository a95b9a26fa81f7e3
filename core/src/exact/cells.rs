//! Red-blue cells: the paper's Lemma 1.
//!
//! The cells are small (property A), hold each pair that counts exactly once (B), and add up to
//! a few times the list (C). A cutting of the red points makes the cells for the shallow blue
//! points. A cutting of the deep blue points, on the mirrored list, makes those for the shallow
//! red points. The points that were deep in both are at most half as many, and go round again.

#[cfg(test)]
mod tests;

use crate::base::memory;
use crate::base::point::Point;
use crate::base::source::{Scan, load};
use crate::exact::cell_sink::Sink;
use crate::exact::cutting::{self, CELL, Cutting};
use crate::{Pair, Result, Source, Tape, Workspace};

/// This many deep blue points make one thin cell, however small `k` is, if memory allows.
pub(crate) const THIN: u64 = 1 << 16;

/// Whether the cells were completed.
#[derive(Clone, Copy, Debug, PartialEq)]
#[must_use]
pub(crate) enum Outcome {
    Complete,
    /// The list certainly has more pairs than the cap. The cells so far are of no use.
    OverCap,
}

/// A guess at the count, and the depth of cutting that goes with it.
#[derive(Clone, Copy)]
pub(crate) struct Guess {
    pub k: u64,
    pub cap: u128,
}

impl Guess {
    /// The paper's relation, `k = 2K / N`: more than half the points being deep proves failure.
    pub fn for_depth(k: u64, len: u64) -> Self {
        Self { k, cap: u128::from(k) * u128::from(len) / 2 }
    }

    /// Whether to give up, with `deep` of the first `seen` points deep. A count over the cap
    /// is no reason by itself: while few points are deep, finishing is the cheapest course.
    fn has_failed(self, deep: u64, seen: u64, sink: &impl Sink) -> bool {
        let in_deep = u128::from(deep) * u128::from(self.k);
        in_deep > self.cap || (deep > seen / 8 && sink.found() + in_deep > self.cap)
    }
}

/// Hands `sink` the cells of `list`.
pub(crate) fn build<P: Point>(
    ws: &Workspace,
    list: &dyn Source<P>,
    guess: Guess,
    sink: &mut impl Sink,
) -> Result<Outcome> {
    if list.count() <= CELL * guess.k {
        sink.cell(list, i64::MAX)?;
        return Ok(Outcome::Complete);
    }
    let Some(deep_blues) = red_step(ws, list, guess, sink)? else { return Ok(Outcome::OverCap) };
    if deep_blues.count() == 0 {
        return Ok(Outcome::Complete);
    }
    if deep_blues.count() <= guess.k.max(THIN).min(cutting::largest_resident::<i64>(ws)) {
        sink.thin_cell(list, &load(ws, &deep_blues)?)?;
        return Ok(Outcome::Complete);
    }
    let Some((rest, deep_reds)) = blue_step(ws, list, &deep_blues, guess, sink)? else {
        return Ok(Outcome::OverCap);
    };
    drop(deep_blues);
    if deep_reds == 0 {
        return Ok(Outcome::Complete);
    }
    build(ws, &rest, Guess { k: 2 * guess.k, ..guess }, sink)
}

/// A tape for the deep points of `list`. It needs no blocks if the list needed none.
fn deep_tape<'w, T: bytemuck::Pod, P>(ws: &'w Workspace<'w>, list: &dyn Source<P>) -> Tape<'w, T> {
    let hold =
        if ws.fits::<P>(list.count()) { list.count() as usize } else { ws.capacity::<T>() / 16 };
    Tape::holding(ws, hold)
}

/// The first cutting. Returns the deep blue points as position and key, or `None` on failure.
fn red_step<'w, P: Point>(
    ws: &'w Workspace<'w>,
    list: &dyn Source<P>,
    guess: Guess,
    sink: &mut impl Sink,
) -> Result<Option<Tape<'w, Pair>>> {
    let mut cutting = Cutting::new(ws, guess.k);
    let mut deep = deep_tape(ws, list);
    let mut scan = Scan::new(ws, list);
    while let Some((start, chunk)) = scan.forward()? {
        cutting.feed(chunk, sink, |at| {
            deep.push(Pair { key: start as i64 + at as i64, value: chunk[at].key() })
        })?;
        if guess.has_failed(deep.count(), start + chunk.len() as u64, sink) {
            return Ok(None);
        }
    }
    cutting.finish(sink)?;
    Ok(Some(deep))
}

/// The second cutting: the same sweep over the mirrored list. Returns the mirrored points that
/// were deep in either cutting and how many were deep in this one, or `None` on failure.
fn blue_step<'w, P: Point>(
    ws: &'w Workspace<'w>,
    list: &dyn Source<P>,
    deep_blues: &Tape<Pair>,
    guess: Guess,
    sink: &mut impl Sink,
) -> Result<Option<(Tape<'w, P::Mirrored>, u64)>> {
    let mut cutting = Cutting::new(ws, guess.k);
    let (mut rest, mut deep_reds) = (deep_tape(ws, list), 0);
    let mut scan = Scan::new(ws, list);
    let mut blue_scan = Scan::new(ws, deep_blues);
    let mut blues: &[Pair] = &[];
    let mut mirrored = memory::with_capacity(ws.chunk::<P>())?;
    let mut is_deep: Vec<u8> = memory::zeroed(ws.chunk::<P>())?;
    while let Some((start, chunk)) = scan.backward()? {
        mirrored.clear();
        mirrored.extend(chunk.iter().rev().map(|point| point.mirrored(false)));
        loop {
            if blues.is_empty() {
                blues = blue_scan.backward()?.map_or(&[], |(_, blues)| blues);
            }
            let Some((blue, earlier)) = blues.split_last() else { break };
            let Some(at) = (blue.key as u64).checked_sub(start) else { break };
            mirrored[chunk.len() - 1 - at as usize] = chunk[at as usize].mirrored(true);
            blues = earlier;
        }
        is_deep.fill(0);
        cutting.feed(&mirrored, sink, |at| {
            is_deep[at] = 1;
            deep_reds += 1;
            Ok(())
        })?;
        for (&point, &deep) in mirrored.iter().zip(&is_deep) {
            if deep == 1 {
                rest.push(point)?;
            } else if point.is_red() {
                rest.push(point.carried())?;
            }
        }
        if guess.has_failed(deep_reds, list.count() - start, sink) {
            return Ok(None);
        }
    }
    cutting.finish(sink)?;
    Ok(Some((rest, deep_reds)))
}
