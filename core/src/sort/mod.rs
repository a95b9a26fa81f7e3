//! Sorting within the budget, for the statistics that need more than the count. The paper
//! needs no sort.
//!
//! A list too long for the cache is dealt into buckets by value, in memory or on disk. The buckets
//! are then sorted in turn and handed on, so there is no merge and the sorted list is never stored.
//! Every step is stable.

#![forbid(unsafe_code)]

mod curve;
mod few;
pub mod keyed;
mod middle;
mod nearly;
mod on_disk;
mod pages;
mod radix;
mod reversed;
pub mod rows;
pub mod sequence;
#[cfg(test)]
mod tests;
pub mod trend;
mod words;

use bytemuck::Pod;

use crate::base::memory::{self, Scratch};
use crate::base::source::{Scan, for_each_chunk, read_all};
use crate::{Pair, Result, Source, Workspace};
pub(crate) use middle::middle;

/// An item that is ordered as its words are, first word first. It may carry more than those.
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

pub(crate) fn sorted<T: Sortable>(
    ws: &Workspace,
    list: &dyn Source<T>,
    emit: Emit<T>,
) -> Result<()> {
    let len = list.count();
    if len <= radix::SHORT as u64 {
        let items = &mut [T::zeroed(); radix::SHORT][..len as usize];
        read_all(ws, list, items)?;
        radix::insertion_sort(items);
        return emit(items);
    }
    let is_long = len > radix::CACHED as u64;
    if is_long && is_sorted(ws, list)? {
        return for_each_chunk(ws, list, emit);
    }
    if !ws.fits::<T>(len) {
        return on_disk::sort(ws, list, emit);
    }
    if is_long && pages::sort(ws, list, emit)? {
        return Ok(());
    }
    let mut room = memory::zeroed(2 * len as usize)?;
    let (items, spare) = room.split_at_mut(len as usize);
    read_all(ws, list, items)?;
    sort_and_emit(ws, items, spare, emit)
}

fn sort_and_emit<T: Sortable>(
    ws: &Workspace,
    items: &mut [T],
    spare: &mut [T],
    emit: Emit<T>,
) -> Result<()> {
    radix::sort(ws, items, spare)?;
    for_each_chunk(ws, &&*items, emit)
}

fn is_sorted<T: Sortable>(ws: &Workspace, list: &dyn Source<T>) -> Result<bool> {
    let mut scan = Scan::new(ws, list);
    let mut last = None;
    while let Some((_, chunk)) = scan.forward()? {
        if last > Some(chunk[0]) || !chunk.is_sorted() {
            return Ok(false);
        }
        last = chunk.last().copied();
    }
    Ok(true)
}
