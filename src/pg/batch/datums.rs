//! The values of one expression on many rows.

use std::ops::Range;

use pgrx::pg_sys::Datum;

use super::MOST_ROWS;
use crate::pg::{Context, Image, OrRaise, Type, Value, vec};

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

/// The bytes of the length that goes before each of the [`Images`].
const HEADER: usize = size_of::<u32>();

/// The length of a `uuid` or an `interval`, which is copied without a call.
const SHORT: usize = 16;

/// Copies of values of one type, and NULLs.
pub struct Images {
    of: Type,
    /// Each value's length and then its bytes. A NULL takes none.
    records: Vec<u8>,
    /// Where each starts, and where the last ends.
    bounds: Vec<usize>,
}

impl Images {
    pub fn new(of: Type) -> Self {
        Self { of, records: Vec::new(), bounds: vec::zeroed(1) }
    }

    pub fn type_of(&self) -> Type {
        self.of
    }

    /// The memory that they take.
    pub fn size(&self) -> usize {
        self.records.len() + size_of_val(&self.bounds[..])
    }

    pub fn clear(&mut self) {
        self.records.clear();
        self.bounds.truncate(1);
    }

    /// Adds the values on these `rows`. Those that are toasted are fetched into `memory`. Panics if
    /// they are of another type.
    #[inline(always)]
    pub fn extend(&mut self, values: Datums, rows: impl Iterator<Item = usize>, memory: Context) {
        assert!(values.of == self.of);
        let Self { of, records, bounds } = self;
        let most = rows.size_hint().1.expect("the rows of a page");
        bounds.try_reserve(most).or_raise();
        // Room is made for all of them at once, as if they were as long as those so far.
        let mut end = records.len();
        vec::grow(records, end + most * (end / bounds.len() + 1).min(256));
        for row in rows {
            if let Some(value) = values.get(row) {
                let image = value.image(*of, memory);
                let (bytes, start) = (image.bytes(), end + HEADER);
                vec::grow(records, start + bytes.len());
                records[end..start].copy_from_slice(&(bytes.len() as u32).to_ne_bytes());
                end = start + bytes.len();
                match <&[u8; SHORT]>::try_from(bytes) {
                    Ok(bytes) => records[start..start + SHORT].copy_from_slice(bytes),
                    Err(_) => records[start..end].copy_from_slice(bytes),
                }
            }
            bounds.push(end);
        }
        records.truncate(end);
    }

    /// These values, each after its length as four native bytes, and how many are not NULL.
    #[inline]
    pub fn records(&self, rows: Range<usize>) -> (&[u8], usize) {
        let bounds = &self.bounds[rows.start..=rows.end];
        let count = bounds.iter().zip(&bounds[1..]).filter(|(start, end)| start < end).count();
        (&self.records[bounds[0]..bounds[bounds.len() - 1]], count)
    }

    /// The [bytes](Image::bytes) of a value. A NULL has none.
    #[inline(always)]
    pub fn bytes(&self, at: usize) -> &[u8] {
        self.records[self.bounds[at]..self.bounds[at + 1]].get(HEADER..).unwrap_or_default()
    }

    #[inline(always)]
    pub fn get(&self, at: usize) -> Option<Image<'_>> {
        let bytes = self.bytes(at);
        // SAFETY: a record holds the bytes of an image of this type.
        (!bytes.is_empty()).then(|| unsafe { Image::from_bytes(self.of, bytes) })
    }
}
