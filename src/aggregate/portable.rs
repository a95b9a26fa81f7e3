//! States for another server, where types have other OIDs and raw values cannot be trusted.
//!
//! Types and collations go by name, and values through the types' own send and receive functions.

use inversions_wire::{self as wire, Header};
use pgrx::pg_sys::{self, Datum, Oid};
use pgrx::varlena;

use crate::pg::{self, OrRaise, OwnedContext, Report, SqlState, text};
use crate::rows::{Column, Cursor, Form, Rows, Sequence, Stored};

/// A column, with its names in hand.
struct Named {
    column: Column,
    type_name: String,
    collation: Option<String>,
}

impl Named {
    fn new(column: Column) -> Self {
        let mut named = Self { column, type_name: String::new(), collation: None };
        // SAFETY: each function returns a C string or raises an error.
        unsafe {
            if column.bare_kind().is_none() {
                named.type_name = text::from_c(pg_sys::format_type_be_qualified(column.type_oid));
            }
            if column.collation != Oid::INVALID {
                named.collation =
                    Some(text::from_c(pg_sys::generate_collation_name(column.collation)));
            }
        }
        named
    }

    fn describe(&self) -> wire::Column<'_> {
        let by_name = wire::Column::Portable {
            type_name: &self.type_name,
            collation: self.collation.as_deref(),
        };
        self.column.bare_kind().map_or(by_name, wire::Column::Fixed)
    }
}

pub fn invalid(reason: impl std::fmt::Display) -> ! {
    let message = format!("invalid partial state: {reason}");
    Report::new(SqlState::ERRCODE_INVALID_BINARY_REPRESENTATION, message).raise()
}

pub fn look_up(column: wire::Column) -> Column {
    let resolve = |input: unsafe fn(pg_sys::FunctionCallInfo) -> Datum, name: &str| {
        let name = text::to_c(name);
        // SAFETY: the input function of an OID alias type takes a C string and returns an OID.
        unsafe { pgrx::direct_function_call(input, &[Some(name.as_ptr().into())]) }
            .unwrap_or(Oid::INVALID)
    };
    let found = match column {
        wire::Column::Fixed(kind) => return Column::fixed(kind),
        wire::Column::Local { .. } => None,
        wire::Column::Portable { type_name, collation } => {
            let collation =
                collation.map_or(Oid::INVALID, |name| resolve(pg_sys::regcollationin, name));
            Some(Column::new(resolve(pg_sys::regtypein, type_name), collation))
        }
    };
    found
        .filter(|it| it.bare_kind().is_none())
        .unwrap_or_else(|| invalid("a type is not in the form that this server gives it"))
}

/// The fields of a record in turn. The key comes first if neither type goes by name.
fn record_order(rows: &Rows) -> [usize; 2] {
    if rows.shape.fields.iter().all(|it| it.column.bare_kind().is_some()) { [1, 0] } else { [0, 1] }
}

/// A whole message.
pub fn export(rows: &Rows, skipped: u64, accuracy: Option<(f64, f64)>) -> Vec<u8> {
    let (&[value, key], Form::Keyed) = (rows.shape.fields, rows.shape.form) else {
        let message = "only the keyed aggregates can send their state to another server";
        Report::new(SqlState::ERRCODE_FEATURE_NOT_SUPPORTED, message).raise()
    };
    let names = [value.column, key.column].map(Named::new);
    let columns = names.each_ref().map(Named::describe);
    let mut message = Header { columns, rows: rows.count, skipped, accuracy, file: None }.encode();
    let lanes = [0, 1].map(|at| rows.lanes.lane(at, &[]).or_raise());
    let spools = [0, 1]
        .map(|at| names[at].column.kind.is_none().then(|| rows.values_of(at).spool.records()));
    let mut keys = lanes.each_ref().map(|lane| Sequence::new(lane));
    let mut cursors = spools.each_ref().map(|spool| spool.as_ref().map(|it| Cursor::new(it, 0)));
    let (mut room, mut memory) = (Vec::new(), OwnedContext::new());
    let order = record_order(rows);
    for (row, at) in (0..rows.count).flat_map(|row| order.map(|at| (row, at))) {
        memory.scratch(|| {
            let column = names[at].column;
            let time;
            let field = match &mut cursors[at] {
                None if column.bare_kind().is_some() => Stored::Key(keys[at].at(row).or_raise()),
                // A time is sent as its key, in network order.
                None => {
                    time = keys[at].at(row).or_raise().to_be_bytes();
                    Stored::Bytes(&time)
                }
                Some(cursor) => {
                    let value = cursor.field(column).to_datum(&mut room);
                    // SAFETY: the field was stored from this column.
                    Stored::Bytes(unsafe { send(column, value) })
                }
            };
            for piece in field.encode().pieces() {
                message.try_reserve(piece.len()).or_raise();
                message.extend_from_slice(piece);
            }
        });
    }
    message
}

/// Adds `count` exported records to `rows`.
pub fn import(rows: &mut Rows, count: u64, body: &[u8]) {
    let (mut cursor, mut memory, order) =
        (Cursor::new(&body, 0), OwnedContext::new(), record_order(rows));
    for _ in 0..count {
        pg::poll();
        let mut words = [0; 2];
        for at in order {
            match rows.shape.fields[at].column {
                column if column.bare_kind().is_some() => words[at] = cursor.key(),
                Column { kind: Some(_), .. } => {
                    let bytes = cursor.bytes().try_into();
                    words[at] =
                        bytes.map_or_else(|_| invalid("a time is not 8 bytes"), i64::from_be_bytes);
                }
                column => memory.scratch(|| {
                    let value = receive(column, cursor.bytes());
                    // SAFETY: the datum is of the column's type, and lasts as long as the context.
                    rows.push_value(at, unsafe { column.store(value) });
                }),
            }
        }
        rows.push_words(&words);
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
