//! Reads one field of records in which some column is not fixed.

use inversions_core::Result;

use super::{Cursor, Form, Rows};
use crate::rows::keys::{Column, Stored};

/// One field of every record.
#[derive(Clone, Copy)]
pub struct Field<'a> {
    pub rows: &'a Rows,
    is_key: bool,
}

impl<'a> Field<'a> {
    pub fn value(rows: &'a Rows) -> Self {
        Self { rows, is_key: false }
    }

    pub fn key(rows: &'a Rows) -> Self {
        Self { rows, is_key: true }
    }

    pub fn column(self) -> Column {
        if self.is_key { self.rows.key } else { self.rows.value }
    }

    /// Calls `visit` with the number and field of each record.
    pub fn each(self, mut visit: impl FnMut(i64, Stored) -> Result<()>) -> Result<()> {
        let records = self.rows.spool.records();
        let mut cursor = Cursor::new(&records, 0);
        (0..self.rows.count as i64).try_for_each(|row| self.next(&mut cursor, |it| visit(row, it)))
    }

    /// Calls `visit` with about `wanted` fields, in short runs from all over the spool.
    pub fn sample(self, wanted: u64, mut visit: impl FnMut(Stored) -> Result<()>) -> Result<()> {
        let (records, len) = (self.rows.spool.records(), self.rows.spool.len());
        let mut cursor = Cursor::new(&records, 0);
        for end in self.rows.marks.iter().copied().chain([len]) {
            for _ in 0..((end - cursor.at) * wanted).div_ceil(len) {
                if cursor.at < end {
                    self.next(&mut cursor, &mut visit)?;
                }
            }
            cursor.at = end;
        }
        Ok(())
    }

    #[inline]
    fn next(self, cursor: &mut Cursor, visit: impl FnOnce(Stored) -> Result<()>) -> Result<()> {
        if self.is_key {
            cursor.field(self.rows.value);
        }
        visit(cursor.field(self.column()))?;
        if !self.is_key && self.rows.form != Form::Arrival {
            cursor.field(self.rows.key);
        }
        Ok(())
    }
}
