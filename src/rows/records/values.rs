//! The values of a column that has no fixed-width key, in order of arrival and without NULLs.
//!
//! What is read back is trusted to be a value of the column's type. So only this file writes the
//! bytes, after checking the type, and only it says where reading starts.

use std::ops::{Deref, Range};

use inversions_core::{Result, Source, Tape, Workspace};

use super::cursor::{Cursor, header};
use crate::pg::batch::Images;
use crate::pg::{BLOCK_SIZE, ContextVec, Image, Type, vec};
use crate::rows::keys::Column;
use crate::storage::{Deserializer, Pool, Records, Serializer, Spool};

pub struct Values<'m> {
    column: Column,
    count: u64,
    spool: Spool<'m>,
    /// Where some of them start. A sample can be read from there.
    marks: ContextVec<'m, u64>,
    /// Where the values end that [`unseen`](Self::unseen) has given.
    seen: u64,
}

/// Reads values one after another.
pub struct ValueCursor<S> {
    cursor: Cursor<S>,
    of: Type,
    saved: u64,
}

pub type SpoolCursor<'a> = ValueCursor<Box<Records<'a, u8>>>;

impl<S: Deref<Target: Source<u8>>> ValueCursor<S> {
    /// A value of type `of` starts at offset `at`, unless that is the end.
    fn new(source: S, of: Type, at: u64) -> Self {
        let mut cursor = Cursor::new(source);
        cursor.at = at;
        Self { cursor, of, saved: at }
    }

    pub fn is_done(&self) -> bool {
        self.cursor.is_done()
    }

    /// Panics if there are no more.
    #[inline]
    pub fn next(&mut self) -> Image<'_> {
        // SAFETY: the cursor began at a value, and moves by whole values, each written from an
        // image of this type.
        unsafe { Image::from_bytes(self.of, self.cursor.bytes()) }
    }

    /// Fills `out` with what `convert` makes of each of the next values. Panics if they run out.
    #[inline(always)]
    pub fn convert(&mut self, out: &mut [i64], mut convert: impl FnMut(Image) -> i64) {
        let of = self.of;
        self.cursor.convert(
            out,
            // SAFETY: the cursor moves by whole values, as in `next`.
            #[inline(always)]
            |bytes| convert(unsafe { Image::from_bytes(of, bytes) }),
        );
    }

    #[inline]
    pub fn skip(&mut self) {
        self.cursor.skip();
    }

    /// Remembers where it is, for [`restore`](Self::restore).
    pub fn save(&mut self) {
        self.saved = self.cursor.at;
    }

    pub fn restore(&mut self) {
        self.cursor.at = self.saved;
    }
}

impl<'m> Values<'m> {
    pub fn new(pool: &'m Pool<'m>, column: Column) -> Self {
        Self { column, count: 0, spool: Spool::new(pool), marks: ContextVec::new(), seen: 0 }
    }

    pub fn column(&self) -> Column {
        self.column
    }

    pub fn count(&self) -> u64 {
        self.count
    }

