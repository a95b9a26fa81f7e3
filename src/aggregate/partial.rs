//! Partial aggregation of the keyed forms: a state is sent, received, and joined to another.
//!
//! Within one query, values travel as they lie in memory, and a large state as the name of a
//! file. Any other caller, such as Citus, may take the bytes to another server, and gets the
//! [portable](super::portable) form.

use inversions_core::{Accuracy, Source};
use inversions_wire::{self as wire, Header};
use pgrx::pg_sys::{self, Datum};
use pgrx::varlena;

use super::{State, portable};
use crate::pg::{self, Call, Context, OrRaise, Report, SqlState, sql_function};
use crate::rows::{Column, Form, Rows};
use crate::settings;

/// Up to this size, copying a state costs less than a file.
const SMALL: u64 = 256 << 10;

/// The most that all the states of one row may add up to. A row is limited to 1 GB.
const ROW_LIMIT: u64 = 512 << 20;

const HEADER_SIZE: usize = pg_sys::VARHDRSZ;

sql_function!(inversions_serialize, serialize);
sql_function!(inversions_deserialize, deserialize);
sql_function!(inversions_combine, combine);

fn splits(call: Call, step: u32) -> bool {
    call.agg_node().is_some_and(|node| node.aggsplit & step != 0)
}

/// Whether the calling node sends its states to another node of the same query.
fn is_sender(call: Call) -> bool {
    splits(call, pg_sys::AGGSPLITOP_SERIALIZE)
}

/// # Safety
/// The argument is a `State`.
unsafe fn serialize(call: Call) -> Option<Datum> {
    // SAFETY: the caller's promise.
    let State { rows, skipped, accuracy, .. } = unsafe { call.state() }?;
    let mut header = Header {
        columns: [rows.value, rows.key].map(describe),
        rows: rows.count,
        skipped: *skipped,
        accuracy: accuracy.map(|it| (it.epsilon, it.delta)),
        file: None,
    };
    if !is_sender(call) && !rows.is_fixed() {
        let (columns, body) = portable::export(rows);
        header.columns = columns.each_ref().map(portable::Named::describe);
        return Some(message(header, body.len() as u64, |out| out.copy_from_slice(&body)));
    }
    if !fits_in_message(call, rows)
        && let Some((name, extents)) = rows.spool.hand_over()
    {
        header.file = Some(name);
        return Some(message(header, 16 * extents.len() as u64, |out| {
            let encoded = extents.map(|(offset, len)| wire::encode_extent(offset, len));
            out.as_chunks_mut().0.iter_mut().zip(encoded).for_each(|(out, extent)| *out = extent);
        }));
    }
    let records = rows.spool.records::<u8>();
    Some(message(header, records.count(), |out| {
        for (at, piece) in (0..).step_by(SMALL as usize).zip(out.chunks_mut(SMALL as usize)) {
            pg::poll();
            records.read(at, piece).or_raise();
        }
    }))
}

fn fits_in_message(call: Call, rows: &Rows) -> bool {
    let share = ROW_LIMIT / call.agg_node().map_or(1, |node| node.numaggs.max(1)) as u64;
    // A query that stays in memory must not meet `temp_file_limit` for being parallel.
    let avoid_files = settings::temp_file_limit_kb().is_some() && rows.spool.spilled() == 0;
    rows.spool.len() <= if avoid_files { share } else { share.min(SMALL) }
}

fn describe(column: Column) -> wire::Column<'static> {
    let (type_oid, collation) = (column.type_oid.to_u32(), column.collation.to_u32());
    column.kind.map_or(wire::Column::Local { type_oid, collation }, wire::Column::Fixed)
}

/// A `bytea` of `header` and a body that `fill` writes.
fn message(header: Header, body_len: u64, fill: impl FnOnce(&mut [u8])) -> Datum {
    let head = header.encode();
    let len = HEADER_SIZE + head.len() + body_len as usize;
    if len >= 1 << 30 {
        let message =
            format!("partial state of {len} bytes is too large to send to another server");
        Report::new(SqlState::ERRCODE_PROGRAM_LIMIT_EXCEEDED, message).raise();
    }
    // SAFETY: the memory is new, zeroed, and has that length, which a `bytea` can have.
    let bytes = unsafe {
        let memory = pg_sys::palloc0(len);
        varlena::set_varsize_4b(memory.cast(), len as i32);
        std::slice::from_raw_parts_mut(memory.cast::<u8>(), len)
    };
    let (front, body) = bytes[HEADER_SIZE..].split_at_mut(head.len());
    front.copy_from_slice(&head);
    fill(body);
    bytes.as_ptr().into()
}

/// A checked message. It goes straight to [`combine`], which is what reads the records.
type Received<'a> = (Header<'a>, &'a [u8]);

/// # Safety
/// The argument is a `bytea`.
unsafe fn deserialize(call: Call) -> Option<Datum> {
    call.require_aggregate();
    // SAFETY: the caller's promise. The argument and the current context last for the row.
    let message = unsafe {
        varlena::varlena_to_byte_slice(pg_sys::pg_detoast_datum_packed(call.arg(0)?.cast_mut_ptr()))
    };
    let received: Received = Header::decode(message).unwrap_or_else(|error| invalid(error));
    // File names and raw values are trusted only from another node of this query.
    if !received.0.is_portable() && !splits(call, pg_sys::AGGSPLITOP_DESERIALIZE) {
        invalid("it was made for use within one query");
    }
    Some(Context::current().place(received).into())
}

fn invalid(reason: impl std::fmt::Display) -> ! {
    let message = format!("invalid partial state: {reason}");
    Report::new(SqlState::ERRCODE_INVALID_BINARY_REPRESENTATION, message).raise()
}

/// # Safety
/// The arguments are a `State` and a `Received`, either of which may be NULL.
unsafe fn combine(call: Call) -> Option<Datum> {
    // SAFETY: the caller's promise.
    let (state, (header, body)) = unsafe {
        let state = call.state::<State>();
        let Some(received) = call.arg(1) else { return call.arg(0) };
        (state, *received.cast_mut_ptr::<Received>())
    };
    let accuracy = header.accuracy.map(|(epsilon, delta)| Accuracy { epsilon, delta });
    let [value, key] = header.columns.map(|column| match column {
        wire::Column::Fixed(kind) => Column::fixed(kind),
        wire::Column::Local { type_oid, collation } => {
            Column::new(type_oid.into(), collation.into())
        }
        wire::Column::Portable { type_name, collation } => portable::look_up(type_name, collation),
    });
    let state =
        state.unwrap_or_else(|| State::create(call, Form::Keyed, (value, Some(key)), accuracy));
    if (state.rows.value, state.rows.key, state.accuracy.is_some())
        != (value, key, accuracy.is_some())
    {
        invalid("its arguments differ from those of the other states");
    }
    state.require_accuracy(accuracy);
    state.skipped += header.skipped;
    let by_name = header.columns.map(|column| matches!(column, wire::Column::Portable { .. }));
    if by_name != [value, key].map(|column| column.kind.is_none() && header.is_portable()) {
        invalid("a type is not in the form that this server gives it");
    }
    state.rows.mark();
    match header.file {
        _ if by_name.contains(&true) => portable::import(&mut state.rows, header.rows, body),
        Some(name) => state.rows.spool.receive(name, wire::extents(body)),
        None => state.rows.spool.append(&[body]),
    }
    state.rows.added_in_bulk(header.rows);
    state.datum()
}
