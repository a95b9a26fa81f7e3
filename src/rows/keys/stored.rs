//! A value as it is kept: an 8-byte key, or a 4-byte length and the value's own bytes.

use pgrx::pg_sys::Datum;

use crate::pg::OrRaise;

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
pub fn grow<T: Copy + Default>(items: &mut Vec<T>, len: usize) {
    if items.len() < len {
        items.try_reserve(len - items.len()).or_raise();
        items.resize(len, T::default());
    }
}