    pub fn spool(&self) -> &Spool<'m> {
        &self.spool
    }

    pub fn clear(&mut self) {
        (self.count, self.seen) = (0, 0);
        self.spool.clear();
        self.marks.clear();
    }

    /// Panics if the value is of another type.
    #[inline]
    pub fn push(&mut self, value: Image) {
        assert!(value.type_of() == self.column.of);
        self.mark(self.spool.len());
        self.spool.append(&[&header(value.bytes()), value.bytes()]);
        self.count += 1;
    }

    /// Adds those of these `rows` that are not NULL. Panics if they are of another type.
    #[inline]
    pub fn extend(&mut self, images: &Images, rows: Range<usize>) {
        /// A mark can be made after this many.
        const STEP: usize = 256;
        assert!(images.type_of() == self.column.of);
        for start in rows.clone().step_by(STEP) {
            let (records, count) = images.records(start..rows.end.min(start + STEP));
            if count > 0 {
                self.mark(self.spool.len());
                self.spool.append(&[records]);
                self.count += count as u64;
            }
        }
    }

    /// Adds `value` if that takes only a copy and `push_rest` then succeeds. This cannot fail.
    #[inline(always)]
    pub fn try_push(&mut self, value: Image, push_rest: impl FnOnce() -> bool) -> bool {
        let (head, bytes) = (header(value.bytes()), value.bytes());
        let is_pushed = value.type_of() == self.column.of
            && self.spool.has_room(head.len() + bytes.len())
            && !self.is_mark_due(self.spool.len())
            && push_rest()
            && self.spool.try_append(&head)
            && self.spool.try_append(bytes);
        self.count += u64::from(is_pushed);
        is_pushed
    }

    /// The marks spread out as the spool grows, so that a gigabyte has about 500.
    #[inline]
    fn is_mark_due(&self, offset: u64) -> bool {
        let last = self.marks.last().copied().unwrap_or(0);
        offset - last >= (last / 64).max(BLOCK_SIZE as u64)
    }

    /// Notes that a value starts at `offset`.
    #[inline]
    fn mark(&mut self, offset: u64) {
        if self.is_mark_due(offset) {
            self.marks.push(self.spool.pool().context, offset);
        }
    }

    pub fn send<'a>(&'a mut self, serial: &mut Serializer<'a>) {
        serial.put(&(self.count, &self.marks[..].len()));
        self.marks.iter().for_each(|mark| serial.put(mark));
        serial.put_spool(&mut self.spool);
    }

    /// # Safety
    /// Values of the same column sent what comes next in `serial`.
    pub unsafe fn receive(&mut self, serial: &mut Deserializer) {
        let (count, marks): (u64, usize) = serial.take();
        let start = self.spool.len();
        self.mark(start);
        (0..marks).for_each(|_| self.mark(start + serial.take::<u64>()));
        serial.take_spool(&mut self.spool);
        self.count += count;
    }

    pub fn cursor(&self) -> SpoolCursor<'_> {
        ValueCursor::new(vec::boxed(self.spool.records()), self.column.of, 0)
    }

    /// A cursor for reading every value, which reads many blocks at a time.
    pub fn cursor_for_all(&self) -> SpoolCursor<'_> {
        let mut values = self.cursor();
        values.cursor.reach *= (crate::pg::work_mem() / 16 / BLOCK_SIZE).clamp(1, 16) as u64;
        values
    }

    /// A cursor on the values that have been added since the last call.
    pub fn unseen(&mut self) -> SpoolCursor<'_> {
        let start = std::mem::replace(&mut self.seen, self.spool.len());
        ValueCursor::new(vec::boxed(self.spool.records()), self.column.of, start)
    }

    /// Calls `visit` with the number of each value, and the value.
    pub fn each(&self, mut visit: impl FnMut(i64, Image) -> Result<()>) -> Result<()> {
        let mut cursor = self.cursor_for_all();
        (0..self.count as i64).try_for_each(|row| visit(row, cursor.next()))
    }

    /// Calls `visit` with about `wanted` values, in short runs from all over the spool. The
    /// first and the last are among them, as those are the extremes of values that come in order.
    pub fn sample(&self, wanted: u64, mut visit: impl FnMut(Image)) {
        let (mut values, len) = (self.cursor(), self.spool.len());
        for end in self.marks.iter().copied().chain([len]) {
            for _ in 0..((end - values.cursor.at) * wanted).div_ceil(len.max(1)) {
                if values.cursor.at < end {
                    visit(values.next());
                }
            }
            while end == len && !values.is_done() {
                values.save();
                values.skip();
                if values.is_done() {
                    values.restore();
                    visit(values.next());
                }
            }
            values.cursor.at = end;
        }
    }
}

/// Values of one type, for the time of one computation.
pub struct ValueTape<'w> {
    bytes: Tape<'w, u8>,
    of: Type,
}

impl<'w> ValueTape<'w> {
    pub fn new(ws: &'w Workspace, of: Type, expected_bytes: u64) -> Result<Self> {
        assert!(crate::storage::is_trusted(ws));
        Ok(Self { bytes: Tape::new(ws, expected_bytes)?, of })
    }

    /// Panics if the value is of another type. After an error the tape has no values.
    pub fn push(&mut self, value: Image) -> Result<()> {
        assert!(value.type_of() == std::mem::replace(&mut self.of, Type::NONE));
        self.bytes.extend(&header(value.bytes()))?;
        self.bytes.extend(value.bytes())?;
        self.of = value.type_of();
        Ok(())
    }

    pub fn cursor(&self) -> ValueCursor<&Tape<'w, u8>> {
        ValueCursor::new(&self.bytes, self.of, 0)
    }
}
