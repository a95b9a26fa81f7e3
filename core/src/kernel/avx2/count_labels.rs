//! The inversions among labels, and the size of each bucket, 128 labels at a time.
//!
//! The pairs within a batch are all compared, 32 to an instruction. The pairs across batches follow
//! from each batch's histogram. Counters in vectors, updated for each label, would be simpler, but
//! labels that share a vector would wait for each other's stores.

use std::arch::x86_64::*;

use bytemuck::{Zeroable, cast, cast_mut, cast_ref, pod_read_unaligned};

use crate::kernel::radix::{BUCKETS, Ends};

/// Labels in a register, and registers in a batch.
const WIDTH: usize = size_of::<__m256i>();
const REGISTERS: usize = 4;
const BATCH: usize = REGISTERS * WIDTH;

/// There are few enough `labels` to count in an `i16`.
#[target_feature(enable = "avx2")]
pub(super) fn count_labels(labels: &[u8], ends: &mut Ends) -> u32 {
    let mut earlier = Earlier::zeroed();
    let mut count = 0;
    let (batches, rest) = labels.as_chunks::<BATCH>();
    for batch in batches {
        count += earlier.add(batch, BATCH);
    }
    if !rest.is_empty() {
        // No label is above the padding, so it is in no inversion.
        let mut padded = [u8::MAX; BATCH];
        padded[..rest.len()].copy_from_slice(rest);
        count += earlier.add(&padded, rest.len());
    }
    earlier.find_ends(labels.len(), ends);
    count
}

/// The labels of the batches so far. A label is a group and a member of it, 4 bits each. Each
/// register has a 16-bit counter for each group.
#[derive(Clone, Copy, Zeroable)]
struct Earlier {
    /// The labels in higher groups.
    groups: __m256i,
    /// For each member, the labels that are higher members of the same group.
    members: [__m256i; 16],
}

impl Earlier {
    /// Takes the first `len` labels of a batch. Returns the inversions that end in the batch.
    #[inline]
    #[target_feature(enable = "avx2")]
    fn add(&mut self, batch: &[u8; BATCH], len: usize) -> u32 {
        let labels: [__m256i; REGISTERS] = cast(*batch);
        let mut signed = [_mm256_set1_epi8(i8::MAX); REGISTERS + 1];
        for (signed, &labels) in signed.iter_mut().zip(&labels) {
            *signed = _mm256_xor_si256(labels, _mm256_set1_epi8(i8::MIN));
        }
        // The counts have 32 bits, because narrower ones are slower to increment.
        let mut histogram = [[_mm256_setzero_si256(); 2]; 16];
        let counts: &mut [u32; BUCKETS] = cast_mut(&mut histogram);
        // With its halves swapped, a label is the index of its member's row and its group's lane.
        let swapped = batch.map(|label| label.rotate_left(4));
        let (shares, rest) = swapped[..len].as_chunks::<REGISTERS>();
        let mut tally =
            |indices: &[u8]| indices.iter().for_each(|&at| counts[usize::from(at)] += 1);
        tally(rest);
        let mut sums = pairs_within(&signed, |step| {
            if let Some(share) = shares.get(step) {
                tally(share);
            }
        });
        let mut higher = _mm256_setzero_si256();
        for (members, &own) in self.members.iter_mut().zip(&histogram).rev() {
            // Packing works within each half of a register, so the middle quarters change places.
            let own =
                _mm256_permute4x64_epi64::<0b11_01_10_00>(_mm256_packus_epi32(own[0], own[1]));
            sums = _mm256_add_epi32(sums, _mm256_madd_epi16(*members, own));
            *members = _mm256_add_epi16(*members, higher);
            higher = _mm256_add_epi16(higher, own);
        }
        sums = _mm256_add_epi32(sums, _mm256_madd_epi16(self.groups, higher));
        self.groups = _mm256_add_epi16(self.groups, sums_of_later(higher));
        cast::<_, [u32; 8]>(sums).iter().sum()
    }

    /// Sets where each bucket ends, once `len` labels are counted.
    #[inline]
    #[target_feature(enable = "avx2")]
    fn find_ends(&self, len: usize, ends: &mut Ends) {
        let not_in_higher = _mm256_sub_epi16(_mm256_set1_epi16(len as i16), self.groups);
        let ends: &mut [[[[u32; 8]; 2]; 8]; 2] = cast_mut(ends);
        for (half, members) in self.members.as_chunks::<8>().0.iter().enumerate() {
            let rows = transposed(members.map(|it| _mm256_sub_epi16(not_in_higher, it)));
            for (group, row) in rows.into_iter().enumerate() {
                let [low, high]: [__m128i; 2] = cast(row);
                ends[0][group][half] = cast(_mm256_cvtepu16_epi32(low));
                ends[1][group][half] = cast(_mm256_cvtepu16_epi32(high));
            }
        }
    }
}

/// Transposes the square of 16-bit counters in the low halves of `rows`, and that in the high ones.
#[inline]
#[target_feature(enable = "avx2")]
fn transposed(mut rows: [__m256i; 8]) -> [__m256i; 8] {
    for _ in 0..3 {
        let before = rows;
        for at in 0..4 {
            rows[2 * at] = _mm256_unpacklo_epi16(before[at], before[at + 4]);
            rows[2 * at + 1] = _mm256_unpackhi_epi16(before[at], before[at + 4]);
        }
    }
    rows
}

/// The inversions of a batch of signed labels, as 32-bit sums. The last register is padding.
///
/// It calls `meanwhile` with each step below [`WIDTH`], for scalar work that then costs little.
#[inline]
#[target_feature(enable = "avx2")]
fn pairs_within(signed: &[__m256i; REGISTERS + 1], mut meanwhile: impl FnMut(usize)) -> __m256i {
    let bytes: &[u8; BATCH + WIDTH] = cast_ref(signed);
    // A counter gains at most 1 for each label of the batch, which a byte holds.
    let mut counters = [_mm256_setzero_si256(); REGISTERS];
    for step in 0..WIDTH {
        meanwhile(step);
        for last in 0..REGISTERS {
            let later = pod_read_unaligned(&bytes[last * WIDTH + step + 1..][..WIDTH]);
            for (counter, &earlier) in counters.iter_mut().zip(&signed[..=last]) {
                *counter = _mm256_sub_epi8(*counter, _mm256_cmpgt_epi8(earlier, later));
            }
        }
    }
    let zero = _mm256_setzero_si256();
    counters.iter().fold(zero, |sums, &it| _mm256_add_epi32(sums, _mm256_sad_epu8(it, zero)))
}

/// For each 16-bit counter, the sum of those after it.
#[inline]
#[target_feature(enable = "avx2")]
fn sums_of_later(counters: __m256i) -> __m256i {
    let mut sums = _mm256_add_epi16(counters, _mm256_srli_si256::<2>(counters));
    sums = _mm256_add_epi16(sums, _mm256_srli_si256::<4>(sums));
    sums = _mm256_add_epi16(sums, _mm256_srli_si256::<8>(sums));
    // Those shifts stay within each half, so the low half still lacks the high half's total.
    let total = _mm_broadcastw_epi16(_mm256_extracti128_si256::<1>(sums));
    _mm256_sub_epi16(_mm256_add_epi16(sums, _mm256_zextsi128_si256(total)), counters)
}
