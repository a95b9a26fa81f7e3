//! The kernel's primitives in AVX2, for four 64-bit or eight 32-bit keys at a time.

mod count_labels;
mod radix;

use std::arch::x86_64::*;

use bytemuck::Pod;

use super::portable::Portable;
use super::{BLOCK, Key, Lanes, Split, pairs_of};
use crate::base::vectors::Avx2;

impl<K: Key> Lanes<K> for Avx2 {
    const LEAF: usize = 20 * lanes::<K>();

    #[inline]
    fn partition(self, src: &[K], dst: &mut [K], pivot: K) -> Split {
        if src.len() < 2 * BLOCK {
            return Portable.partition(src, dst, pivot);
        }
        // SAFETY: `self` proves that the CPU has AVX2 and POPCNT.
        unsafe { partition(src, dst, pivot) }
    }

    #[inline]
    fn last_block_pairs(self, keys: &[K]) -> u64 {
        // SAFETY: `self` proves that the CPU has AVX2 and POPCNT.
        unsafe { sum::<K>(block_pairs(keys, _mm256_setzero_si256())) }
    }

    #[inline]
    fn all_pairs(self, keys: &[K]) -> u64 {
        if keys.len() < BLOCK {
            return Portable.all_pairs(keys);
        }
        // SAFETY: `self` proves that the CPU has AVX2 and POPCNT.
        unsafe { all_pairs(keys) }
    }
}

/// Keys in a register. The masks and shuffles below are right for only these two widths of key.
const fn lanes<K>() -> usize {
    const { assert!(matches!(size_of::<K>(), 4 | 8)) };
    size_of::<__m256i>() / size_of::<K>()
}

/// For each comparison mask, how to partition a register.
#[repr(align(64))]
struct Shuffles<const MASKS: usize> {
    /// 32-bit word indices: the low keys in order, then the high keys in reverse.
    words: [[u32; 8]; MASKS],
    /// The sum of the high keys' lane numbers.
    lane_sums: [usize; MASKS],
}

impl<const MASKS: usize> Shuffles<MASKS> {
    const fn new() -> Self {
        let lanes = MASKS.ilog2() as usize;
        let width = 8 / lanes;
        let mut table = Self { words: [[0; 8]; MASKS], lane_sums: [0; MASKS] };
        let mut mask = 0;
        while mask < MASKS {
            let (mut lane, mut highs) = (0, 0);
            while lane < lanes {
                let high = mask >> lane & 1;
                let target = if high == 1 { lanes - 1 - highs } else { lane - highs };
                table.words[mask][target * width] = (lane * width) as u32;
                table.words[mask][(target + 1) * width - 1] = ((lane + 1) * width - 1) as u32;
                table.lane_sums[mask] += high * lane;
                highs += high;
                lane += 1;
            }
            mask += 1;
        }
        table
    }

    #[inline(always)]
    fn get(&self, mask: usize) -> (__m256i, usize) {
        (bytemuck::cast(self.words[mask % MASKS]), self.lane_sums[mask % MASKS])
    }
}

static WIDE: Shuffles<16> = Shuffles::new();
static NARROW: Shuffles<256> = Shuffles::new();

#[inline(always)]
fn load<K: Key>(keys: &[K]) -> __m256i {
    bytemuck::pod_read_unaligned(bytemuck::cast_slice(&keys[..lanes::<K>()]))
}

#[inline]
#[target_feature(enable = "avx2")]
fn splat<K: Key>(key: K) -> __m256i {
    if lanes::<K>() == 4 {
        _mm256_set1_epi64x(key.into())
    } else {
        _mm256_set1_epi32(key.into() as i32)
    }
}

/// All ones in each lane where `a > b`.
#[inline]
#[target_feature(enable = "avx2")]
fn greater<K>(a: __m256i, b: __m256i) -> __m256i {
    if lanes::<K>() == 4 { _mm256_cmpgt_epi64(a, b) } else { _mm256_cmpgt_epi32(a, b) }
}

/// All ones in each lane whose number is `first` or more.
#[inline]
#[target_feature(enable = "avx2")]
fn lanes_from<K>(first: i64) -> __m256i {
    if lanes::<K>() == 4 {
        _mm256_cmpgt_epi64(_mm256_setr_epi64x(0, 1, 2, 3), _mm256_set1_epi64x(first - 1))
    } else {
        let numbers = _mm256_setr_epi32(0, 1, 2, 3, 4, 5, 6, 7);
        _mm256_cmpgt_epi32(numbers, _mm256_set1_epi32(first as i32 - 1))
    }
}

/// The total of counters that were each decremented by comparison results, 32 bits at a time.
#[inline]
#[target_feature(enable = "avx2")]
fn sum<K>(counters: __m256i) -> u64 {
    let words: [u32; 8] = bytemuck::cast(counters);
    u64::from(words.iter().sum::<u32>()) / (8 / lanes::<K>()) as u64
}

/// Partitions one register, given where it is `high`. Returns it, the number of high keys and
/// the sum of their lane numbers.
#[inline]
#[target_feature(enable = "avx2,popcnt")]
fn shuffle<K>(keys: __m256i, high: __m256i) -> (__m256i, usize, usize) {
    let (mask, (order, lane_sum)) = if lanes::<K>() == 4 {
        let mask = _mm256_movemask_pd(_mm256_castsi256_pd(high)) as usize;
        (mask, WIDE.get(mask))
    } else {
        let mask = _mm256_movemask_ps(_mm256_castsi256_ps(high)) as usize;
        (mask, NARROW.get(mask))
    };
    let mirrored = _mm256_xor_si256(keys, high);
    (_mm256_permutevar8x32_epi32(mirrored, order), mask.count_ones() as usize, lane_sum)
}

