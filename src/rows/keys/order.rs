//! Comparing two values of a type that has no fixed-width key.

use std::cmp::Ordering;

use pgrx::pg_sys::{self, Datum, SortSupportData};

use super::Column;
use crate::pg::Context;

/// The comparison that `ORDER BY` would use.
#[derive(Clone, Copy)]
pub struct Order(*mut SortSupportData);

impl Order {
    /// The result is usable while `context` lasts.
    pub fn new(column: Column, context: Context) -> Self {
        Self(column.sort_support(context, false))
    }

    /// May allocate in the current context.
    ///
    /// # Safety
    /// Both datums are of the column's type.
    #[inline]
    pub unsafe fn compare(self, a: Datum, b: Datum) -> Ordering {
        // SAFETY: the caller's promise. The comparator may raise an error, so it runs behind
        // the boundary, in a closure that owns nothing.
        unsafe {
            let comparator = (*self.0).comparator.expect("preparing sets a comparator");
            pg_sys::ffi::pg_guard_ffi_boundary(|| comparator(a, b, self.0)).cmp(&0)
        }
    }
}
