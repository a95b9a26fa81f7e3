//! Blocks of keys in fewer bytes. The format is native-endian, and not for keeping.
//!
//! A block is its keys' own bytes, or something shorter: a [`Header`] and bit-packed residuals.
//! The residuals are those of the keys or of the steps between them, whichever are narrower.

#[cfg(test)]
mod tests;

use bitpacking::{BitPacker, BitPacker8x};
use bytemuck::{Pod, Zeroable};

use crate::base::vectors::vectorised;

/// The most keys in a block.
pub const PACKED_KEYS: usize = 1024;

/// The most bytes that a block takes.
pub const PACKED_BYTES: usize = PACKED_KEYS * size_of::<i64>();

/// Residuals are packed this many at a time: their low 32 bits, and then the rest.
const GROUP: usize = BitPacker8x::BLOCK_LEN;

/// Wider residuals would save less than a quarter, which does not repay the packing.
const MAX_BITS: u8 = 48;

/// This many keys show that a block of random bits is not worth a full look.
const GLANCE: usize = 8;

/// Each key, or each step from the key before, is `least + (residual << shift)`.
#[derive(Clone, Copy, Pod, Zeroable)]
#[repr(C, packed)]
struct Header {
    first: i64,
    least: i64,
    shift: u8,
    bits: u8,
    of_steps: u8,
}

impl Header {
    /// The narrower way to pack two or more keys.
    #[inline(always)]
    fn choose(keys: &[i64]) -> Self {
        let of_steps = Self::covering(keys[0], keys[1].wrapping_sub(keys[0]), steps(keys));
        let of_steps = Self { of_steps: 1, ..of_steps };
        if of_steps.bits == 0 {
            return of_steps;
        }
        let of_keys = Self::covering(keys[0], keys[0], keys.iter().copied());
        if of_steps.bits < of_keys.bits { of_steps } else { of_keys }
    }

    /// A header with room for all of `numbers`, of which `any` is one.
    #[inline(always)]
    fn covering(first: i64, any: i64, numbers: impl Iterator<Item = i64>) -> Self {
        let (mut least, mut most, mut varying) = (any, any, 0);
        for number in numbers {
            least = least.min(number);
            most = most.max(number);
            varying |= number ^ any;
        }
        let shift = varying.trailing_zeros() % 64;
        let bits = 64 - (most.abs_diff(least) >> shift).leading_zeros();
        Self { first, least, shift: shift as u8, bits: bits as u8, of_steps: 0 }
    }

    /// The bits of a residual that are in its low and its high half.
    fn halves(self) -> (u8, u8) {
        (self.bits.min(32), self.bits.saturating_sub(32))
    }
}

#[inline(always)]
fn steps(keys: &[i64]) -> impl Iterator<Item = i64> {
    keys[1..].iter().zip(keys).map(|(key, before)| key.wrapping_sub(*before))
}

/// Packs 1 to [`PACKED_KEYS`] keys into `room`. If that would gain little, returns their own bytes.
pub fn pack<'a>(keys: &'a [i64], room: &'a mut [u8; PACKED_BYTES]) -> &'a [u8] {
    assert!(keys.len() <= PACKED_KEYS);
    let raw: &[u8] = bytemuck::cast_slice(keys);
    if raw.len() <= size_of::<Header>()
        || Header::choose(&keys[..keys.len().min(GLANCE)]).bits > MAX_BITS
    {
        return raw;
    }
    vectorised(
        #[inline(always)]
        move || {
            let header = Header::choose(keys);
            let residual_bytes = keys.len().next_multiple_of(GROUP) * usize::from(header.bits) / 8;
            let len = size_of::<Header>() + residual_bytes;
            if header.bits > MAX_BITS || len >= raw.len() {
                return raw;
            }
            let (front, rest) = room.split_at_mut(size_of::<Header>());
            front.copy_from_slice(bytemuck::bytes_of(&header));
            if header.bits > 0 {
                pack_residuals(header, keys, rest);
            }
            &room[..len]
        },
    )
}

#[inline(always)]
fn pack_residuals(header: Header, keys: &[i64], out: &mut [u8]) {
    let packer = BitPacker8x::new();
    let (low_bits, high_bits) = header.halves();
    let (mut low, mut high) = ([0; GROUP], [0; GROUP]);
    let split = |number: i64| {
        let residual = number.wrapping_sub(header.least) as u64 >> header.shift;
        (residual as u32, (residual >> 32) as u32)
    };
    // The first key's residual is 0, as if a least step led to it.
    let (mut before, mut at) = (header.first.wrapping_sub(header.least), 0);
    for group in keys.chunks(GROUP) {
        if header.of_steps == 0 {
            for ((low, high), &key) in low.iter_mut().zip(&mut high).zip(group) {
                (*low, *high) = split(key);
            }
        } else {
            (low[0], high[0]) = split(group[0].wrapping_sub(before));
            for ((low, high), step) in low[1..].iter_mut().zip(&mut high[1..]).zip(steps(group)) {
                (*low, *high) = split(step);
            }
            before = group[group.len() - 1];
        }
        at += packer.compress(&low, &mut out[at..], low_bits);
        if high_bits > 0 {
            at += packer.compress(&high, &mut out[at..], high_bits);
        }
    }
}

/// Restores `keys` from exactly the bytes that [`pack`] made of as many.
pub fn unpack(bytes: &[u8], keys: &mut [i64]) {
    if bytes.len() == size_of_val(keys) {
        return bytemuck::cast_slice_mut(keys).copy_from_slice(bytes);
    }
    let (header, residuals) = bytes.split_at(size_of::<Header>());
    let header: Header = bytemuck::pod_read_unaligned(header);
    vectorised(
        #[inline(always)]
        move || {
            if header.bits > 0 {
                return unpack_residuals(header, residuals, keys);
            }
            let (mut next, step) = (header.first, header.least);
            for key in keys {
                *key = next;
                next = next.wrapping_add(step);
            }
        },
    );
}

#[inline(always)]
fn unpack_residuals(header: Header, bytes: &[u8], keys: &mut [i64]) {
    let packer = BitPacker8x::new();
    let (low_bits, high_bits) = header.halves();
    let (mut low, mut high) = ([0; GROUP], [0; GROUP]);
    let (mut before, mut at) = (header.first.wrapping_sub(header.least), 0);
    for group in keys.chunks_mut(GROUP) {
        at += packer.decompress(&bytes[at..], &mut low, low_bits);
        if high_bits > 0 {
            at += packer.decompress(&bytes[at..], &mut high, high_bits);
        }
        for ((key, &low), &high) in group.iter_mut().zip(&low).zip(&high) {
            let residual = i64::from(high) << 32 | i64::from(low);
            *key = header.least.wrapping_add(residual << header.shift);
        }
        if header.of_steps != 0 {
            for key in group {
                before = before.wrapping_add(*key);
                *key = before;
            }
        }
    }
}
