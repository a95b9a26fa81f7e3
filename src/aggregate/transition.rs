//! The transition functions. For most rows they append to a buffer and call nothing.
//!
//! Aggregates with the same arguments share a function, so that PostgreSQL gives them one state.

use inversions_core::Accuracy;
use pgrx::pg_sys::Datum;

use super::State;
use super::arguments::Arguments;
use crate::pg::{Call, Report, sql_function, text};
use crate::rows::Form;

/// What follows the state in a transition function's arguments.
#[derive(Clone, Copy)]
struct Signature {
    form: Form,
    /// Whether the key comes before the value.
    key_first: bool,
    /// Whether epsilon and delta come last.
    has_accuracy: bool,
}

const VALUE: Signature = Signature { form: Form::Arrival, key_first: false, has_accuracy: false };
const VALUE_KEY: Signature = Signature { form: Form::Keyed, ..VALUE };
const X_Y: Signature = Signature { key_first: true, ..VALUE_KEY };
const RED_BLUE: Signature = Signature { form: Form::Coloured, ..VALUE };

macro_rules! transition {
    ($name:ident, $signature:expr) => {
        sql_function!(
            $name,
            // SAFETY: the script declares each function with the arguments of its signature.
            |call| unsafe { $signature.add(call) },
            // SAFETY: the same.
            fast = |call| unsafe { $signature.try_add(call) }
        );
    };
}

transition!(inversions_add_value, VALUE);
transition!(inversions_add_value_approx, VALUE.with_accuracy());
transition!(inversions_add_keyed, VALUE_KEY);
transition!(inversions_add_keyed_approx, VALUE_KEY.with_accuracy());
transition!(inversions_add_points, RED_BLUE);
transition!(inversions_add_points_approx, RED_BLUE.with_accuracy());
transition!(inversions_add_xy, X_Y);

impl Signature {
    const fn with_accuracy(self) -> Self {
        Self { has_accuracy: true, ..self }
    }

    /// The value and the key, or red and blue, or `None` if either is NULL.
    #[inline(always)]
    fn row(self, call: Call) -> Option<(Datum, Datum)> {
        let first = call.arg(1)?;
        let second = if self.form == Form::Arrival { Datum::null() } else { call.arg(2)? };
        Some(if self.key_first { (second, first) } else { (first, second) })
    }

    /// Epsilon and delta.
    #[inline(always)]
    fn parameters(self, call: Call) -> [Option<f64>; 2] {
        let first = if self.form == Form::Arrival { 2 } else { 3 };
        [first, first + 1].map(|at| call.arg(at).map(|datum| f64::from_bits(datum.value() as u64)))
    }

    /// Adds the row if that is all there is to do.
    ///
    /// # Safety
    /// The call has this signature.
    #[inline(always)]
    unsafe fn try_add(self, call: Call) -> Option<Datum> {
        // Only an aggregate passes both a context and an `internal` that is not NULL.
        let datum = call.arg(0).filter(|_| !call.info().context.is_null())?;
        // SAFETY: an aggregate's state is what this function last returned.
        let state = unsafe { &mut *datum.cast_mut_ptr::<State>() };
        if self.has_accuracy {
            let Accuracy { epsilon, delta } = state.accuracy?;
            (self.parameters(call) == [Some(epsilon), Some(delta)]).then_some(())?;
        }
        // SAFETY: the state's columns were made from these arguments' types, unless it converts.
        unsafe {
            match (self.form, self.row(call)) {
                (Form::Coloured, _) if state.converts => return None,
                (Form::Coloured, row) => state.rows.try_push_points(row?)?,
                (_, Some((value, key))) => state.rows.try_push(self.form, value, key)?,
                (_, None) => state.skipped += 1,
            }
        }
        Some(datum)
    }

    /// # Safety
    /// The call has this signature.
    #[inline(always)]
    unsafe fn add(self, call: Call) -> Option<Datum> {
        // SAFETY: an aggregate's state is what this function last returned.
        let state = unsafe { call.state::<State>() };
        let accuracy = self.has_accuracy.then(|| checked(self.parameters(call)));
        let state = state.unwrap_or_else(|| self.first_state(call, accuracy));
        state.require_accuracy(accuracy);
        // SAFETY: the state's columns were made from these arguments' types.
        unsafe {
            if self.form == Form::Coloured {
                let [red, blue] = Arguments::of(call, self.form).conversions;
                // Blue goes first, so that a row does not pair with itself.
                for (point, conversion, is_red) in
                    [(call.arg(2), blue, false), (call.arg(1), red, true)]
                {
                    let point = point
                        .and_then(|point| conversion.map_or(Some(point), |it| it.apply(point)));
                    point.into_iter().for_each(|point| state.rows.push(point, is_red.into()));
                }
            } else if let Some((value, key)) = self.row(call) {
                state.rows.push(value, key);
            } else {
                state.skipped += 1;
            }
        }
        state.datum()
    }

    fn first_state<'a>(self, call: Call, accuracy: Option<Accuracy>) -> &'a mut State {
        // SAFETY: a transition function caches nothing else.
        let arguments @ Arguments { first, second, conversions, .. } =
            unsafe { Arguments::of(call, self.form) };
        // SAFETY: the arguments are this call's.
        call.arg(2).inspect(|&key| unsafe { arguments.check_key(key) });
        let columns =
            second.filter(|_| self.key_first).map_or((first, second), |value| (value, Some(first)));
        let state = State::create(call, self.form, columns, accuracy);
        state.converts = conversions.iter().any(Option::is_some);
        state
    }
}

fn checked([epsilon, delta]: [Option<f64>; 2]) -> Accuracy {
    let check = |name, value: Option<f64>| {
        value.filter(|&value| value > 0.0 && value < 1.0).unwrap_or_else(|| {
            Report::bad_parameter(name, value.map(text::float), "strictly between 0 and 1").raise()
        })
    };
    Accuracy { epsilon: check("epsilon", epsilon), delta: check("delta", delta) }
}
