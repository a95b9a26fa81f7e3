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
        for row in 0..self.rows.count as i64 {
            if self.is_key {
                cursor.field(self.rows.value);
            }
            visit(row, cursor.field(self.column()))?;
            if !self.is_key && self.rows.form != Form::Arrival {
                cursor.field(self.rows.key);
            }
        }
        Ok(())
    }
}
