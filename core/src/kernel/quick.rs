//! The general counter, shaped like a stable quicksort.
//!
//! An inversion either crosses the pivot, and the partition counts it, or lies within one side.
//! The two sides move back and forth between two buffers. Each knows the range of its keys: a
//! range of one value ends the recursion, which is how duplicates make it shorter, and a range
//! that fits 32 bits doubles the keys per instruction.

use super::{Cpu, Key, Lanes, partition};
use crate::memory::Scratch;
use crate::workspace::STRIDE;
use crate::{Result, Workspace};

/// Lists this long take their pivot from a larger sample, whose cost no longer shows.
pub(super) const LARGE: usize = 4096;
pub(super) const LARGE_SAMPLE: usize = 63;

/// Narrowing costs a pass, which shorter lists do not win back.
const NARROW_FROM: usize = 512;

/// What is known about a list before looking at it.
#[derive(Clone, Copy)]
pub(super) struct Part {
    /// No key is outside `min..=max`.
    min: i64,
    max: i64,
    /// Partitions left before sampled pivots give way to true medians. This bounds both the
    /// time and the depth of the stack on input that defeats the samples.
    luck: u32,
}

impl Part {
    fn whole(ws: &Workspace, keys: &[i64]) -> Result<Self> {
        let mut part = Self { min: i64::MIN, max: i64::MAX, luck: 2 * (keys.len() | 1).ilog2() };
        // The true range costs a pass, so find it only if a sample promises that it is narrow.
        if keys.len() >= NARROW_FROM
            && part.around(keys.iter().step_by(keys.len() / 16)).is_narrow()
        {
            (part.min, part.max) = (keys[0], keys[0]);
            for chunk in keys.chunks(STRIDE) {
                ws.poll()?;
                part = part.around(chunk.iter().chain([&part.min, &part.max]));
            }
        }
        Ok(part)
    }

    fn around<'a>(self, keys: impl Iterator<Item = &'a i64>) -> Self {
        let (min, max) =
            keys.fold((i64::MAX, i64::MIN), |(min, max), &key| (min.min(key), max.max(key)));
        Self { min, max, ..self }
    }

    fn is_narrow(self) -> bool {
        self.max.abs_diff(self.min) <= u64::from(u32::MAX)
    }

    /// The low side of a partition, and the mirrored high side.
    fn sides(self, pivot: i64) -> (Self, Self) {
        let luck = self.luck.saturating_sub(1);
        (Self { min: self.min, max: pivot, luck }, Self { min: !self.max, max: !(pivot + 1), luck })
    }
}

pub(super) fn count(
    ws: &Workspace,
    cpu: impl Cpu,
    keys: &[i64],
    scratch: &mut Scratch,
) -> Result<u64> {
    let part = Part::whole(ws, keys)?;
    if part.is_narrow() {
        return narrowed(ws, cpu, keys, scratch.get(keys.len())?, part);
    }
    let (copy, spare) = scratch.get(2 * keys.len())?.split_at_mut(keys.len());
    divide(ws, cpu, keys, copy, part)?.conquer(|side, part| {
        let spare = &mut spare[..side.len()];
        wide(ws, cpu, &mut copy[side], spare, part)
    })
}

pub(super) fn count_in_place(
    ws: &Workspace,
    cpu: impl Cpu,
    keys: &mut [i64],
    spare: &mut [i64],
) -> Result<u64> {
    let part = Part::whole(ws, keys)?;
    wide(ws, cpu, keys, spare, part)
}

fn wide(
    ws: &Workspace,
    cpu: impl Cpu,
    keys: &mut [i64],
    spare: &mut [i64],
    part: Part,
) -> Result<u64> {
    if keys.len() >= NARROW_FROM && part.is_narrow() {
        return narrowed(ws, cpu, keys, spare, part);
    }
    // Both sides reuse the front of the buffer just read, which is still in the cache.
    divide(ws, cpu, keys, spare, part)?.conquer(|side, part| {
        wide(ws, cpu, &mut spare[side.clone()], &mut keys[..side.len()], part)
    })
}

