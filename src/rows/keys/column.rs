//! The type of a value or key, and how its datums are stored.

use std::ffi::CStr;

use inversions_wire::Kind;
use pgrx::pg_sys::{self, Datum, Oid};
use pgrx::varlena;

use super::Stored;
use super::fixed::{kind_of, to_key};
use crate::pg::{Context, Report, SqlState, text};

const VARLENA: i16 = -1;
const C_STRING: i16 = -2;

/// An ordered type, under a collation. Only `kind` is set for a fixed-width type, and `type_oid` for
/// `time` and `timestamp`, which share their kind with `timestamptz`.
#[derive(Clone, Copy, PartialEq)]
pub struct Column {
    pub kind: Option<Kind>,
    pub by_value: bool,
    len: i16,
    pub type_oid: Oid,
    pub collation: Oid,
}

impl Column {
    pub fn fixed(kind: Kind) -> Self {
        Self {
            kind: Some(kind),
            by_value: true,
            len: 8,
            type_oid: Oid::INVALID,
            collation: Oid::INVALID,
        }
    }

    /// Raises an error if the type has no order.
    pub fn new(type_oid: Oid, collation: Oid) -> Self {
        Self::if_ordered(type_oid, collation).unwrap_or_else(|| {
            let name = text::type_name(type_oid);
            let message = format!("could not identify an ordering operator for type {name}");
            Report::new(SqlState::ERRCODE_UNDEFINED_FUNCTION, message)
                .hint("Cast the value to a type that ORDER BY accepts.")
                .raise()
        })
    }

    pub fn if_ordered(type_oid: Oid, collation: Oid) -> Option<Self> {
        // SAFETY: the function raises an error for an unknown type.
        let type_oid = unsafe { pg_sys::getBaseType(type_oid) };
        if let Some(kind) = kind_of(type_oid) {
            let is_named = matches!(type_oid, pg_sys::TIMEOID | pg_sys::TIMESTAMPOID);
            let type_oid = if is_named { type_oid } else { Oid::INVALID };
            return Some(Self { type_oid, ..Self::fixed(kind) });
        }
        let entry = type_entry(type_oid);
        let (len, by_value) = (entry.typlen, entry.typbyval);
        (entry.lt_opr != Oid::INVALID).then_some(Self {
            kind: None,
            by_value,
            len,
            type_oid,
            collation,
        })
    }

    /// The kind, if it is all that there is to know of the type.
    pub fn bare_kind(self) -> Option<Kind> {
        self.kind.filter(|_| self.type_oid == Oid::INVALID)
    }

    /// The `<` of the type's default B-tree operator class.
    pub fn less_than(self) -> Oid {
        type_entry(self.type_oid).lt_opr
    }

    /// The type's comparison functions, ready for use while `context` lasts.
    pub fn sort_support(self, context: Context, abbreviate: bool) -> pg_sys::SortSupport {
        let (ssup_cxt, ssup_collation) = (context.raw(), self.collation);
        let support = context.place(pg_sys::SortSupportData {
            ssup_cxt,
            ssup_collation,
            abbreviate,
            ..Default::default()
        });
        // SAFETY: `support` is zeroed but for the fields that the caller is to set.
        unsafe { pg_sys::PrepareSortSupportFromOrderingOp(self.less_than(), support) };
        support
    }

    /// What to store for `datum`. A toasted value is fetched into the current context.
    ///
    /// # Safety
    /// `datum` is of this type. It and the current context outlive the result.
    #[inline]
    pub unsafe fn store<'a>(self, datum: Datum) -> Stored<'a> {
        // SAFETY: the caller's promise. Only a varlena is ever toasted.
        unsafe {
            self.store_in_place(datum).unwrap_or_else(|| {
                let bytes = pg_sys::pg_detoast_datum_packed(datum.cast_mut_ptr());
                Stored::Bytes(std::slice::from_raw_parts(bytes.cast(), varlena::varsize_any(bytes)))
            })
        }
    }

    /// The same, unless `datum` is toasted. This cannot fail.
    ///
    /// # Safety
    /// `datum` is of this type, and outlives the result.
    #[inline]
    pub unsafe fn store_in_place<'a>(self, datum: Datum) -> Option<Stored<'a>> {
        // SAFETY: the caller's promise. The type says how to find the length of its values.
        unsafe {
            if let Some(kind) = self.kind {
                return Some(Stored::Key(to_key(kind, datum)));
            }
            if self.by_value {
                return Some(Stored::Word(datum));
            }
            let bytes = datum.cast_mut_ptr::<pg_sys::varlena>();
            let len = match self.len {
                VARLENA if varlena::varatt_is_1b_e(bytes) || varlena::varatt_is_4b_c(bytes) => {
                    return None;
                }
                VARLENA => varlena::varsize_any(bytes),
                C_STRING => CStr::from_ptr(bytes.cast()).count_bytes() + 1,
                len => len as usize,
            };
            Some(Stored::Bytes(std::slice::from_raw_parts(bytes.cast(), len)))
        }
    }
}

fn type_entry(type_oid: Oid) -> &'static pg_sys::TypeCacheEntry {
    // SAFETY: the function returns an entry that is never freed, or raises an error.
    unsafe { &*pg_sys::lookup_type_cache(type_oid, pg_sys::TYPECACHE_LT_OPR as i32) }
}