/// Stores a partitioned register whole at both ends of the gap in `dst`, which lies after `lows`
/// keys and before the last `highs`. Later stores overwrite the lanes that do not belong. The gap
/// stays a multiple of a register, so the two stores never half overlap.
///
/// # Safety
/// The gap must have room for a register: `lows + highs` plus its lanes is at most `dst.len()`.
#[inline(always)]
pub(super) unsafe fn store_at_both_ends<K: Key, V: Pod>(
    dst: &mut [K],
    keys: V,
    lows: usize,
    highs: usize,
) {
    let back = dst.len() - size_of::<V>() / size_of::<K>();
    debug_assert!(lows + highs <= back);
    let front = dst.as_mut_ptr();
    // SAFETY: both registers start at or before `back`, so end within `dst`. Any bits are keys.
    unsafe {
        front.add(lows).cast::<V>().write_unaligned(keys);
        front.add(back - highs).cast::<V>().write_unaligned(keys);
    }
}

#[target_feature(enable = "avx2,popcnt")]
fn partition<K: Key>(src: &[K], dst: &mut [K], pivot: K) -> Split {
    let width = lanes::<K>();
    assert!(src.len() >= 2 * width && dst.len() >= src.len());
    let pivots = splat(pivot);

    // The odd keys go first. The other lanes of that register pass as lows and are overwritten.
    let odd = src.len() % width;
    let keys = load(src);
    let high = _mm256_andnot_si256(lanes_from::<K>(odd as i64), greater::<K>(keys, pivots));
    let (keys, odd_highs, mut lane_sums) = shuffle::<K>(keys, high);
    // SAFETY: no key is stored yet, and `dst` was asserted to hold two registers.
    unsafe { store_at_both_ends(dst, keys, 0, 0) };

    let (mut highs, mut running_highs) = (odd_highs, 0);
    for (index, register) in src[odd..].chunks_exact(width).enumerate() {
        let keys = load(register);
        let (keys, count, lane_sum) = shuffle::<K>(keys, greater::<K>(keys, pivots));
        // SAFETY: `highs` counts only keys before this register, so the two counts add up to its
        // start in `src`. It ends within `src`, and `dst` was asserted to be no shorter.
        unsafe { store_at_both_ends(dst, keys, odd + index * width - highs, highs) };
        highs += count;
        running_highs += highs;
        lane_sums += lane_sum;
    }

    // Sum, over the high keys, how many keys follow each. Those that are not high cross it.
    let followers = width * running_highs + odd * odd_highs - lane_sums - highs;
    Split { lows: src.len() - highs, crossings: followers as u64 - pairs_of(highs) }
}

/// Adds to `counters` the inversions within a block, whose keys are also in `registers`.
#[inline]
#[target_feature(enable = "avx2")]
fn pairs_within<K: Key>(
    block: &[K; BLOCK],
    register: impl Fn(usize) -> __m256i,
    mut counters: __m256i,
) -> __m256i {
    let width = lanes::<K>();
    for index in 0..BLOCK / width {
        let later = register(index);
        for &key in &block[..index * width] {
            counters = _mm256_sub_epi32(counters, greater::<K>(splat(key), later));
        }
        for lane in 0..width - 1 {
            let above = greater::<K>(splat(block[index * width + lane]), later);
            let after = lanes_from::<K>(lane as i64 + 1);
            counters = _mm256_sub_epi32(counters, _mm256_and_si256(above, after));
        }
    }
    counters
}

/// Adds to `counters` the inversions of `keys` whose later key is in its last block.
#[inline]
#[target_feature(enable = "avx2")]
fn block_pairs<K: Key>(keys: &[K], counters: __m256i) -> __m256i {
    let Some((earlier, block)) = keys.split_last_chunk::<BLOCK>() else { return counters };
    let width = lanes::<K>();
    let register = |index: usize| load(&block[index * width..]);
    // One counter per register, so that the additions do not wait for each other.
    let mut each = [_mm256_setzero_si256(); 4];
    for &key in earlier {
        let key = splat(key);
        for (index, counter) in each.iter_mut().enumerate().take(BLOCK / width) {
            *counter = _mm256_sub_epi32(*counter, greater::<K>(key, register(index)));
        }
    }
    let counters = pairs_within(block, register, counters);
    each.into_iter().fold(counters, |total, counter| _mm256_add_epi32(total, counter))
}

#[target_feature(enable = "avx2")]
fn all_pairs<K: Key>(keys: &[K]) -> u64 {
    let Some(first) = keys.first_chunk::<BLOCK>() else { return 0 };
    // The short block goes first, where no keys precede it. Lanes past its end are set to the
    // greatest key, which nothing is above.
    let odd = (keys.len() - 1) % BLOCK + 1;
    let greatest = splat(K::truncate(i64::MAX >> (64 - 8 * size_of::<K>())));
    let padded = |index: usize| {
        let start = index * lanes::<K>();
        let past_end = lanes_from::<K>(odd as i64 - start as i64);
        _mm256_blendv_epi8(load(&first[start..]), greatest, past_end)
    };
    let mut counters = pairs_within(first, padded, _mm256_setzero_si256());
    let mut end = odd + BLOCK;
    while end <= keys.len() {
        counters = block_pairs(&keys[..end], counters);
        end += BLOCK;
    }
    sum::<K>(counters)
}
