//! The state of every aggregate but a moving one. It lives in the aggregate's memory context.

use inversions_core::Accuracy;
use pgrx::pg_sys::Datum;

use super::signature::Signature;
use super::window::Running;
use crate::pg::{Call, Report, SqlState, text};
use crate::rows::{Rows, Shape};
use crate::storage::Pool;

#[repr(C)]
pub struct State<'m> {
    pub rows: Rows<'m>,
    /// Rows left out for a NULL.
    pub skipped: u64,
    /// What the query asked for, if the aggregate has such arguments.
    pub accuracy: Option<Accuracy>,
    /// That of the transition function, if one made the state.
    pub signature: Signature,
    /// Whether red or blue has to be converted to the type of the column.
    pub converts: bool,
    pub running: Running<'m>,
}

impl<'m> State<'m> {
    /// A new state for the calling aggregate.
    pub fn create(call: Call<'m>, shape: Shape, accuracy: Option<Accuracy>) -> &'m mut Self {
        let pool = Pool::of_aggregate(call);
        let mut rows = Rows::new(pool, shape);
        if call.aggregate_node().is_window() {
            rows.store.keep_row_major();
        }
        let (signature, running) = (Signature::VALUE, Running::Unused);
        pool.context.alloc(Self { rows, skipped: 0, accuracy, signature, converts: false, running })
    }

    pub fn datum(&mut self) -> Option<Datum> {
        Some(std::ptr::from_mut(self).into())
    }

    /// Raises an error unless more rows of the group ask for what its first row did.
    pub fn require_accuracy(&self, asked: Option<Accuracy>) {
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
