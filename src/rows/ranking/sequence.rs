//! Putting tagged items back in sequence, and reading them one at a time.

use bytemuck::Pod;
use inversions_core::{PACKED_KEYS, Pair, Result, Source, Tape, Workspace, sort_pairs};

use crate::pg::{self, BLOCK_SIZE};

/// What `item` makes of each pair, in sorted order.
pub fn in_sequence<'w, T: Pod>(
    ws: &'w Workspace,
    pairs: &dyn Source<Pair>,
    item: impl Fn(&Pair) -> T,
) -> Result<Tape<'w, T>> {
    let mut items = Tape::new(ws, pairs.count())?;
    sort_pairs(ws, pairs, &mut |sorted| sorted.iter().try_for_each(|pair| items.push(item(pair))))?;
    Ok(items)
}

/// Calls `visit` with a copy of each block of `keys`, and the position of its first.
#[inline(always)]
pub fn each_block(
    keys: &dyn Source<i64>,
    mut visit: impl FnMut(i64, &mut [i64]) -> Result<()>,
) -> Result<()> {
    let room = &mut [0; PACKED_KEYS];
    for start in (0..keys.count()).step_by(PACKED_KEYS) {
        pg::poll();
        let block = &mut room[..(keys.count() - start).min(PACKED_KEYS as u64) as usize];
        keys.read(start, block)?;
        visit(start as i64, block)?;
    }
    Ok(())
}

/// Reads a list one item at a time, a block at a time underneath.
pub struct Sequence<'a, T> {
    source: &'a dyn Source<T>,
    next: u64,
    /// The items from `start` on.
    window: Vec<T>,
    start: u64,
}

impl<'a, T: Pod> Sequence<'a, T> {
    pub fn new(source: &'a dyn Source<T>) -> Self {
        Self::starting_at(source, 0)
    }

    pub fn starting_at(source: &'a dyn Source<T>, next: u64) -> Self {
        Self { source, next, window: Vec::new(), start: 0 }
    }

    #[inline]
    pub fn next(&mut self) -> Result<Option<T>> {
        if self.next >= self.start + self.window.len() as u64 && self.next >= self.source.count() {
            return Ok(None);
        }
        self.next += 1;
        self.at(self.next - 1).map(Some)
    }

    /// The rest of the current block.
    pub fn next_block(&mut self) -> Result<Option<&[T]>> {
        let Some(_) = self.next()? else { return Ok(None) };
        let first = (self.next - 1 - self.start) as usize;
        self.next = self.start + self.window.len() as u64;
        Ok(Some(&self.window[first..]))
    }

    /// The item at `position`, which is within the list. This is quick while positions ascend.
    #[inline]
    pub fn at(&mut self, position: u64) -> Result<T> {
        if position.wrapping_sub(self.start) >= self.window.len() as u64 {
            self.load(position)?;
        }
        Ok(self.window[(position - self.start) as usize])
    }

    #[cold]
    fn load(&mut self, position: u64) -> Result<()> {
        pg::poll();
        let block = (BLOCK_SIZE / size_of::<T>()) as u64;
        self.start = position - position % block;
        let len = block.min(self.source.count() - self.start) as usize;
        self.window.try_reserve_exact(len.saturating_sub(self.window.len()))?;
        self.window.resize(len, T::zeroed());
        self.source.read(self.start, &mut self.window)
    }
}
