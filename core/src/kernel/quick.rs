//! The general counter, shaped like a stable quicksort.
//!
//! An inversion either crosses the pivot, and the partition counts it, or lies within one side.
//! The two sides move back and forth between two buffers. Each knows the range of its keys: a
//! range of one value ends the recursion, which is how duplicates make it shorter, and a range
//! that fits 32 bits doubles the keys per instruction. Keys that are evenly spread over their range
//! are dealt into many buckets at once instead, which leaves the same kind of smaller problems.

use super::pieces::Pieces;
use super::radix::{self, BUCKETS, Digits, Ends};
use super::{Cpu, Key, Lanes, partition};
use crate::base::memory::Scratch;
use crate::base::workspace::STRIDE;
use crate::{Result, Workspace};

/// Lists this long take their pivot from a larger sample, whose cost no longer shows.
const LARGE: usize = 4096;
pub(super) const LARGE_SAMPLE: usize = 63;

/// Narrowing costs a pass, which shorter lists do not win back.
const NARROW_FROM: usize = 512;

/// From this length a list and its spare space outgrow a core's share of the L3 cache.
pub(super) const PIECES_FROM: usize = 32 * STRIDE;

/// A radix step that cannot be the last aims for buckets of up to this size: enough to repay the
/// fixed cost of the next step, and still within the L1 cache.
const NEXT_STEP: usize = 1024;

/// What is known about a list before looking at it.
#[derive(Clone, Copy)]
pub(super) struct Sublist {
    /// No key is outside `min..=max`.
    min: i64,
    max: i64,
    /// Steps left before sampled pivots give way to true medians. This bounds both the
    /// time and the depth of the stack on input that defeats the samples.
    sampled_steps: u32,
}

