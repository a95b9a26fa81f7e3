//! The inversions among labels, and the size of each bucket, 64 labels at a time.
//!
//! The labels are partitioned stably by each bit in turn, from the highest, as in a wavelet
//! matrix. Those that agree on all higher bits then lie together, as a *group*. An inversion is a
//! one before a zero in the same group. One pass counts the ones before zeros in the whole list,
//! and the groups' bounds say how many of those pairs are in different groups.

use std::arch::x86_64::*;

use bytemuck::{Zeroable, cast, cast_slice_mut};

use crate::kernel::pairs_of;
use crate::kernel::radix::{BUCKETS, Ends};

/// One bit of each of 64 labels, and how many earlier labels have that bit.
#[derive(Clone, Copy, Zeroable)]
struct Marks {
    bits: u64,
    before: u32,
}

/// `ROOM` is more than the whole registers in `labels`.
#[target_feature(enable = "avx512f,avx512bw,avx512vbmi2,bmi2,popcnt")]
pub(super) fn count_labels<const ROOM: usize>(
    labels: &[u8],
    buckets: usize,
    ends: &mut Ends,
) -> u32 {
    let (len, registers) = (labels.len(), labels.len() / 64 + 1);
    let levels = buckets.next_power_of_two().ilog2().max(1);
    // The padding is all ones, so it stays at the end and comes before no zero.
    let mut list = [_mm512_set1_epi8(-1); ROOM];
    cast_slice_mut(&mut list)[..len].copy_from_slice(labels);
    let (mut spare, mut marks) = ([_mm512_setzero_si512(); ROOM], [Marks::zeroed(); ROOM]);
    let mut bounds = [0; BUCKETS + 1];
    bounds[1] = len as u32;
    let mut count = 0;
    for level in 0..levels {
        let bit = 1 << (levels - 1 - level);
        let (zeros, pairs) = partition(&mut list[..registers], &mut spare, &mut marks, bit);
        count += pairs;
        // Each group becomes two: its zeros in the front part, and its ones in the back.
        let (front, back) = bounds[..=2 << level].split_at_mut(1 << level);
        let (mut zeros_so_far, mut ones_so_far) = (0, 0);
        let mut split = |end: u32| {
            let Marks { bits, before } = marks[end as usize / 64];
            let ones = before + _bzhi_u64(bits, end % 64).count_ones();
            count -= ones_so_far * (end - ones - zeros_so_far);
            (zeros_so_far, ones_so_far) = (end - ones, ones);
            (end - ones, zeros + ones)
        };
        for (front, back) in front[1..].iter_mut().zip(&mut back[1..]) {
            (*front, *back) = split(*front);
        }
        (back[0], back[1 << level]) = split(len as u32);
    }
    // A group's number is its label with the bits reversed.
    let mut end = 0;
    for (slot, &reversed) in ends[..buckets].iter_mut().zip(&REVERSED) {
        let group = usize::from(reversed >> (8 - levels));
        end += bounds[group + 1] - bounds[group];
        *slot = end;
    }
    count
}

/// Each byte with its bits reversed.
static REVERSED: [u8; BUCKETS] = {
    let (mut bytes, mut at) = ([0; BUCKETS], 0);
    while at < BUCKETS {
        bytes[at] = (at as u8).reverse_bits();
        at += 1;
    }
    bytes
};

/// Moves the labels without `bit` to the front, and fills `marks` for the order before the move.
/// Returns how many those are, and the pairs of a label with the bit and a later one without.
#[inline]
#[target_feature(enable = "avx512f,avx512bw,avx512vbmi2,bmi2,popcnt")]
fn partition(
    list: &mut [__m512i],
    spare: &mut [__m512i],
    marks: &mut [Marks],
    bit: u8,
) -> (u32, u32) {
    assert!(spare.len() >= list.len() && marks.len() >= list.len());
    let numbers: __m512i = cast(std::array::from_fn::<_, 64, _>(|lane| lane as u8));
    let (bit, nothing) = (_mm512_set1_epi8(bit as i8), _mm512_setzero_si512());
    let (mut zeros, mut running_zeros, mut lane_sums) = (0, 0, nothing);
    let (len, front) = (list.len(), list.as_mut_ptr());
    for (index, marks) in marks[..len].iter_mut().enumerate() {
        // SAFETY: `index` is below the length of `list`.
        let labels = unsafe { front.add(index).read() };
        let (clear, ones) = (_mm512_testn_epi8_mask(labels, bit), 64 * index - zeros);
        *marks = Marks { bits: !clear, before: ones as u32 };
        let without_bit = _mm512_mask_compress_epi8(labels, clear, labels);
        let with_bit = _mm512_mask_compress_epi8(labels, !clear, labels);
        // SAFETY: `zeros` and `ones` are at most `64 * index`, so each store ends no later than
        // register `index` does, and both buffers have that register.
        unsafe {
            front.byte_add(zeros).write_unaligned(without_bit);
            spare.as_mut_ptr().byte_add(ones).write_unaligned(with_bit);
        }
        zeros += clear.count_ones() as usize;
        running_zeros += zeros;
        let sums = _mm512_sad_epu8(_mm512_maskz_mov_epi8(clear, numbers), nothing);
        lane_sums = _mm512_add_epi64(lane_sums, sums);
    }
    // `copy_from_slice` is slower: it uses `rep movsb`, which AMD runs badly when misaligned.
    let ones = cast_slice_mut::<_, u8>(list)[zeros..].chunks_mut(64);
    for (to, &labels) in ones.zip(&*spare) {
        let wanted = _bzhi_u64(u64::MAX, to.len() as u32);
        // SAFETY: the mask selects only the first `to.len()` bytes, and the others are not touched.
        unsafe { _mm512_mask_storeu_epi8(to.as_mut_ptr().cast(), wanted, labels) };
    }
    // Sum, over the zeros, how many labels precede each. Those that are not zeros pair with it.
    let positions =
        64 * (len * zeros - running_zeros) + _mm512_reduce_add_epi64(lane_sums) as usize;
    (zeros as u32, (positions as u64 - pairs_of(zeros)) as u32)
}
