//! The moving functions, whose states are frames.
//!
//! An inverse function returns NULL if its row is absent, which makes PostgreSQL rebuild the frame.

use pgrx::pg_sys::Datum;

use super::frames::{CountFrame, TauFrame};
use crate::aggregate::arguments::Arguments;
use crate::aggregate::finals::{Tally, function_of_state};
use crate::aggregate::signature::Signature;
use crate::pg::{Call, Value, sql_function};

sql_function!(unsafe inversions_frame_add, add);
sql_function!(unsafe inversions_frame_remove, remove);
sql_function!(unsafe inversions_frame_add_xy, add_xy);
sql_function!(unsafe inversions_frame_remove_xy, remove_xy);
function_of_state!(inversions_frame_count, CountFrame, |_, frame| tally(frame).count());
function_of_state!(inversions_frame_ratio, CountFrame, |_, frame| tally(frame).ratio());
function_of_state!(inversions_frame_tau, TauFrame, |_, frame| frame?.tau().map(Value::of));

fn tally(frame: Option<&mut CountFrame>) -> Tally {
    let (rows, inversions) = frame.map(|it| it.counts()).unwrap_or_default();
    Tally { rows, inversions }
}

/// # Safety
/// The arguments are a `CountFrame` or NULL, and a value.
unsafe fn add(call: Call) -> Option<Datum> {
    // SAFETY: the frame's column is made from the value's type, and it copies what it is given.
    let (frame, value) = unsafe {
        let frame = call.state::<CountFrame>().unwrap_or_else(|| {
            let column = Arguments::of(call, Some(&Signature::VALUE)).shape().fields[0].column;
            call.aggregate_context().own(CountFrame::new(column))
        });
        let value = call.datum(1).and_then(|it| frame.column().store_datum(it, Some(call.memory())));
        (frame, value)
    };
    if let Some(value) = value {
        frame.push(value);
    }
    Some(std::ptr::from_mut(frame).into())
}

/// # Safety
/// The arguments are a `CountFrame` or NULL, and a value of its column's type.
unsafe fn remove(call: Call) -> Option<Datum> {
    // SAFETY: the value is of the column's type, and the frame does not keep it.
    unsafe {
        let frame = call.state::<CountFrame>()?;
        if let Some(value) = call.datum(1) {
            frame.pop(frame.column().store_datum(value, Some(call.memory()))?)?;
        }
    }
    call.datum(0)
}

/// # Safety
/// The arguments are a `TauFrame` or NULL, an x and a y.
unsafe fn add_xy(call: Call) -> Option<Datum> {
    // SAFETY: this caches only the arguments. The frame copies what it is given.
    let (frame, arguments) = unsafe { (call.state::<TauFrame>(), Arguments::of(call, Some(&Signature::X_Y))) };
    arguments.check_key(call);
    let frame = frame.unwrap_or_else(|| call.aggregate_context().own(TauFrame::new(arguments.shape())));
    // SAFETY: the frame's columns are made from the types of the arguments that the signature names.
    let row = [0, 1].map(|at| unsafe {
        frame.columns()[at].store_datum(Signature::X_Y.input(call, at)?, Some(call.memory()))
    });
    if let [Some(y), Some(x)] = row {
        frame.push([y, x]);
    }
    Some(std::ptr::from_mut(frame).into())
}

/// # Safety
/// The first argument is a `TauFrame` or NULL.
unsafe fn remove_xy(call: Call) -> Option<Datum> {
    // SAFETY: nothing is put in the frame.
    let frame = unsafe { call.state::<TauFrame>() }?;
    if call.datum(1).is_some() && call.datum(2).is_some() {
        frame.pop()?;
    }
    call.datum(0)
}
