//! Catches `approx_inversion_count(value, 0.05)`. That is the keyed form with a constant key,
//! whose count is always 0, where the caller meant an epsilon.

use std::ffi::CStr;

use pgrx::pg_sys::{self, Aggref, Datum, Node, Oid, TargetEntry, WindowFuncExprState};

use crate::pg::{self, Call, Report, SqlState, pointers, text};

/// Whether `key` is the same on every row, and is the key of a two-argument estimate in the
/// calling node. Calls with the same arguments share a state, so the caller may be another.
pub fn may_be_epsilon(call: Call, key: &Node) -> bool {
    let key = std::ptr::from_ref(key).cast_mut();
    // SAFETY: the lists hold the node types named, all in the running plan.
    unsafe {
        let is_estimate_by = |function: Oid, arguments: Vec<*mut Node>| {
            matches!(arguments[..], [_, own] if pg_sys::equal(own.cast(), key.cast()))
                && pg_sys::get_func_name(function)
                    .as_ref()
                    .is_some_and(|name| CStr::from_ptr(name) == c"approx_inversion_count")
        };
        let aggregates = call.agg_node().into_iter().flat_map(|it| pointers::<Aggref>(it.aggs));
        let windows = call.window_node().into_iter();
        let mut calls = aggregates
            .map(|it| {
                let given = pointers::<TargetEntry>(it.args).filter(|entry| !entry.resjunk);
                (it.aggfnoid, given.map(|entry| entry.expr.cast()).collect())
            })
            .chain(windows.flat_map(|it| pointers::<WindowFuncExprState>(it.funcs)).map(|it| {
                let given = pointers::<Node>((*it.wfunc).args);
                ((*it.wfunc).winfnoid, given.map(|it| std::ptr::from_ref(it).cast_mut()).collect())
            }));
        !pg::any_node(key, &mut |node| (*node).type_ == pg_sys::NodeTag::T_Var)
            && calls.any(|(function, arguments)| is_estimate_by(function, arguments))
            && !pg_sys::contain_volatile_functions(key)
    }
}

/// Raises an error if a constant key is between 0 and 1.
///
/// # Safety
/// `key` is of type `type_oid`.
pub unsafe fn refuse_epsilon(type_oid: Oid, key: Datum) {
    /// Enough for any number that someone would type.
    const DIGITS: usize = 64;
    // SAFETY: the caller's promise.
    let (base, spelt) =
        unsafe { (pg_sys::getBaseType(type_oid), text::output(type_oid, key, DIGITS)) };
    let fractional = [pg_sys::NUMERICOID, pg_sys::FLOAT8OID, pg_sys::FLOAT4OID, pg_sys::UNKNOWNOID];
    if fractional.contains(&base)
        && spelt.trim_end_matches('.').parse().is_ok_and(|it: f64| it > 0.0 && it < 1.0)
    {
        let message =
            format!("the second argument of approx_inversion_count is a key, not {spelt}");
        Report::new(SqlState::ERRCODE_INVALID_PARAMETER_VALUE, message)
            .hint(format!(
                "To set epsilon, give delta too: approx_inversion_count(value, {spelt}, 0.001)."
            ))
            .raise();
    }
}
