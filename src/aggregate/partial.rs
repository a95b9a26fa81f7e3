//! Partial aggregation: a state is sent, received, and joined to another.
//!
//! Within one query, it travels as it lies in memory, and a large one as the name of a file. Any
//! other caller, such as Citus, may take the bytes to another server, and gets the
//! [portable](super::portable) form.

use inversions_core::Accuracy;
use inversions_wire::{self as wire, Header};
use pgrx::pg_sys::{self, Datum};
use pgrx::varlena;

use super::{State, portable};
use crate::pg::{Call, Context, Report, SqlState, sql_function};
use crate::rows::{Column, Field, Form, MAX_WORDS, Nulls, Rows, Shape};
use crate::settings;
use crate::storage::{Packing, Unpacking};

/// Up to this size, copying a state costs less than a file.
const SMALL: u64 = 256 << 10;

/// The most that all the states of one row may add up to. A row is limited to 1 GB.
const ROW_LIMIT: u64 = 512 << 20;

const FORMS: [Form; 3] = [Form::Arrival, Form::Keyed, Form::Coloured];
const NULLS: [Nulls; 4] = [Nulls::SkipRow, Nulls::First, Nulls::Last, Nulls::Absent];

sql_function!(inversions_serialize, serialize);
sql_function!(inversions_deserialize, deserialize);
sql_function!(inversions_combine, combine);

fn splits(call: Call, step: u32) -> bool {
    call.agg_node().is_some_and(|node| node.aggsplit & step != 0)
}

/// # Safety
/// The argument is a `State`.
unsafe fn serialize(call: Call) -> Option<Datum> {
    // SAFETY: the caller's promise.
    let state = unsafe { call.state::<State>() }?;
    let accuracy = state.accuracy.map(|it| (it.epsilon, it.delta));
    if !splits(call, pg_sys::AGGSPLITOP_SERIALIZE) {
        let bytes = portable::export(&state.rows, state.skipped, accuracy);
        return Some(bytea(bytes.len() as u64, |out| out.copy_from_slice(&bytes)));
    }
    let (shape, mut parcel) = (state.rows.shape, Packing::new(!fits_in_message(call, &state.rows)));
    parcel.put(&(
        state.skipped,
        accuracy,
        shape.form as usize,
        shape.has_place,
        shape.fields.len(),
    ));
    for field in shape.fields {
        let (type_oid, collation) =
            (field.column.type_oid.to_u32(), field.column.collation.to_u32());
        let column = field
            .column
            .kind
            .map_or(wire::Column::Local { type_oid, collation }, wire::Column::Fixed);
        parcel.put(&(column, field.descending, field.nulls as usize));
    }
    state.rows.send(&mut parcel);
    Some(bytea(parcel.len(), |out| parcel.write(out)))
}

fn fits_in_message(call: Call, rows: &Rows) -> bool {
    let share = ROW_LIMIT / call.agg_node().map_or(1, |node| node.numaggs.max(1)) as u64;
    // A query that stays in memory must not meet `temp_file_limit` for being parallel.
    let avoid_files =
        settings::temp_file_limit_kb().is_some() && rows.spools().all(|it| it.spilled() == 0);
    rows.spools().map(|spool| spool.len()).sum::<u64>()
        <= if avoid_files { share } else { share.min(SMALL) }
}

/// A `bytea` of the bytes that `fill` writes.
pub fn bytea(len: u64, fill: impl FnOnce(&mut [u8])) -> Datum {
    let len = pg_sys::VARHDRSZ + len as usize;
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
    fill(&mut bytes[pg_sys::VARHDRSZ..]);
    bytes.as_ptr().into()
}

/// A message. It goes straight to [`combine`], which is what reads the rows.
#[derive(Clone, Copy)]
enum Received<'a> {
    Parcel(Unpacking<'a>),
    Portable(Header<'a>, &'a [u8]),
}

/// # Safety
/// The argument is a `bytea`.
unsafe fn deserialize(call: Call) -> Option<Datum> {
    call.require_aggregate();
    // SAFETY: the caller's promise. The argument and the current context last for the row.
    let message = unsafe {
        varlena::varlena_to_byte_slice(pg_sys::pg_detoast_datum_packed(call.arg(0)?.cast_mut_ptr()))
    };
    // File names and raw values are trusted only from another node of this query.
    let parcel = Unpacking::new(message).filter(|_| splits(call, pg_sys::AGGSPLITOP_DESERIALIZE));
    let received = parcel.map(Received::Parcel).unwrap_or_else(|| match Header::decode(message) {
        Ok((header, body)) if header.is_portable() => Received::Portable(header, body),
        Ok(_) => portable::invalid("it was made for use within one query"),
        Err(error) => portable::invalid(error),
    });
    Some(Context::current().place(received).into())
}

/// # Safety
/// The arguments are a `State` and a `Received`, either of which may be NULL.
unsafe fn combine(call: Call) -> Option<Datum> {
    // SAFETY: the caller's promise.
    let (state, received) = unsafe {
        let state = call.state::<State>();
        let Some(received) = call.arg(1) else { return call.arg(0) };
        (state, *received.cast_mut_ptr::<Received>())
    };
    let join = |shape: Shape, skipped: u64, accuracy: Option<(f64, f64)>| {
        let accuracy = accuracy.map(|(epsilon, delta)| Accuracy { epsilon, delta });
        let state = state.unwrap_or_else(|| State::create(call, shape, accuracy));
        if state.rows.shape != shape || state.accuracy.is_some() != accuracy.is_some() {
            portable::invalid("its arguments differ from those of the other states");
        }
        state.require_accuracy(accuracy);
        state.skipped += skipped;
        state
    };
    match received {
        Received::Portable(header, body) => {
            let fields = header.columns.map(|column| Field::plain(portable::look_up(column)));
            let shape = Shape { form: Form::Keyed, fields: &fields, has_place: false };
            let state = join(shape, header.skipped, header.accuracy);
            portable::import(&mut state.rows, header.rows, body);
            state.datum()
        }
        Received::Parcel(mut parcel) => {
            let (skipped, accuracy, form, has_place, len): (_, _, usize, _, usize) = parcel.take();
            let mut fields = [Field::place(); MAX_WORDS];
            for field in &mut fields[..len] {
                let (column, descending, nulls): (_, _, usize) = parcel.take();
                let column = match column {
                    wire::Column::Local { type_oid, collation } => {
                        Column::new(type_oid.into(), collation.into())
                    }
                    other => portable::look_up(other),
                };
                *field = Field { column, descending, nulls: NULLS[nulls] };
            }
            let state = join(
                Shape { form: FORMS[form], fields: &fields[..len], has_place },
                skipped,
                accuracy,
            );
            state.rows.receive(&mut parcel);
            state.datum()
        }
    }
}
