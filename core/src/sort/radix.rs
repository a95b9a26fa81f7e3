//! The in-memory sort: most significant digit first, over the range that the keys really span.
//!
//! Unlike `sort_unstable` it can be stopped, and on spread keys it makes only a few passes.

use super::{Emit, Sortable};
use crate::base::memory::{self, Scratch};
use crate::base::source::for_each_chunk;
use crate::base::workspace::STRIDE;
use crate::{Result, Workspace};

/// Buckets this short are left to an insertion sort.
const SHORT: usize = 20;

/// Lists up to this long stay in the cache, and are dealt to a bucket or so per item.
const CACHED: usize = 1 << 15;

/// Longer lists take a digit of at most this many bits, so that the buckets' ends stay cached.
const MAX_WIDE_BITS: u32 = 11;

/// Sorts `items`, overwriting `spare`, which is as long.
pub(super) fn sort<T: Sortable>(ws: &Workspace, items: &mut [T], spare: &mut [T]) -> Result<()> {
    if items.len() <= SHORT {
        spare.copy_from_slice(items);
        return insert_all(ws, spare, items);
    }
    let Some(ends) = scatter(ws, items, spare)? else { return Ok(()) };
    let mut start = 0;
    for end in ends.into_iter().map(|end| end as usize) {
        if end - start > SHORT {
            sort(ws, &mut spare[start..end], &mut items[start..end])?;
        }
        start = end;
    }
    insert_all(ws, spare, items)
}

/// Sorts a copy of `items` and hands it on. Each bucket goes while it is in the cache.
pub(super) fn sort_and_emit<T: Sortable>(ws: &Workspace, items: &[T], emit: Emit<T>) -> Result<()> {
    if items.len() <= SHORT {
        let sorted = &mut [T::zeroed(); SHORT][..items.len()];
        insert_all(ws, items, sorted)?;
        return emit(sorted);
    }
    let mut copy = memory::zeroed(items.len())?;
    let mut scratch = Scratch::default();
    if items.len() <= CACHED {
        copy.copy_from_slice(items);
        sort(ws, &mut copy, scratch.get(items.len())?)?;
        return emit(&copy);
    }
    let Some(ends) = scatter(ws, items, &mut copy)? else {
        return for_each_chunk(ws, &items, emit);
    };
    let mut start = 0;
    for end in ends.into_iter().map(|end| end as usize) {
        let bucket = &mut copy[start..end];
        sort(ws, bucket, scratch.get(bucket.len())?)?;
        for_each_chunk(ws, &&*bucket, &mut *emit)?;
        start = end;
    }
    Ok(())
}

/// Calls `visit` with each item, polling between chunks of a long list.
#[inline(always)]
fn each<T: Copy>(ws: &Workspace, items: &[T], mut visit: impl FnMut(T)) -> Result<()> {
    for chunk in items.chunks(STRIDE) {
        if chunk.len() > SHORT {
            ws.poll()?;
        }
        chunk.iter().copied().for_each(&mut visit);
    }
    Ok(())
}

/// Deals `src` into `dst` by the leading digit in which its items differ, and returns where each
/// bucket ends. Returns `None`, with `dst` untouched, if `src` is sorted already.
fn scatter<T: Sortable>(ws: &Workspace, src: &[T], dst: &mut [T]) -> Result<Option<Vec<u32>>> {
    if is_sorted(ws, src)? {
        return Ok(None);
    }
    let (mut word, mut min, mut max) = (0, 0, 0);
    for index in 0..T::WORDS {
        (word, min, max) = (index, i64::MAX, i64::MIN);
        each(ws, src, |item| (min, max) = (min.min(item.word(index)), max.max(item.word(index))))?;
        if min < max {
            break;
        }
    }
    let log_len = src.len().ilog2();
    let bits = if src.len() <= CACHED { log_len + 1 } else { MAX_WIDE_BITS.min(log_len - 9) };
    let range = max.abs_diff(min);
    let shift = (range.ilog2() + 1).saturating_sub(bits);
    let digit = |item: T| (item.word(word).wrapping_sub(min) as u64 >> shift) as usize;

    let mut ends: Vec<u32> = memory::zeroed((range >> shift) as usize + 1)?;
    each(ws, src, |item| ends[digit(item)] += 1)?;
    let mut total = 0;
    for end in &mut ends {
        total += std::mem::replace(end, total);
    }
    each(ws, src, |item| {
        let end = &mut ends[digit(item)];
        dst[*end as usize] = item;
        *end += 1;
    })?;
    Ok(Some(ends))
}

fn is_sorted<T: Sortable>(ws: &Workspace, items: &[T]) -> Result<bool> {
    for start in (0..items.len()).step_by(STRIDE) {
        if !items[start..items.len().min(start + STRIDE + 1)].is_sorted() {
            return Ok(false);
        }
        ws.poll()?;
    }
    Ok(true)
}

/// An insertion sort from `src` into `dst`. No item is more than [`SHORT`] places from its own.
fn insert_all<T: Sortable>(ws: &Workspace, src: &[T], dst: &mut [T]) -> Result<()> {
    let mut len = 0;
    each(ws, src, |item| {
        let mut at = len;
        while at > 0 && dst[at - 1] > item {
            dst[at] = dst[at - 1];
            at -= 1;
        }
        dst[at] = item;
        len += 1;
    })
}
