//! States for another server, where types have other OIDs and raw values cannot be trusted.
//!
//! Types and collations go by name, and values through the types' own send and receive functions.

use inversions_wire as wire;
use pgrx::pg_sys::{self, Datum, Oid};
use pgrx::varlena;

use crate::pg::{OrRaise, OwnedContext, text};
use crate::rows::{Column, Cursor, Rows, Stored};

/// A column, with its names in hand.
pub struct Named {
    column: Column,
    type_name: String,
    collation: Option<String>,
}

impl Named {
    fn new(column: Column) -> Self {
        let mut named = Self { column, type_name: String::new(), collation: None };
        // SAFETY: each function returns a C string or raises an error.
        unsafe {
            if column.kind.is_none() {
                named.type_name = text::from_c(pg_sys::format_type_be_qualified(column.type_oid));
            }
            if column.collation != Oid::INVALID {
                named.collation =
                    Some(text::from_c(pg_sys::generate_collation_name(column.collation)));
            }
        }
        named
    }

    pub fn describe(&self) -> wire::Column<'_> {
        let by_name = wire::Column::Portable {
            type_name: &self.type_name,
            collation: self.collation.as_deref(),
        };
        self.column.kind.map_or(by_name, wire::Column::Fixed)
    }
}

pub fn look_up(type_name: &str, collation: Option<&str>) -> Column {
    let resolve = |input: unsafe fn(pg_sys::FunctionCallInfo) -> Datum, name: &str| {
        let name = text::to_c(name);
        // SAFETY: the input function of an OID alias type takes a C string and returns an OID.
        unsafe { pgrx::direct_function_call(input, &[Some(name.as_ptr().into())]) }
            .unwrap_or(Oid::INVALID)
    };
    let collation = collation.map_or(Oid::INVALID, |name| resolve(pg_sys::regcollationin, name));
    Column::new(resolve(pg_sys::regtypein, type_name), collation)
}

/// The columns and records of `rows`.
pub fn export(rows: &Rows) -> ([Named; 2], Vec<u8>) {
    let (records, mut memory) = (rows.spool.records(), OwnedContext::new());
    let (mut cursor, mut room, mut body) = (Cursor::new(&records, 0), Vec::new(), Vec::new());
    for column in (0..rows.count).flat_map(|_| [rows.value, rows.key]) {
        memory.scratch(|| {
            let field = match cursor.field(column) {
                key @ Stored::Key(_) => key,
                // SAFETY: the field was stored from this column.
                value => Stored::Bytes(unsafe { send(column, value.to_datum(&mut room)) }),
            };
            for piece in field.encode().pieces() {
                body.try_reserve(piece.len()).or_raise();
                body.extend_from_slice(piece);
            }
        });
    }
    ([rows.value, rows.key].map(Named::new), body)
}

/// Puts `count` exported records into the spool of `rows`.
pub fn import(rows: &mut Rows, count: u64, body: &[u8]) {
    let (mut cursor, mut memory) = (Cursor::new(&body, 0), OwnedContext::new());
    for _ in 0..count {
        memory.scratch(|| {
            let [value, key] = [rows.value, rows.key].map(|column| match column.kind {
                Some(_) => Stored::Key(cursor.key()),
                // SAFETY: the datum is of the column's type, and lasts as long as the context.
                None => unsafe { column.store(receive(column, cursor.bytes())) },
            });
            rows.append_record(value, Some(key));
        });
    }
}

/// # Safety
/// `value` is of the column's type. The result lasts as long as the current context.
unsafe fn send<'a>(column: Column, value: Datum) -> &'a [u8] {
    let (mut function, mut is_varlena) = (Oid::INVALID, false);
    // SAFETY: the caller's promise. A send function returns a plain `bytea`.
    unsafe {
        pg_sys::getTypeBinaryOutputInfo(column.type_oid, &mut function, &mut is_varlena);
        varlena::varlena_to_byte_slice(pg_sys::OidSendFunctionCall(function, value))
    }
}

fn receive(column: Column, bytes: &[u8]) -> Datum {
    let (mut function, mut parameter) = (Oid::INVALID, Oid::INVALID);
    // SAFETY: the bytes are copied to a buffer of PostgreSQL's making. A receive function checks
    // them, as it does a client's.
    unsafe {
        pg_sys::getTypeBinaryInputInfo(column.type_oid, &mut function, &mut parameter);
        let buffer = pg_sys::makeStringInfo();
        pg_sys::appendBinaryStringInfo(buffer, bytes.as_ptr().cast(), bytes.len() as i32);
        let value = pg_sys::OidReceiveFunctionCall(function, buffer, parameter, -1);
        pg_sys::pq_getmsgend(buffer);
        value
    }
}
