//! The types and collations of an aggregate's arguments.
//!
//! A support function is told one collation for all of them, so this looks at the expressions.

use inversions_wire::Kind;
use pgrx::pg_sys::{self, Aggref, Node, NodeTag, Oid, TargetEntry, WindowFuncExprState};

use super::conversion::{Conversion, common_type};
use super::mistakes;
use super::signature::{PREAMBLE, Signature};
use super::transition::signature_of;
use crate::pg::{self, Call, Context, Report, SqlState, cast, oids, pointers, text};
use crate::rows::{Column, Field, Form, MAX_WORDS, Nulls, Shape};

/// What a transition function needs to know about its arguments.
#[derive(Clone, Copy)]
pub struct Arguments {
    pub signature: Signature,
    fields: [Field; MAX_WORDS],
    /// How to bring blue and red to one type.
    pub conversions: [Option<Conversion>; 2],
    /// The type of a key that may have been meant as an epsilon.
    suspect_key: Option<(mistakes::Suspect, Oid)>,
    /// An argument that is a literal without a type, and so has to be NULL.
    untyped: Option<u8>,
}

impl Arguments {
    /// With no `known` signature, the call's preamble gives it.
    ///
    /// # Safety
    /// The function caches nothing else, and has that signature or a preamble.
    pub unsafe fn of<'a>(call: Call, known: Option<&Signature>) -> &'a Self {
        // SAFETY: the caller's promise.
        unsafe {
            call.cached(|context| {
                Self::work_out(call, known.copied().unwrap_or_else(|| read_preamble(call)), context)
            })
        }
    }

    pub fn shape(&self) -> Shape<'_> {
        let Signature { form, has_place, .. } = self.signature;
        Shape { form, has_place, fields: &self.fields[..self.signature.inputs().len()] }
    }

    /// Raises an error if the key of a group's first row shows that the call is a mistake.
    ///
    /// # Safety
    /// This was made for `call`.
    pub unsafe fn check_key(&self, call: Call) {
        if let Some(((suspect, type_oid), key)) = self.suspect_key.zip(call.arg(2)) {
            // SAFETY: the caller's promise.
            unsafe { mistakes::refuse_epsilon(suspect, type_oid, key) };
        }
        if self.untyped.is_some_and(|at| call.arg(at.into()).is_some()) {
            Column::new(pg_sys::UNKNOWNOID, Oid::INVALID);
        }
    }

    fn work_out(call: Call, signature: Signature, context: Context) -> Self {
        let expressions = match call.window_node() {
            Some(node) => window_arguments(call, node, signature.form),
            None => aggregate_arguments(call),
        };
        let argument = |number: u8| describe(expressions[usize::from(number) - 1]);
        let has_type =
            |number: Option<u8>, wanted| number.is_none_or(|it| argument(it).0 == wanted);
        let (inputs, common_collation) = (signature.inputs(), call.info().fncollation);
        let place = inputs.last().filter(|_| signature.has_place).map(|it| it.argument);
        let is_told = inputs.iter().all(|it| it.argument > PREAMBLE);
        if is_told
            && !(has_type(place, pg_sys::TIDOID)
                && has_type(signature.base, pg_sys::INT8OID)
                && [0, 1].iter().all(|next| {
                    has_type(signature.accuracy.map(|at| at + next), pg_sys::FLOAT8OID)
                }))
        {
            refuse_preamble();
        }
        let fields = [Field::place(); MAX_WORDS];
        let mut found =
            Self { signature, fields, conversions: [None; 2], suspect_key: None, untyped: None };
        let mut colour = None;
        if signature.form == Form::Coloured {
            let [blue, red] = [0, 1].map(|at| argument(inputs[at].argument).0);
            // Two literals without a type have no collation either.
            let is_untyped = [red, blue] == [pg_sys::UNKNOWNOID; 2];
            let common = common_type([red, blue]);
            colour = Some(Column::new(
                common,
                if is_untyped { pg_sys::DEFAULT_COLLATION_OID } else { common_collation },
            ));
            found.conversions = [blue, red].map(|from| Conversion::new(from, common, context));
        }
        if signature.form == Form::Keyed
            && !is_told
            && let Some(suspect) = mistakes::may_be_epsilon(call, expressions[1])
        {
            found.suspect_key = Some((suspect, argument(2).0));
        }
        // Simplifying an expression can lose its collation, which the call's own keeps. That is
        // the argument's too, unless a value and a key each have one.
        let given = inputs.iter().filter(|it| it.nulls == Nulls::SkipRow);
        let is_shared = (signature.form == Form::Keyed && common_collation == Oid::INVALID)
            || given.filter(|it| argument(it.argument).1 != Oid::INVALID).count() > 1;
        for (field, input) in found.fields.iter_mut().zip(inputs) {
            let column = match (argument(input.argument), input.nulls) {
                (_, Nulls::Absent) => colour.expect("only a colour can be absent"),
                ((pg_sys::UNKNOWNOID, _), _) => {
                    found.untyped = Some(input.argument);
                    Column::fixed(Kind::Bool)
                }
                ((type_oid, own), Nulls::SkipRow) if !is_shared && own != Oid::INVALID => {
                    Column::new(type_oid, common_collation)
                }
                ((type_oid, own), _) => Column::new(type_oid, own),
            };
            *field = Field { column, descending: input.descending, nulls: input.nulls };
        }
        found
    }
}

