//! The rows of a group, as they wait for a final function.

mod cursor;
mod shape;
mod values;

use inversions_wire::Kind;
use pgrx::pg_sys::Datum;

use super::keys::{Column, Stored, to_key};
use crate::storage::{Lanes, Packing, Pool, Spool, Unpacking};
pub use cursor::Cursor;
pub use shape::{Field, Form, MAX_WORDS, Nulls, Shape};
pub use values::Values;

/// What adding a row touches comes first, here and in the parts, so that a hashed group costs
/// about one cache miss a row.
#[repr(C)]
pub struct Rows {
    pub count: u64,
    pub shape: Shape<'static>,
    pub lanes: Lanes,
    /// Words in a row.
    pub words: usize,
    /// The bits of the fields that have been NULL.
    pub nulls_seen: i64,
    /// For each field, its values if it has no fixed-width key. Red ones go with the blue. This
    /// is empty if all fields have keys.
    pub(super) values: &'static mut [Values],
}

impl Rows {
    pub fn new(pool: &'static Pool, shape: Shape) -> Self {
        let words = shape.words();
        assert!(words <= MAX_WORDS);
        let wide = if shape.is_fixed() { &[] } else { shape.fields };
        // SAFETY: they are new, and last as long as the pool.
        let values = unsafe {
            &mut *pool.context.place_all(wide.iter().map(|it| Values::new(pool, it.column)))
        };
        let (shape, lanes) = (shape.kept_in(pool.lasting), Lanes::new(pool, words));
        Self { count: 0, shape, words, lanes, nulls_seen: 0, values }
    }

    /// Rows of a value and a `bigint` that sequences it.
    pub fn keyed(pool: &'static Pool, value: Column) -> Self {
        let fields = [value, Column::fixed(Kind::Int8)].map(Field::plain);
        Self::new(pool, Shape { form: Form::Keyed, fields: &fields, has_place: false })
    }

    pub fn value(&self) -> Column {
        self.shape.fields[0].column
    }

    pub fn spools(&self) -> impl Iterator<Item = &Spool> {
        self.lanes.spools().chain(self.values.iter().map(|values| &values.spool))
    }

    /// The values of `field`, which has no fixed-width key.
    pub fn values_of(&self, field: usize) -> &Values {
        &self.values[self.home_of(field)]
    }

    pub(super) fn home_of(&self, field: usize) -> usize {
        if field < self.shape.values() { 0 } else { field }
    }

    /// Adds a row of `N` fields that are not NULL, if all have keys and the buffer has room. This
    /// calls nothing and cannot fail.
    ///
    /// # Safety
    /// The rows have `N` words and `N` ascending fields, of the datums' types.
    #[inline(always)]
    pub unsafe fn try_push_plain<const N: usize>(&mut self, datums: [Datum; N]) -> Option<()> {
        let (mut row, fields) = ([0; N], self.shape.fields.first_chunk::<N>()?);
        for at in 0..N {
            // SAFETY: the caller's promise.
            row[at] = unsafe { to_key(fields[at].column.kind?, datums[at]) };
        }
        self.lanes.try_push(&row).then(|| self.count += 1)
    }

    /// The same for any number of fields. `base` is part of its place, if it has one.
    ///
    /// # Safety
    /// `datum` gives a value of each field's type, by the field's number.
    #[inline(always)]
    pub unsafe fn try_push(
        &mut self,
        datum: impl Fn(usize) -> Option<Datum>,
        base: i64,
    ) -> Option<()> {
        let (mut row, fields) = ([0; MAX_WORDS], self.shape.fields);
        for (at, (word, field)) in row.iter_mut().zip(fields).enumerate() {
            // SAFETY: the caller's promise.
            *word =
                unsafe { to_key(field.column.kind?, datum(at)?) } ^ -i64::from(field.descending);
        }
        *row.get_mut(fields.len() - 1)? |= base;
        self.lanes.try_push(row.get(..self.words)?).then(|| self.count += 1)
    }

    /// The same for a row in which just one field has no key, and is not toasted.
    ///
    /// # Safety
    /// As for [`try_push`](Self::try_push).
    #[inline(always)]
    pub unsafe fn try_push_wide(
        &mut self,
        datum: impl Fn(usize) -> Option<Datum>,
        base: i64,
    ) -> Option<()> {
        let (mut row, mut wide, fields) = ([0; MAX_WORDS], None, self.shape.fields);
        for (at, (word, field)) in row.iter_mut().zip(fields).enumerate() {
            // SAFETY: the caller's promise. The datum outlives this call.
            match unsafe { field.column.store_in_place(datum(at)?) }? {
                Stored::Key(key) => *word = key ^ -i64::from(field.descending),
                value if wide.is_none() => wide = Some((self.home_of(at), value)),
                _ => return None,
            }
        }
        *row.get_mut(fields.len() - 1)? |= base;
        let ((home, value), row) = (wide?, row.get(..self.words)?);
        self.values.get_mut(home)?.try_push(value, || self.lanes.try_push(row))?;
        self.count += 1;
        Some(())
    }

    /// Adds a row, unless it is to be skipped for a NULL, and says whether it did. May allocate
    /// in the current context.
    ///
    /// # Safety
    /// There is a datum of each field's type.
    #[inline]
    pub unsafe fn push(&mut self, datums: &[Option<Datum>], base: i64) -> bool {
        let (mut row, mut nulls, fields) = ([0; MAX_WORDS + 1], 0, self.shape.fields);
        if datums
            .iter()
            .zip(fields)
            .any(|(it, field)| it.is_none() && field.nulls == Nulls::SkipRow)
        {
            return false;
        }
        for (at, (&datum, field)) in datums.iter().zip(fields).enumerate() {
            // SAFETY: the caller's promise. The datum outlives this call.
            match datum.map(|datum| unsafe { field.column.store(datum) }) {
                None => nulls |= 1 << at,
                Some(Stored::Key(key)) => row[at] = key ^ -i64::from(field.descending),
                Some(value) => self.push_value(at, value),
            }
        }
        row[fields.len() - 1] |= base;
        row[fields.len()] = nulls;
        self.push_words(&row[..self.words]);
        true
    }

    /// Adds a value of the row whose words come next.
    #[inline]
    pub fn push_value(&mut self, field: usize, value: Stored) {
        self.values[self.home_of(field)].push(value);
    }

    #[inline]
    pub fn push_words(&mut self, row: &[i64]) {
        self.nulls_seen |= row.get(self.shape.fields.len()).unwrap_or(&0);
        self.lanes.push(row);
        self.count += 1;
    }

    pub fn send<'a>(&'a mut self, parcel: &mut Packing<'a>) {
        parcel.put(&(self.count, self.nulls_seen));
        self.lanes.send(parcel);
        self.values.iter_mut().for_each(|values| values.send(parcel));
    }

    /// Appends what rows of the same shape have sent.
    pub fn receive(&mut self, parcel: &mut Unpacking) {
        let (count, nulls_seen): (u64, i64) = parcel.take();
        (self.count, self.nulls_seen) = (self.count + count, self.nulls_seen | nulls_seen);
        self.lanes.receive(parcel);
        self.values.iter_mut().for_each(|values| values.receive(parcel));
    }
}
