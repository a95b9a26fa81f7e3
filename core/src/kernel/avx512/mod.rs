//! The kernel's primitives in AVX-512, for eight 64-bit or sixteen 32-bit keys at a time.
//!
//! Keys are compressed in a register and then stored: compressing to memory is very slow on AMD.

mod count_labels;
mod radix;

use std::arch::x86_64::*;

use bytemuck::cast;

use super::avx2::store_at_both_ends;
use super::portable::Portable;
use super::{BLOCK, Key, Lanes, Split, pairs_of};
use crate::base::vectors::{self, Avx2};
use crate::base::workspace::STRIDE;

/// Proof that this CPU has the features of both fields, and `avx512vbmi2`.
#[derive(Clone, Copy)]
pub(crate) struct Avx512(Avx2, vectors::Avx512);

impl Avx512 {
    pub fn detect() -> Option<Self> {
        let cpu = Self(Avx2::detect()?, vectors::Avx512::detect()?);
        is_x86_feature_detected!("avx512vbmi2").then_some(cpu)
    }
}

/// Blocks of keys are compared in AVX2, since a comparison into a mask has no more throughput.
impl<K: Key> Lanes<K> for Avx512 {
    const LEAF: usize = <Avx2 as Lanes<K>>::LEAF;

    #[inline]
    fn partition(self, src: &[K], dst: &mut [K], pivot: K) -> Split {
        if src.len() < 2 * BLOCK {
            return Portable.partition(src, dst, pivot);
        }
        // SAFETY: `self` proves that the CPU has AVX-512 F, BW and VBMI2, BMI2 and POPCNT.
        unsafe { partition(src, dst, pivot) }
    }

    #[inline]
    fn last_block_pairs(self, keys: &[K]) -> u64 {
        self.0.last_block_pairs(keys)
    }

    #[inline]
    fn all_pairs(self, keys: &[K]) -> u64 {
        self.0.all_pairs(keys)
    }
}

/// Keys in a register. The masks and shuffles below are right for only these two widths of key.
const fn lanes<K>() -> usize {
    const { assert!(matches!(size_of::<K>(), 4 | 8)) };
    size_of::<__m512i>() / size_of::<K>()
}

#[inline(always)]
fn load<T: bytemuck::Pod>(items: &[T]) -> __m512i {
    bytemuck::pod_read_unaligned(bytemuck::cast_slice(&items[..lanes::<T>()]))
}

/// A bit for each lane whose key is above `pivot`.
#[inline]
#[target_feature(enable = "avx512f")]
fn above<K: Key>(keys: __m512i, pivot: K) -> u16 {
    if lanes::<K>() == 8 {
        _mm512_cmpgt_epi64_mask(keys, _mm512_set1_epi64(pivot.into())).into()
    } else {
        _mm512_cmpgt_epi32_mask(keys, _mm512_set1_epi32(pivot.into() as i32))
    }
}

/// The low keys in order, then the `high` keys mirrored.
#[inline]
#[target_feature(enable = "avx512f")]
fn shuffle<K>(keys: __m512i, high: u16) -> __m512i {
    let flipped = _mm512_xor_si512(keys, _mm512_set1_epi32(-1));
    if lanes::<K>() == 8 {
        let highs = _mm512_mask_compress_epi64(flipped, high as u8, flipped);
        let reverse = _mm512_set_epi64(0, 1, 2, 3, 4, 5, 6, 7);
        _mm512_mask_compress_epi64(_mm512_permutexvar_epi64(reverse, highs), !high as u8, keys)
    } else {
        let highs = _mm512_mask_compress_epi32(flipped, high, flipped);
        let reverse = _mm512_set_epi32(0, 1, 2, 3, 4, 5, 6, 7, 8, 9, 10, 11, 12, 13, 14, 15);
        _mm512_mask_compress_epi32(_mm512_permutexvar_epi32(reverse, highs), !high, keys)
    }
}

#[target_feature(enable = "avx512f,popcnt")]
fn partition<K: Key>(src: &[K], dst: &mut [K], pivot: K) -> Split {
    let width = lanes::<K>();
    // The upper limit keeps the sum of all positions within 32 bits.
    assert!((2 * width..=STRIDE).contains(&src.len()) && dst.len() >= src.len());

    // The odd keys go first. The other lanes of that register pass as lows and are overwritten.
    let odd = src.len() % width;
    let high = above(load(src), pivot) & ((1 << odd) - 1);
    // SAFETY: no key is stored yet, and `dst` was asserted to hold two registers.
    unsafe { store_at_both_ends(dst, shuffle::<K>(load(src), high), 0, 0) };

    // For each lane, how many keys follow the one in it, and the sum of that over the high keys.
    let mut after: __m512i =
        cast(std::array::from_fn::<_, 16, _>(|lane| (src.len() - 1 - lane) as i32));
    let mut followers = _mm512_maskz_mov_epi32(high, after);
    let mut highs = high.count_ones() as usize;
    after = _mm512_sub_epi32(after, _mm512_set1_epi32(odd as i32));
    for (index, register) in src[odd..].chunks_exact(width).enumerate() {
        let keys = load(register);
        let high = above(keys, pivot);
        let keys = shuffle::<K>(keys, high);
        // SAFETY: `highs` counts only keys before this register, so the two counts add up to its
        // start in `src`. It ends within `src`, and `dst` was asserted to be no shorter.
        unsafe { store_at_both_ends(dst, keys, odd + index * width - highs, highs) };
        highs += high.count_ones() as usize;
        followers = _mm512_mask_add_epi32(followers, high, followers, after);
        after = _mm512_sub_epi32(after, _mm512_set1_epi32(width as i32));
    }

    // The followers that are not high themselves cross the pivot.
    let crossings = _mm512_reduce_add_epi32(followers) as u64 - pairs_of(highs);
    Split { lows: src.len() - highs, crossings }
}
