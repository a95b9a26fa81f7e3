//! The fields of a record: an 8-byte key, or a 4-byte length and a value's own bytes.

use inversions_core::Source;
use pgrx::pg_sys::Datum;

use super::Column;
use crate::pg::{self, OrRaise};
use crate::storage::BLOCK_SIZE;

/// A field's content.
#[derive(Clone, Copy)]
pub enum Stored<'a> {
    Key(i64),
    /// A value that is passed by value but is not of a fixed kind, such as an enum.
    Word(Datum),
    Bytes(&'a [u8]),
}

/// A field as it is written.
pub struct Encoded<'a> {
    head: [u8; 12],
    head_len: usize,
    tail: &'a [u8],
}

impl<'a> Stored<'a> {
    #[inline]
    pub fn encode(self) -> Encoded<'a> {
        let mut head = [0; 12];
        let (head_len, tail) = match self {
            Self::Key(key) => {
                head[..8].copy_from_slice(&key.to_ne_bytes());
                (8, &[][..])
            }
            Self::Word(datum) => {
                head[..4].copy_from_slice(&8u32.to_ne_bytes());
                head[4..].copy_from_slice(&datum.value().to_ne_bytes());
                (12, &[][..])
            }
            Self::Bytes(bytes) => {
                head[..4].copy_from_slice(&(bytes.len() as u32).to_ne_bytes());
                (4, bytes)
            }
        };
        Encoded { head, head_len, tail }
    }

    /// The key, or the bits of a datum that is passed by value.
    #[inline]
    pub fn to_word(self) -> i64 {
        assert!(!matches!(self, Self::Bytes(_)));
        self.to_datum(&mut Vec::new()).value() as i64
    }

    /// The key or datum. A value that is passed by reference is copied to `room`, which gives
    /// it the alignment that its type may need.
    #[inline]
    pub fn to_datum(self, room: &mut Vec<u64>) -> Datum {
        match self {
            Self::Key(key) => key.into(),
            Self::Word(datum) => datum,
            Self::Bytes(bytes) => {
                grow(room, bytes.len().div_ceil(8));
                bytemuck::cast_slice_mut(room)[..bytes.len()].copy_from_slice(bytes);
                room.as_ptr().into()
            }
        }
    }
}

impl Encoded<'_> {
    #[inline]
    pub fn pieces(&self) -> [&[u8]; 2] {
        [&self.head[..self.head_len], self.tail]
    }

    /// Bytes that are equal for two fields of a column only if the fields are.
    #[inline]
    pub fn content(&self) -> &[u8] {
        if self.tail.is_empty() { &self.head[..self.head_len] } else { self.tail }
    }
}

#[inline]
fn grow<T: Copy + Default>(items: &mut Vec<T>, len: usize) {
    if items.len() < len {
        items.try_reserve(len - items.len()).or_raise();
        items.resize(len, T::default());
    }
}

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
