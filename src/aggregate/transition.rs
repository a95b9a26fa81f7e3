//! The transition functions. For most rows they append to a buffer and call nothing.
//!
//! Aggregates with the same arguments share a function, so that PostgreSQL gives them one state.

use std::ffi::CStr;

use inversions_core::Accuracy;
use pgrx::pg_sys::Datum;

use super::arguments::Arguments;
use super::signature::Signature;
use super::{State, intake};
use crate::pg::{Call, Report, sql_function, text};
use crate::rows::{Form, MAX_WORDS};

macro_rules! transitions {
    ($($name:ident: $signature:expr,)*) => {
        $(sql_function!(
            $name,
            // SAFETY: the script declares each function with the arguments of its signature.
            |call| unsafe { add(call, Some(&$signature)) },
            // SAFETY: the same.
            fast = |call| unsafe { try_add(call, Some(&const { $signature })) }
        );)*

        /// The signature of the transition function with this symbol, if it has only one.
        pub fn signature_of(symbol: &CStr) -> Option<Signature> {
            match symbol.to_str().ok()? {
                $(stringify!($name) => Some($signature),)*
                _ => None,
            }
        }
    };
}

transitions! {
    inversions_add_value: Signature::VALUE,
    inversions_add_value_approx: Signature::VALUE.with_accuracy(),
    inversions_add_keyed: Signature::VALUE_KEY,
    inversions_add_keyed_approx: Signature::VALUE_KEY.with_accuracy(),
    inversions_add_keyed_epsilon: Signature::VALUE_KEY.with_epsilon(),
    inversions_add_points: Signature::RED_BLUE,
    inversions_add_points_approx: Signature::RED_BLUE.with_accuracy(),
    inversions_add_xy: Signature::X_Y,
}

/// The symbol of the function that is told its signature.
pub const ORDERED: &CStr = c"inversions_add_ordered";

sql_function!(
    inversions_add_ordered,
    // SAFETY: the script declares the preamble, and the rest is checked against it.
    |call| unsafe { add(call, None) },
    // SAFETY: the same.
    fast = |call| unsafe { try_add(call, None) }
);

/// Epsilon and delta, which start at argument `first`. With no delta, epsilon stands for both.
#[inline(always)]
fn parameters(call: Call, signature: &Signature, first: u8) -> [Option<f64>; 2] {
    [first, first + u8::from(signature.has_delta)]
        .map(|at| call.arg(at.into()).map(|datum| f64::from_bits(datum.value() as u64)))
}

#[inline(always)]
pub(super) fn base(call: Call, signature: &Signature) -> i64 {
    signature.base.and_then(|at| call.arg(at.into())).map_or(0, |base| base.value() as i64)
}

/// Adds the row if that is all there is to do.
///
/// # Safety
/// The call has the signature `known`, or else is of the function that is told its own.
#[inline(always)]
unsafe fn try_add(call: Call, known: Option<&Signature>) -> Option<Datum> {
    // Only an aggregate passes both a context and an `internal` that is not NULL.
    let datum = call.arg(0).filter(|_| !call.info().context.is_null())?;
    // SAFETY: an aggregate's state is what this function last returned.
    let state = unsafe { &mut *datum.cast_mut_ptr::<State>() };
    let signature = known.unwrap_or(&state.signature);
    if let Some(first) = signature.accuracy {
        let Accuracy { epsilon, delta } = state.accuracy?;
        (parameters(call, signature, first) == [Some(epsilon), Some(delta)]).then_some(())?;
    }
    let input = |at: usize| input(call, signature, at);
    let mut skip = || {
        state.skipped += 1;
        Some(())
    };
    // SAFETY: the state's fields were made from these arguments' types, unless it converts.
    unsafe {
        let added = match (signature.form, input(0)) {
            (Form::Coloured, _) if state.converts => return None,
            (Form::Arrival | Form::Keyed, None) => skip(),
            (Form::Arrival, Some(value)) if known.is_some() => state.rows.try_push_plain([value]),
            (Form::Keyed, Some(value)) if known.is_some() => {
                input(1).map_or_else(skip, |key| state.rows.try_push_plain([value, key]))
            }
            _ => state.rows.try_push(input, base(call, signature)),
        };
        added.or_else(|| try_add_wide(call, state)).map(|()| datum)
    }
}

/// Not inlined, so that rows of fixed-width types do not pay for it.
///
/// # Safety
/// The state's fields were made from the types of this call's arguments.
#[inline(never)]
unsafe fn try_add_wide(call: Call, State { rows, signature, .. }: &mut State) -> Option<()> {
    // SAFETY: the caller's promise.
    unsafe { rows.try_push_wide(|at| input(call, signature, at), base(call, signature)) }
}

#[inline(always)]
fn input(call: Call, signature: &Signature, at: usize) -> Option<Datum> {
    call.arg(signature.inputs().get(at)?.argument.into())
}

/// # Safety
/// As for [`try_add`].
#[inline(always)]
unsafe fn add(call: Call, known: Option<&Signature>) -> Option<Datum> {
    // SAFETY: an aggregate's state is what this function last returned. A transition function
    // caches nothing but its arguments.
    let (state, arguments) = unsafe { (call.state::<State>(), || Arguments::of(call, known)) };
    let state = state.unwrap_or_else(|| first_state(call, arguments()));
    let signature = known.unwrap_or(&state.signature);
    state.require_accuracy(accuracy(call, signature));
    let (mut datums, inputs) = ([None; MAX_WORDS], signature.inputs());
    datums
        .iter_mut()
        .zip(inputs)
        .for_each(|(datum, input)| *datum = call.arg(input.argument.into()));
    // SAFETY: the state's fields and conversions were made from these arguments' types.
    unsafe {
        if state.converts {
            for (point, conversion) in datums.iter_mut().zip(arguments().conversions) {
                *point =
                    point.and_then(|point| conversion.map_or(Some(point), |it| it.apply(point)));
            }
        }
        state.skipped +=
            u64::from(!state.rows.push(&datums[..inputs.len()], base(call, signature)));
    }
    state.datum()
}

fn first_state<'a>(call: Call, arguments: &Arguments) -> &'a mut State {
    let accuracy = accuracy(call, &arguments.signature);
    // SAFETY: the arguments are this call's.
    unsafe { arguments.check_key(call) };
    let state = State::create(call, arguments.shape(), accuracy);
    state.signature = arguments.signature;
    state.converts = arguments.conversions.iter().any(Option::is_some);
    intake::offer(call, state);
    state
}

#[inline(always)]
fn accuracy(call: Call, signature: &Signature) -> Option<Accuracy> {
    let check = |name, value: Option<f64>| {
        value.filter(|&value| value > 0.0 && value < 1.0).unwrap_or_else(|| {
            Report::bad_parameter(name, value.map(text::float), "strictly between 0 and 1").raise()
        })
    };
    let [epsilon, delta] = parameters(call, signature, signature.accuracy?);
    Some(Accuracy { epsilon: check("epsilon", epsilon), delta: check("delta", delta) })
}