impl Sublist {
    pub fn whole(ws: &Workspace, keys: &[i64]) -> Result<Self> {
        let mut part =
            Self { min: i64::MIN, max: i64::MAX, sampled_steps: 2 * (keys.len() | 1).ilog2() };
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

    /// Buckets for a radix step, unless a sample says that they would split `keys` badly.
    pub fn digits<C: Cpu>(self, keys: &[i64]) -> Option<Digits> {
        let range = self.max.abs_diff(self.min);
        if self.sampled_steps == 0 || range == 0 {
            return None;
        }
        if keys.len() < LARGE {
            let seen = self.around(keys.iter().step_by(keys.len() / 6));
            let buckets = (keys.len() / C::MEAN_BUCKET).next_power_of_two().min(BUCKETS);
            return (seen.max.abs_diff(seen.min) > range / 8)
                .then(|| Digits::new(self.min, self.max, buckets));
        }
        let mut sample = large_sample(keys);
        sample.sort_unstable();
        // The sample's own range leaves out long tails, which would leave most buckets empty.
        let seen = self.around(sample.iter());
        let span = if seen.max.abs_diff(seen.min) > range / 4 * 3 { self } else { seen };
        // With under 32 buckets, one would too often look crowded.
        let buckets = (keys.len() / NEXT_STEP).next_power_of_two().clamp(32, BUCKETS);
        let digits = Digits::new(span.min, span.max, buckets);
        let crowded = |(&low, &high): (&i64, &i64)| digits.of(low) == digits.of(high);
        (!sample.iter().zip(&sample[LARGE_SAMPLE / 3..]).any(crowded)).then_some(digits)
    }

    /// One bucket of a radix step.
    fn bucket(self, digits: Digits, bucket: usize) -> Self {
        let (min, max) = digits.bounds(bucket, self.min, self.max);
        Self { min, max, sampled_steps: self.sampled_steps - 1 }
    }

    /// The low side of a partition, and the mirrored high side.
    fn sides(self, pivot: i64) -> (Self, Self) {
        let sampled_steps = self.sampled_steps.saturating_sub(1);
        (
            Self { min: self.min, max: pivot, sampled_steps },
            Self { min: !self.max, max: !(pivot + 1), sampled_steps },
        )
    }
}

pub(super) fn count<C: Cpu>(
    ws: &Workspace,
    cpu: C,
    keys: &[i64],
    scratch: &mut Scratch,
) -> Result<u64> {
    let part = Sublist::whole(ws, keys)?;
    let (copy, spare) = scratch.get(2 * keys.len())?.split_at_mut(keys.len());
    if keys.len() >= PIECES_FROM
        && let Some(digits) = part.digits::<C>(keys)
    {
        let pieces = Pieces::deal(ws, cpu, (keys, copy), digits)?;
        return finish_pieces(ws, cpu, &pieces, copy, spare, part);
    }
    first_step(ws, cpu, keys, copy, part)?.finish(ws, cpu, copy, spare)
}

pub(super) fn count_in_place<C: Cpu>(
    ws: &Workspace,
    cpu: C,
    keys: &mut [i64],
    spare: &mut [i64],
) -> Result<u64> {
    let part = Sublist::whole(ws, keys)?;
    if keys.len() >= PIECES_FROM
        && let Some(digits) = part.digits::<C>(keys)
    {
        let pieces = Pieces::deal_in_place(ws, cpu, keys, spare, digits)?;
        return finish_pieces(ws, cpu, &pieces, keys, spare, part);
    }
    wide(ws, cpu, keys, spare, part)
}

/// Gathers and counts each bucket of `keys`, which have been dealt into `pieces`.
fn finish_pieces(
    ws: &Workspace,
    cpu: impl Cpu,
    pieces: &Pieces,
    keys: &mut [i64],
    spare: &mut [i64],
    part: Sublist,
) -> Result<u64> {
    let (mut count, buckets) = (pieces.crossings, 0..pieces.digits.count());
    // A bucket of over half the keys goes last, when it can use their room as its spare space.
    let half = keys.len() / 2;
    let large = buckets.clone().find(|&bucket| pieces.size(bucket) > half);
    for bucket in buckets.filter(|&bucket| Some(bucket) != large).chain(large) {
        let (len, part) = (pieces.size(bucket), part.bucket(pieces.digits, bucket));
        if len > 1 && part.min < part.max {
            let (gathered, rest) = spare.split_at_mut(len);
            pieces.gather(ws, bucket, keys, gathered)?;
            let room = if len > half { &mut *keys } else { rest };
            count += wide(ws, cpu, gathered, &mut room[..len], part)?;
        }
    }
    Ok(count)
}

fn wide<C: Cpu>(
    ws: &Workspace,
    cpu: C,
    keys: &mut [i64],
    spare: &mut [i64],
    part: Sublist,
) -> Result<u64> {
    if keys.len() <= <C as Lanes<i64>>::LEAF.min(C::RADIX_FROM) {
        return Ok(cpu.all_pairs(keys));
    }
    // Every part reuses the front of the buffer just read, which is still in the cache.
    first_step(ws, cpu, keys, spare, part)?.finish(ws, cpu, spare, keys)
}

/// What the first step on a list of 64-bit keys leaves to do.
#[expect(clippy::large_enum_variant, reason = "it lives on the stack for one call")]
enum Rest {
    Sides(Step),
    Buckets { crossings: u64, ends: Ends, digits: Digits, part: Sublist },
}

#[inline(always)]
fn first_step<C: Cpu>(
    ws: &Workspace,
    cpu: C,
    src: &[i64],
    dst: &mut [i64],
    part: Sublist,
) -> Result<Rest> {
    let can_narrow = src.len() >= NARROW_FROM && part.is_narrow();
    if src.len() >= C::RADIX_FROM
        && !(can_narrow && C::PREFERS_NARROW)
        && let Some(digits) = part.digits::<C>(src)
    {
        let mut ends = [0; BUCKETS];
        let crossings = radix::deal(ws, cpu, (src, dst), digits, &mut ends)?;
        return Ok(Rest::Buckets { crossings, ends, digits, part });
    }
    if can_narrow {
        return Ok(Rest::Sides(Step { count: narrowed(ws, cpu, src, dst, part)?, sides: None }));
    }
    divide(ws, cpu, src, dst, part).map(Rest::Sides)
}

impl Rest {
    /// `keys` is where the step put them.
    #[inline(always)]
    fn finish<C: Cpu>(
        self,
        ws: &Workspace,
        cpu: C,
        keys: &mut [i64],
        spare: &mut [i64],
    ) -> Result<u64> {
        let mut count_part =
            |keys: &mut [i64], part| wide(ws, cpu, keys, &mut spare[..keys.len()], part);
        let (mut count, ends, digits, part) = match self {
            Self::Sides(step) => {
                return step.conquer(|side, part| count_part(&mut keys[side], part));
            }
            Self::Buckets { crossings, ref ends, digits, part } => (crossings, ends, digits, part),
        };
        // No pair across two buckets is inverted now, so small ones are counted together.
        let ends = &ends[..digits.count()];
        let largest = cpu.vectorised(|| radix::largest_bucket(ends));
        if largest <= C::SMALL_BUCKET {
            return Ok(count + cpu.near_pairs(keys, largest));
        }
        let (mut stretch, mut reach, mut start) = (0, 0, 0);
        for (bucket, end) in ends.iter().map(|&end| end as usize).enumerate() {
            if end - start <= C::SMALL_BUCKET {
                reach = reach.max(end - start);
            } else {
                count += cpu.near_pairs(&keys[stretch..start], reach);
                count += count_part(&mut keys[start..end], part.bucket(digits, bucket))?;
                stretch = end;
                reach = 0;
            }
            start = end;
        }
        Ok(count + cpu.near_pairs(&keys[stretch..], reach))
    }
}

/// Counts keys of a narrow range as `i32`. Both buffers for that fit in `spare`.
fn narrowed(
    ws: &Workspace,
    cpu: impl Cpu,
    keys: &[i64],
    spare: &mut [i64],
    part: Sublist,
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
    narrow(ws, cpu, copy, spare, Sublist { min: shift(part.min), max: shift(part.max), ..part })
}

fn narrow(
    ws: &Workspace,
    cpu: impl Cpu,
    keys: &mut [i32],
    spare: &mut [i32],
    part: Sublist,
) -> Result<u64> {
    divide(ws, cpu, keys, spare, part)?.conquer(|side, part| {
        narrow(ws, cpu, &mut spare[side.clone()], &mut keys[..side.len()], part)
    })
}

/// One step's count, and the two sides that it leaves to be counted, if any.
struct Step {
    count: u64,
    sides: Option<[(std::ops::Range<usize>, Sublist); 2]>,
}

impl Step {
    #[inline(always)]
    fn conquer(
        self,
        mut count: impl FnMut(std::ops::Range<usize>, Sublist) -> Result<u64>,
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
    part: Sublist,
) -> Result<Step> {
    if part.min == part.max {
        return Ok(Step { count: 0, sides: None });
    }
    if src.len() <= L::LEAF {
        return Ok(Step { count: cpu.all_pairs(src), sides: None });
    }
    let pivot = match src.len() {
        _ if part.sampled_steps == 0 => median(ws, src, dst)?,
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
fn ninther<K: Key>(keys: &[K]) -> K {
    let middle = |a: K, b: K, c: K| a.min(b).max(a.max(b).min(c));
    let step = keys.len() / 9;
    let of = |first: usize| middle(keys[first], keys[first + 3 * step], keys[first + 6 * step]);
    middle(of(step / 2), of(step / 2 + step), of(step / 2 + 2 * step))
}

fn large_sample<K: Key>(keys: &[K]) -> [K; LARGE_SAMPLE] {
    let step = keys.len() / LARGE_SAMPLE;
    std::array::from_fn(|index| keys[index * step + step / 2])
}

#[inline(never)]
fn sampled_median<K: Key>(keys: &[K]) -> K {
    *large_sample(keys).select_nth_unstable(LARGE_SAMPLE / 2).1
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
