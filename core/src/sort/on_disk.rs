//! Sorting a list too long for memory, by dealing it to tapes that each fit.

use super::curve::Curve;
use super::{Emit, Sortable, radix, sort_and_emit};
use crate::base::memory::{self, Scratch};
use crate::base::sample::{self, Plan};
use crate::base::source::{for_each_chunk, read_all};
use crate::{Result, Source, Tape, Workspace};

/// What is left to hand on. The last of a work list comes first.
enum Pending<'w, T> {
    Unsorted(Tape<'w, T>),
    /// Items that are equal in order, but not in what they carry.
    Tied(Tape<'w, T>),
    Repeated(T, u64),
}

pub(super) fn sort<T: Sortable>(ws: &Workspace, list: &dyn Source<T>, emit: Emit<T>) -> Result<()> {
    let mut pending = Vec::new();
    let mut scratch = Scratch::default();
    deal(ws, list, &mut pending)?;
    while let Some(next) = pending.pop() {
        match next {
            Pending::Repeated(item, count) => {
                let copies = [item; 64];
                for done in (0..count).step_by(copies.len()) {
                    ws.poll()?;
                    emit(&copies[..(count - done).min(copies.len() as u64) as usize])?;
                }
            }
            Pending::Tied(tape) => for_each_chunk(ws, &tape, &mut *emit)?,
            Pending::Unsorted(tape) if ws.fits::<T>(tape.count()) => {
                let len = tape.count() as usize;
                let (items, spare) = scratch.get(2 * len)?.split_at_mut(len);
                read_all(ws, &tape, items)?;
                drop(tape);
                sort_and_emit(ws, items, spare, emit)?;
            }
            Pending::Unsorted(tape) => {
                scratch.release();
                deal(ws, &tape, &mut pending)?;
            }
        }
    }
    Ok(())
}

/// Deals `list` into buckets, each of which is shorter than the list or needs no sorting.
fn deal<'w, T: Sortable>(
    ws: &'w Workspace<'w>,
    list: &dyn Source<T>,
    pending: &mut Vec<Pending<'w, T>>,
) -> Result<()> {
    let mut plan =
        Plan::new::<T>(ws, list.count(), (ws.capacity::<T>() / 4).min(radix::CACHED / 2));
    let mut sample = sample::spread(ws, list, plan.sample_len, Plan::SPARSITY)?.items;
    sample.sort_unstable();
    // A small budget has no room for the curve's table.
    if ws.capacity::<u8>() >= 8 * Curve::BYTES {
        let curve = Curve::through(&sample, plan.buckets)?;
        if curve.spreads(&sample) {
            drop(sample);
            return deal_by_curve(ws, list, &curve, pending);
        }
    }
    if carries_more::<T>() {
        // Each splitter has a tape too.
        plan.buckets = plan.buckets.min(ws.fan_out() / 2);
    }
    let mut splitters = memory::with_capacity(plan.buckets)?;
    splitters.extend(plan.cuts(sample.len()).map(|at| sample[at]));
    splitters.dedup();
    drop(sample);
    deal_by_splitters(ws, list, &splitters, pending)
}

/// Whether equal items can differ.
fn carries_more<T: Sortable>() -> bool {
    size_of::<T>() > T::WORDS * size_of::<i64>()
}

fn empty_tapes<'w, T: Sortable>(ws: &'w Workspace<'w>, count: usize) -> Result<Vec<Tape<'w, T>>> {
    memory::collect((0..count).map(|_| Tape::holding(ws, 0)))
}

fn deal_by_curve<'w, T: Sortable>(
    ws: &'w Workspace<'w>,
    list: &dyn Source<T>,
    curve: &Curve,
    pending: &mut Vec<Pending<'w, T>>,
) -> Result<()> {
    let mut tapes = empty_tapes(ws, curve.buckets)?;
    for_each_chunk(ws, list, |chunk| {
        curve.for_each(chunk, |item, bucket| tapes[bucket].push(item))
    })?;

    for mut tape in tapes.into_iter().rev() {
        tape.seal()?;
        memory::push(pending, Pending::Unsorted(tape))?;
    }
    Ok(())
}

/// Items equal to a splitter are set apart, and only counted if they carry nothing more.
fn deal_by_splitters<'w, T: Sortable>(
    ws: &'w Workspace<'w>,
    list: &dyn Source<T>,
    splitters: &[T],
    pending: &mut Vec<Pending<'w, T>>,
) -> Result<()> {
    let mut tapes = empty_tapes(ws, splitters.len() + 1)?;
    let mut ties = empty_tapes(ws, if carries_more::<T>() { splitters.len() } else { 0 })?;
    let mut repeats: Vec<u64> = memory::zeroed(splitters.len())?;
    for_each_chunk(ws, list, |chunk| {
        for group in chunk.chunks(SEARCHES) {
            for (&item, bucket) in group.iter().zip(buckets_of(splitters, group)) {
                if splitters.get(bucket) != Some(&item) {
                    tapes[bucket].push(item)?;
                } else if carries_more::<T>() {
                    ties[bucket].push(item)?;
                } else {
                    repeats[bucket] += 1;
                }
            }
        }
        Ok(())
    })?;

    for (bucket, mut tape) in tapes.into_iter().enumerate().rev() {
        if let Some(&splitter) = splitters.get(bucket) {
            let equal = match ties.pop() {
                Some(mut tied) => tied.seal().map(|()| Pending::Tied(tied))?,
                None => Pending::Repeated(splitter, repeats[bucket]),
            };
            memory::push(pending, equal)?;
        }
        tape.seal()?;
        memory::push(pending, Pending::Unsorted(tape))?;
    }
    Ok(())
}

/// Binary searches run side by side, since each one only waits for its own loads.
const SEARCHES: usize = 8;

/// For each of up to [`SEARCHES`] items, how many of `splitters` are below it.
#[inline]
fn buckets_of<T: Sortable>(splitters: &[T], items: &[T]) -> [usize; SEARCHES] {
    let items: [T; SEARCHES] = std::array::from_fn(|at| items[at.min(items.len() - 1)]);
    let mut buckets = [0; SEARCHES];
    let mut candidates = splitters.len() + 1;
    while candidates > 1 {
        let half = candidates / 2;
        for (bucket, item) in buckets.iter_mut().zip(&items) {
            *bucket +=
                std::hint::select_unpredictable(splitters[*bucket + half - 1] < *item, half, 0);
        }
        candidates -= half;
    }
    buckets
}
