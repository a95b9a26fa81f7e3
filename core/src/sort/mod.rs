//! Sorting within the budget, for the statistics that need more than the count. The paper
//! needs no sort.
//!
//! A list too long for memory is dealt into buckets by value. The buckets are then sorted in
//! turn and handed on, so there is no merge and the sorted list is never stored.

mod radix;
pub mod sequence;
#[cfg(test)]
mod tests;

use bytemuck::Pod;

use crate::base::memory::{self, Scratch};
use crate::base::sample::{self, Plan};
use crate::base::source::{for_each_chunk, load};
use crate::{Pair, Result, Source, Tape, Workspace};

/// An item that is ordered as its words are, first word first.
pub(crate) trait Sortable: Pod + Ord {
    const WORDS: usize;
    fn word(self, index: usize) -> i64;
}

impl Sortable for i64 {
    const WORDS: usize = 1;

    fn word(self, _: usize) -> i64 {
        self
    }
}

impl Sortable for Pair {
    const WORDS: usize = 2;

    fn word(self, index: usize) -> i64 {
        if index == 0 { self.key } else { self.value }
    }
}

/// Receives a sorted list, a chunk at a time.
type Emit<'a, T> = &'a mut dyn FnMut(&[T]) -> Result<()>;

/// Calls `emit` with consecutive chunks of `pairs` in sorted order.
pub fn sort_pairs(
    ws: &Workspace,
    pairs: &dyn Source<Pair>,
    emit: &mut dyn FnMut(&[Pair]) -> Result<()>,
) -> Result<()> {
    sorted(ws, pairs, emit)
}

/// Sorts a list in memory, with as much scratch space again.
pub(crate) fn in_place<T: Sortable>(ws: &Workspace, items: &mut [T]) -> Result<()> {
    radix::sort(ws, items, Scratch::default().get(items.len())?)
}

/// What is left to hand on. The last of a work list comes first.
enum Pending<'w, T> {
    Unsorted(Tape<'w, T>),
    Repeated(T, u64),
}

pub(crate) fn sorted<T: Sortable>(
    ws: &Workspace,
    list: &dyn Source<T>,
    emit: Emit<T>,
) -> Result<()> {
    if ws.fits::<T>(list.count()) {
        return radix::sort_and_emit(ws, &load(ws, list)?, emit);
    }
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
            Pending::Unsorted(tape) if ws.fits::<T>(tape.count()) => {
                let len = tape.count() as usize;
                let (items, spare) = scratch.get(2 * len)?.split_at_mut(len);
                crate::base::source::read_all(ws, &tape, items)?;
                drop(tape);
                radix::sort(ws, items, spare)?;
                for_each_chunk(ws, &&*items, &mut *emit)?;
            }
            Pending::Unsorted(tape) => {
                scratch.release();
                deal(ws, &tape, &mut pending)?;
            }
        }
    }
    Ok(())
}

/// Deals `list` into buckets. Items equal to a splitter are only counted, so every bucket is
/// shorter than the list.
fn deal<'w, T: Sortable>(
    ws: &'w Workspace<'w>,
    list: &dyn Source<T>,
    pending: &mut Vec<Pending<'w, T>>,
) -> Result<()> {
    let plan = Plan::new::<T>(ws, list.count(), ws.capacity::<T>() / 4);
    let mut sample = sample::spread(ws, list, plan.sample_len, Plan::SPARSITY)?.items;
    sample.sort_unstable();
    let mut splitters = memory::with_capacity(plan.buckets)?;
    splitters.extend(plan.cuts(sample.len()).map(|at| sample[at]));
    splitters.dedup();
    drop(sample);

    let mut tapes = memory::with_capacity(splitters.len() + 1)?;
    tapes.resize_with(splitters.len() + 1, || Tape::holding(ws, 0));
    let mut repeats: Vec<u64> = memory::zeroed(splitters.len())?;
    for_each_chunk(ws, list, |chunk| {
        for group in chunk.chunks(SEARCHES) {
            for (&item, bucket) in group.iter().zip(buckets_of(&splitters, group)) {
                if splitters.get(bucket) == Some(&item) {
                    repeats[bucket] += 1;
                } else {
                    tapes[bucket].push(item)?;
                }
            }
        }
        Ok(())
    })?;

    pending.try_reserve(2 * tapes.len())?;
    for (bucket, mut tape) in tapes.into_iter().enumerate().rev() {
        pending.extend(splitters.get(bucket).map(|&item| Pending::Repeated(item, repeats[bucket])));
        tape.seal()?;
        pending.push(Pending::Unsorted(tape));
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
