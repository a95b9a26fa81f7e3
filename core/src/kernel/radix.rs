//! A partition 256 ways, by where each key falls in a range: eight levels of pivots in one step.
//!
//! Each key is labelled with its bucket, and the pairs that cross buckets are the inversions of
//! the labels. `Cpu::count_labels` counts those.

use super::Cpu;
use crate::base::memory;
use crate::base::source::read_all;
use crate::base::workspace::STRIDE;
use crate::{Result, Workspace};

pub(super) const BUCKETS: usize = 256;

/// Where each bucket ends.
pub(super) type Ends = [u32; BUCKETS];

/// Lists up to this long keep their labels on the stack.
pub(super) const SHORT: usize = 2048;

const _: () = assert!(STRIDE <= i16::MAX as usize);

/// Buckets of equal width from `least` to `greatest`. The outer two also take the keys beyond.
#[derive(Clone, Copy)]
pub(super) struct Digits {
    pub least: i64,
    pub greatest: i64,
    pub shift: u32,
}

impl Digits {
    /// At most `most` buckets, which is a power of two, and over half as many if the range allows.
    pub fn new(least: i64, greatest: i64, most: usize) -> Self {
        let bits = u64::BITS - greatest.abs_diff(least).leading_zeros();
        Self { least, greatest, shift: bits.saturating_sub(most.ilog2()) }
    }

    #[inline(always)]
    pub fn of(self, key: i64) -> u8 {
        (key.max(self.least).min(self.greatest).wrapping_sub(self.least) as u64 >> self.shift) as u8
    }

    pub fn count(self) -> usize {
        usize::from(self.of(self.greatest)) + 1
    }

    /// The least and greatest keys that a bucket can hold, of those in `min..=max`.
    pub fn bounds(self, bucket: usize, min: i64, max: i64) -> (i64, i64) {
        let start = |bucket: usize| self.least.wrapping_add(((bucket as u64) << self.shift) as i64);
        let greatest = if bucket + 1 == self.count() { max } else { start(bucket + 1) - 1 };
        (if bucket == 0 { min } else { start(bucket) }, greatest)
    }
}

/// Deals `src` into `dst`, which is as long, keeping the order within each bucket. Sets where each
/// bucket ends, and returns the inversions across buckets.
#[inline(never)]
pub(super) fn deal(
    ws: &Workspace,
    cpu: impl Cpu,
    (src, dst): (&[i64], &mut [i64]),
    digits: Digits,
    ends: &mut Ends,
) -> Result<u64> {
    let mut short = [0; SHORT];
    let mut long = memory::zeroed(if src.len() > SHORT { src.len() } else { 0 })?;
    let labels = short.get_mut(..src.len()).unwrap_or(&mut long);
    let (mut crossings, buckets) = (0, digits.count());
    for (index, (chunk, labels)) in src.chunks(STRIDE).zip(labels.chunks_mut(STRIDE)).enumerate() {
        ws.poll()?;
        cpu.label(chunk, digits, labels);
        if index == 0 {
            crossings += u64::from(cpu.count_labels(labels, buckets, ends));
        } else {
            let mut own = [0; BUCKETS];
            crossings += u64::from(cpu.count_labels(labels, buckets, &mut own));
            crossings += append(&mut ends[..buckets], &own[..buckets]);
        }
    }

    // Labels without inversions are in order already. Scattering them is also the slowest case,
    // as each key waits for the position of the one before.
    if crossings == 0 {
        return read_all(ws, &src, dst).map(|()| 0);
    }
    let mut next = [0; BUCKETS];
    next[1..buckets].copy_from_slice(&ends[..buckets - 1]);
    for (chunk, labels) in src.chunks(STRIDE).zip(labels.chunks(STRIDE)) {
        ws.poll()?;
        if src.len() > 2 * SHORT {
            scatter::<true>(chunk, labels, dst, &mut next);
        } else {
            scatter::<false>(chunk, labels, dst, &mut next);
        }
    }
    Ok(crossings)
}

/// The size of the largest of the buckets that end at `ends`.
#[inline(always)]
pub(super) fn largest_bucket(ends: &[u32]) -> usize {
    let sizes = ends.iter().zip(&ends[1..]).map(|(start, end)| end - start);
    sizes.fold(ends[0], u32::max) as usize
}

/// Adds the buckets of `later` keys to those in `ends`, and returns the pairs of an earlier key and
/// a later one in a lower bucket.
pub(super) fn append(ends: &mut [u32], later: &[u32]) -> u64 {
    let (earlier, mut start, mut crossings) = (ends[ends.len() - 1], 0, 0);
    for (end, &later_end) in ends.iter_mut().zip(later) {
        crossings += u64::from(earlier - *end) * u64::from(later_end - start);
        *end += later_end;
        start = later_end;
    }
    crossings
}

/// `FAR` is for a `dst` too long for the L1 cache, where each bucket's next line is worth fetching.
/// So is the chunk after `keys`, since nothing else here waits for memory.
#[inline(never)]
fn scatter<const FAR: bool>(
    keys: &[i64],
    labels: &[u8],
    dst: &mut [i64],
    next: &mut [u32; BUCKETS],
) {
    let mut put = |key: i64, label: u8| {
        let at = next[usize::from(label)];
        next[usize::from(label)] = at + 1;
        dst[at as usize] = key;
        if FAR {
            memory::prefetch(dst.as_ptr().wrapping_add(at as usize + 8));
        }
    };
    let (keys, last_keys) = keys.as_chunks::<8>();
    let (labels, last_labels) = labels.as_chunks::<8>();
    for (keys, labels) in keys.iter().zip(labels) {
        if FAR {
            memory::prefetch(keys.as_ptr().wrapping_add(STRIDE));
        }
        // One load for eight labels leaves more of them for the keys and their positions.
        let labels = u64::from_le_bytes(*labels);
        for (at, &key) in keys.iter().enumerate() {
            put(key, (labels >> (8 * at)) as u8);
        }
    }
    for (&key, &label) in last_keys.iter().zip(last_labels) {
        put(key, label);
    }
}
