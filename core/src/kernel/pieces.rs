//! A radix step for a list too long for the cache.
//!
//! Each chunk is dealt by itself, within the cache, so a bucket is left in pieces: one in each
//! chunk. They are gathered when its turn comes. The list is then written a chunk at a time, and
//! no more spare space is touched, and so faulted in, than the largest bucket needs.

use super::Cpu;
use super::radix::{self, BUCKETS, Digits, Ends};
use crate::base::memory;
use crate::base::workspace::STRIDE;
use crate::{Result, Workspace};

/// How many chunks ahead a piece is fetched, and how many of its keys. The CPU follows a longer
/// piece by itself.
const AHEAD: usize = 4;
const FETCHED: usize = 256;

/// Where the buckets are in the chunks dealt so far.
pub(super) struct Pieces {
    pub digits: Digits,
    /// For each chunk, where it is kept, and where each bucket ends in it.
    chunks: Vec<(usize, [u16; BUCKETS])>,
    /// Where each bucket would end if all were gathered.
    ends: Ends,
    /// The inversions across buckets.
    pub crossings: u64,
}

impl Pieces {
    /// Deals `src` into `dst`, which is as long.
    pub fn deal(
        ws: &Workspace,
        cpu: impl Cpu,
        (src, dst): (&[i64], &mut [i64]),
        digits: Digits,
    ) -> Result<Self> {
        let mut pieces = Self::new(digits, src.len())?;
        for (index, chunks) in src.chunks(STRIDE).zip(dst.chunks_mut(STRIDE)).enumerate() {
            pieces.add(ws, cpu, chunks, index * STRIDE)?;
        }
        Ok(pieces)
    }

    /// Deals each chunk of `keys` over the one before, which is still in the cache.
    /// The first waits in `spare` for the room at the end. Both hold at least a chunk.
    pub fn deal_in_place(
        ws: &Workspace,
        cpu: impl Cpu,
        keys: &mut [i64],
        spare: &mut [i64],
        digits: Digits,
    ) -> Result<Self> {
        let mut pieces = Self::new(digits, keys.len())?;
        let (first, last_offset) = (&mut spare[..STRIDE], keys.len() - STRIDE);
        pieces.add(ws, cpu, (&keys[..STRIDE], first), last_offset)?;
        for offset in (0..last_offset).step_by(STRIDE) {
            let (free, rest) = keys[offset..].split_at_mut(STRIDE);
            let len = rest.len().min(STRIDE);
            pieces.add(ws, cpu, (&rest[..len], &mut free[..len]), offset)?;
        }
        keys[last_offset..].copy_from_slice(first);
        Ok(pieces)
    }

    fn new(digits: Digits, len: usize) -> Result<Self> {
        let chunks = memory::with_capacity(len.div_ceil(STRIDE))?;
        Ok(Self { digits, chunks, ends: [0; BUCKETS], crossings: 0 })
    }

    /// Deals the next chunk, which will be kept at `offset`.
    fn add(
        &mut self,
        ws: &Workspace,
        cpu: impl Cpu,
        (src, dst): (&[i64], &mut [i64]),
        offset: usize,
    ) -> Result<()> {
        let (mut own, buckets) = ([0; BUCKETS], self.digits.count());
        self.crossings += radix::deal(ws, cpu, (src, dst), self.digits, &mut own)?;
        self.crossings += radix::append(&mut self.ends[..buckets], &own[..buckets]);
        memory::push(&mut self.chunks, (offset, own.map(|end| end as u16)))
    }

    /// How many keys a bucket has.
    pub fn size(&self, bucket: usize) -> usize {
        span(&self.ends, bucket).len()
    }

    /// Copies a bucket from the dealt `keys` to `dst`, which is its size.
    pub fn gather(
        &self,
        ws: &Workspace,
        bucket: usize,
        keys: &[i64],
        dst: &mut [i64],
    ) -> Result<()> {
        let piece = |chunk: usize| {
            let Some((offset, ends)) = self.chunks.get(chunk) else { return &[][..] };
            &keys[*offset..][span(ends, bucket)]
        };
        ws.poll()?;
        let mut at = 0;
        for chunk in 0..self.chunks.len() {
            for key in piece(chunk + AHEAD).iter().take(FETCHED).step_by(8) {
                memory::prefetch(key);
            }
            let piece = piece(chunk);
            if at % STRIDE + piece.len() >= STRIDE {
                ws.poll()?;
            }
            dst[at..][..piece.len()].copy_from_slice(piece);
            at += piece.len();
        }
        Ok(())
    }
}

fn span<T: Copy + Into<u32>>(ends: &[T], bucket: usize) -> std::ops::Range<usize> {
    let end = |bucket: usize| ends[bucket].into() as usize;
    bucket.checked_sub(1).map_or(0, end)..end(bucket)
}
