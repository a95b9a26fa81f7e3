//! Reads the fields of records.

use inversions_core::Source;

use crate::pg::{self, OrRaise};
use crate::rows::keys::{Column, Stored, grow};
use crate::storage::BLOCK_SIZE;

/// Reads fields from any place in a list of bytes.
pub struct Cursor<'a> {
    source: &'a dyn Source<u8>,
    /// Where the next field starts.
    pub at: u64,
    window: Vec<u8>,
    loaded: std::ops::Range<u64>,
}

impl<'a> Cursor<'a> {
    pub fn new(source: &'a dyn Source<u8>, at: u64) -> Self {
        Self { source, at, window: Vec::new(), loaded: 0..0 }
    }

    #[inline]
    pub fn field(&mut self, column: Column) -> Stored<'_> {
        if column.kind.is_some() {
            return Stored::Key(self.key());
        }
        match self.bytes() {
            bytes if column.by_value => {
                Stored::Word(bytemuck::pod_read_unaligned::<usize>(bytes).into())
            }
            bytes => Stored::Bytes(bytes),
        }
    }

    /// The field of a fixed column.
    #[inline]
    pub fn key(&mut self) -> i64 {
        bytemuck::pod_read_unaligned(self.take(8))
    }

    /// The field of any other column.
    #[inline]
    pub fn bytes(&mut self) -> &[u8] {
        let len: u32 = bytemuck::pod_read_unaligned(self.take(4));
        self.take(len as usize)
    }

    /// Passes over such a field.
    #[inline]
    pub fn skip(&mut self) {
        let len: u32 = bytemuck::pod_read_unaligned(self.take(4));
        self.at += u64::from(len);
    }

    #[inline]
    fn take(&mut self, len: usize) -> &[u8] {
        let start = self.at;
        self.at += len as u64;
        if start < self.loaded.start || self.at > self.loaded.end {
            self.load(start, len);
        }
        &self.window[(start - self.loaded.start) as usize..][..len]
    }

    /// Loads up to the end of a block, so that reading on reads each block once. Loading more would
    /// be wasted on the readers that jump about.
    #[cold]
    fn load(&mut self, start: u64, len: usize) {
        pg::poll();
        let end = (start + len as u64).next_multiple_of(BLOCK_SIZE as u64).min(self.source.count());
        let mut kept = 0;
        if self.loaded.contains(&start) {
            let (from, to) = (start - self.loaded.start, self.loaded.end - self.loaded.start);
            self.window.copy_within(from as usize..to as usize, 0);
            kept = (to - from) as usize;
        }
        grow(&mut self.window, (end - start) as usize);
        let fresh = &mut self.window[kept..(end - start) as usize];
        self.source.read(start + kept as u64, fresh).or_raise();
        self.loaded = start..end;
    }
}
