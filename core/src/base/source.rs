//! A list that can be read again and again, wherever it is kept.

use std::borrow::Cow;

use bytemuck::Pod;

use crate::base::memory;
use crate::base::vectors::vectorised;
use crate::base::workspace::STRIDE;
use crate::{PACKED_KEYS, Pair, Result, Workspace};

/// The input of every algorithm here. Reading never changes it.
pub trait Source<T> {
    /// The number of items.
    fn count(&self) -> u64;

    /// Fills `out` with the items from position `start` on. The range is within the list.
    fn read(&self, start: u64, out: &mut [T]) -> Result<()>;

    /// All the items, if they lie together in memory.
    fn as_slice(&self) -> Option<&[T]> {
        None
    }
}

impl<T: Copy> Source<T> for &[T] {
    fn count(&self) -> u64 {
        self.len() as u64
    }

    fn read(&self, start: u64, out: &mut [T]) -> Result<()> {
        out.copy_from_slice(&self[start as usize..][..out.len()]);
        Ok(())
    }

    fn as_slice(&self) -> Option<&[T]> {
        Some(self)
    }
}

/// Each key, with a label as its value. `label` is given a position, and returns a function that
/// labels each position from there on.
pub(crate) struct Labelled<'a, L> {
    pub keys: &'a dyn Source<i64>,
    pub label: L,
}

impl<L: Fn(u64) -> F, F: FnMut(u64) -> i64> Source<Pair> for Labelled<'_, L> {
    fn count(&self) -> u64 {
        self.keys.count()
    }

    fn read(&self, start: u64, out: &mut [Pair]) -> Result<()> {
        let (len, mut label) = (out.len(), (self.label)(start));
        let words: &mut [i64] = bytemuck::cast_slice_mut(out);
        // The keys go in the back half, so that none is overwritten before it moves.
        self.keys.read(start, &mut words[len..])?;
        for at in 0..len {
            (words[2 * at], words[2 * at + 1]) = (words[len + at], label(start + at as u64));
        }
        Ok(())
    }
}

/// What a function makes of each pair's position and the pair.
pub(crate) struct Converted<'a, F>(pub &'a dyn Source<Pair>, pub F);

impl<T, F: Fn(u64, Pair) -> T> Source<T> for Converted<'_, F> {
    fn count(&self) -> u64 {
        self.0.count()
    }

    fn read(&self, start: u64, out: &mut [T]) -> Result<()> {
        let mut buffer = [Pair { key: 0, value: 0 }; 512];
        for (out, start) in out.chunks_mut(512).zip((start..).step_by(512)) {
            let items = match self.0.as_slice() {
                Some(all) => &all[start as usize..][..out.len()],
                None => {
                    self.0.read(start, &mut buffer[..out.len()])?;
                    &buffer[..out.len()]
                }
            };
            vectorised(
                #[inline(always)]
                || convert(start, items, out, &self.1),
            );
        }
        Ok(())
    }
}

#[inline(always)]
fn convert<T>(start: u64, items: &[Pair], out: &mut [T], function: &impl Fn(u64, Pair) -> T) {
    for (at, (out, &item)) in out.iter_mut().zip(items).enumerate() {
        *out = function(start + at as u64, item);
    }
}

/// One pass over a source, a chunk at a time, with a poll before each.
pub(crate) struct Scan<'a, T> {
    ws: &'a Workspace<'a>,
    source: &'a dyn Source<T>,
    chunk: u64,
    chunks_left: std::ops::Range<u64>,
    buffer: Vec<T>,
}

impl<'a, T: Pod> Scan<'a, T> {
    pub fn new(ws: &'a Workspace<'a>, source: &'a dyn Source<T>) -> Self {
        let chunk = ws.chunk::<T>() as u64;
        let chunks_left = 0..source.count().div_ceil(chunk);
        Self { ws, source, chunk, chunks_left, buffer: Vec::new() }
    }

    /// The first unread chunk, and the position of its first item.
    pub fn forward(&mut self) -> Result<Option<(u64, &[T])>> {
        self.chunks_left.next().map(|index| self.read(index)).transpose()
    }

    /// The last unread chunk, and the position of its first item.
    pub fn backward(&mut self) -> Result<Option<(u64, &[T])>> {
        self.chunks_left.next_back().map(|index| self.read(index)).transpose()
    }

    fn read(&mut self, index: u64) -> Result<(u64, &[T])> {
        self.ws.poll()?;
        let start = index * self.chunk;
        let len = self.chunk.min(self.source.count() - start) as usize;
        if let Some(items) = self.source.as_slice() {
            return Ok((start, &items[start as usize..][..len]));
        }
        if self.buffer.len() < len {
            self.buffer = memory::zeroed(len)?;
        }
        self.source.read(start, &mut self.buffer[..len])?;
        Ok((start, &self.buffer[..len]))
    }
}

/// Calls `visit` with each chunk of `source` in turn.
pub(crate) fn for_each_chunk<T: Pod>(
    ws: &Workspace,
    source: &dyn Source<T>,
    mut visit: impl FnMut(&[T]) -> Result<()>,
) -> Result<()> {
    let mut scan = Scan::new(ws, source);
    while let Some((_, chunk)) = scan.forward()? {
        visit(chunk)?;
    }
    Ok(())
}

/// Copies the whole of `source` into `out`, which has its length.
pub(crate) fn read_all<T>(ws: &Workspace, source: &dyn Source<T>, out: &mut [T]) -> Result<()> {
    let step = STRIDE.next_multiple_of(ws.per_block::<T>());
    for (index, chunk) in out.chunks_mut(step).enumerate() {
        ws.poll()?;
        source.read((index * step) as u64, chunk)?;
    }
    Ok(())
}

/// The whole of `source` in memory, copied only if it is not there already.
pub(crate) fn load<'a, T: Pod>(ws: &Workspace, source: &'a dyn Source<T>) -> Result<Cow<'a, [T]>> {
    if let Some(items) = source.as_slice() {
        return Ok(Cow::Borrowed(items));
    }
    let mut items = memory::zeroed(source.count() as usize)?;
    read_all(ws, source, &mut items)?;
    Ok(Cow::Owned(items))
}

/// Cuts a read from `start` on where packed blocks end, and has `fill` do each piece.
pub(crate) fn for_each_piece<T>(
    mut start: u64,
    mut out: &mut [T],
    mut fill: impl FnMut(u64, &mut [T]) -> Result<()>,
) -> Result<()> {
    while !out.is_empty() {
        let rest_of_block = PACKED_KEYS - (start % PACKED_KEYS as u64) as usize;
        let (now, later) = out.split_at_mut(out.len().min(rest_of_block));
        fill(start, now)?;
        start += now.len() as u64;
        out = later;
    }
    Ok(())
}
