//! What the node makes of its plan, once for the whole query.

#![forbid(unsafe_code)]

use pgrx::pg_sys::NodeTag;

use super::condition::Condition;
use crate::aggregate::BatchCall;
use crate::pg::batch::{BuiltIn, Operand};
use crate::pg::{AggregateCall, Expr, vec};

pub struct Program<'q> {
    /// In the planner's order, which has policies before whatever could leak a row.
    pub conditions: Vec<Condition<'q>>,
    /// The keys, and then the columns that are taken from a group's first row.
    pub columns: Vec<Operand<'q>>,
    pub key_count: usize,
    /// One for each transition state.
    pub aggregates: Vec<Aggregate<'q>>,
    /// For each call that the node gives after the columns, the index of its aggregate.
    pub calls: Vec<usize>,
}

pub struct Aggregate<'q> {
    pub filter: Option<Condition<'q>>,
    pub arguments: Vec<Operand<'q>>,
    pub kind: Kind<'q>,
}

pub enum Kind<'q> {
    BuiltIn(BuiltIn),
    Ours {
        call: Box<BatchCall<'q>>,
        accuracy: Option<[Operand<'q>; 2]>,
        /// What is added to a row's TID to make its position.
        base: i64,
    },
}

impl<'q> Program<'q> {
    /// `targets` are the columns and then the calls. `table` is the table's number in the query.
    /// `prepare` makes an operand of a part of the targets or the conditions.
    pub fn new(
        targets: &[Expr<'q>],
        key_count: usize,
        conditions: &[Expr<'q>],
        table: u32,
        prepare: &mut impl FnMut(Expr<'q>) -> Operand<'q>,
    ) -> Self {
        let (columns, calls) =
            targets.split_at(targets.partition_point(|it| it.tag() != NodeTag::T_Aggref));
        let mut program = Self {
            conditions: vec::collect(conditions.iter().map(|&it| Condition::new(it, prepare))),
            columns: vec::collect(columns.iter().map(|&it| prepare(it))),
            key_count,
            aggregates: Vec::new(),
            calls: Vec::new(),
        };
        let mut states = Vec::new();
        for call in calls.iter().map(|it| it.aggregate().expect("a call")) {
            let index = states.iter().position(|&it| it == call.state).unwrap_or(states.len());
            match program.aggregates.get_mut(index).map(|it| &mut it.kind) {
                Some(Kind::Ours { call: first, .. }) => {
                    vec::push(&mut first.sharers, call.function)
                }
                Some(Kind::BuiltIn(_)) => {}
                None => {
                    vec::push(&mut states, call.state);
                    vec::push(&mut program.aggregates, Aggregate::new(&call, table, prepare));
                }
            }
            vec::push(&mut program.calls, index);
        }
        program
    }

    pub fn combining_leaks(&self) -> bool {
        self.aggregates
            .iter()
            .any(|it| matches!(&it.kind, Kind::BuiltIn(it) if it.combining_leaks()))
    }

    /// Has every constant evaluated again.
    pub fn forget_constants(&mut self) {
        let filters = self.aggregates.iter_mut().filter_map(|it| it.filter.as_mut());
        self.conditions.iter_mut().chain(filters).for_each(Condition::forget_constant);
    }
}

impl<'q> Aggregate<'q> {
    fn new(
        call: &AggregateCall<'q>,
        table: u32,
        prepare: &mut impl FnMut(Expr<'q>) -> Operand<'q>,
    ) -> Self {
        let filter = call.filter.map(|clause| Condition::new(clause, prepare));
        if let Some(built_in) = BuiltIn::of(call) {
            let arguments = vec::collect(call.arguments.iter().map(|&it| prepare(it)));
            return Self { filter, arguments, kind: Kind::BuiltIn(built_in) };
        }
        let call = BatchCall::of(call).expect("a call that the planner accepted");
        let base = match call.signature.has_position {
            true => call.base().expect("a base that the planner accepted"),
            // The position is then only the origin of a message, and any order will do.
            false => i64::from(table % (1 << 15)) << 48,
        };
        let arguments = vec::collect(call.inputs().map(&mut *prepare));
        let accuracy = call.accuracy().map(|both| both.map(prepare));
        Self { filter, arguments, kind: Kind::Ours { call: vec::boxed(call), accuracy, base } }
    }
}
