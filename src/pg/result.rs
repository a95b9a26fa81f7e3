//! Results of more than one field: a row, or a set of rows.

use pgrx::pg_sys::{self, Datum, Oid, TupleDesc};

use super::value::Plain;
use super::{Call, Report, SqlState, Value, text};

/// A field of a result.
#[derive(Clone, Copy)]
pub enum Field<'a> {
    Null,
    Value(Value<'a>),
    Text(&'a str),
}

impl<T: Plain> From<T> for Field<'_> {
    fn from(value: T) -> Self {
        Self::Value(Value::of(value))
    }
}

impl<T: Plain> From<Option<T>> for Field<'_> {
    fn from(value: Option<T>) -> Self {
        value.map_or(Self::Null, Self::from)
    }
}

impl<'a> Field<'a> {
    /// A number, a boolean or a `regclass`. An `Option` of one may be NULL.
    pub fn of(value: impl Into<Self>) -> Self {
        value.into()
    }

    pub fn text_or_null(value: Option<&'a str>) -> Self {
        value.map_or(Self::Null, Self::Text)
    }

    /// Its type and a datum, which for a `text` is in the current context.
    fn typed(self) -> Option<(Oid, Datum)> {
        match self {
            Self::Null => None,
            Self::Value(value) => Some((value.type_oid(), value.datum())),
            Self::Text(value) => Some((pg_sys::TEXTOID, text::to_datum(value))),
        }
    }
}

pub(super) fn refuse_type() -> ! {
    let message = "result type does not match the inversions library";
    Report::new(SqlState::ERRCODE_DATATYPE_MISMATCH, message)
        .hint("Run ALTER EXTENSION inversions UPDATE.")
        .raise()
}

/// Splits `fields` as PostgreSQL wants them, after checking that they are what `shape` expects.
///
/// # Safety
/// `shape` is a tuple descriptor.
unsafe fn split<const N: usize>(shape: TupleDesc, fields: [Field; N]) -> ([Datum; N], [bool; N]) {
    let fields = fields.map(Field::typed);
    // SAFETY: attributes are looked up only if the descriptor has that many.
    let matches = unsafe {
        (*shape).natts as usize == N
            && (1..).zip(fields).all(|(at, it)| it.is_none_or(|it| pg_sys::SPI_gettypeid(shape, at) == it.0))
    };
    if !matches {
        refuse_type();
    }
    (fields.map(|it| it.map_or(Datum::null(), |it| it.1)), fields.map(|it| it.is_none()))
}

/// A value of the row type that the function returns.
pub fn composite<'c, const N: usize>(call: Call<'c>, fields: [Field; N]) -> Value<'c> {
    let row_type = call.result_type();
    // SAFETY: the look-up raises an error for anything but a row type. The fields match its
    // descriptor, and the tuple is made in the call's memory.
    call.memory().enter(|| unsafe {
        let shape = pgrx::PgTupleDesc::from_pg(pg_sys::lookup_rowtype_tupdesc(row_type, -1));
        let (mut datums, mut nulls) = split(shape.as_ptr(), fields);
        let tuple = pg_sys::heap_form_tuple(shape.as_ptr(), datums.as_mut_ptr(), nulls.as_mut_ptr());
        Value::new(row_type, pg_sys::HeapTupleHeaderGetDatum((*tuple).t_data))
    })
}

/// The rows of a set-returning function.
pub struct ResultSet<'c>(Call<'c>);

impl<'c> ResultSet<'c> {
    pub fn new(call: Call<'c>) -> Self {
        // SAFETY: the function raises an error unless the caller takes a set, and then fills in
        // `resultinfo`.
        unsafe { pg_sys::InitMaterializedSRF(call.raw(), pg_sys::MAT_SRF_USE_EXPECTED_DESC) };
        Self(call)
    }

    pub fn push<const N: usize>(&mut self, fields: [Field; N]) {
        // SAFETY: the store and its descriptor outlast the call, and the fields match.
        unsafe {
            let set = *(*self.0.raw()).resultinfo.cast::<pg_sys::ReturnSetInfo>();
            let (mut datums, mut nulls) = split(set.setDesc, fields);
            pg_sys::tuplestore_putvalues(set.setResult, set.setDesc, datums.as_mut_ptr(), nulls.as_mut_ptr());
        }
    }
}
