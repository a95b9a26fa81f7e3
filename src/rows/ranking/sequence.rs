//! Putting tagged items back in sequence, and reading them one at a time.

use bytemuck::Pod;
use inversions_core::{Pair, Result, Source, Tape, Workspace, sort_pairs};

use crate::pg;
use crate::storage::BLOCK_SIZE;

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

/// Reads a list one item at a time.
pub struct Sequence<'a, T> {
    source: &'a dyn Source<T>,
    next: u64,
    /// The window holds the items from `next` up to here.
    loaded: u64,
    window: Vec<T>,
}

impl<'a, T: Pod> Sequence<'a, T> {
    pub fn new(source: &'a dyn Source<T>) -> Self {
        Self::starting_at(source, 0)
    }

    pub fn starting_at(source: &'a dyn Source<T>, start: u64) -> Self {
        Self { source, next: start, loaded: start, window: Vec::new() }
    }

    #[inline]
    pub fn next(&mut self) -> Result<Option<T>> {
        // A block at a time, whatever the items' size.
        let window = const { BLOCK_SIZE / size_of::<T>() };
        let at = self.next as usize % window;
        if self.next == self.loaded {
            let len = (self.source.count() - self.next).min((window - at) as u64);
            if len == 0 {
                return Ok(None);
            }
            pg::poll();
            if self.window.is_empty() {
                let most = self.source.count().min(window as u64) as usize;
                self.window.try_reserve_exact(most)?;
                self.window.resize(most, T::zeroed());
            }
            self.source.read(self.next, &mut self.window[at..][..len as usize])?;
            self.loaded += len;
        }
        self.next += 1;
        Ok(Some(self.window[at]))
    }
}
