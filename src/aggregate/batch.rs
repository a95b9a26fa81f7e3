//! A call whose rows the page scan gathers, in place of the transition function.

use inversions_core::Accuracy;
use pgrx::pg_sys::{self, Oid};

use super::arguments::{Arguments, check_originals};
use super::partial::to_message;
use super::signature::{ORDERED, Signature};
use super::transition::checked_accuracy;
use crate::pg::{self, AggregateCall, Context, Expr, Value};
use crate::rows::{Column, Field, Form, OwnedRows, Rows, Shape};

const PARTIAL_FUNCTIONS: [&str; 3] =
    ["inversions_combine", "inversions_serialize", "inversions_deserialize"];

pub struct BatchCall<'q> {
    pub signature: Signature,
    arguments: Vec<Expr<'q>>,
    collation: Oid,
    /// The aggregates that it stands for, if it is the planner's.
    originals: Option<Value<'q>>,
    /// The aggregates that share its state.
    pub sharers: Vec<Oid>,
}

impl<'q> BatchCall<'q> {
    /// `None` unless the call is one of ours with partial states, and needs no conversion.
    pub fn of(call: &AggregateCall<'q>) -> Option<Self> {
        let symbol = pg::own_symbol(pg::functions_of(call.function)?[0])?;
        let partial = pg::partial_functions_of(call.function)?.map(pg::own_symbol);
        if partial.each_ref().map(Option::as_deref) != PARTIAL_FUNCTIONS.map(Some) {
            return None;
        }
        let (signature, originals) = if symbol == ORDERED {
            let words = call.arguments.get(1)?.text_constant()?;
            let signature = Signature::parse(&words, call.arguments.len() as u8)?;
            (signature, Some(call.arguments[0].constant()?))
        } else {
            (Signature::of(&symbol)?, None)
        };
        let (arguments, sharers) = (call.arguments.clone(), vec![call.function]);
        let found = Self { signature, arguments, collation: call.collation, originals, sharers };

        let types: Vec<Oid> = found.inputs().map(|it| pg::base_type(it.type_oid())).collect();
        let has_order =
            |&it: &Oid| it != pg_sys::UNKNOWNOID && Column::if_ordered(it, Oid::INVALID).is_some();
        let converts = signature.form == Form::Coloured && types[0] != types[1];
        (types.iter().all(has_order) && !converts).then_some(found)
    }

    fn argument(&self, number: u8) -> Expr<'q> {
        self.arguments[usize::from(number) - 1]
    }

    /// What gives each field but the position.
    pub fn inputs(&self) -> impl Iterator<Item = Expr<'q>> {
        let inputs = self.signature.inputs();
        let own = &inputs[..inputs.len() - usize::from(self.signature.has_position)];
        own.iter().map(|it| self.argument(it.argument))
    }

    /// What gives epsilon and delta, if it has them.
    pub fn accuracy(&self) -> Option<[Expr<'q>; 2]> {
        let first = self.signature.accuracy?;
        Some([first, first + u8::from(self.signature.has_delta)].map(|at| self.argument(at)))
    }

    /// What gives the TID in a row's position, if rows have one.
    pub fn tid(&self) -> Option<Expr<'q>> {
        let last = self.signature.inputs().last().filter(|_| self.signature.has_position)?;
        Some(self.argument(last.argument))
    }

    /// What is added to that. `None` unless it is a constant.
    pub fn base(&self) -> Option<i64> {
        let Some(at) = self.signature.base else { return Some(0) };
        let base = self.argument(at).contents().constant();
        base.filter(|it| it.type_oid() == pg_sys::INT8OID).map(Value::get)
    }
}

/// Makes the partial states of a call, one after another.
pub struct Sender {
    fields: Vec<Field>,
    rows: OwnedRows,
    accuracy: Option<Accuracy>,
}

impl Sender {
    /// Makes the checks that the transition function makes at its first row. `accuracy` is the
    /// value of [`BatchCall::accuracy`].
    pub fn new(call: &BatchCall, accuracy: Option<[Option<Value>; 2]>, memory: Context) -> Self {
        if let Some(originals) = call.originals {
            check_originals(originals, &call.signature, &call.sharers, memory);
        }
        let arguments = Arguments::new(call.signature, &call.arguments, call.collation, memory);
        let shape: Shape = arguments.shape();
        let accuracy = accuracy.map(|both| checked_accuracy(both.map(|it| it.map(Value::get))));
        Self { fields: shape.fields.to_vec(), rows: OwnedRows::new(shape), accuracy }
    }

    pub fn fields(&self) -> &[Field] {
        &self.fields
    }

    /// A partial state of the rows that `fill` adds, and of `skipped` more. Its rows are read
    /// after those of states with a lower `origin`.
    pub fn send<'m>(
        &mut self,
        skipped: u64,
        origin: i64,
        memory: Context<'m>,
        fill: impl FnOnce(&mut Rows),
    ) -> Value<'m> {
        self.rows.with(|rows| {
            rows.clear();
            fill(rows);
            to_message(rows, skipped, self.accuracy, origin, false, memory)
        })
    }
}
