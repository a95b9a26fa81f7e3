//! The rows of a group, as they wait for a final function.

mod cursor;
mod shape;
mod values;

use std::ops::Range;

use inversions_core::Source;
use inversions_wire::Kind;
use pgrx::pg_sys::Datum;

use super::keys::{Column, Stored, to_key};
use crate::pg::batch::Images;
use crate::pg::{Context, ContextBox, Image, OrRaise, OwnedContext, Value};
use crate::storage::{ColumnStore, Deserializer, Pool, Serializer, Spool};
pub use cursor::{Cursor, header};
pub use shape::{Field, Form, MAX_WORDS, Nulls, Shape};
pub use values::{SpoolCursor, ValueTape, Values};

/// What adding a row touches comes first, here and in the parts, so that a hashed group costs
/// about one cache miss a row.
#[repr(C)]
pub struct Rows<'m> {
    pub count: u64,
    pub shape: Shape<'m>,
    pub store: ColumnStore<'m>,
    /// Words in a row.
    pub width: usize,
    /// The bits of the fields that have been NULL.
    pub nulls_seen: i64,
    /// For each field, its values if it has no fixed-width key. Red ones go with the blue. This
    /// is empty if all fields have keys.
    pub(super) values: ContextBox<'m, [Values<'m>]>,
}

impl<'m> Rows<'m> {
    pub fn new(pool: &'m Pool<'m>, shape: Shape) -> Self {
        let width = shape.words();
        assert!(width <= MAX_WORDS);
        let len = if shape.is_fixed() { 0 } else { shape.fields.len() };
        let values = pool.context.boxed_slice(len, |at| Values::new(pool, shape.fields[at].column));
        let store = ColumnStore::new(pool, width);
        Self { count: 0, shape: shape.kept_in(pool.lasting), width, store, nulls_seen: 0, values }
    }

    /// Rows of a value and a `bigint` that sequences it.
    pub fn keyed(pool: &'m Pool<'m>, value: Column) -> Self {
        let fields = [value, Column::fixed(Kind::Int8)].map(Field::plain);
        Self::new(pool, Shape::keyed(&fields))
    }

    pub fn value(&self) -> Column {
        self.shape.fields[0].column
    }

