//! Counts a list that is a few monotone runs.
//!
//! One pass finds the runs. Pairs across runs are then counted as `quick` counts them, except
//! that a run is cut at the pivot by binary search and nothing moves. Runs that share few values
//! come apart after a few cuts. Where they interleave, short pieces are gathered and counted.

use super::{Cpu, pairs_of, quick};
use crate::base::memory::{self, Scratch};
use crate::base::workspace::STRIDE;
use crate::{Result, Workspace};

/// Below this mean length, cutting the runs by search costs more than moving their keys.
const MIN_MEAN_RUN: usize = 128;
const MAX_RUNS: usize = 1024;

/// Part of a run.
#[derive(Clone, Copy)]
struct Run<'a> {
    keys: &'a [i64],
    descending: bool,
}

impl Run<'_> {
    /// The keys for which `low` holds, and the rest. `low` holds up to some value.
    fn cut(self, low: impl Fn(i64) -> bool) -> (Self, Self) {
        let at = self.keys.partition_point(|&key| low(key) != self.descending);
        let (front, back) = self.keys.split_at(at);
        let (low, high) = if self.descending { (back, front) } else { (front, back) };
        (Self { keys: low, ..self }, Self { keys: high, ..self })
    }

    fn median(&self) -> i64 {
        self.keys[self.keys.len() / 2]
    }
}

/// The count, or `None` once there turn out to be too many runs.
pub(super) fn count(ws: &Workspace, cpu: impl Cpu, keys: &[i64]) -> Result<Option<u64>> {
    let most = (keys.len() / (2 * MIN_MEAN_RUN)).clamp(1, MAX_RUNS);
    let mut runs = Vec::new();
    let mut within = 0;
    let mut rest = keys;
    while !rest.is_empty() {
        let (run, inversions) = first_run(ws, rest)?;
        within += inversions;
        if run.keys.len() == keys.len() {
            return Ok(Some(within));
        }
        // Give up early if the runs so far are short, rather than after `most` of them.
        let seen = keys.len() - rest.len();
        if runs.len() == most || runs.len() > 8 + seen / MIN_MEAN_RUN {
            return Ok(None);
        }
        memory::push(&mut runs, run)?;
        rest = &rest[run.keys.len()..];
    }
    Ok(Some(within + across(ws, cpu, runs, &mut Scratch::default())?))
}

/// The longest monotone prefix of `keys`, and its inversions.
fn first_run<'a>(ws: &Workspace, keys: &'a [i64]) -> Result<(Run<'a>, u64)> {
    let mut len = prefix(ws, keys, |a, b| a == b)?;
    if keys.get(len).is_none_or(|&next| next > keys[0]) {
        len += prefix(ws, &keys[len - 1..], |a, b| a <= b)? - 1;
        return Ok((Run { keys: &keys[..len], descending: false }, 0));
    }
    let (mut tied, mut polled) = (pairs_of(len), len);
    while keys.get(len).is_some_and(|&next| next < keys[len - 1]) {
        len += prefix(ws, &keys[len - 1..], |a, b| a > b)? - 1;
        let equal = prefix(ws, &keys[len - 1..], |a, b| a == b)?;
        tied += pairs_of(equal);
        len += equal - 1;
        if len - polled >= STRIDE {
            polled = len;
            ws.poll()?;
        }
    }
    Ok((Run { keys: &keys[..len], descending: true }, pairs_of(len) - tied))
}

/// The length of the longest prefix in which `holds` is true of all neighbours.
#[inline(always)]
fn prefix(ws: &Workspace, keys: &[i64], holds: impl Fn(i64, i64) -> bool) -> Result<usize> {
    const UNROLL: usize = 8;
    let mut len = 1;
    while let Some(group) = keys[len - 1..].first_chunk::<{ UNROLL + 1 }>() {
        if !(0..UNROLL).all(|at| holds(group[at], group[at + 1])) {
            break;
        }
        len += UNROLL;
        if len % STRIDE == 1 {
            ws.poll()?;
        }
    }
    Ok(len + keys[len - 1..].windows(2).take_while(|pair| holds(pair[0], pair[1])).count())
}

/// Inversions between different runs. None of them is empty.
fn across(ws: &Workspace, cpu: impl Cpu, mut runs: Vec<Run>, scratch: &mut Scratch) -> Result<u64> {
    if runs.len() < 2 {
        return Ok(0);
    }
    ws.poll()?;
    let len: usize = runs.iter().map(|run| run.keys.len()).sum();
    if len <= MIN_MEAN_RUN * runs.len() {
        return gathered(ws, cpu, &runs, scratch.get(2 * len)?);
    }
    let pivot = weighted_median(&runs, len)?;
    let mut highs = memory::with_capacity(runs.len())?;
    let (mut count, mut not_low, mut high_keys) = (0, 0, 0);
    // Three ways: keys equal to the pivot are counted here and go to neither side.
    runs.retain_mut(|run| {
        let (low, rest) = run.cut(|key| key < pivot);
        let (equal, high) = rest.cut(|key| key == pivot);
        count += not_low * low.keys.len() as u64 + high_keys * equal.keys.len() as u64;
        not_low += rest.keys.len() as u64;
        high_keys += high.keys.len() as u64;
        highs.extend(Some(high).filter(|high| !high.keys.is_empty()));
        *run = low;
        !low.keys.is_empty()
    });
    Ok(count + across(ws, cpu, runs, scratch)? + across(ws, cpu, highs, scratch)?)
}

/// A pivot with at least a quarter of all `len` keys at or on each side of it.
fn weighted_median(runs: &[Run], len: usize) -> Result<i64> {
    let mut medians = memory::collect(runs.iter().map(|run| (run.median(), run.keys.len())))?;
    medians.sort_unstable();
    let mut seen = 0;
    let below_half = medians.iter().take_while(|(_, weight)| {
        seen += weight;
        2 * seen < len
    });
    Ok(medians[below_half.count()].0)
}

/// Counts the runs side by side, each ascending so that it has no inversions of its own.
fn gathered(ws: &Workspace, cpu: impl Cpu, runs: &[Run], buffer: &mut [i64]) -> Result<u64> {
    let (keys, spare) = buffer.split_at_mut(buffer.len() / 2);
    let mut at = 0;
    for run in runs {
        let piece = &mut keys[at..][..run.keys.len()];
        piece.copy_from_slice(run.keys);
        if run.descending {
            piece.reverse();
        }
        at += piece.len();
    }
    quick::count_in_place(ws, cpu, keys, spare)
}
