//! The primitives of a radix step, in AVX-512.

use std::arch::x86_64::*;

use bytemuck::cast;

use super::count_labels::count_labels;
use super::{Avx512, load};
use crate::base::workspace::STRIDE;
use crate::kernel::portable::Portable;
use crate::kernel::radix::{Digits, Ends, SHORT};
use crate::kernel::{BLOCK, Cpu};

impl Cpu for Avx512 {
    const RADIX_FROM: usize = 100;
    const PREFERS_NARROW: bool = true;
    const MEAN_BUCKET: usize = 12;
    const SMALL_BUCKET: usize = 33;

    fn label(self, keys: &[i64], digits: Digits, labels: &mut [u8]) {
        // SAFETY: `self` proves that the CPU has AVX-512 F, BW and VBMI2, BMI2 and POPCNT.
        unsafe { label(keys, digits, labels) }
    }

    fn count_labels(self, labels: &[u8], buckets: usize, ends: &mut Ends) -> u32 {
        // SAFETY: `self` proves that the CPU has AVX-512 F, BW and VBMI2, BMI2 and POPCNT.
        unsafe {
            // The buffers are cleared on each call, so short lists get short ones.
            if labels.len() <= SHORT {
                count_labels::<{ SHORT / 64 + 1 }>(labels, buckets, ends)
            } else {
                count_labels::<{ STRIDE / 64 + 1 }>(labels, buckets, ends)
            }
        }
    }

    fn near_pairs(self, keys: &[i64], reach: usize) -> u64 {
        assert!(reach <= Self::SMALL_BUCKET);
        // SAFETY: `self` proves that the CPU has AVX-512 F, BW and VBMI2, BMI2 and POPCNT.
        unsafe {
            match reach {
                ..=1 => 0,
                2..=9 => near_pairs::<1>(keys),
                10..=17 => near_pairs::<2>(keys),
                18..=25 => near_pairs::<3>(keys),
                _ => near_pairs::<4>(keys),
            }
        }
    }

    #[inline(always)]
    fn extremes(self, block: &[i64; BLOCK]) -> (i64, i64) {
        let (front, back) = (load(block), load(&block[BLOCK / 2..]));
        // SAFETY: `self` proves that the CPU has AVX-512 F, BW and VBMI2, BMI2 and POPCNT.
        unsafe {
            let (low, high) = (_mm512_min_epi64(front, back), _mm512_max_epi64(front, back));
            (_mm512_reduce_min_epi64(low), _mm512_reduce_max_epi64(high))
        }
    }

    #[inline]
    fn vectorised<T>(self, work: impl FnOnce() -> T) -> T {
        self.1.run(work)
    }
}

#[target_feature(enable = "avx512f")]
fn label(keys: &[i64], digits: Digits, labels: &mut [u8]) {
    let [least, greatest, shift] =
        [digits.least, digits.greatest, digits.shift.into()].map(|word| _mm512_set1_epi64(word));
    let eight = |keys: &[i64]| {
        let within = _mm512_min_epi64(_mm512_max_epi64(load(keys), least), greatest);
        _mm512_srlv_epi64(_mm512_sub_epi64(within, least), shift)
    };
    let low_halves = _mm512_setr_epi32(0, 2, 4, 6, 8, 10, 12, 14, 16, 18, 20, 22, 24, 26, 28, 30);
    let sixteen = |keys: &[i64; 16]| -> [u8; 16] {
        let words = _mm512_permutex2var_epi32(eight(keys), low_halves, eight(&keys[8..]));
        cast(_mm512_cvtepi32_epi8(words))
    };
    for (keys, labels) in keys.as_chunks().0.iter().zip(labels.as_chunks_mut().0) {
        *labels = sixteen(keys);
    }
    match (keys.last_chunk(), labels.last_chunk_mut()) {
        (Some(keys), Some(labels)) => *labels = sixteen(keys),
        _ => Portable.label(keys, digits, labels),
    }
}

/// The inversions among keys that are at most `8 * DEPTH` positions apart.
#[target_feature(enable = "avx512f")]
fn near_pairs<const DEPTH: usize>(keys: &[i64]) -> u64 {
    // Each load of later keys serves the last few registers of earlier ones.
    let mut earlier = [_mm512_set1_epi64(i64::MIN); DEPTH];
    let mut counters = [[_mm512_setzero_si512(); 2]; DEPTH];
    let minus_one = _mm512_set1_epi64(-1);
    let mut compare = |window: &[i64; 16]| {
        earlier = std::array::from_fn(|at| if at == 0 { load(window) } else { earlier[at - 1] });
        for distance in 1..=8 {
            let later = load(&window[distance..]);
            for (&earlier, counters) in earlier.iter().zip(&mut counters) {
                let counter = &mut counters[distance % 2];
                let above = _mm512_cmpgt_epi64_mask(earlier, later);
                *counter = _mm512_mask_sub_epi64(*counter, above, *counter, minus_one);
            }
        }
    };
    // The last keys are padded with the greatest key, which nothing is above.
    let whole = keys.len().saturating_sub(8) / 8 * 8;
    let mut last = [i64::MAX; 24];
    last[..keys.len() - whole].copy_from_slice(&keys[whole..]);
    for mut rest in [keys, &last] {
        while let Some(window) = rest.first_chunk() {
            compare(window);
            rest = &rest[8..];
        }
    }
    let add = |total, &counter| _mm512_add_epi64(total, counter);
    _mm512_reduce_add_epi64(counters.as_flattened().iter().fold(_mm512_setzero_si512(), add)) as u64
}
