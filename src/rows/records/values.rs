//! The values of a column that has no fixed-width key, in order of arrival and without NULLs.

use inversions_core::Result;

use super::Cursor;
use crate::pg::ContextVec;
use crate::rows::keys::{Column, Stored};
use crate::storage::{BLOCK_SIZE, Packing, Pool, Spool, Unpacking};

pub struct Values {
    pub column: Column,
    pub count: u64,
    pub spool: Spool,
    /// Where some of them start. A sample can be read from there.
    marks: ContextVec<u64>,
}

impl Values {
    pub fn new(pool: &'static Pool, column: Column) -> Self {
        Self { column, count: 0, spool: Spool::new(pool), marks: ContextVec::new() }
    }

    #[inline]
    pub fn push(&mut self, value: Stored) {
        self.mark(self.spool.len());
        self.spool.append(&value.encode().pieces());
        self.count += 1;
    }

    /// Adds `value` if that takes only a copy and `push_rest` then succeeds. This cannot fail.
    #[inline(always)]
    pub fn try_push(&mut self, value: Stored, push_rest: impl FnOnce() -> bool) -> Option<()> {
        let encoded = value.encode();
        let [head, tail] = encoded.pieces();
        let is_pushed = self.spool.has_room(head.len() + tail.len())
            && !self.is_mark_due(self.spool.len())
            && push_rest()
            && self.spool.try_append(head)
            && self.spool.try_append(tail);
        is_pushed.then(|| self.count += 1)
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

    pub fn send<'a>(&'a mut self, parcel: &mut Packing<'a>) {
        parcel.put(&(self.count, &self.marks[..].len()));
        self.marks.iter().for_each(|mark| parcel.put(mark));
        parcel.put_spool(&mut self.spool);
    }

    pub fn receive(&mut self, parcel: &mut Unpacking) {
        let ((count, marks), start): ((u64, usize), _) = (parcel.take(), self.spool.len());
        self.mark(start);
        (0..marks).for_each(|_| self.mark(start + parcel.take::<u64>()));
        parcel.take_spool(&mut self.spool);
        self.count += count;
    }

    /// Calls `visit` with the number of each value, and the value.
    pub fn each(&self, mut visit: impl FnMut(i64, Stored) -> Result<()>) -> Result<()> {
        let records = self.spool.records();
        let mut cursor = Cursor::new(&records, 0);
        (0..self.count as i64).try_for_each(|row| visit(row, cursor.field(self.column)))
    }

    /// Calls `visit` with about `wanted` values, in short runs from all over the spool.
    pub fn sample(&self, wanted: u64, mut visit: impl FnMut(Stored) -> Result<()>) -> Result<()> {
        let (records, len) = (self.spool.records(), self.spool.len());
        let mut cursor = Cursor::new(&records, 0);
        for end in self.marks.iter().copied().chain([len]) {
            for _ in 0..((end - cursor.at) * wanted).div_ceil(len) {
                if cursor.at < end {
                    visit(cursor.field(self.column))?;
                }
            }
            cursor.at = end;
        }
        Ok(())
    }
}
