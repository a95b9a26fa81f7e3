//! Reads keys, and strings of bytes that each follow their 4-byte length.

use std::ops::{Deref, Range};

use inversions_core::Source;

use crate::pg::{self, BLOCK_SIZE, OrRaise, vec};

/// Reads from any offset of a list of bytes, which `S` owns or borrows.
pub struct Cursor<S> {
    source: S,
    /// Where the next field starts.
    pub at: u64,
    window: Vec<u8>,
    loaded: Range<u64>,
    /// Loads end at a multiple of this many bytes.
    pub reach: u64,
}

/// What goes before a string of bytes.
#[inline(always)]
pub fn header(bytes: &[u8]) -> [u8; 4] {
    (bytes.len() as u32).to_ne_bytes()
}

impl<S: Deref<Target: Source<u8>>> Cursor<S> {
    pub fn new(source: S) -> Self {
        Self { source, at: 0, window: Vec::new(), loaded: 0..0, reach: BLOCK_SIZE as u64 }
    }

    pub fn is_done(&self) -> bool {
        self.at >= self.source.count()
    }

    #[inline]
    pub fn key(&mut self) -> i64 {
        bytemuck::pod_read_unaligned(self.take(8))
    }

    #[inline]
    pub fn bytes(&mut self) -> &[u8] {
        let len: u32 = bytemuck::pod_read_unaligned(self.take(4));
        self.take(len as usize)
    }

    /// Fills `out` with what `convert` makes of each of the next strings of bytes.
    #[inline(never)]
    pub fn convert(&mut self, out: &mut [i64], mut convert: impl FnMut(&[u8]) -> i64) {
        let mut done = 0;
        while done < out.len() {
            // This loads the next string, and those that follow it within reach.
            let len: u32 = bytemuck::pod_read_unaligned(self.take(4));
            self.at -= 4;
            let start = self.at;
            self.take(4 + len as usize);
            let [from, to] = [start, self.loaded.end].map(|it| (it - self.loaded.start) as usize);
            let mut rest = &self.window[from..to];
            while let Some(out) = out.get_mut(done)
                && let Some((len, after)) = rest.split_first_chunk()
                && let Some((bytes, after)) = after.split_at_checked(u32::from_ne_bytes(*len) as _)
            {
                *out = convert(bytes);
                rest = after;
                done += 1;
            }
            self.at = self.loaded.end - rest.len() as u64;
        }
    }

    /// Passes over a string of bytes.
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

    /// Loads up to the end of a block, so that reading on reads each block once. A longer reach
    /// would be wasted on the readers that jump about.
    #[cold]
    fn load(&mut self, start: u64, len: usize) {
        pg::poll();
        assert!(start + len as u64 <= self.source.count());
        let end = (start + len as u64).next_multiple_of(self.reach).min(self.source.count());
        let mut kept = 0;
        if self.loaded.contains(&start) {
            let (from, to) = (start - self.loaded.start, self.loaded.end - self.loaded.start);
            self.window.copy_within(from as usize..to as usize, 0);
            kept = (to - from) as usize;
        }
        vec::grow(&mut self.window, (end - start) as usize);
        let fresh = &mut self.window[kept..(end - start) as usize];
        self.source.read(start + kept as u64, fresh).or_raise();
        self.loaded = start..end;
    }
}
