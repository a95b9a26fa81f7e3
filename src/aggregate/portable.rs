//! States for another server, where types have other OIDs and raw values cannot be trusted.
//!
//! Types and collations go by name, and values through the types' own send and receive functions.

use inversions_wire::{self as wire, Header};
use pgrx::pg_sys::{self, Datum, Oid};

use crate::pg::{self, OrRaise, OwnedContext, Report, SqlState, Value, text};
use crate::rows::{Column, Cursor, Form, Rows, Sequence, header};

/// A column, with its names in hand.
struct Named {
    column: Column,
    type_name: String,
    collation: Option<String>,
}

impl Named {
    fn new(column: Column) -> Self {
        let type_name = column.bare_kind().is_none().then(|| text::qualified_type_name(column.of.oid()));
        let collation = (column.collation != Oid::INVALID).then(|| text::collation_name(column.collation));
        Self { column, type_name: type_name.unwrap_or_default(), collation }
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
    let keys = [0, 1].map(|at| rows.store.column(at, &[]));
    let mut keys = keys.each_ref().map(|keys| Sequence::new(keys));
    let mut values = [0, 1].map(|at| names[at].column.kind.is_none().then(|| rows.values_of(at).cursor()));
    let (mut room, mut memory) = (Vec::new(), OwnedContext::new());
    let mut put = |pieces: &[&[u8]]| {
        for piece in pieces {
            message.try_reserve(piece.len()).or_raise();
            message.extend_from_slice(piece);
        }
    };
    let order = record_order(rows);
    for (row, at) in (0..rows.count).flat_map(|row| order.map(|at| (row, at))) {
        match &mut values[at] {
            None if names[at].column.bare_kind().is_some() => put(&[&keys[at].at(row).or_raise().to_ne_bytes()]),
            // A time is sent as its key, in network order.
            None => {
                let time = keys[at].at(row).or_raise().to_be_bytes();
                put(&[&header(&time), &time]);
            }
            Some(values) => memory.scratch(|memory| {
                let bytes = values.next().to_value(&mut room).send(memory);
                put(&[&header(bytes), bytes]);
            }),
        }
    }
    message
}

/// Adds `count` exported records to `rows`.
pub fn import(rows: &mut Rows, count: u64, body: &[u8]) {
    let (mut cursor, mut memory) = (Cursor::new(&body), OwnedContext::new());
    let order = record_order(rows);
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
                Column { of, .. } => memory.scratch(|memory| {
                    rows.push_value(at, Value::receive(memory, of, cursor.bytes()).image(of, memory));
                }),
            }
        }
        rows.push_words(&words);
    }
}
