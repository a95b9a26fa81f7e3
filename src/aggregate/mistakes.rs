//! Catches `approx_inversion_count(value, 0.05)` and `inversion_sketch_agg(value, 0.05)`. Each is
//! a keyed form with a constant key, whose count is always 0, where the caller meant an epsilon.

use std::ffi::CStr;

use pgrx::pg_sys::{self, Aggref, Datum, Node, Oid, TargetEntry, WindowFuncExprState};

use crate::pg::{self, Call, Report, SqlState, pointers, text};

/// An aggregate whose key may have been meant as an epsilon.
#[derive(Clone, Copy)]
pub enum Suspect {
    Estimate,
    Sketch,
}

/// The call in the calling node that has `key` for its key, if that is the same on every row.
/// Calls with the same arguments share a state, so the caller may be another.
pub fn may_be_epsilon(call: Call, key: &Node) -> Option<Suspect> {
    let key = std::ptr::from_ref(key).cast_mut();
    // SAFETY: the lists hold the node types named, all in the running plan.
    unsafe {
        let varies = |expression: *mut Node| {
            pg::any_node(expression, &mut |node| (*node).type_ == pg_sys::NodeTag::T_Var)
                || pg_sys::contain_volatile_functions(expression)
        };
        let suspect = |function: Oid, arguments: Vec<*mut Node>| {
            let [value, own, ref rest @ ..] = arguments[..] else { return None };
            if !pg_sys::equal(own.cast(), key.cast()) {
                return None;
            }
            match CStr::from_ptr(pg_sys::get_func_name(function).as_ref()?).to_bytes() {
                b"approx_inversion_count" if rest.is_empty() => Some(Suspect::Estimate),
                // A trigger may well sketch one row, whose value is as constant as its key.
                b"inversion_sketch_agg" if varies(value) => Some(Suspect::Sketch),
                _ => None,
            }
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
        if varies(key) {
            return None;
        }
        calls.find_map(|(function, arguments)| suspect(function, arguments))
    }
}

/// Raises an error if a constant key is between 0 and 1.
///
/// # Safety
/// `key` is of type `type_oid`.
pub unsafe fn refuse_epsilon(suspect: Suspect, type_oid: Oid, key: Datum) {
    /// Enough for any number that someone would type.
    const DIGITS: usize = 64;
    // SAFETY: the caller's promise.
    let (base, spelt) =
        unsafe { (pg_sys::getBaseType(type_oid), text::output(type_oid, key, DIGITS)) };
    let fractional = [pg_sys::NUMERICOID, pg_sys::FLOAT8OID, pg_sys::FLOAT4OID, pg_sys::UNKNOWNOID];
    if fractional.contains(&base)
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
