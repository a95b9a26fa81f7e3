//! A partition 256 ways, by where each key falls in a range: eight levels of pivots in one step.
//!
//! The pairs that cross buckets are counted with two levels of 16 counters. Each counter says how
//! many earlier keys are in higher buckets. So at each level a key reads one counter and adds 1
//! to all those below it, which is one vector addition.

use bytemuck::{Pod, Zeroable};

use super::Cpu;
use crate::base::memory;
use crate::base::workspace::STRIDE;
use crate::{Result, Workspace};

pub(super) const BUCKETS: usize = 256;

/// Lists up to this long keep their labels on the stack.
const SHORT: usize = 1024;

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

/// Sixteen counters, which fill a vector.
#[derive(Clone, Copy, Pod, Zeroable)]
#[repr(C, align(32))]
pub(super) struct Row(pub [u16; 16]);

/// Row `n` has a 1 in each counter from `n + from` up to, but not including, `n + to`.
pub(super) const fn ones(from: i32, to: i32) -> [Row; 16] {
    let mut rows = [Row([0; 16]); 16];
    let mut at = 0;
    while at < 256 {
        let offset = at % 16 - at / 16;
        rows[at as usize / 16].0[at as usize % 16] = (from <= offset && offset < to) as u16;
        at += 1;
    }
    rows
}

/// What a key in place `n` adds to the counters of its level.
pub(super) static BELOW: [Row; 16] = ones(-16, 0);

/// Where the keys of a chunk have gone so far. A label is a group and a place in it, 4 bits each.
#[derive(Clone, Copy, Pod, Zeroable)]
#[repr(C)]
pub(super) struct Counters {
    /// For each group, the keys in higher groups.
    pub groups: Row,
    /// For each place in each group, the keys in higher places of that group.
    pub places: [Row; 16],
}

/// Deals `src` into `dst`, which is as long, keeping the order within each bucket. Sets where each
/// bucket ends, and returns the inversions across buckets.
#[inline(never)]
pub(super) fn deal(
    ws: &Workspace,
    cpu: impl Cpu,
    (src, dst): (&[i64], &mut [i64]),
    digits: Digits,
    ends: &mut [u32; BUCKETS],
) -> Result<u64> {
    let (mut short, mut long) =
        ([0; SHORT], memory::zeroed(if src.len() > SHORT { src.len() } else { 0 })?);
    let labels = short.get_mut(..src.len()).unwrap_or(&mut long);
    let mut crossings = 0;
    for (index, (chunk, labels)) in src.chunks(STRIDE).zip(labels.chunks_mut(STRIDE)).enumerate() {
        ws.poll()?;
        let mut counters = Counters::zeroed();
        cpu.label(chunk, digits, labels);
        crossings += u64::from(cpu.survey(labels, &mut counters));
        let mut own_ends = [0; BUCKETS];
        for ((ends, higher), places) in
            own_ends.chunks_exact_mut(16).zip(counters.groups.0).zip(&counters.places)
        {
            let not_higher = chunk.len() as u32 - u32::from(higher);
            ends.iter_mut()
                .zip(places.0)
                .for_each(|(end, higher)| *end = not_higher - u32::from(higher));
        }
        if index == 0 {
            *ends = own_ends;
            continue;
        }
        let (earlier, mut own_start) = ((index * STRIDE) as u32, 0);
        for (end, own_end) in ends.iter_mut().zip(own_ends) {
            crossings += u64::from(earlier - *end) * u64::from(own_end - own_start);
            (*end, own_start) = (*end + own_end, own_end);
        }
    }

    let mut next = [0; BUCKETS];
    next[1..].copy_from_slice(&ends[..BUCKETS - 1]);
    for (chunk, labels) in src.chunks(STRIDE).zip(labels.chunks(STRIDE)) {
        ws.poll()?;
        if src.len() > STRIDE {
            scatter::<true>(chunk, labels, dst, &mut next);
        } else {
            scatter::<false>(chunk, labels, dst, &mut next);
        }
    }
    Ok(crossings)
}

/// `FAR` is for a `dst` too long for the cache, where each bucket's next line is worth fetching.
#[inline(always)]
fn scatter<const FAR: bool>(
    keys: &[i64],
    labels: &[u8],
    dst: &mut [i64],
    next: &mut [u32; BUCKETS],
) {
    let mut place = |key: i64, label: u8| {
        let at = next[usize::from(label)];
        next[usize::from(label)] = at + 1;
        dst[at as usize] = key;
        if FAR {
            memory::prefetch(dst.as_ptr().wrapping_add(at as usize + 8));
        }
    };
    let ((keys, last_keys), (labels, last_labels)) =
        (keys.as_chunks::<8>(), labels.as_chunks::<8>());
    for (keys, labels) in keys.iter().zip(labels) {
        for at in 0..8 {
            place(keys[at], labels[at]);
        }
    }
    for (&key, &label) in last_keys.iter().zip(last_labels) {
        place(key, label);
    }
}
