//! The aggregates that make and merge an `inversion_sketch`, and `inversion_bounds`.
//!
//! A merge keeps its sketches as the rows of an ordinary state, and so spills and splits as any
//! other aggregate does. It joins none until it has them all, since hour 2 would overlap a join of
//! hours 1 and 3.

mod stored;

use inversions_core::{Merger, Part, Refusal, Sketch};
use inversions_wire::Kind;
use pgrx::pg_sys::{self, Datum, Oid};

use super::finals::{Tally, bigint, exact, final_function};
use super::scalars::Scalar;
use super::{State, portable};
use crate::pg::{self, Call, Field, Report, SqlState, sql_function, text};
use crate::rows::{self, Column, Form, Shape};
use crate::storage::with_workspace;

const DEFAULT_EPSILON: f64 = 0.05;

final_function!(inversions_sketch, build);
sql_function!(inversions_add_sketch, add);
sql_function!(inversions_merge, merge);
sql_function!(inversions_bounds, bounds);

fn build(call: Call, state: Option<&mut State>) -> Option<Datum> {
    let rows = state.as_ref().map(|it| &it.rows);
    let scalars = Scalar::of_arguments(call, rows, "inversion_sketch_agg");
    let epsilon =
        state.as_ref().and_then(|it| it.accuracy).map_or(DEFAULT_EPSILON, |it| it.epsilon);
    if !Sketch::EPSILONS.contains(&epsilon) {
        Report::bad_parameter(
            "epsilon",
            Some(text::float(epsilon)),
            &format!("at least {}", Sketch::EPSILONS.start()),
        )
        .raise();
    }
    let none: &[i64] = &[];
    let empty = Part {
        types: scalars.map(Scalar::code),
        epsilon,
        inversions: 0,
        columns: [&none; 2],
        is_rounded: [false; 2],
    };
    let sketch = with_workspace(|ws| {
        let Some(rows) = rows else { return Sketch::build(ws, &empty) };
        let inversions = exact(ws, &rows.reader(ws)?)?.pairs;
        let [values, keys] = [scalars[0].keys(ws, rows, 0)?, scalars[1].keys(ws, rows, 1)?];
        Sketch::build(
            ws,
            &Part {
                inversions,
                columns: [&*values.0, &*keys.0],
                is_rounded: [values.1, keys.1],
                ..empty
            },
        )
    });
    Some(stored::to_datum(&sketch))
}

/// A sketch lies in memory as a `bytea` does. Only keyed rows can go to another server.
fn fields() -> [rows::Field; 2] {
    [Column::new(pg_sys::BYTEAOID, Oid::INVALID), Column::fixed(Kind::Bool)].map(rows::Field::plain)
}

/// # Safety
/// The arguments are a `State` that this made, or NULL, and a sketch.
unsafe fn add(call: Call) -> Option<Datum> {
    // SAFETY: the caller's promise.
    unsafe {
        let create = || {
            State::create(
                call,
                Shape { form: Form::Keyed, fields: &fields(), has_place: false },
                None,
            )
        };
        let state = call.state::<State>().unwrap_or_else(create);
        state.rows.push(&[call.arg(1), Some(false.into())], 0);
        state.datum()
    }
}

/// # Safety
/// The argument is a `State` or NULL.
unsafe fn merge(call: Call) -> Option<Datum> {
    // SAFETY: the caller's promise.
    let rows = &unsafe { call.state::<State>() }?.rows;
    if rows.shape.fields != fields() {
        portable::invalid("it does not hold sketches");
    }
    let (sketches, mut room) = (rows.values_of(0), Vec::new());
    let merged = with_workspace(|ws| {
        let mut merger = Merger::new(ws, sketches.spool.len())?;
        sketches.each(|_, value| {
            // SAFETY: the value is a `bytea`, and is not toasted.
            let sketch = unsafe { stored::from_datum(value.to_datum(&mut room)) };
            merger
                .add(&sketch)
                .map(|outcome| outcome.unwrap_or_else(|refusal| refuse_merge(refusal)))
        })?;
        merger.finish()
    });
    merged.as_ref().map(stored::to_datum)
}

fn refuse_merge(refusal: Refusal) -> ! {
    let Refusal::Types(first, second) = refusal else {
        Report::new(
            SqlState::ERRCODE_PROGRAM_LIMIT_EXCEEDED,
            format!("cannot merge sketches: {refusal}"),
        )
        .raise()
    };
    let [first, second] = [first, second]
        .map(|types| types.map(|it| Scalar::name_of(it).unwrap_or_default()).join(" by "));
    let message = format!("cannot merge a sketch of {first} with a sketch of {second}");
    Report::new(SqlState::ERRCODE_DATATYPE_MISMATCH, message).raise()
}

/// # Safety
/// The argument is a sketch.
unsafe fn bounds(call: Call) -> Option<Datum> {
    // SAFETY: the caller's promise.
    let bounds = unsafe { stored::from_datum(call.arg(0)?) }.bounds();
    let estimate = bounds.estimate.map(|inversions| Tally { rows: bounds.rows, inversions });
    let fields = [
        bigint(bounds.rows),
        bigint(bounds.low),
        bigint(bounds.high),
        Field { type_oid: pg_sys::INT8OID, datum: estimate.and_then(Tally::count) },
        Field { type_oid: pg_sys::FLOAT8OID, datum: estimate.and_then(Tally::ratio) },
    ];
    // SAFETY: the function returns a named row type.
    Some(unsafe { pg::composite(call, fields) })
}
