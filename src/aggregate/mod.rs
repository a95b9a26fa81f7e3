//! The support functions of the aggregates, which `sql/` puts together.

mod arguments;
mod conversion;
mod coordinates;
mod finals;
mod intake;
mod mistakes;
mod partial;
mod portable;
mod scalars;
mod signature;
mod sketch;
mod statistics;
mod transition;
mod window;

use inversions_core::Accuracy;
use pgrx::pg_sys::Datum;

use crate::pg::{Call, Report, SqlState, text};
use crate::rows::{Rows, Shape};
use crate::storage::Pool;
pub use conversion::widening;
pub use intake::Intake;
pub use signature::{Input, PREAMBLE, Signature};
pub use transition::{ORDERED, signature_of};
use window::Running;

/// The state of every aggregate but a moving one. It lives in the aggregate's memory context.
#[repr(C)]
struct State {
    rows: Rows,
    /// Rows left out for a NULL.
    skipped: u64,
    /// What the query asked for, if the aggregate has such arguments.
    accuracy: Option<Accuracy>,
    /// That of the transition function, if one made the state.
    signature: Signature,
    /// Whether red or blue has to be converted to the type of the column.
    converts: bool,
    running: Running,
}

impl State {
    /// A new state for the calling aggregate.
    fn create<'a>(call: Call, shape: Shape, accuracy: Option<Accuracy>) -> &'a mut Self {
        let context = call.aggregate_context();
        let node = call.agg_node().map(|it| &it.ss.ps).or(call.window_node().map(|it| &it.ss.ps));
        let mut rows = Rows::new(Pool::of(context, node), shape);
        if call.window_node().is_some() {
            rows.lanes.keep_loose();
        }
        // SAFETY: the state is new, and lasts until the aggregate is done with it.
        unsafe {
            &mut *context.place(Self {
                rows,
                skipped: 0,
                accuracy,
                signature: Signature::VALUE,
                converts: false,
                running: Running::Unused,
            })
        }
    }

    fn datum(&mut self) -> Option<Datum> {
        Some(std::ptr::from_mut(self).into())
    }

    /// Raises an error unless more rows of the group ask for what its first row did.
    fn require_accuracy(&self, asked: Option<Accuracy>) {
        let (Some(first), Some(asked)) = (self.accuracy, asked) else { return };
        let parameters =
            [("epsilon", first.epsilon, asked.epsilon), ("delta", first.delta, asked.delta)];
        if let Some((name, first, asked)) = parameters.into_iter().find(|it| it.1 != it.2) {
            let (first, asked) = (text::float(first), text::float(asked));
            let message =
                format!("{name} must be the same on every row of a group, not {first} and {asked}");
            Report::new(SqlState::ERRCODE_INVALID_PARAMETER_VALUE, message).raise();
        }
    }
}
