//! Abbreviated keys: a type's own 64-bit summary of a value. Different ones order as their values
//! do. Equal ones say nothing.

use pgrx::pg_sys::{self, Datum, SortSupportData};

use super::{Column, Stored};
use crate::pg::OwnedContext;

pub struct Abbreviator {
    support: *mut SortSupportData,
    /// The bits to flip for an abbreviation to order as a signed integer.
    flip: i64,
    room: Vec<u64>,
    _memory: OwnedContext,
    scratch: OwnedContext,
}

impl Abbreviator {
    /// `None` unless the type has abbreviations under this collation, in an order that is known.
    pub fn new(column: Column) -> Option<Self> {
        // Declared here for its address, which pgrx's binding hides.
        unsafe extern "C-unwind" {
            fn ssup_datum_unsigned_cmp(a: Datum, b: Datum, support: pg_sys::SortSupport) -> i32;
        }
        let memory = OwnedContext::new();
        let support = column.sort_support(memory.get(), true);
        // SAFETY: the support has been prepared, and lives in `memory`.
        let comparator = unsafe { (*support).abbrev_converter.and((*support).comparator)? };
        let flip = match column.type_oid {
            // These are signed, and negated.
            pg_sys::NUMERICOID => -1,
            _ if comparator as *const () == ssup_datum_unsigned_cmp as *const () => i64::MIN,
            _ => return None,
        };
        Some(Self {
            support,
            flip,
            room: Vec::new(),
            _memory: memory,
            scratch: OwnedContext::new(),
        })
    }

    /// # Safety
    /// `value` was stored from this column.
    #[inline]
    pub unsafe fn key(&mut self, value: Stored) -> i64 {
        let (value, support) = (value.to_datum(&mut self.room), self.support);
        // SAFETY: the caller's promise. The converter may raise an error, so it runs behind the
        // boundary, in a closure that owns nothing.
        let short = self.scratch.scratch(|| unsafe {
            let convert = (*support).abbrev_converter.expect("it was there when this was made");
            pg_sys::ffi::pg_guard_ffi_boundary(|| convert(value, support))
        });
        short.value() as i64 ^ self.flip
    }
}