/// Counts keys of a narrow range as `i32`. Both buffers for that fit in `spare`.
fn narrowed(
    ws: &Workspace,
    cpu: impl Cpu,
    keys: &[i64],
    spare: &mut [i64],
    part: Part,
) -> Result<u64> {
    if part.min == part.max {
        return Ok(0);
    }
    let (copy, spare) = bytemuck::cast_slice_mut::<i64, i32>(spare).split_at_mut(keys.len());
    let origin = part.min.wrapping_sub(i32::MIN.into());
    let shift = |key: i64| key.wrapping_sub(origin);
    for (from, to) in keys.chunks(STRIDE).zip(copy.chunks_mut(STRIDE)) {
        ws.poll()?;
        from.iter().zip(to).for_each(|(&from, to)| *to = shift(from) as i32);
    }
    narrow(ws, cpu, copy, spare, Part { min: shift(part.min), max: shift(part.max), ..part })
}

fn narrow(
    ws: &Workspace,
    cpu: impl Cpu,
    keys: &mut [i32],
    spare: &mut [i32],
    part: Part,
) -> Result<u64> {
    divide(ws, cpu, keys, spare, part)?.conquer(|side, part| {
        narrow(ws, cpu, &mut spare[side.clone()], &mut keys[..side.len()], part)
    })
}

/// One step's count, and the two sides that it leaves to be counted, if any.
struct Step {
    count: u64,
    sides: Option<[(std::ops::Range<usize>, Part); 2]>,
}

impl Step {
    #[inline(always)]
    fn conquer(
        self,
        mut count: impl FnMut(std::ops::Range<usize>, Part) -> Result<u64>,
    ) -> Result<u64> {
        let Some([low, high]) = self.sides else { return Ok(self.count) };
        Ok(self.count + count(low.0, low.1)? + count(high.0, high.1)?)
    }
}

#[inline(always)]
fn divide<K: Key, L: Lanes<K>>(
    ws: &Workspace,
    cpu: L,
    src: &[K],
    dst: &mut [K],
    part: Part,
) -> Result<Step> {
    if part.min == part.max {
        return Ok(Step { count: 0, sides: None });
    }
    if src.len() <= L::LEAF {
        return Ok(Step { count: cpu.all_pairs(src), sides: None });
    }
    let pivot = match src.len() {
        _ if part.luck == 0 => median(ws, src, dst)?,
        ..LARGE => ninther(src),
        _ => sampled_median(src),
    };
    // A pivot equal to the greatest key would split nothing. One less splits off its equals.
    let pivot = pivot.into().min(part.max - 1);
    let split = partition(ws, cpu, src, dst, K::truncate(pivot))?;
    let (low, high) = part.sides(pivot);
    Ok(Step {
        count: split.crossings,
        sides: Some([(0..split.lows, low), (split.lows..src.len(), high)]),
    })
}

#[inline(always)]
pub(super) fn ninther<K: Key>(keys: &[K]) -> K {
    let middle = |a: K, b: K, c: K| a.min(b).max(a.max(b).min(c));
    let step = keys.len() / 9;
    let of = |first: usize| middle(keys[first], keys[first + 3 * step], keys[first + 6 * step]);
    middle(of(step / 2), of(step / 2 + step), of(step / 2 + 2 * step))
}

#[inline(never)]
fn sampled_median<K: Key>(keys: &[K]) -> K {
    let step = keys.len() / LARGE_SAMPLE;
    let mut sample: [K; LARGE_SAMPLE] = std::array::from_fn(|index| keys[index * step + step / 2]);
    *sample.select_nth_unstable(LARGE_SAMPLE / 2).1
}

/// A key with at least a quarter of `keys` on each side of it or equal to it, in linear time:
/// the median, or for a list too long to go without polls, the median of its chunks' medians.
#[cold]
fn median<K: Key>(ws: &Workspace, keys: &[K], spare: &mut [K]) -> Result<K> {
    let size = keys.len().div_ceil(keys.len().div_ceil(STRIDE));
    let mut medians = 0;
    for chunk in keys.chunks(size) {
        ws.poll()?;
        let copy = &mut spare[medians..][..chunk.len()];
        copy.copy_from_slice(chunk);
        spare[medians] = *copy.select_nth_unstable(chunk.len() / 2).1;
        medians += 1;
    }
    Ok(*spare[..medians].select_nth_unstable(medians / 2).1)
}
