//! The types and collations of an aggregate's arguments.
//!
//! A support function is told one collation for all of them, so this looks at the expressions.

use inversions_wire::Kind;
use pgrx::pg_sys::{self, Oid};

use super::conversion::{Conversion, common_type};
use super::mistakes::{self, Suspect};
use super::signature::{PREAMBLE, Signature};
use crate::pg::{self, Call, Context, Expr, Report, SqlState, Value};
use crate::rows::{Column, Field, Form, MAX_WORDS, Nulls, Shape};

/// What a transition function needs to know about its arguments.
#[derive(Clone, Copy)]
pub struct Arguments<'c> {
    pub signature: Signature,
    fields: [Field; MAX_WORDS],
    /// How to bring blue and red to one type.
    pub conversions: [Option<Conversion<'c>>; 2],
    /// The call, if its key may have been meant as an epsilon.
    suspect: Option<Suspect>,
    /// An argument that is a literal without a type, and so has to be NULL.
    untyped: Option<u8>,
}

impl<'c> Arguments<'c> {
    /// With no `known` signature, the call's preamble gives it.
    ///
    /// # Safety
    /// The function caches nothing else.
    pub unsafe fn of(call: Call<'c>, known: Option<&Signature>) -> &'c Self {
        let signature = || known.copied().unwrap_or_else(|| read_preamble(call));
        // SAFETY: the conversions are all that it borrows, and they are in the cache's context.
        unsafe { call.cached(|context| Self::work_out(call, signature(), context)) }
    }

    pub fn shape(&self) -> Shape<'_> {
        let Signature { form, has_position, .. } = self.signature;
        Shape { form, has_position, fields: &self.fields[..self.signature.inputs().len()] }
    }

    /// Raises an error if the key of a group's first row shows that the call is a mistake.
    pub fn check_key(&self, call: Call) {
        if let Some(suspect) = self.suspect
            && let Some(key) = call.value(2)
        {
            mistakes::refuse_epsilon(suspect, key);
        }
        if self.untyped.is_some_and(|at| call.datum(at.into()).is_some()) {
            Column::new(pg_sys::UNKNOWNOID, Oid::INVALID);
        }
    }

    fn work_out(call: Call, signature: Signature, context: Context<'c>) -> Self {
        let expressions = match call.aggregate_node().is_window() {
            true => window_arguments(call, signature.form),
            false => aggregate_arguments(call),
        };
        let mut found = Self::new(signature, &expressions, call.collation(), context);
        if signature.takes_key() {
            found.suspect = mistakes::may_be_epsilon(call, expressions[1]);
        }
        found
    }

    /// `shared` is the collation of the call as a whole.
    pub fn new(
        signature: Signature,
        expressions: &[Expr],
        shared: Oid,
        context: Context<'c>,
    ) -> Self {
        let argument = |number: u8| expressions[usize::from(number) - 1];
        let inputs = signature.inputs();
        if inputs.iter().all(|it| it.argument > PREAMBLE) {
            check_fixed_types(&signature, argument);
        }
        let mut found = Self {
            signature,
            fields: [Field::position(); MAX_WORDS],
            conversions: [None; 2],
            suspect: None,
            untyped: None,
        };
        let mut colour = None;
        if signature.form == Form::Coloured {
            let [blue, red] = [0, 1].map(|at| argument(inputs[at].argument).type_oid());
            // Two literals without a type have no collation either.
            let is_untyped = [red, blue] == [pg_sys::UNKNOWNOID; 2];
            let collation = if is_untyped { pg_sys::DEFAULT_COLLATION_OID } else { shared };
            let common = common_type([red, blue]);
            colour = Some(Column::new(common, collation));
            found.conversions = [blue, red].map(|from| Conversion::new(from, common, context));
        }
        // Simplifying an expression can lose its collation, which the call's own keeps. That is
        // the argument's too, unless a value and a key each have one.
        let given = inputs.iter().filter(|it| it.nulls == Nulls::SkipRow);
        let is_shared = (signature.takes_key() && shared == Oid::INVALID)
            || given.filter(|it| argument(it.argument).collation() != Oid::INVALID).count() > 1;
        for (field, input) in found.fields.iter_mut().zip(inputs) {
            let expression = argument(input.argument);
            let column = match (expression.type_oid(), expression.collation(), input.nulls) {
                (_, _, Nulls::Absent) => colour.expect("only a colour can be absent"),
                (pg_sys::UNKNOWNOID, ..) => {
                    found.untyped = Some(input.argument);
                    Column::fixed(Kind::Bool)
                }
                (type_oid, own, Nulls::SkipRow) if !is_shared && own != Oid::INVALID => {
                    Column::new(type_oid, shared)
                }
                (type_oid, own, _) => Column::new(type_oid, own),
            };
            *field = Field { column, descending: input.descending, nulls: input.nulls };
        }
        found
    }
}

