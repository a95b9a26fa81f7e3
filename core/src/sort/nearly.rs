//! Sorting a list that is nearly in order, or nearly reversed, as it streams through the cache.
//!
//! A first pass finds each chunk's watermark: the least key in the chunks still to come. Items
//! below it are ready to be sorted and handed on, and the others are held for the next chunk.

use std::hint::select_unpredictable;
use std::ops::Range;

use super::{Emit, Sortable, radix};
use crate::base::memory;
use crate::base::vectors::vectorised;
use crate::{Result, Source, Workspace};

/// Items to a watermark. With little jitter they are sorted alone, mostly within the L1 cache.
const CHUNK: usize = 2 * 1024;

/// The most chunks in hand at once. With more, they leave the cache and dealing is as fast.
const MAX_HELD: usize = 64;

/// With little jitter, nearly every group of this many items is ready as a whole.
const GROUP: usize = 128;

/// Sorts `list`, whose first words are `keys`. Returns `false` if it is too far from either order,
/// perhaps after handing on a part.
pub(super) fn sort<T: Sortable>(
    ws: &Workspace,
    keys: &dyn Source<i64>,
    list: &dyn Source<T>,
    emit: Emit<T>,
) -> Result<bool> {
    let chunk = ws.chunk::<T>().min(CHUNK);
    let chunks = Chunks { len: list.count(), chunk, is_backwards: false };
    // A list of a few chunks is in the cache as it is.
    if chunks.count() <= 4 {
        return Ok(false);
    }
    let Some((chunks, watermarks)) = find_watermarks(ws, keys, chunks)? else { return Ok(false) };

    let room = (ws.capacity::<T>() / 4).min(MAX_HELD * chunk).min(chunks.count() * chunk);
    let mut ready = memory::zeroed(room)?;
    let mut held = memory::zeroed(room)?;
    let mut spare = memory::zeroed(room)?;
    let (mut held_len, mut done) = (0, 0);
    while done < chunks.count() {
        // Reading twice what is held keeps down how often an item is looked at.
        let wanted = (2 * held_len / chunk).clamp(1, chunks.count() - done);
        let taken = wanted.min((room - held_len) / chunk);
        if taken == 0 {
            return Ok(false);
        }
        let (older, free) = held.split_at_mut(held_len);
        let older = &*older;
        let fresh = chunks.read(ws, list, done..done + taken, free)?;
        done += taken;
        // Keeping the list's own order keeps the sort stable.
        let parts = if chunks.is_backwards { [fresh, older] } else { [older, fresh] };
        // An item at the watermark is ready only if those to come that tie with it belong after it.
        let limit =
            i128::from(watermarks[done - 1]) + i128::from(T::WORDS == 1 && !chunks.is_backwards);
        let limit = i64::try_from(limit).ok().filter(|_| done < chunks.count());
        let ready_len;
        (ready_len, held_len) = split(parts, limit, &mut ready, &mut spare);
        std::mem::swap(&mut held, &mut spare);
        radix::sort(ws, &mut ready[..ready_len], &mut spare[..ready_len])?;
        emit(&ready[..ready_len])?;
    }
    Ok(true)
}

/// A list's chunks, numbered in the order that they are streamed.
#[derive(Clone, Copy)]
struct Chunks {
    len: u64,
    chunk: usize,
    is_backwards: bool,
}

impl Chunks {
    fn count(self) -> usize {
        self.len.div_ceil(self.chunk as u64) as usize
    }

    fn read<'b, T>(
        self,
        ws: &Workspace,
        list: &dyn Source<T>,
        which: Range<usize>,
        buffer: &'b mut [T],
    ) -> Result<&'b [T]> {
        ws.poll()?;
        let first = if self.is_backwards { self.count() - which.end } else { which.start };
        let start = first as u64 * self.chunk as u64;
        let items =
            &mut buffer[..(self.len - start).min((which.len() * self.chunk) as u64) as usize];
        list.read(start, items)?;
        Ok(items)
    }
}

/// The way to stream and each chunk's watermark, if the keys at one end are mostly below all those
/// at the other.
fn find_watermarks(
    ws: &Workspace,
    keys: &dyn Source<i64>,
    forwards: Chunks,
) -> Result<Option<(Chunks, Vec<i64>)>> {
    let mut buffer = memory::zeroed(forwards.chunk)?;
    let mut least_and_middle = |index: usize| -> Result<_> {
        forwards.read(ws, keys, index..index + 1, &mut buffer)?;
        let (below, &mut middle, _) = buffer.select_nth_unstable(forwards.chunk / 2);
        Ok((least(below).min(middle), middle))
    };
    // The very last chunk may be too short to go by.
    let front = least_and_middle(0)?;
    let back = least_and_middle(forwards.count() - 2)?;
    if front.1 >= back.0 && back.1 >= front.0 {
        return Ok(None);
    }
    let chunks = Chunks { is_backwards: back.1 < front.0, ..forwards };
    let mut watermarks = memory::zeroed(chunks.count())?;
    let mut watermark = i64::MAX;
    for index in (1..chunks.count()).rev() {
        watermark = watermark.min(least(chunks.read(ws, keys, index..index + 1, &mut buffer)?));
        watermarks[index - 1] = watermark;
    }
    Ok(Some((chunks, watermarks)))
}

fn least(keys: &[i64]) -> i64 {
    vectorised(
        #[inline(always)]
        || keys.iter().fold(i64::MAX, |least, &key| least.min(key)),
    )
}

/// Copies the items below `limit`, or all if there is none, to `ready` and the others to `held`.
/// Returns how many went to each.
fn split<T: Sortable>(
    parts: [&[T]; 2],
    limit: Option<i64>,
    ready: &mut [T],
    held: &mut [T],
) -> (usize, usize) {
    let (mut ready_len, mut held_len) = (0, 0);
    for group in parts.into_iter().flat_map(|part| part.chunks(GROUP)) {
        let ready = &mut ready[ready_len..][..group.len()];
        let held = &mut held[held_len..][..group.len()];
        let passed = match limit.filter(|&limit| reaches(group, limit)) {
            Some(limit) => split_group(group, limit, ready, held),
            None => {
                ready.copy_from_slice(group);
                group.len()
            }
        };
        ready_len += passed;
        held_len += group.len() - passed;
    }
    (ready_len, held_len)
}

/// Whether any item is at `limit` or above.
fn reaches<T: Sortable>(group: &[T], limit: i64) -> bool {
    group[0].word(0).max(group[group.len() - 1].word(0)) >= limit
        || vectorised(
            #[inline(always)]
            || group.iter().fold(i64::MIN, |most, item| most.max(item.word(0))),
        ) >= limit
}

/// Splits a group without a branch. Returns how many items are ready.
#[inline(never)]
fn split_group<T: Sortable>(group: &[T], limit: i64, ready: &mut [T], held: &mut [T]) -> usize {
    let mut passed = 0;
    for (at, &item) in group.iter().enumerate() {
        let is_ready = item.word(0) < limit;
        *select_unpredictable(is_ready, &mut ready[passed], &mut held[at - passed]) = item;
        passed += usize::from(is_ready);
    }
    passed
}
