//! Partial aggregation: a state is sent, received, and joined to another.
//!
//! Within one query, it travels as it lies in memory, and a large one as the name of a file. Any
//! other caller, such as Citus, may take the bytes to another server, and gets the
//! [portable] form.

use inversions_core::Accuracy;
use inversions_wire::{self as wire, Header};
use pgrx::pg_sys::{self, Datum};

use super::finals::function_of_state;
use super::portable;
use super::state::State;
use crate::pg::{self, Call, Context, Report, SqlState, Value, sql_function};
use crate::rows::{Column, Field, Form, MAX_WORDS, Nulls, Rows, Shape};
use crate::storage::{Deserializer, Serializer};

/// Up to this size, copying a state costs less than a file.
const SMALL: u64 = 256 << 10;

/// The most that all the states of one row may add up to. A row is limited to 1 GB.
const ROW_LIMIT: u64 = 512 << 20;

const FORMS: [Form; 3] = [Form::Arrival, Form::Keyed, Form::Coloured];
const NULLS: [Nulls; 4] = [Nulls::SkipRow, Nulls::First, Nulls::Last, Nulls::Absent];

function_of_state!(inversions_serialize, State, serialize);
sql_function!(unsafe inversions_deserialize, deserialize);
sql_function!(unsafe inversions_combine, combine);

fn serialize<'c>(call: Call<'c>, state: Option<&mut State>) -> Option<Value<'c>> {
    let state = state?;
    if !call.aggregate_node().splits(pg_sys::AGGSPLITOP_SERIALIZE) {
        let accuracy = state.accuracy.map(|it| (it.epsilon, it.delta));
        let bytes = portable::export(&state.rows, state.skipped, accuracy);
        return Some(bytea(call.memory(), bytes.len() as u64, |out| out.copy_from_slice(&bytes)));
    }
    let (origin, uses_files) = (state.rows.origin(), !fits_in_message(call, &state.rows));
    let State { rows, skipped, accuracy, .. } = state;
    Some(to_message(rows, *skipped, *accuracy, origin, uses_files, call.memory()))
}

/// The serial form of a state, for [`combine`] in the same query.
pub fn to_message<'m>(
    rows: &mut Rows,
    skipped: u64,
    accuracy: Option<Accuracy>,
    origin: i64,
    uses_files: bool,
    memory: Context<'m>,
) -> Value<'m> {
    let (shape, mut serial) = (rows.shape, Serializer::new(uses_files));
    let accuracy = accuracy.map(|it| (it.epsilon, it.delta));
    serial.put(&(skipped, accuracy, shape.form as usize, shape.has_position, shape.fields.len()));
    for field in shape.fields {
        serial.put(&(describe(field.column), field.descending, field.nulls as usize));
    }
    rows.send(origin, &mut serial);
    bytea(memory, serial.len(), |out| serial.write(out))
}

fn describe(column: Column) -> wire::Column<'static> {
    let (type_oid, collation) = (column.of.oid().to_u32(), column.collation.to_u32());
    column.bare_kind().map_or(wire::Column::Local { type_oid, collation }, wire::Column::Fixed)
}

fn fits_in_message(call: Call, rows: &Rows) -> bool {
    let share = ROW_LIMIT / call.aggregate_node().aggregate_count().max(1) as u64;
    // A query that stays in memory must not meet `temp_file_limit` for being parallel.
    let avoid_files =
        pg::temp_file_limit_kb().is_some() && rows.spools().all(|it| it.spilled() == 0);
    rows.spools().map(|spool| spool.len()).sum::<u64>()
        <= if avoid_files { share } else { share.min(SMALL) }
}

/// A `bytea` of the bytes that `fill` writes.
fn bytea(memory: Context<'_>, len: u64, fill: impl FnOnce(&mut [u8])) -> Value<'_> {
    if len as usize + pg_sys::VARHDRSZ >= 1 << 30 {
        let message =
            format!("partial state of {len} bytes is too large to send to another server");
        Report::new(SqlState::ERRCODE_PROGRAM_LIMIT_EXCEEDED, message).raise();
    }
    Value::bytea(memory, len as usize, fill)
}

/// A message. It goes straight to [`combine`], which is what reads the rows.
#[derive(Clone, Copy)]
enum Received<'a> {
    Serial(Deserializer<'a>),
    Portable(Header<'a>, &'a [u8]),
}

/// Returns a `Received`, which lasts for the row.
///
/// # Safety
/// The first argument is a `bytea`.
unsafe fn deserialize(call: Call) -> Option<Datum> {
    let is_from_query = call.aggregate_node().splits(pg_sys::AGGSPLITOP_DESERIALIZE);
    // SAFETY: a node that deserializes is given only what another node of its query serialized.
    let (message, serial) = unsafe {
        let message = Value::new(pg_sys::BYTEAOID, call.datum(0)?).contents(call.memory());
        (message, is_from_query.then(|| Deserializer::new(message)).flatten())
    };
    let received = serial.map(Received::Serial).unwrap_or_else(|| match Header::decode(message) {
        Ok((header, body)) if header.is_portable() => Received::Portable(header, body),
        Ok(_) => portable::invalid("it was made for use within one query"),
        Err(error) => portable::invalid(error),
    });
    Some(std::ptr::from_mut(call.memory().alloc(received)).into())
}

/// # Safety
/// The arguments are a `State` and a `Received`, either of which may be NULL.
unsafe fn combine(call: Call) -> Option<Datum> {
    // SAFETY: the rows copy what they receive, or take over its files.
    let (state, received) = unsafe {
        let state = call.state::<State>();
        let Some(received) = call.datum(1) else { return call.datum(0) };
        (state, *received.cast_mut_ptr::<Received>())
    };
    let known = state.as_ref().map_or(&[][..], |state| state.rows.shape.fields);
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
            let state = join(Shape::keyed(&fields), header.skipped, header.accuracy);
            portable::import(&mut state.rows, header.rows, body);
            state.datum()
        }
        Received::Serial(mut serial) => {
            let (skipped, accuracy, form, has_position, len): (_, _, usize, _, usize) =
                serial.take();
            let mut fields = [Field::position(); MAX_WORDS];
            for (at, field) in fields[..len].iter_mut().enumerate() {
                let (column, descending, nulls): (_, _, usize) = serial.take();
                let column = match column {
                    // This spares the look-ups for all but a group's first state.
                    _ if known.get(at).is_some_and(|it| describe(it.column) == column) => {
                        known[at].column
                    }
                    wire::Column::Local { type_oid, collation } => {
                        Column::new(type_oid.into(), collation.into())
                    }
                    other => portable::look_up(other),
                };
                *field = Field { column, descending, nulls: NULLS[nulls] };
            }
            let state = join(
                Shape { form: FORMS[form], fields: &fields[..len], has_position },
                skipped,
                accuracy,
            );
            // SAFETY: `join` has checked the sender's shape, and its rows come next.
            unsafe { state.rows.receive(&mut serial) };
            state.datum()
        }
    }
}
