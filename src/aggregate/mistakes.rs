//! Catches `approx_inversion_count(value, 0.05)` and `inversion_sketch_agg(value, 0.05)`. Each is
//! a keyed form with a constant key, whose count is always 0, where the caller meant an epsilon.

use pgrx::pg_sys::{self, NodeTag};

use crate::pg::{self, AggregateCall, Call, Expr, Report, SqlState, Value, text};

/// An aggregate whose key may have been meant as an epsilon.
#[derive(Clone, Copy)]
pub enum Suspect {
    Estimate,
    Sketch,
}

/// The call in the calling node that has `key` for its key, if that is the same on every row.
/// Calls with the same arguments share a state, so the caller may be another.
pub fn may_be_epsilon(call: Call, key: Expr) -> Option<Suspect> {
    let varies = |it: Expr| it.contains(&[NodeTag::T_Var]) || it.is_volatile();
    let suspect = |call: AggregateCall| {
        let [value, own, ref rest @ ..] = call.arguments[..] else { return None };
        match pg::function_name(call.function).filter(|_| own == key)?.as_str() {
            "approx_inversion_count" if rest.is_empty() => Some(Suspect::Estimate),
            // A trigger may well sketch one row, whose value is as constant as its key.
            "inversion_sketch_agg" if varies(value) => Some(Suspect::Sketch),
            _ => None,
        }
    };
    if varies(key) { None } else { call.aggregate_node().aggregates().into_iter().find_map(suspect) }
}

/// Raises an error if a constant key is between 0 and 1.
pub fn refuse_epsilon(suspect: Suspect, key: Value) {
    /// Enough for any number that someone would type.
    const DIGITS: usize = 64;
    let spelt = text::output(key, DIGITS);
    let fractional = [pg_sys::NUMERICOID, pg_sys::FLOAT8OID, pg_sys::FLOAT4OID, pg_sys::UNKNOWNOID];
    if fractional.contains(&key.type_oid())
        && spelt.trim_end_matches('.').parse().is_ok_and(|it: f64| it > 0.0 && it < 1.0)
    {
        let (name, hint) = match suspect {
            Suspect::Estimate => (
                "approx_inversion_count",
                format!("give delta too: approx_inversion_count(value, {spelt}, 0.001)"),
            ),
            Suspect::Sketch => (
                "inversion_sketch_agg",
                format!("give the key first: inversion_sketch_agg(value, key, {spelt})"),
            ),
        };
        let message = format!("the second argument of {name} is a key, not {spelt}");
        Report::new(SqlState::ERRCODE_INVALID_PARAMETER_VALUE, message)
            .hint(format!("To set epsilon, {hint}."))
            .raise();
    }
}
