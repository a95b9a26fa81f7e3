//! A `SELECT` that the caller gave as text: planned and run as the caller, with its scans traced.
//!
//! `scans` describes the table scans of a plan, `trace` runs it and records what each of them
//! touched, and `what_if` plans it again as if the tables had other indexes or another order.

mod scans;
mod trace;
mod what_if;

use std::ffi::{c_char, c_int, c_void};
use std::ptr::null_mut;

use pgrx::pg_sys::{self, NodeTag, PlannedStmt};

use super::{Context, Report, SqlState, guard, raw_pointers, text};
pub use scans::{Access, Bound, ScanNode};
pub use trace::{Trace, Visits};
pub use what_if::{NewIndex, WhatIf};

// Declared here because an error callback must not set up a handler of its own.
unsafe extern "C-unwind" {
    fn geterrposition() -> c_int;
    fn errposition(position: c_int) -> c_int;
    fn internalerrposition(position: c_int) -> c_int;
    fn internalerrquery(query: *const c_char) -> c_int;
}

/// A query that has been analysed and rewritten. Its tables are locked.
pub struct Statement<'m> {
    text: *const c_char,
    query: *mut pg_sys::Query,
    memory: Context<'m>,
}

fn refuse(message: &str) -> ! {
    Report::new(SqlState::ERRCODE_FEATURE_NOT_SUPPORTED, message)
        .hint("Give one SELECT. For an UPDATE or a DELETE, give a SELECT with the same WHERE.")
        .raise()
}

impl<'m> Statement<'m> {
    /// Raises an error unless `source` is one `SELECT` without parameters.
    pub fn parse(source: &str, memory: Context<'m>) -> Self {
        let text = memory.copy(text::to_c(source).as_bytes_with_nul()).as_ptr().cast();
        let query = with_positions_in(text, || {
            // SAFETY: the text is a C string, and each list holds the nodes that its function makes.
            memory.enter(|| unsafe {
                let all: Vec<*mut pg_sys::RawStmt> =
                    raw_pointers(pg_sys::pg_parse_query(text)).collect();
                let [raw] = all[..] else { refuse("the query must be exactly one statement") };
                if (*(*raw).stmt).type_ != NodeTag::T_SelectStmt {
                    refuse("the query must be a SELECT");
                }
                let setup = Some(refuse_parameters as unsafe extern "C-unwind" fn(_, _));
                let all =
                    pg_sys::pg_analyze_and_rewrite_withcb(raw, text, setup, null_mut(), null_mut());
                match raw_pointers::<pg_sys::Query>(all).collect::<Vec<_>>()[..] {
                    [query] if (*query).commandType == pg_sys::CmdType::CMD_SELECT => query,
                    _ => refuse("the query must be a SELECT that only reads"),
                }
            })
        });
        Self { text, query, memory }
    }

    /// A copy of the query in `memory`, for the planner to change.
    fn copy(&self, memory: Context) -> *mut pg_sys::Query {
        // SAFETY: the function takes any node.
        memory.enter(|| unsafe { pg_sys::copyObjectImpl(self.query.cast()).cast() })
    }

    /// A plan in `memory`.
    ///
    /// # Safety
    /// `query` is a new [`copy`](Self::copy) in that memory.
    unsafe fn plan(&self, query: *mut pg_sys::Query, memory: Context) -> *mut PlannedStmt {
        let options = pg_sys::CURSOR_OPT_PARALLEL_OK as i32;
        // SAFETY: the query has been rewritten, and its tables are locked.
        memory.enter(|| unsafe { pg_sys::pg_plan_query(query, self.text, options, null_mut()) })
    }
}

/// Runs `body`, and has the position of an error refer to `text` and not to the client's query.
fn with_positions_in<T>(text: *const c_char, body: impl FnOnce() -> T) -> T {
    unsafe extern "C-unwind" fn transpose(text: *mut c_void) {
        // SAFETY: an error is being reported, and the argument is a C string.
        unsafe {
            let position = geterrposition();
            if position > 0 {
                errposition(0);
                internalerrposition(position);
                internalerrquery(text.cast());
            }
        }
    }
    struct Pop(*mut pg_sys::ErrorContextCallback);
    impl Drop for Pop {
        fn drop(&mut self) {
            // SAFETY: this was the top of the stack before.
            unsafe { pg_sys::error_context_stack = self.0 };
        }
    }
    // SAFETY: a backend has one thread.
    let previous = unsafe { pg_sys::error_context_stack };
    let (callback, arg) =
        (Some(transpose as unsafe extern "C-unwind" fn(_)), text.cast_mut().cast());
    let mut entry = pg_sys::ErrorContextCallback { previous, callback, arg };
    let _pop = Pop(previous);
    // SAFETY: the entry is taken off the stack before it goes.
    unsafe { pg_sys::error_context_stack = &mut entry };
    body()
}

unsafe extern "C-unwind" fn refuse_parameters(state: *mut pg_sys::ParseState, _: *mut c_void) {
    unsafe extern "C-unwind" fn on_parameter(
        _: *mut pg_sys::ParseState,
        parameter: *mut pg_sys::ParamRef,
    ) -> *mut pg_sys::Node {
        // SAFETY: the parser passes a parameter, and calls this frame, which holds nothing.
        unsafe {
            guard(|| {
                let message = format!("there is no parameter ${}", (*parameter).number);
                Report::new(SqlState::ERRCODE_UNDEFINED_PARAMETER, message)
                    .hint("Put a typical value in its place, such as one from the slow query log.")
                    .raise()
            })
        }
    }
    // SAFETY: the parser passes its state.
    unsafe { (*state).p_paramref_hook = Some(on_parameter) };
}
