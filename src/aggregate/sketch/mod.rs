//! The aggregates that make and merge an `inversion_sketch`, and `inversion_bounds`.
//!
//! A merge keeps its sketches as the rows of an ordinary state, and so spills and splits as any
//! other aggregate does. It joins none until it has them all, since hour 2 would overlap a join of
//! hours 1 and 3.

mod numerics;
mod stored;
mod widening;

use inversions_core::{Merger, Part, Refusal, Result, Sketch, Source, Workspace};
use inversions_wire::Kind;
use pgrx::pg_sys::{self, Datum, Oid};

use super::finals::{Tally, bigint, exact};
use super::scalars::Scalar;
use super::arguments::require_order;
use super::portable;
use super::state::State;
use crate::pg::{self, Call, Field, Report, SqlState, Value, sql_function, text};
use crate::rows::{self, Column, Rows, Shape};
use crate::storage::with_workspace;
use numerics::Numerics;

const DEFAULT_EPSILON: f64 = 0.05;

// SAFETY: the script uses each of these as the final function of an aggregate that gives a sketch.
sql_function!(unsafe inversions_sketch, |call| unsafe { finish(call, build) });
// SAFETY: the same.
sql_function!(unsafe inversions_merge, |call| unsafe { finish(call, merge) });
sql_function!(unsafe inversions_add_sketch, add);
sql_function!(inversions_bounds, bounds);

/// # Safety
/// The first argument is a `State` or NULL, and the result is a sketch.
unsafe fn finish(call: Call, make: fn(Call, Option<&State>) -> Option<Sketch>) -> Option<Datum> {
    // SAFETY: the state is only read.
    let state = unsafe { call.state::<State>() };
    Some(stored::encode(call, &make(call, state.as_deref())?).datum())
}

fn build(call: Call, state: Option<&State>) -> Option<Sketch> {
    if state.is_none() {
        require_order(call);
    }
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
    Some(with_workspace(|ws| match rows {
        Some(rows) => build_from(ws, rows, &empty),
        None => Sketch::build(ws, &empty),
    }))
}

/// `empty` has the types and the epsilon.
fn build_from(ws: &Workspace, rows: &Rows, empty: &Part) -> Result<Sketch> {
    let inversions = exact(ws, &rows.reader(ws)?)?.pairs;
    let (mut is_rounded, mut digests) = ([false; 2], None);
    let mut column = |field: usize| -> Result<Box<dyn Source<i64>>> {
        if empty.types[field] != widening::NUMERIC {
            return Ok(Box::new(rows.store.column(field, &[])));
        }
        let numerics = Numerics::read(ws, rows, field, field == 0)?;
        is_rounded[field] = numerics.is_rounded;
        digests = digests.take().or(numerics.digests);
        Ok(Box::new(numerics.keys))
    };
    let (values, keys) = (column(0)?, column(1)?);
    let part = Part { inversions, columns: [&*values, &*keys], is_rounded, ..*empty };
    match &digests {
        Some(digests) => Sketch::build_rounded(ws, &part, digests),
        None => Sketch::build(ws, &part),
    }
}

/// A sketch lies in memory as a `bytea` does. Only keyed rows can go to another server.
fn fields() -> [rows::Field; 2] {
    [Column::new(pg_sys::BYTEAOID, Oid::INVALID), Column::fixed(Kind::Bool)].map(rows::Field::plain)
}

/// # Safety
/// The arguments are a `State` that this made, or NULL, and a sketch.
unsafe fn add(call: Call) -> Option<Datum> {
    let create = || State::create(call, Shape::keyed(&fields()), None);
    // SAFETY: the rows copy the sketch, which serves as a `bytea`.
    unsafe {
        let state = call.state::<State>().unwrap_or_else(create);
        state.rows.push_datums(&[call.datum(1), Some(false.into())], 0, call.memory());
        state.datum()
    }
}

fn merge(_: Call, state: Option<&State>) -> Option<Sketch> {
    let rows = &state?.rows;
    if rows.shape.fields != fields() {
        portable::invalid("it does not hold sketches");
    }
    // The types almost always agree. If they do not, the merge starts again with wider ones.
    let mut types = None;
    loop {
        match with_workspace(|ws| merge_as(ws, rows, types)) {
            Ok(merged) => return merged,
            Err(wider) => types = Some(wider),
        }
    }
}

/// Merges the sketches in `rows` as `types`, or else returns wider types that they need.
fn merge_as(
    ws: &Workspace,
    rows: &Rows,
    mut types: Option<[u8; 2]>,
) -> Result<std::result::Result<Option<Sketch>, [u8; 2]>> {
    let sketches = rows.values_of(0);
    let mut merger = Some(Merger::new(ws, sketches.spool().len())?);
    sketches.each(|_, value| {
        pg::poll();
        let mut sketch = stored::read(pg::varlena_contents(value.bytes()).expect("a bytea"));
        let own = sketch.types();
        let so_far = types.unwrap_or(own);
        let common = widening::common_types(so_far, own)
            .unwrap_or_else(|| refuse_merge(Refusal::Types(so_far, own)));
        types = Some(common);
        if common != so_far {
            merger = None;
        }
        if let Some(merger) = &mut merger {
            widening::widen(&mut sketch, common);
            merger.add(&sketch)?.unwrap_or_else(|refusal| refuse_merge(refusal));
        }
        Ok(())
    })?;
    match (merger, types) {
        (Some(merger), _) => merger.finish().map(Ok),
        (None, types) => Ok(types.map_or(Ok(None), Err)),
    }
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

fn bounds(call: Call<'_>) -> Option<Value<'_>> {
    let bounds = stored::read(stored::argument(call)?).bounds();
    let estimate = bounds.estimate.map(|inversions| Tally { rows: bounds.rows, inversions });
    let fields = [
        bigint(bounds.rows),
        bigint(bounds.low),
        bigint(bounds.high),
        estimate.and_then(Tally::count).map_or(Field::Null, Field::Value),
        estimate.and_then(Tally::ratio).map_or(Field::Null, Field::Value),
    ];
    Some(pg::composite(call, fields))
}
