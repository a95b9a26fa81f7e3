//! The in-memory sort: by the leading digits of the range that the keys really span.
//!
//! Unlike `sort_unstable` it is stable and can be stopped, and on spread keys it makes only a few
//! passes.

use super::Sortable;
use crate::base::memory;
use crate::base::source::read_all;
use crate::base::vectors::vectorised;
use crate::base::workspace::STRIDE;
use crate::{Result, Workspace};

/// Lists this short are left to an insertion sort.
pub(super) const SHORT: usize = 20;

/// Lists up to this long stay in the cache, and are sorted by two digits at once.
pub(super) const CACHED: usize = 1 << 16;

/// A range of under this many values to an item takes one pass, with a bucket for each value.
const DENSE: u64 = 2;

/// Longer lists take a digit of at most this many bits, so that the buckets' ends stay cached.
const MAX_WIDE_BITS: u32 = 11;

/// Sorts `items`, overwriting `spare`, which is as long.
pub(super) fn sort<T: Sortable>(ws: &Workspace, items: &mut [T], spare: &mut [T]) -> Result<()> {
    if items.len() <= SHORT {
        insertion_sort(items);
        return Ok(());
    }
    if super::is_sorted(ws, &&*items)? {
        return Ok(());
    }
    let span = Span::of(ws, items)?;
    // Two digits have 16 or more values to an item, so that few items share both. They are no wider
    // than that, since the buckets' ends compete for the L1 cache.
    let bits = match items.len() as u64 {
        len if len > CACHED as u64 => return by_wide_digit(ws, span, items, spare),
        len if span.range < DENSE * len => by_counting(span, items, spare)?,
        ..=128 => by_two_digits::<T, 64>(span, items, spare),
        129..=2048 => by_two_digits::<T, 256>(span, items, spare),
        2049..=16384 => by_two_digits::<T, 512>(span, items, spare),
        _ => by_two_digits::<T, 1024>(span, items, spare),
    };
    if span.bits() <= bits && span.word == T::WORDS - 1 {
        return Ok(());
    }
    // What is left is to sort each run of items that share those bits and are out of order.
    let (prefix, mut done) = (span.leading::<T>(bits), 0);
    let falls = |two: &[T]| two[1].word(0) <= two[0].word(0) && two[1] < two[0];
    while let Some(fall) = items[done..].windows(2).position(falls) {
        let (at, shared) = (done + fall, prefix(&items[done + fall]));
        let start = at - items[..at].iter().rev().take_while(|item| prefix(item) == shared).count();
        done = at + items[at..].iter().take_while(|item| prefix(item) == shared).count();
        sort(ws, &mut items[start..done], &mut spare[start..done])?;
    }
    Ok(())
}

/// The range of the first word in which some items differ.
#[derive(Clone, Copy)]
struct Span {
    word: usize,
    min: i64,
    range: u64,
}

impl Span {
    fn of<T: Sortable>(ws: &Workspace, items: &[T]) -> Result<Self> {
        let (mut word, mut min, mut max) = (0, 0, 0);
        for index in 0..T::WORDS {
            (word, min, max) = (index, i64::MAX, i64::MIN);
            for chunk in items.chunks(STRIDE) {
                ws.poll()?;
                (min, max) = vectorised(
                    #[inline(always)]
                    move || {
                        let words = chunk.iter().map(|item| item.word(index));
                        words.fold((min, max), |(min, max), word| (min.min(word), max.max(word)))
                    },
                );
            }
            if min < max {
                break;
            }
        }
        Ok(Self { word, min, range: max.abs_diff(min) })
    }

    fn bits(self) -> u32 {
        64 - self.range.leading_zeros()
    }

    /// A function from an item to the leading `bits` of its position in the range.
    fn leading<T: Sortable>(self, bits: u32) -> impl Fn(&T) -> usize + Copy {
        let shift = self.bits().saturating_sub(bits);
        move |item| (item.word(self.word).wrapping_sub(self.min) as u64 >> shift) as usize
    }
}

/// Sorts by the whole word. Returns its bits.
fn by_counting<T: Sortable>(span: Span, items: &mut [T], spare: &mut [T]) -> Result<u32> {
    let digit = span.leading::<T>(64);
    let mut ends: Vec<u32> = memory::zeroed(span.range as usize + 1)?;
    spare.copy_from_slice(items);
    spare.iter().for_each(|item| ends[digit(item)] += 1);
    counts_to_starts(&mut ends);
    scatter(spare, items, &mut ends, digit);
    Ok(64)
}

/// Sorts by the two leading digits in base `BASE`, the lesser first. Returns their bits.
fn by_two_digits<T: Sortable, const BASE: usize>(
    span: Span,
    items: &mut [T],
    spare: &mut [T],
) -> u32 {
    let prefix = span.leading::<T>(2 * BASE.ilog2());
    vectorised(
        #[inline(always)]
        move || {
            let (prefix, items, spare) = (prefix, items, spare);
            let (mut low, mut high) = ([0u32; BASE], [0u32; BASE]);
            for prefix in items.iter().map(prefix) {
                low[prefix % BASE] += 1;
                high[prefix / BASE % BASE] += 1;
            }
            counts_to_starts(&mut low);
            counts_to_starts(&mut high);
            scatter(items, spare, &mut low, |item| prefix(item) % BASE);
            scatter(spare, items, &mut high, |item| prefix(item) / BASE % BASE);
        },
    );
    2 * BASE.ilog2()
}

/// Deals by the leading digit, and sorts each bucket.
fn by_wide_digit<T: Sortable>(
    ws: &Workspace,
    span: Span,
    items: &mut [T],
    spare: &mut [T],
) -> Result<()> {
    let bits = MAX_WIDE_BITS.min(items.len().ilog2() - 9);
    let digit = span.leading::<T>(bits);
    let mut ends: Vec<u32> = memory::zeroed(1 << bits)?;
    for chunk in items.chunks(STRIDE) {
        ws.poll()?;
        chunk.iter().for_each(|item| ends[digit(item)] += 1);
    }
    counts_to_starts(&mut ends);
    for chunk in items.chunks(STRIDE) {
        ws.poll()?;
        scatter(chunk, spare, &mut ends, digit);
    }
    let mut start = 0;
    for end in ends.into_iter().map(|end| end as usize) {
        let (bucket, home) = (&mut spare[start..end], &mut items[start..end]);
        sort(ws, bucket, home)?;
        read_all(ws, &&*bucket, home)?;
        start = end;
    }
    Ok(())
}

#[inline(always)]
fn counts_to_starts(counts: &mut [u32]) {
    let mut total = 0;
    for count in counts {
        total += std::mem::replace(count, total);
    }
}

/// Puts each item of `src` at the end of its digit's bucket in `dst`.
#[inline(always)]
fn scatter<T: Copy>(src: &[T], dst: &mut [T], ends: &mut [u32], digit: impl Fn(&T) -> usize) {
    for item in src {
        let end = &mut ends[digit(item)];
        let at = *end;
        *end = at + 1;
        dst[at as usize] = *item;
    }
}

#[inline]
pub(super) fn insertion_sort<T: Sortable>(items: &mut [T]) {
    for mut at in 1..items.len() {
        let item = items[at];
        while at > 0 && items[at - 1] > item {
            items[at] = items[at - 1];
            at -= 1;
        }
        items[at] = item;
    }
}
