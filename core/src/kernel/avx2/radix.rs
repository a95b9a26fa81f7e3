//! The primitives of a radix step, in AVX2.

use std::arch::x86_64::*;

use bytemuck::cast;

use super::count_labels::count_labels;
use super::load;
use crate::base::vectors::Avx2;
use crate::kernel::portable::Portable;
use crate::kernel::radix::{Digits, Ends};
use crate::kernel::{BLOCK, Cpu, Lanes};

impl Cpu for Avx2 {
    const RADIX_FROM: usize = 160;
    const PREFERS_NARROW: bool = true;

    fn label(self, keys: &[i64], digits: Digits, labels: &mut [u8]) {
        // SAFETY: `self` proves that the CPU has AVX2 and POPCNT.
        unsafe { label(keys, digits, labels) }
    }

    fn count_labels(self, labels: &[u8], _: usize, ends: &mut Ends) -> u32 {
        // SAFETY: `self` proves that the CPU has AVX2 and POPCNT.
        unsafe { count_labels(labels, ends) }
    }

    fn near_pairs(self, keys: &[i64], reach: usize) -> u64 {
        // SAFETY: `self` proves that the CPU has AVX2 and POPCNT.
        unsafe { near_pairs(self, keys, reach) }
    }

    #[inline]
    fn vectorised<T>(self, work: impl FnOnce() -> T) -> T {
        self.run(work)
    }
}

#[target_feature(enable = "avx2")]
fn label(keys: &[i64], digits: Digits, labels: &mut [u8]) {
    let last = digits.of(digits.greatest).into();
    let [least, greatest, shift, last] = [digits.least, digits.greatest, digits.shift.into(), last]
        .map(|word| _mm256_set1_epi64x(word));
    let four = |keys: &[i64]| {
        let keys = load(keys);
        let within = _mm256_srlv_epi64(_mm256_sub_epi64(keys, least), shift);
        let not_below = _mm256_andnot_si256(_mm256_cmpgt_epi64(least, keys), within);
        _mm256_blendv_epi8(not_below, last, _mm256_cmpgt_epi64(keys, greatest))
    };
    let eight = |keys: &[i64]| _mm256_packus_epi32(four(keys), four(&keys[4..]));
    let (keys, last_keys) = keys.as_chunks::<16>();
    let (labels, last_labels) = labels.as_chunks_mut::<16>();
    for (keys, labels) in keys.iter().zip(labels) {
        // Packing works within each half of a register, so the halves hold alternate pairs.
        let [a, b]: [__m128i; 2] = cast(_mm256_packus_epi32(eight(keys), eight(&keys[8..])));
        *labels = cast(_mm_packus_epi16(_mm_unpacklo_epi32(a, b), _mm_unpackhi_epi32(a, b)));
    }
    Portable.label(last_keys, digits, last_labels);
}

/// Compares each block with itself moved back by each distance below `reach`.
#[target_feature(enable = "avx2")]
fn near_pairs(cpu: Avx2, keys: &[i64], reach: usize) -> u64 {
    if reach <= 1 {
        return 0;
    }
    // The keys too near the start to look back from are compared in all pairs.
    let head = keys.len() - keys.len().saturating_sub(reach - 1) / BLOCK * BLOCK;
    let mut counters = [_mm256_setzero_si256(); BLOCK / 4];
    for start in (head..keys.len()).step_by(BLOCK) {
        let block = &keys[start..][..BLOCK];
        for earlier in keys[start + 1 - reach..start + BLOCK - 1].windows(BLOCK) {
            for (index, counter) in counters.iter_mut().enumerate() {
                let [earlier, later] = [earlier, block].map(|keys| load(&keys[4 * index..]));
                *counter = _mm256_sub_epi64(*counter, _mm256_cmpgt_epi64(earlier, later));
            }
        }
    }
    cpu.all_pairs(&keys[..head]) + cast::<_, [u64; BLOCK]>(counters).iter().sum::<u64>()
}
