//! Sorting a list that fits in memory but not in the cache.
//!
//! One pass deals it to buckets that take pages from a pool, so that nothing is counted first.

use super::curve::{Curve, MAX_BUCKETS};
use super::{Emit, Sortable, sort_and_emit};
use crate::base::memory;
use crate::base::sample::{self, Plan};
use crate::base::source::for_each_chunk;
use crate::{Result, Source, Workspace};

/// Items to a page: enough to read back at full speed, and a small part of a bucket.
const PAGE: usize = 512;

/// Buckets of about this many items are sorted within the L2 cache.
const BUCKET: usize = 8 * 1024;

/// Sampled items to a bucket. An uneven bucket costs little here.
const SAMPLED: usize = 16;

/// Sorts a list of several buckets that takes at most half the budget. Returns `false`, with
/// nothing handed on, if one bucket gets so much of it that the rest of the budget cannot sort it.
pub(super) fn sort<T: Sortable>(
    ws: &Workspace,
    list: &dyn Source<T>,
    emit: Emit<T>,
) -> Result<bool> {
    let len = list.count() as usize;
    let buckets = (len / BUCKET).min(MAX_BUCKETS);
    let mut sample = sample::spread(ws, list, SAMPLED * buckets, Plan::SPARSITY)?.items;
    sample.sort_unstable();
    let curve = Curve::through(&sample, buckets)?;
    drop(sample);

    // Each bucket starts on the page of its own number, and always has room on its last.
    let pages = len / PAGE + buckets;
    let mut pool: Vec<T> = memory::zeroed(pages * PAGE)?;
    let mut next_page: Vec<u32> = memory::zeroed(pages)?;
    let mut full_pages: Vec<usize> = memory::zeroed(buckets)?;
    let mut ends = memory::collect((0..buckets).map(|bucket| bucket * PAGE))?;
    let mut unused = buckets;
    for_each_chunk(ws, list, |chunk| {
        let (pool, ends) = (&mut pool[..], &mut ends[..]);
        curve.for_each(chunk, |item, bucket| {
            let at = ends[bucket];
            pool[at] = item;
            memory::prefetch(pool.as_ptr().wrapping_add(at + 1));
            ends[bucket] = at + 1;
            if (at + 1) % PAGE == 0 {
                next_page[at / PAGE] = unused as u32;
                ends[bucket] = unused * PAGE;
                full_pages[bucket] += 1;
                unused += 1;
            }
            Ok(())
        })
    })?;

    let len_of = |bucket: usize| full_pages[bucket] * PAGE + ends[bucket] % PAGE;
    let longest = (0..buckets).map(len_of).max().unwrap_or(0);
    // A quarter of the budget is left to whoever keeps what is handed on.
    if pool.len() + 2 * longest > (ws.capacity::<T>() / 4 * 3).max(2 * len) {
        return Ok(false);
    }
    let mut room = memory::zeroed(2 * longest)?;
    for bucket in 0..buckets {
        let (items, spare) = room[..2 * len_of(bucket)].split_at_mut(len_of(bucket));
        let mut page = bucket;
        for part in items.chunks_mut(PAGE) {
            ws.poll()?;
            part.copy_from_slice(&pool[page * PAGE..][..part.len()]);
            page = next_page[page] as usize;
        }
        sort_and_emit(ws, items, spare, emit)?;
    }
    Ok(true)
}