    pub fn spools(&self) -> impl Iterator<Item = &Spool<'m>> {
        self.store.spools().chain(self.values.iter().map(Values::spool))
    }

    /// The values of `field`, which has no fixed-width key.
    pub fn values_of(&self, field: usize) -> &Values<'m> {
        &self.values[self.home_of(field)]
    }

    pub(super) fn home_of(&self, field: usize) -> usize {
        if field < self.shape.values() { 0 } else { field }
    }

    /// Adds a row, unless it is to be skipped for a NULL, and says whether it did. A toasted value
    /// is fetched into `memory`. Panics unless there is a value of each field's type.
    pub fn push(&mut self, values: &[Option<Value>], memory: Context) -> bool {
        self.push_with(
            0,
            |at| values[at].is_none(),
            |at, column| values[at].map(|it| column.store(it, memory)),
        )
    }

    /// The same for bare datums. `base` is added to the row's position, if it has one.
    ///
    /// # Safety
    /// There is a datum of each field's type.
    pub unsafe fn push_datums(
        &mut self,
        datums: &[Option<Datum>],
        base: i64,
        memory: Context,
    ) -> bool {
        // SAFETY: the datum is of the column's type, and outlasts this call.
        let store =
            |at: usize, column: Column| unsafe { column.store_datum(datums[at]?, Some(memory)) };
        self.push_with(base, |at| datums[at].is_none(), store)
    }

    #[inline]
    fn push_with<'a>(
        &mut self,
        base: i64,
        is_null: impl Fn(usize) -> bool,
        store: impl Fn(usize, Column) -> Option<Stored<'a>>,
    ) -> bool {
        let (mut row, fields) = ([0; MAX_WORDS + 1], self.shape.fields);
        if fields.iter().enumerate().any(|(at, it)| it.nulls == Nulls::SkipRow && is_null(at)) {
            return false;
        }
        for (at, field) in fields.iter().enumerate() {
            match store(at, field.column) {
                None => row[fields.len()] |= 1 << at,
                Some(Stored::Key(key)) => row[at] = field.oriented(key),
                Some(Stored::Image(value)) => self.push_value(at, value),
            }
        }
        row[fields.len() - 1] |= base;
        self.push_words(&row[..self.width]);
        true
    }

    /// Adds a row without NULLs, if that takes only a copy, and says whether it did. This calls
    /// nothing and cannot fail. Unless `WIDE`, every field has to have a key. Otherwise just one
    /// has to have none. If the numbers of fields and of words are known, they unroll the loop.
    ///
    /// # Safety
    /// `datum` gives a value of each field's type, by the field's number.
    #[inline(always)]
    pub unsafe fn try_push<const FIELDS: usize, const N: usize, const WIDE: bool>(
        &mut self,
        datum: impl Fn(usize) -> Option<Datum>,
        base: i64,
    ) -> Option<()> {
        let (mut row, mut wide) = ([0; N], None);
        let (fields, width) = match N {
            MAX_WORDS => (self.shape.fields, self.width),
            _ => (self.shape.fields.get(..FIELDS)?, N),
        };
        for at in 0..fields.len().min(N) {
            let (word, field) = (&mut row[at], &fields[at]);
            // SAFETY: the datum is of the field's type, and outlasts this call.
            let stored = unsafe {
                match WIDE {
                    true => field.column.store_datum(datum(at)?, None)?,
                    false => Stored::Key(to_key(field.column.kind?, datum(at)?)),
                }
            };
            match stored {
                Stored::Key(key) => *word = field.oriented(key),
                Stored::Image(value) if wide.is_none() => wide = Some((self.home_of(at), value)),
                Stored::Image(_) => return None,
            }
        }
        *row.get_mut(fields.len() - 1)? |= base;
        let row = row.get(..width)?;
        let is_pushed = match wide {
            Some((home, value)) => {
                self.values.get_mut(home)?.try_push(value, || self.store.try_push(row))
            }
            None => !WIDE && self.store.try_push(row),
        };
        is_pushed.then(|| self.count += 1)
    }

    /// Adds a value of the row whose words come next.
    #[inline]
    pub fn push_value(&mut self, field: usize, value: Image) {
        let home = self.home_of(field);
        self.values[home].push(value);
    }

    /// The same for some of `images`. NULLs are passed over.
    #[inline]
    pub fn push_images(&mut self, field: usize, images: &Images, rows: Range<usize>) {
        let home = self.home_of(field);
        self.values[home].extend(images, rows);
    }

    #[inline]
    pub fn push_words(&mut self, row: &[i64]) {
        self.nulls_seen |= row.get(self.shape.fields.len()).unwrap_or(&0);
        self.store.push(row);
        self.count += 1;
    }

    /// Adds up to `PACKED_KEYS` rows, given a column of words at a time, after their values.
    pub fn push_block<'a>(&mut self, column: impl Fn(usize) -> &'a [i64]) {
        if self.width > self.shape.fields.len() {
            self.nulls_seen |= column(self.width - 1).iter().fold(0, |seen, nulls| seen | nulls);
        }
        self.count += column(0).len() as u64;
        self.store.push_block(column);
    }

    /// Forgets the rows, and keeps their buffers.
    pub fn clear(&mut self) {
        (self.count, self.nulls_seen) = (0, 0);
        self.store.clear();
        self.values.iter_mut().for_each(Values::clear);
    }

    /// The first row's position or last key, or 0. It tells roughly where in their source the rows began.
    pub fn origin(&self) -> i64 {
        let (mut first, last) = ([0], self.shape.fields.len() - 1);
        if self.store.has_blocks() && (self.shape.has_position || self.shape.form == Form::Keyed) {
            self.store.column(last, &[]).read(0, &mut first).or_raise();
        }
        first[0]
    }

    /// Calls `visit` with the first `N` fields of each row from number `first` on. Each call is to
    /// start where the last one ended, and no field may be NULL.
    pub fn follow<const N: usize>(&mut self, first: u64, mut visit: impl FnMut([Stored; N])) {
        let mut values = self.values.iter_mut();
        let mut readers: [_; N] = std::array::from_fn(|at| {
            let wide = values.next().filter(|it| it.column().kind.is_none());
            (self.store.column(at, &[]), wide.map(Values::unseen))
        });
        for row in first..self.count {
            visit(readers.each_mut().map(|(words, values)| match values {
                Some(values) => Stored::Image(values.next()),
                None => {
                    let mut key = [0];
                    words.read(row, &mut key).or_raise();
                    Stored::Key(key[0])
                }
            }));
        }
    }

    /// The receiver reads the rows after those that were sent with a lower `origin`, if it can.
    pub fn send<'a>(&'a mut self, origin: i64, serial: &mut Serializer<'a>) {
        serial.put(&(self.count, self.nulls_seen));
        self.store.send(origin, serial);
        self.values.iter_mut().for_each(|values| values.send(serial));
    }

    /// Appends what other rows have sent.
    ///
    /// # Safety
    /// Rows of the same shape sent what comes next in `serial`.
    pub unsafe fn receive(&mut self, serial: &mut Deserializer) {
        let (count, nulls_seen): (u64, i64) = serial.take();
        self.count += count;
        self.nulls_seen |= nulls_seen;
        self.store.receive(serial);
        // SAFETY: the sender had the same columns, and sent their values in this order.
        self.values.iter_mut().for_each(|values| unsafe { values.receive(serial) });
    }
}

/// Rows with memory of their own, which never spill. Whoever adds them keeps them few.
pub struct OwnedRows {
    rows: Rows<'static>,
    _memory: OwnedContext,
}

impl OwnedRows {
    pub fn new(shape: Shape) -> Self {
        let memory = OwnedContext::new();
        // SAFETY: the context lasts as long as the rows, whose lifetime `with` hides.
        let context = unsafe { Context::from_raw(memory.get().raw()) };
        Self { rows: Rows::new(Pool::unlimited(context), shape), _memory: memory }
    }

    pub fn with<T>(&mut self, work: impl FnOnce(&mut Rows) -> T) -> T {
        work(&mut self.rows)
    }
}
