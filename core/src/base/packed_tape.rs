//! An append-only list of keys that stays in memory if it can, and is packed if it goes to disk.

#[cfg(test)]
mod tests;

use crate::base::memory;
use crate::base::source::for_each_piece;
use crate::{PACKED_BYTES, PACKED_KEYS, Result, Source, Tape, Workspace, pack, unpack};

/// A temporary list of keys in a [`Workspace`].
pub struct PackedTape<'w> {
    /// Packed blocks, end to end. All are full, except perhaps the last once the tape is sealed.
    bytes: Tape<'w, u8>,
    /// Where each packed block ends in `bytes`.
    ends: Vec<u64>,
    stored: u64,
    tail: Vec<i64>,
    /// The tail is packed when it would hold more keys than this: a whole number of blocks.
    hold: usize,
}

impl<'w> PackedTape<'w> {
    /// A tape for `expected` keys. As with a [`Tape`], they stay in memory if they take at most a
    /// quarter of the budget.
    pub fn new(ws: &'w Workspace<'w>, expected: u64) -> Result<Self> {
        let mut tape = Self::on_disk(ws);
        if expected <= ws.capacity::<i64>() as u64 / 4 {
            tape.hold = (expected as usize).max(1).next_multiple_of(PACKED_KEYS);
            tape.tail = memory::with_capacity(expected as usize)?;
        }
        Ok(tape)
    }

    /// A tape that keeps no more in memory than a block of keys and a block of bytes.
    pub fn on_disk(ws: &'w Workspace<'w>) -> Self {
        let bytes = Tape::holding(ws, 0);
        Self { bytes, ends: Vec::new(), stored: 0, tail: Vec::new(), hold: PACKED_KEYS }
    }

    /// Appends the key that `key` finds in each of `items`.
    #[inline]
    pub fn extend<T>(&mut self, mut items: &[T], key: impl Fn(&T) -> i64) -> Result<()> {
        while !items.is_empty() {
            if self.tail.len() == self.hold {
                self.flush()?;
            }
            let (now, later) = items.split_at(items.len().min(self.hold - self.tail.len()));
            if now.len() > self.tail.capacity() - self.tail.len() {
                self.tail.try_reserve_exact(self.hold - self.tail.len())?;
            }
            self.tail.extend(now.iter().map(&key));
            items = later;
        }
        Ok(())
    }

    fn flush(&mut self) -> Result<()> {
        let mut room = [0; PACKED_BYTES];
        for block in self.tail.chunks(PACKED_KEYS) {
            self.bytes.extend(pack(block, &mut room))?;
            memory::push(&mut self.ends, self.bytes.count())?;
        }
        self.stored += self.tail.len() as u64;
        self.tail.clear();
        Ok(())
    }

    /// Writes out what is in memory and frees it. Nothing may be appended afterwards.
    pub fn seal(&mut self) -> Result<()> {
        self.flush()?;
        self.tail = Vec::new();
        self.bytes.seal()
    }

    /// Fills `out` from the one packed block that holds `start`.
    fn read_packed(&self, start: u64, out: &mut [i64]) -> Result<()> {
        let (block, within) = ((start / PACKED_KEYS as u64) as usize, start % PACKED_KEYS as u64);
        let len = (self.stored - (start - within)).min(PACKED_KEYS as u64) as usize;
        let offset = block.checked_sub(1).map_or(0, |before| self.ends[before]);
        let size = (self.ends[block] - offset) as usize;
        if size == len * size_of::<i64>() {
            let offset = offset + within * size_of::<i64>() as u64;
            return self.bytes.read(offset, bytemuck::cast_slice_mut(out));
        }
        let bytes = &mut [0; PACKED_BYTES][..size];
        self.bytes.read(offset, bytes)?;
        if out.len() == len {
            unpack(bytes, out);
        } else {
            let keys = &mut [0; PACKED_KEYS][..len];
            unpack(bytes, keys);
            out.copy_from_slice(&keys[within as usize..][..out.len()]);
        }
        Ok(())
    }
}

impl Source<i64> for PackedTape<'_> {
    fn count(&self) -> u64 {
        self.stored + self.tail.len() as u64
    }

    fn read(&self, start: u64, out: &mut [i64]) -> Result<()> {
        for_each_piece(start, out, |start, piece| match start.checked_sub(self.stored) {
            Some(within) => (&self.tail[..]).read(within, piece),
            None => self.read_packed(start, piece),
        })
    }

    fn as_slice(&self) -> Option<&[i64]> {
        self.ends.is_empty().then_some(&self.tail)
    }
}