/// The signature, once it is known that the caller may call the aggregates that this one stands
/// for. A plan can be run by another role than it was made for.
///
/// # Safety
/// The call's arguments are a state, a `regprocedure[]` and a `text`, and then any others.
unsafe fn read_preamble(call: Call) -> Signature {
    let (Some(originals), Some(words), None) = (call.arg(1), call.arg(2), call.window_node())
    else {
        refuse_preamble()
    };
    // SAFETY: the caller's promise.
    let (originals, words) = unsafe { (pg::array_of_oids(originals), text::from_datum(words)) };
    let signature =
        Signature::parse(&words, call.info().nargs as u8 - 1).unwrap_or_else(|| refuse_preamble());
    originals.iter().for_each(|&original| pg::require_execute(original));
    // Each call that shares this state has to be the twin of one of them.
    let stands_for = |twin: &Aggref, original: Oid| {
        let ([transition, last], [_, own_last]) =
            (pg::functions_of(original)?, pg::functions_of(twin.aggfnoid)?);
        let known = signature_of(pg::own_symbol(transition)?)?;
        Some(
            last == own_last
                && (known.form, known.accuracy.is_some())
                    == (signature.form, signature.accuracy.is_some()),
        )
    };
    let state = aggregate(call).map(|it| it.aggtransno);
    // SAFETY: the field is a list of the node's calls.
    let twins =
        call.agg_node().into_iter().flat_map(|node| unsafe { pointers::<Aggref>(node.aggs) });
    let mut twins = twins.filter(|twin| Some(twin.aggtransno) == state);
    if !twins.all(|twin| originals.iter().any(|&original| stands_for(twin, original) == Some(true)))
    {
        refuse_preamble();
    }
    signature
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
    if let Some(aggregate) = aggregate(call) {
        // SAFETY: the field is a list of OIDs.
        let types = unsafe { oids(aggregate.aggargtypes) };
        for type_oid in types.filter(|&it| it != pg_sys::UNKNOWNOID) {
            Column::new(type_oid, Oid::INVALID);
        }
    }
}

fn aggregate<'a>(call: Call) -> Option<&'a Aggref> {
    // SAFETY: the function returns null or a node of the running plan.
    unsafe { pg_sys::AggGetAggref(call.raw()).as_ref() }
}

fn describe(expression: &Node) -> (Oid, Oid) {
    // SAFETY: the node is an expression.
    unsafe { (pg_sys::exprType(expression), pg_sys::exprCollation(expression)) }
}

fn aggregate_arguments<'a>(call: Call) -> Vec<&'a Node> {
    let wanted = call.info().nargs as usize - 1;
    // SAFETY: an aggregate's arguments are target entries and a row's fields are expressions,
    // all in the running plan.
    unsafe {
        let entries = aggregate(call).into_iter().flat_map(|it| pointers::<TargetEntry>(it.args));
        let mut arguments: Vec<&Node> =
            entries.filter(|it| !it.resjunk).map(|it| &*it.expr.cast()).collect();
        // Citus calls from an aggregate of its own, whose last argument is ours, or a row of ours.
        if (*call.info().flinfo).fn_expr.is_null()
            && let Some(last) = arguments.pop()
        {
            let row = cast::<pg_sys::RowExpr>(last, NodeTag::T_RowExpr).filter(|_| wanted > 1);
            arguments = row.map_or(vec![last], |row| pointers(row.args).collect());
        }
        if arguments.len() != wanted {
            let message = "could not determine the types of the aggregate's arguments";
            Report::new(SqlState::ERRCODE_FEATURE_NOT_SUPPORTED, message).raise();
        }
        arguments
    }
}

/// A window node does not say which of its functions is calling, so this takes those that have
/// the same transition function, argument types and common collation. Only the types and
/// collations of the result are sure to be the caller's.
fn window_arguments<'a>(call: Call, node: &pg_sys::WindowAggState, form: Form) -> Vec<&'a Node> {
    let info = call.info();
    // SAFETY: the node's functions and their arguments are in the running plan. It builds a
    // call expression for each transition function.
    let (own, candidates) = unsafe {
        let own = cast::<pg_sys::FuncExpr>((*info.flinfo).fn_expr, NodeTag::T_FuncExpr);
        let functions = pointers::<WindowFuncExprState>(node.funcs).map(|it| &*it.wfunc);
        let similar = functions.filter(|it| it.winagg && it.inputcollid == info.fncollation);
        let candidates =
            similar.map(|it| (it.winfnoid, pointers::<Node>(it.args).collect::<Vec<_>>()));
        (
            pointers::<Node>(own.expect("a call expression").args).skip(1).collect::<Vec<_>>(),
            candidates,
        )
    };
    let types = |arguments: &[&Node]| arguments.iter().map(|it| describe(it).0).collect::<Vec<_>>();
    let mut candidates = candidates
        .filter(|(function, arguments)| {
            types(arguments) == types(&own) && is_served_by(*function, call)
        })
        .map(|(_, arguments)| arguments);
    // An aggregate of a user's own making may match none.
    let Some(first) = candidates.next() else { return own };
    if form == Form::Keyed
        && candidates.any(|other| (0..2).any(|at| describe(other[at]) != describe(first[at])))
    {
        let message = "calls in one window differ only in the collations of their arguments";
        Report::new(SqlState::ERRCODE_INDETERMINATE_COLLATION, message)
            .hint("Move one of the calls to a subquery.")
            .raise();
    }
    first
}

/// Whether the function being called is a transition function of `aggregate`.
fn is_served_by(aggregate: Oid, call: Call) -> bool {
    // SAFETY: a call has a function.
    let own = unsafe { (*call.info().flinfo).fn_oid };
    pg::transitions_of(aggregate).is_some_and(|it| it.contains(&own))
}