/// The arguments of an ordered aggregate are `"any"`, so this checks those that have one type.
fn check_fixed_types<'c>(signature: &Signature, argument: impl Fn(u8) -> Expr<'c>) {
    let tid = signature.inputs().last().filter(|_| signature.has_position).map(|it| it.argument);
    let wanted = [
        (tid, pg_sys::TIDOID),
        (signature.base, pg_sys::INT8OID),
        (signature.accuracy, pg_sys::FLOAT8OID),
        (signature.accuracy.map(|epsilon| epsilon + 1), pg_sys::FLOAT8OID),
    ];
    if wanted.iter().any(|&(at, wanted)| at.is_some_and(|at| argument(at).type_oid() != wanted)) {
        refuse_preamble();
    }
}

/// The signature that the preamble gives, once the rest of that has been checked.
fn read_preamble(call: Call) -> Signature {
    let node = call.aggregate_node();
    let (Some(originals), Some(words), false) = (call.value(1), call.text(2), node.is_window())
    else {
        refuse_preamble()
    };
    let last = call.argument_count() as u8 - 1;
    let signature = Signature::parse(&words, last).unwrap_or_else(|| refuse_preamble());
    let state = call.aggregate().and_then(|it| it.state);
    let sharers = node.aggregates().into_iter().filter(|it| it.state == state);
    let sharers: Vec<Oid> = sharers.map(|it| it.function).collect();
    check_originals(originals, &signature, &sharers, call.memory());
    signature
}

/// Raises an error unless the caller may call the `originals`, and each of the ordered aggregates
/// that share a state stands for one of them. A plan can be run by another role than it was made for.
pub fn check_originals(originals: Value, signature: &Signature, sharers: &[Oid], memory: Context) {
    let originals: Vec<Oid> = (originals.elements(memory).into_iter())
        .map(|original| original.map_or_else(|| refuse_preamble(), Value::get))
        .collect();
    originals.iter().for_each(|&original| pg::require_execute(original));
    let stands_for = |ordered: Oid, original: Oid| {
        let [transition, last] = pg::functions_of(original)?;
        let known = Signature::of(&pg::own_symbol(transition)?)?;
        let is_alike = known.form != Form::Keyed
            && (known.form == Form::Coloured) == (signature.form == Form::Coloured)
            && known.accuracy.is_some() == signature.accuracy.is_some();
        Some(is_alike && last == pg::functions_of(ordered)?[1])
    };
    for &sharer in sharers {
        if !originals.iter().any(|&original| stands_for(sharer, original) == Some(true)) {
            refuse_preamble();
        }
    }
}

fn refuse_preamble() -> ! {
    Report::new(
        SqlState::ERRCODE_INVALID_PARAMETER_VALUE,
        "this aggregate is for the planner's use",
    )
    .hint("Call an aggregate such as inversion_count(value ORDER BY key) instead.")
    .raise()
}

/// Raises the error for a type without an order, in a group that had no row to raise it.
pub fn require_order(call: Call) {
    let arguments = call.aggregate().into_iter().flat_map(|it| it.arguments);
    for type_oid in arguments.map(Expr::type_oid).filter(|&it| it != pg_sys::UNKNOWNOID) {
        Column::new(type_oid, Oid::INVALID);
    }
}

fn aggregate_arguments(call: Call<'_>) -> Vec<Expr<'_>> {
    let wanted = call.argument_count() - 1;
    let mut arguments = call.aggregate().map(|it| it.arguments).unwrap_or_default();
    // Citus calls from an aggregate of its own, whose last argument is ours, or a row of ours.
    if call.expressions().is_none()
        && let Some(last) = arguments.pop()
    {
        arguments = last.row_fields().filter(|_| wanted > 1).unwrap_or(vec![last]);
    }
    if arguments.len() != wanted {
        let message = "could not determine the types of the aggregate's arguments";
        Report::new(SqlState::ERRCODE_FEATURE_NOT_SUPPORTED, message).raise();
    }
    arguments
}

/// A window node does not say which of its functions is calling, so this takes those that have
/// the same transition function, argument types and common collation. Only the types and
/// collations of the result are sure to be the caller's.
fn window_arguments(call: Call<'_>, form: Form) -> Vec<Expr<'_>> {
    let own = call.expressions().expect("a window builds a call expression").split_off(1);
    let mut candidates = call.aggregate_node().aggregates();
    candidates.retain(|it| {
        it.collation == call.collation()
            && it.arguments.iter().map(|it| it.type_oid()).eq(own.iter().map(|it| it.type_oid()))
            && pg::transitions_of(it.function).is_some_and(|it| it.contains(&call.function()))
    });
    // An aggregate of a user's own making may match none.
    let Some(first) = candidates.first().map(|it| it.arguments.clone()) else { return own };
    let differs = |other: &[Expr]| (0..2).any(|at| other[at].collation() != first[at].collation());
    if form == Form::Keyed && candidates.iter().any(|other| differs(&other.arguments)) {
        let message = "calls in one window differ only in the collations of their arguments";
        Report::new(SqlState::ERRCODE_INDETERMINATE_COLLATION, message)
            .hint("Move one of the calls to a subquery.")
            .raise();
    }
    first
}
