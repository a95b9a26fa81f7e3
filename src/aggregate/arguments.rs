//! The types and collations of an aggregate's arguments.
//!
//! A support function is told one collation for all of them, so this looks at the expressions.

use pgrx::pg_sys::{self, Aggref, Datum, Node, NodeTag, Oid, TargetEntry, WindowFuncExprState};

use super::conversion::{Conversion, common_type};
use super::mistakes;
use crate::pg::{Call, Context, Report, SqlState, cast, oids, pointers, to_oid};
use crate::rows::{Column, Form};
use inversions_wire::Kind;

/// What a transition function needs to know about its arguments.
#[derive(Clone, Copy)]
pub struct Arguments {
    /// The first after the state.
    pub first: Column,
    /// The second, in the keyed form.
    pub second: Option<Column>,
    /// How to bring red and blue to the type of `first`.
    pub conversions: [Option<Conversion>; 2],
    /// The type of a key that may have been meant as an epsilon.
    suspect_key: Option<Oid>,
    has_untyped_key: bool,
}

impl Arguments {
    /// # Safety
    /// The function caches nothing else, and always passes the same `form`.
    pub unsafe fn of(call: Call, form: Form) -> Self {
        // SAFETY: the caller's promise.
        unsafe { call.cached(|context| Self::work_out(call, form, context)) }
    }

    /// Raises an error if the key of a group's first row shows that the call is a mistake.
    ///
    /// # Safety
    /// `key` is the second argument of the call that this was made for.
    pub unsafe fn check_key(self, key: Datum) {
        // SAFETY: the caller's promise.
        self.suspect_key.inspect(|&type_oid| unsafe { mistakes::refuse_epsilon(type_oid, key) });
        if self.has_untyped_key {
            Column::new(pg_sys::UNKNOWNOID, Oid::INVALID);
        }
    }

    fn work_out(call: Call, form: Form, context: Context) -> Self {
        let expressions = match call.window_node() {
            Some(node) => window_arguments(call, node, form),
            None => aggregate_arguments(call),
        };
        if form == Form::Coloured {
            let types = [0, 1].map(|at| describe(expressions[at]).0);
            let common = common_type(types);
            // Two literals without a type have no collation either.
            let is_untyped = types == [pg_sys::UNKNOWNOID; 2];
            let collation =
                if is_untyped { pg_sys::DEFAULT_COLLATION_OID } else { call.info().fncollation };
            let first = Column::new(common, collation);
            let conversions = types.map(|from| Conversion::new(from, common, context));
            return Self {
                first,
                second: None,
                conversions,
                suspect_key: None,
                has_untyped_key: false,
            };
        }
        let key = expressions.get(1).filter(|_| form == Form::Keyed);
        let suspect = key.filter(|key| mistakes::may_be_epsilon(call, key));
        let column = |at: usize| match describe(expressions[at]) {
            // A literal without a type is NULL, or is refused when it arrives.
            (pg_sys::UNKNOWNOID, _) => Column::fixed(Kind::Bool),
            (type_oid, collation) if form == Form::Keyed => Column::new(type_oid, collation),
            (type_oid, _) => Column::new(type_oid, call.info().fncollation),
        };
        Self {
            first: column(0),
            second: (form == Form::Keyed).then(|| column(1)),
            conversions: [None; 2],
            suspect_key: suspect.map(|key| describe(key).0),
            has_untyped_key: key.is_some_and(|key| describe(key).0 == pg_sys::UNKNOWNOID),
        }
    }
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
    // A moving transition function matches none, and has one argument, which `own` describes.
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

/// Whether the function being called is the transition function of `aggregate`.
fn is_served_by(aggregate: Oid, call: Call) -> bool {
    /// The column's number in `pg_aggregate`, for which pgrx has no binding.
    const AGGTRANSFN: i16 = 4;
    // SAFETY: the window function is an aggregate, so it has a row in this cache, which is read
    // before it is released.
    unsafe {
        let cache = pg_sys::SysCacheIdentifier::AGGFNOID as i32;
        let tuple = pg_sys::SearchSysCache1(cache, aggregate.into());
        assert!(!tuple.is_null());
        let transition = pg_sys::SysCacheGetAttr(cache, tuple, AGGTRANSFN, &mut false);
        pg_sys::ReleaseSysCache(tuple);
        to_oid(transition) == (*call.info().flinfo).fn_oid
    }
}
