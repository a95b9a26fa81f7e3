//! The primitives of a radix step, in AVX2.

use std::arch::x86_64::*;

use bytemuck::{Zeroable, cast};

use super::load;
use crate::base::vectors::Avx2;
use crate::kernel::Cpu;
use crate::kernel::counters::{BELOW, Counters, Row, ones};
use crate::kernel::portable::Portable;
use crate::kernel::radix::{Digits, Ends};

/// Multiplying by row `n` picks out counter `n` without leaving the vector unit.
static ONLY: [Row; 16] = ones(0, 1);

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
        self.vectorised(|| Portable.near_pairs(keys, reach))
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

#[target_feature(enable = "avx2")]
fn count_labels(labels: &[u8], ends: &mut Ends) -> u32 {
    const STEP: usize = 8;
    let mut counters = Counters::zeroed();
    let (mut groups, mut sums) = (cast(counters.groups), _mm256_setzero_si256());
    let rows = counters.members.as_mut_ptr();
    // Takes each half of a label as the offset of its row in bytes. Working those out a vector at
    // a time leaves ten instructions for each key.
    let mut add = |group: usize, member: usize| {
        // SAFETY: both calls below pass four bits of a label times 32, which is the offset of one
        // of a table's 16 aligned rows. Nothing else borrows the table behind `rows` meanwhile.
        unsafe {
            let row = |table: &[Row; 16], offset: usize| {
                *table.as_ptr().byte_add(offset).cast::<__m256i>()
            };
            let members = &mut *rows.byte_add(group).cast::<__m256i>();
            let in_group = _mm256_madd_epi16(*members, row(&ONLY, member));
            let beyond = _mm256_madd_epi16(groups, row(&ONLY, group));
            sums = _mm256_add_epi32(sums, _mm256_add_epi32(in_group, beyond));
            groups = _mm256_add_epi16(groups, row(&BELOW, group));
            *members = _mm256_add_epi16(*members, row(&BELOW, member));
        }
    };
    let (whole, rest) = labels.as_chunks::<16>();
    let mut offsets = [[[0u16; 16]; 2]; STEP];
    for whole in whole.chunks(STEP) {
        for (labels, offsets) in whole.iter().zip(&mut offsets) {
            let (labels, mask) = (_mm256_cvtepu8_epi16(cast(*labels)), _mm256_set1_epi16(15 * 32));
            let group = _mm256_and_si256(_mm256_slli_epi16::<1>(labels), mask);
            *offsets = cast([group, _mm256_and_si256(_mm256_slli_epi16::<5>(labels), mask)]);
        }
        for [groups, members] in &offsets[..whole.len()] {
            for at in 0..16 {
                add(groups[at].into(), members[at].into());
            }
        }
    }
    for label in rest.iter().map(|&label| usize::from(label)) {
        add(label / 16 * 32, label % 16 * 32);
    }
    counters.groups = cast(groups);
    counters.find_ends(labels.len(), ends);
    cast::<_, [u32; 8]>(sums).iter().sum()
}
