//! Sorting a list that is nearly in order, or nearly reversed, as it streams through the cache.
//!
//! A first pass finds each chunk's watermark: the least key in the chunks still to come. Items
//! below it are ready to be sorted and handed on, and the others are held for the next chunk.

use super::{Emit, Sortable, radix};
use crate::base::memory;
use crate::base::vectors::vectorised;
use crate::{Result, Source, Workspace};

/// Items read at a time, so that they, the ready ones and spare room stay in the L2 cache.
const CHUNK: usize = 8 * 1024;

/// Held items are looked at again with each chunk. Past this many chunks of them, dealing is faster.
const MAX_HELD: usize = 12;

/// With little jitter, nearly every group of this many items is ready as a whole.
const GROUP: usize = 16;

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
    let Some((chunks, watermarks)) = survey(ws, keys, chunks)? else { return Ok(false) };

    let room = (ws.capacity::<T>() / 4).min(MAX_HELD * chunk).min(chunks.len as usize);
    let mut buffer = memory::zeroed(chunk)?;
    let (mut ready, mut held, mut spare) =
        (memory::zeroed(room)?, memory::zeroed(room)?, memory::zeroed(room)?);
    let mut held_len = 0;
    for (index, watermark) in watermarks.into_iter().enumerate() {
        let fresh = chunks.read(ws, list, index, &mut buffer)?;
        if held_len + fresh.len() > room {
            return Ok(false);
        }
        // Keeping the list's own order keeps the sort stable.
        let older = &held[..held_len];
        let parts = if chunks.is_backwards { [fresh, older] } else { [older, fresh] };
        // An item at the watermark is ready only if those to come that tie with it belong after it.
        let limit = i128::from(watermark) + i128::from(T::WORDS == 1 && !chunks.is_backwards);
        let is_last = index + 1 == chunks.count();
        let limit = i64::try_from(limit).ok().filter(|_| !is_last);
        let ready_len;
        (ready_len, held_len) = vectorised(
            #[inline(always)]
            || split(parts, limit, &mut ready, &mut spare),
        );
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
        index: usize,
        buffer: &'b mut [T],
    ) -> Result<&'b [T]> {
        ws.poll()?;
        let index = if self.is_backwards { self.count() - 1 - index } else { index };
        let start = index as u64 * self.chunk as u64;
        let items = &mut buffer[..(self.len - start).min(self.chunk as u64) as usize];
        list.read(start, items)?;
        Ok(items)
    }
}

/// The way to stream and each chunk's watermark, if the keys at one end are mostly below all those
/// at the other.
fn survey(
    ws: &Workspace,
    keys: &dyn Source<i64>,
    forwards: Chunks,
) -> Result<Option<(Chunks, Vec<i64>)>> {
    let mut buffer = memory::zeroed(forwards.chunk)?;
    let mut least_and_middle = |index| -> Result<_> {
        forwards.read(ws, keys, index, &mut buffer)?;
        let (below, &mut middle, _) = buffer.select_nth_unstable(forwards.chunk / 2);
        Ok((least(below).min(middle), middle))
    };
    // The very last chunk may be too short to go by.
    let (front, back) = (least_and_middle(0)?, least_and_middle(forwards.count() - 2)?);
    if front.1 >= back.0 && back.1 >= front.0 {
        return Ok(None);
    }
    let chunks = Chunks { is_backwards: back.1 < front.0, ..forwards };
    let mut watermarks = memory::zeroed(chunks.count())?;
    let mut watermark = i64::MAX;
    for index in (1..chunks.count()).rev() {
        watermark = watermark.min(least(chunks.read(ws, keys, index, &mut buffer)?));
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
#[inline(always)]
fn split<T: Sortable>(
    parts: [&[T]; 2],
    limit: Option<i64>,
    ready: &mut [T],
    held: &mut [T],
) -> (usize, usize) {
    let (mut ready_len, mut held_len) = (0, 0);
    let is_ready = |item: &T| limit.is_none_or(|limit| item.word(0) < limit);
    for group in parts.into_iter().flat_map(|part| part.chunks(GROUP)) {
        if group.iter().filter(|item| is_ready(item)).count() == GROUP {
            ready[ready_len..][..GROUP].copy_from_slice(&group[..GROUP]);
            ready_len += GROUP;
            continue;
        }
        for item in group {
            let (item, is_ready) = (*item, is_ready(item));
            (ready[ready_len], held[held_len]) = (item, item);
            ready_len += usize::from(is_ready);
            held_len += usize::from(!is_ready);
        }
    }
    (ready_len, held_len)
}
