//! The values of one expression on many rows.

use pgrx::pg_sys::Datum;

use super::MOST_ROWS;
use crate::pg::{Image, OrRaise, Type, Value, vec};

/// Room for a value on each row of a page.
pub struct Room {
    pub(super) values: [Datum; MOST_ROWS],
    /// These mean nothing unless `has_nulls`.
    pub(super) nulls: [bool; MOST_ROWS],
    pub(super) has_nulls: bool,
}

impl Room {
    pub fn new() -> Self {
        Self { values: [Datum::null(); _], nulls: [false; _], has_nulls: false }
    }

    /// # Safety
    /// Its first `len` values are NULL or of that type, and stay valid while it is borrowed.
    #[inline]
    pub(super) unsafe fn datums(&self, of: Type, len: usize) -> Datums<'_> {
        let nulls = self.has_nulls.then(|| &self.nulls[..len]);
        Datums { of, values: &self.values[..len], nulls }
    }
}

/// Values of one type, which stay valid for `'a`. They may be toasted.
#[derive(Clone, Copy)]
pub struct Datums<'a> {
    of: Type,
    values: &'a [Datum],
    nulls: Option<&'a [bool]>,
}

impl<'a> Datums<'a> {
    #[inline]
    pub fn type_of(self) -> Type {
        self.of
    }

    /// The datum of a NULL means nothing.
    #[inline]
    pub fn bare(self) -> &'a [Datum] {
        self.values
    }

    /// Which are NULL, if any may be.
    #[inline]
    pub fn nulls(self) -> Option<&'a [bool]> {
        self.nulls
    }

    #[inline(always)]
    pub fn is_null(self, at: usize) -> bool {
        self.nulls.is_some_and(|nulls| nulls[at])
    }

    #[inline(always)]
    pub fn get(self, at: usize) -> Option<Value<'a>> {
        // SAFETY: a datum that is not NULL is of this type, and stays valid for `'a`.
        (!self.is_null(at)).then(|| unsafe { Value::new(self.of.oid(), self.values[at]) })
    }
}

/// Copies of values of one type, and NULLs.
pub struct Images {
    of: Type,
    bytes: Vec<u8>,
    /// Where each starts, and where the last ends. Only a NULL takes no bytes.
    bounds: Vec<usize>,
}

impl Images {
    pub fn new(of: Type) -> Self {
        Self { of, bytes: Vec::new(), bounds: vec::zeroed(1) }
    }

    /// The memory that they take.
    pub fn size(&self) -> usize {
        self.bytes.len() + size_of_val(&self.bounds[..])
    }

    pub fn clear(&mut self) {
        self.bytes.clear();
        self.bounds.truncate(1);
    }

    /// Panics if the value is of another type.
    #[inline(always)]
    pub fn push(&mut self, value: Option<Image>) {
        self.bounds.try_reserve(1).or_raise();
        if let Some(value) = value {
            assert!(value.type_of() == self.of);
            self.bytes.try_reserve(value.bytes().len()).or_raise();
            self.bytes.extend_from_slice(value.bytes());
        }
        self.bounds.push(self.bytes.len());
    }

    /// The [bytes](Image::bytes) of a value. A NULL has none.
    #[inline(always)]
    pub fn bytes(&self, at: usize) -> &[u8] {
        &self.bytes[self.bounds[at]..self.bounds[at + 1]]
    }

    #[inline(always)]
    pub fn get(&self, at: usize) -> Option<Image<'_>> {
        let bytes = self.bytes(at);
        // SAFETY: the bytes between two bounds are those of an image of this type.
        (!bytes.is_empty()).then(|| unsafe { Image::from_bytes(self.of, bytes) })
    }
}
