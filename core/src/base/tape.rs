//! An append-only list that starts in memory and moves to blocks as it grows.

use bytemuck::Pod;

use crate::base::memory;
use crate::{Result, Source, Workspace};

/// A temporary list in a [`Workspace`]. Dropping it frees its blocks for reuse.
pub struct Tape<'w, T> {
    ws: &'w Workspace<'w>,
    /// All full, except perhaps the last once the tape is sealed.
    blocks: Vec<u32>,
    stored: u64,
    tail: Vec<T>,
    /// The tail is written out when it holds this many items: a whole number of blocks.
    hold: usize,
}

impl<'w, T: Pod> Tape<'w, T> {
    /// A tape for about `expected` items. It stays in memory if they take at most a quarter
    /// of the budget, which leaves room to work on them.
    pub fn new(ws: &'w Workspace<'w>, expected: u64) -> Result<Self> {
        if expected > ws.capacity::<T>() as u64 / 4 {
            return Ok(Self::holding(ws, 0));
        }
        let mut tape = Self::holding(ws, expected as usize);
        tape.tail = memory::with_capacity(expected as usize)?;
        Ok(tape)
    }

    /// A tape that keeps `items` in memory, or a block if that is more, before it writes.
    pub(crate) fn holding(ws: &'w Workspace<'w>, items: usize) -> Self {
        let hold = items.max(1).next_multiple_of(ws.per_block::<T>());
        Self { ws, blocks: Vec::new(), stored: 0, tail: Vec::new(), hold }
    }

    /// Appends one item.
    #[inline]
    pub fn push(&mut self, item: T) -> Result<()> {
        if self.room() == 0 {
            self.make_room(1)?;
        }
        self.tail.push(item);
        // With hundreds of tapes filled at once, the CPU cannot tell which line comes next.
        memory::prefetch(self.tail.as_ptr_range().end);
        Ok(())
    }

    /// Appends all of `items`.
    pub fn extend(&mut self, mut items: &[T]) -> Result<()> {
        while !items.is_empty() {
            if self.room() == 0 {
                self.make_room(items.len())?;
            }
            let (now, later) = items.split_at(self.room().min(items.len()));
            self.tail.extend_from_slice(now);
            items = later;
        }
        Ok(())
    }

    fn room(&self) -> usize {
        self.tail.capacity().min(self.hold) - self.tail.len()
    }

    #[cold]
    fn make_room(&mut self, wanted: usize) -> Result<()> {
        let len = self.tail.len();
        if len == self.hold {
            return self.flush();
        }
        let more = wanted.max(len).max(self.ws.per_block::<T>());
        Ok(self.tail.try_reserve_exact(more.min(self.hold - len))?)
    }

    fn flush(&mut self) -> Result<()> {
        let per_block = self.ws.per_block::<T>();
        for block in self.tail.chunks(per_block) {
            self.ws.poll()?;
            memory::push(&mut self.blocks, self.ws.write_block(bytemuck::cast_slice(block))?)?;
        }
        self.stored += self.tail.len() as u64;
        self.tail.clear();
        self.hold = per_block;
        self.tail.shrink_to(per_block);
        Ok(())
    }

    /// Writes out what is in memory and frees it. Nothing may be appended afterwards.
    pub(crate) fn seal(&mut self) -> Result<()> {
        self.flush()?;
        self.tail = Vec::new();
        Ok(())
    }

    /// Replaces each item by what `keep` makes of it, and drops it if `keep` says `false`.
    pub(crate) fn retain(&mut self, keep: impl Fn(T) -> (T, bool)) -> Result<()> {
        if !self.blocks.is_empty() {
            let mut kept = Self::holding(self.ws, 0);
            crate::base::source::for_each_chunk(self.ws, self, |chunk| {
                let mut items = chunk.iter().map(|&item| keep(item)).filter(|item| item.1);
                items.try_for_each(|(item, _)| kept.push(item))
            })?;
            *self = kept;
            return Ok(());
        }
        let items = &mut self.tail[..];
        let mut len = 0;
        for start in (0..items.len()).step_by(crate::base::workspace::STRIDE) {
            self.ws.poll()?;
            for at in start..items.len().min(start + crate::base::workspace::STRIDE) {
                let (item, wanted) = keep(items[at]);
                items[len] = item;
                len += usize::from(wanted);
            }
        }
        self.tail.truncate(len);
        Ok(())
    }
}

impl<T: Pod> Source<T> for Tape<'_, T> {
    fn count(&self) -> u64 {
        self.stored + self.tail.len() as u64
    }

    fn read(&self, mut start: u64, mut out: &mut [T]) -> Result<()> {
        let per_block = self.ws.per_block::<T>() as u64;
        while !out.is_empty() && start < self.stored {
            let within = start % per_block;
            let (now, later) = out.split_at_mut(out.len().min((per_block - within) as usize));
            let block = self.blocks[(start / per_block) as usize];
            let offset = within as usize * size_of::<T>();
            self.ws.read_block(block, offset, bytemuck::cast_slice_mut(now))?;
            start += now.len() as u64;
            out = later;
        }
        if !out.is_empty() {
            out.copy_from_slice(&self.tail[(start - self.stored) as usize..][..out.len()]);
        }
        Ok(())
    }

    fn as_slice(&self) -> Option<&[T]> {
        self.blocks.is_empty().then_some(&self.tail)
    }
}

impl<T> Drop for Tape<'_, T> {
    fn drop(&mut self) {
        self.ws.free_blocks(&self.blocks);
    }
}
