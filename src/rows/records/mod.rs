//! The rows of a group as they wait in a spool.

mod cursor;
mod field;

use bytemuck::bytes_of;
use inversions_core::{Coloured, Pair};
use inversions_wire::Kind;
use pgrx::pg_sys::Datum;

use super::keys::{Column, Stored, to_key};
use crate::pg::ContextVec;
use crate::storage::{BLOCK_SIZE, Pool, Spool};
pub use cursor::Cursor;
pub use field::Field;

/// What the two fields of a record mean.
#[derive(Clone, Copy, PartialEq)]
pub enum Form {
    /// A value alone, in order of arrival.
    Arrival,
    /// A value and the key that sequences it.
    Keyed,
    /// A value and whether it is red, in order of arrival.
    Coloured,
}

/// The rows of one group.
///
/// If both columns are fixed, a record is what the core reads: a key, a [`Pair`] or a
/// [`Coloured`]. Otherwise it is the fields in turn, as [`Cursor`] reads them.
pub struct Rows {
    pub spool: Spool,
    pub count: u64,
    pub value: Column,
    pub key: Column,
    pub form: Form,
    /// Whether the pairs so far came in order, which saves sorting them, and the last of them.
    pub(super) in_order: bool,
    last: Pair,
    /// Where some records start, if they vary in length. A sample can be read from there.
    marks: ContextVec<u64>,
}

impl Rows {
    /// `key` is needed for the keyed form only.
    pub fn new(pool: &'static Pool, form: Form, value: Column, key: Option<Column>) -> Self {
        let key = key.unwrap_or(Column::fixed(Kind::Bool));
        let last = Pair { key: i64::MIN, value: i64::MIN };
        Self {
            spool: Spool::new(pool),
            count: 0,
            value,
            key,
            form,
            in_order: true,
            last,
            marks: ContextVec::new(),
        }
    }

    pub fn is_fixed(&self) -> bool {
        self.value.kind.is_some() && self.key.kind.is_some()
    }

    /// The common case of [`push`](Self::push), which calls nothing and cannot fail: the columns
    /// are fixed and the buffer has room. `form` is that of `self`, known at compile time.
    ///
    /// # Safety
    /// The datums are of the columns' types.
    #[inline(always)]
    pub unsafe fn try_push(&mut self, form: Form, value: Datum, key: Datum) -> Option<()> {
        // SAFETY: the caller's promise.
        unsafe { self.push_fixed(form, value, key, Spool::try_append) }
    }

    /// The same for a row's two points, which are added together or not at all, blue first.
    ///
    /// # Safety
    /// Both datums are of the value column's type.
    #[inline(always)]
    pub unsafe fn try_push_points(&mut self, (red, blue): (Datum, Datum)) -> Option<()> {
        let kind = self.value.kind?;
        // SAFETY: the caller's promise.
        let points =
            unsafe { [Coloured::blue(to_key(kind, blue)), Coloured::red(to_key(kind, red))] };
        self.spool.try_append(bytemuck::cast_slice(&points)).then(|| self.count += 2)
    }

    /// # Safety
    /// The datums are of the columns' types.
    #[inline(always)]
    unsafe fn push_fixed(
        &mut self,
        form: Form,
        value: Datum,
        key: Datum,
        append: impl Fn(&mut Spool, &[u8]) -> bool,
    ) -> Option<()> {
        // SAFETY: the caller's promise.
        let value = unsafe { to_key(self.value.kind?, value) };
        let appended = match form {
            Form::Arrival => append(&mut self.spool, bytes_of(&value)),
            Form::Coloured => append(&mut self.spool, bytes_of(&point(value, !key.is_null()))),
            Form::Keyed => {
                // SAFETY: the caller's promise.
                let pair = Pair { key: unsafe { to_key(self.key.kind?, key) }, value };
                if self.in_order {
                    self.in_order = std::mem::replace(&mut self.last, pair) <= pair;
                }
                append(&mut self.spool, bytes_of(&pair))
            }
        };
        appended.then(|| self.count += 1)
    }

    /// Adds a row. For [`Form::Arrival`], `key` is ignored. May allocate in the current context.
    ///
    /// # Safety
    /// The datums are of the columns' types.
    #[inline]
    pub unsafe fn push(&mut self, value: Datum, key: Datum) {
        let append = |spool: &mut Spool, record: &[u8]| {
            spool.append(&[record]);
            true
        };
        // SAFETY: the caller's promise. The datums outlive this call.
        unsafe {
            if self.push_fixed(self.form, value, key, append).is_none() {
                let key = (self.form != Form::Arrival).then(|| self.key.store(key));
                self.append_record(self.value.store(value), key);
                self.count += 1;
            }
        }
    }

    /// Puts into the spool a record in which some column is not fixed.
    #[inline]
    pub fn append_record(&mut self, value: Stored, key: Option<Stored>) {
        self.mark();
        let (value, key) = (value.encode(), key.map(Stored::encode));
        let [a, b] = value.pieces();
        let [c, d] = key.as_ref().map_or([&[][..]; 2], |key| key.pieces());
        self.spool.append(&[a, b, c, d]);
    }

    /// Notes that a record starts here. The marks spread out as the spool grows, so that a
    /// gigabyte has about 500.
    #[inline]
    pub fn mark(&mut self) {
        let (last, end) = (self.marks.last().copied().unwrap_or(0), self.spool.len());
        if end - last >= (last / 64).max(BLOCK_SIZE as u64) {
            self.marks.push(self.spool.pool().context, end);
        }
    }

    /// Notes that `count` rows were put straight into the spool, in no known order.
    pub fn added_in_bulk(&mut self, count: u64) {
        self.count += count;
        self.in_order = false;
    }
}

#[inline(always)]
pub(super) fn point(key: i64, is_red: bool) -> Coloured {
    if is_red { Coloured::red(key) } else { Coloured::blue(key) }
}
