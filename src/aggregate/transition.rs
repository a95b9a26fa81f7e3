//! The transition functions. For most rows they append to a buffer and call nothing.
//!
//! Aggregates with the same arguments share a function, so that PostgreSQL gives them one state.

use inversions_core::Accuracy;
use pgrx::pg_sys::Datum;

use super::arguments::Arguments;
use super::signature::Signature;
use super::state::State;
use crate::pg::{Call, Report, sql_function, text};
use crate::rows::{Form, MAX_WORDS, Rows};

macro_rules! transitions {
    ($($name:ident)*) => {$(
        const _: () = {
            const KNOWN: Option<&Signature> = Signature::of(stringify!($name)).as_ref();
            sql_function!(
                unsafe $name,
                // SAFETY: the script declares each function with the arguments of its signature.
                |call| unsafe { add(call, KNOWN) },
                // SAFETY: the same.
                fast = |call| unsafe { try_add(call, KNOWN) }
            );
        };
    )*};
}

transitions! {
    inversions_add_value inversions_add_value_approx
    inversions_add_keyed inversions_add_keyed_approx inversions_add_keyed_epsilon
    inversions_add_points inversions_add_points_approx
    inversions_add_xy inversions_add_ordered
}

/// Epsilon and delta, which start at argument `first`. With no delta, epsilon stands for both.
#[inline(always)]
fn parameters(call: Call, signature: &Signature, first: u8) -> [Option<f64>; 2] {
    [first, first + u8::from(signature.has_delta)]
        .map(|at| call.datum(at.into()).map(|datum| f64::from_bits(datum.value() as u64)))
}

/// Adds the row if that is all there is to do.
///
/// # Safety
/// The call has the signature `known`, or else is of the function that is told its own.
#[inline(always)]
unsafe fn try_add(call: Call, known: Option<&Signature>) -> Option<Datum> {
    let datum = call.datum(0).filter(|_| call.has_context())?;
    // SAFETY: the caller is an aggregate, whose state is what this function last returned.
    let state = unsafe { &mut *datum.cast_mut_ptr::<State>() };
    let signature = known.unwrap_or(&state.signature);
    if let Some(first) = signature.accuracy {
        let Accuracy { epsilon, delta } = state.accuracy?;
        if parameters(call, signature, first) != [Some(epsilon), Some(delta)] {
            return None;
        }
    }
    let input = |at: usize| signature.input(call, at);
    let mut skip = || {
        state.skipped += 1;
        Some(())
    };
    // SAFETY: the state's fields were made from these arguments' types, unless it converts.
    unsafe {
        let added = match (signature.form, known) {
            (Form::Coloured, _) if state.converts => return None,
            (Form::Arrival | Form::Keyed, _) if input(0).is_none() => skip(),
            (Form::Keyed, Some(_)) if input(1).is_none() => skip(),
            (Form::Arrival, Some(_)) => state.rows.try_push::<1, 1, false>(input, 0),
            (Form::Keyed, Some(_)) => state.rows.try_push::<2, 2, false>(input, 0),
            // The usual shapes get loops of their own: no key, one key, and a key and a position.
            _ => match (state.rows.shape.fields.len(), state.rows.width) {
                (1, 1) => state.rows.try_push::<1, 1, false>(input, 0),
                (2, 3) => state.rows.try_push::<2, 3, false>(input, 0),
                (3, 4) => state.rows.try_push::<3, 4, false>(input, signature.base_of(call)),
                _ => try_add_any::<false>(call, &mut state.rows, &state.signature),
            },
        };
        added
            .or_else(|| try_add_any::<true>(call, &mut state.rows, &state.signature))
            .map(|()| datum)
    }
}

/// Not inlined, so that the usual shapes do not pay for it.
///
/// # Safety
/// The fields of `rows` were made from the types of this call's arguments, by that signature.
#[inline(never)]
unsafe fn try_add_any<const WIDE: bool>(
    call: Call,
    rows: &mut Rows,
    signature: &Signature,
) -> Option<()> {
    let input = |at| signature.input(call, at);
    // SAFETY: the signature says which argument gives each field.
    unsafe { rows.try_push::<MAX_WORDS, MAX_WORDS, WIDE>(input, signature.base_of(call)) }
}

/// # Safety
/// As for [`try_add`].
#[inline(always)]
unsafe fn add(call: Call, known: Option<&Signature>) -> Option<Datum> {
    // SAFETY: an aggregate's state is what this function last returned, and rows copy what they
    // are given. A transition function caches nothing but its arguments.
    let (state, arguments) = unsafe { (call.state::<State>(), Arguments::of(call, known)) };
    let state = state.unwrap_or_else(|| first_state(call, arguments));
    let signature = &arguments.signature;
    state.require_accuracy(accuracy(call, signature));
    let mut datums: [_; MAX_WORDS] = std::array::from_fn(|at| signature.input(call, at));
    // SAFETY: the state's fields and the conversions were made from these arguments' types.
    let is_added = unsafe {
        for (point, conversion) in datums.iter_mut().zip(arguments.conversions) {
            *point = point.and_then(|point| conversion.map_or(Some(point), |it| it.apply(point)));
        }
        state.rows.push_datums(&datums, signature.base_of(call), call.memory())
    };
    state.skipped += u64::from(!is_added);
    state.datum()
}

fn first_state<'c>(call: Call<'c>, arguments: &Arguments) -> &'c mut State<'c> {
    let accuracy = accuracy(call, &arguments.signature);
    arguments.check_key(call);
    let state = State::create(call, arguments.shape(), accuracy);
    state.signature = arguments.signature;
    state.converts = arguments.conversions.iter().any(Option::is_some);
    state
}

#[inline(always)]
fn accuracy(call: Call, signature: &Signature) -> Option<Accuracy> {
    Some(checked_accuracy(parameters(call, signature, signature.accuracy?)))
}

/// Raises an error unless both are between 0 and 1.
#[inline(always)]
pub fn checked_accuracy([epsilon, delta]: [Option<f64>; 2]) -> Accuracy {
    let check = |name, value: Option<f64>| {
        value.filter(|&value| value > 0.0 && value < 1.0).unwrap_or_else(|| {
            Report::bad_parameter(name, value.map(text::float), "strictly between 0 and 1").raise()
        })
    };
    Accuracy { epsilon: check("epsilon", epsilon), delta: check("delta", delta) }
}
