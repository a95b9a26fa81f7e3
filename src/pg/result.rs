//! Results of more than one field: a row, or a set of rows.

use pgrx::IntoDatum;
use pgrx::pg_sys::{self, Datum, Oid, TupleDesc};

use super::{Call, Report, SqlState, text};

/// A value and its type.
#[derive(Clone, Copy)]
pub struct Field {
    pub type_oid: Oid,
    pub datum: Option<Datum>,
}

impl Field {
    /// A number, boolean or OID. An `Option` of one may be NULL.
    pub fn of<T: IntoDatum + Copy>(value: T) -> Self {
        Self { type_oid: T::type_oid(), datum: value.into_datum() }
    }

    pub fn text(value: &str) -> Self {
        Self { type_oid: pg_sys::TEXTOID, datum: Some(text::to_datum(value)) }
    }

    pub fn text_or_null(value: Option<&str>) -> Self {
        Self { type_oid: pg_sys::TEXTOID, datum: value.map(text::to_datum) }
    }

    pub fn regclass(relation: impl Into<Option<Oid>>) -> Self {
        Self { type_oid: pg_sys::REGCLASSOID, datum: relation.into().map(Datum::from) }
    }
}

/// Splits `fields` as PostgreSQL wants them, after checking that they are what `shape` expects.
///
/// # Safety
/// `shape` is a tuple descriptor.
unsafe fn split<const N: usize>(shape: TupleDesc, fields: [Field; N]) -> ([Datum; N], [bool; N]) {
    // SAFETY: the caller's promise. Attributes are looked up only if there are that many.
    let matches = unsafe {
        (*shape).natts as usize == N
            && (1..).zip(fields).all(|(at, it)| pg_sys::SPI_gettypeid(shape, at) == it.type_oid)
    };
    if !matches {
        let message = "result type does not match the inversions library";
        Report::new(SqlState::ERRCODE_DATATYPE_MISMATCH, message)
            .hint("Run ALTER EXTENSION inversions UPDATE.")
            .raise();
    }
    (fields.map(|it| it.datum.unwrap_or(Datum::null())), fields.map(|it| it.datum.is_none()))
}

/// A value of the row type that the function returns.
///
/// # Safety
/// The function returns a named row type, and caches nothing else.
pub unsafe fn composite<const N: usize>(call: Call, fields: [Field; N]) -> Datum {
    // SAFETY: the descriptor is copied to the cache's own context, and the fields match it.
    unsafe {
        let shape = *call.cached(|context| {
            let row_type = pg_sys::get_func_rettype((*call.info().flinfo).fn_oid);
            context.enter(|| pg_sys::lookup_rowtype_tupdesc_copy(row_type, -1))
        });
        let (mut datums, mut nulls) = split(shape, fields);
        let tuple = pg_sys::heap_form_tuple(shape, datums.as_mut_ptr(), nulls.as_mut_ptr());
        pg_sys::HeapTupleHeaderGetDatum((*tuple).t_data)
    }
}

/// The rows of a set-returning function.
pub struct ResultSet(*mut pg_sys::ReturnSetInfo);

impl ResultSet {
    pub fn new(call: Call) -> Self {
        // SAFETY: the function raises an error unless the caller takes a set, and then fills in
        // `resultinfo`.
        unsafe { pg_sys::InitMaterializedSRF(call.raw(), pg_sys::MAT_SRF_USE_EXPECTED_DESC) };
        Self(call.info().resultinfo.cast())
    }

    pub fn push<const N: usize>(&mut self, fields: [Field; N]) {
        // SAFETY: the store and its descriptor last for the query, and the fields match.
        unsafe {
            let (store, shape) = ((*self.0).setResult, (*self.0).setDesc);
            let (mut datums, mut nulls) = split(shape, fields);
            pg_sys::tuplestore_putvalues(store, shape, datums.as_mut_ptr(), nulls.as_mut_ptr());
        }
    }
}
