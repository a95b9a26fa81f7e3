//! Errors and messages.
//!
//! An error unwinds the Rust frames as a panic, and [`guard`] hands it to PostgreSQL once none
//! is left. An error that PostgreSQL raises under one of pgrx's bindings travels the same way, and
//! is [kept whole](super::caught) meanwhile.

use std::any::Any;
use std::ffi::{c_char, c_int};
use std::panic::{AssertUnwindSafe, catch_unwind, resume_unwind};

pub use pgrx::PgSqlErrorCode as SqlState;
use pgrx::pg_sys::{self, panic::CaughtError};

use super::{allocator, caught, text};

// pgrx's own reporting assumes that the server's encoding is UTF-8.
unsafe extern "C-unwind" {
    fn errstart(level: c_int, domain: *const c_char) -> bool;
    fn errcode(code: c_int) -> c_int;
    fn errmsg_internal(format: *const c_char, ...) -> c_int;
    fn errhint(format: *const c_char, ...) -> c_int;
    fn errfinish(file: *const c_char, line: c_int, function: *const c_char);
}

/// An error for the user.
#[must_use]
pub struct Report {
    pub(super) state: SqlState,
    pub(super) message: String,
    hint: Option<String>,
}

impl Report {
    pub fn new(state: SqlState, message: impl Into<String>) -> Self {
        Self { state, message: message.into(), hint: None }
    }

    /// The error for a parameter that is not within `range`. `None` stands for NULL.
    pub fn bad_parameter(name: &str, value: Option<String>, range: &str) -> Self {
        let value = value.as_deref().unwrap_or("NULL");
        let message = format!("{name} must be {range}, not {value}");
        Self::new(SqlState::ERRCODE_INVALID_PARAMETER_VALUE, message)
    }

    pub fn hint(self, hint: impl Into<String>) -> Self {
        Self { hint: Some(hint.into()), ..self }
    }

    #[cold]
    pub fn raise(self) -> ! {
        resume_unwind(Box::new(self))
    }
}

/// Runs `body` for a caller in C, and turns a panic into an error of PostgreSQL's.
///
/// # Safety
/// That error jumps out, so no Rust frame on the way back to C may hold anything to drop.
#[inline]
pub unsafe fn guard<T>(body: impl FnOnce() -> T) -> T {
    // SAFETY: a backend has one thread.
    let handlers = unsafe { (pg_sys::PG_exception_stack, pg_sys::error_context_stack) };
    let panic = match catch_unwind(AssertUnwindSafe(body)) {
        Ok(result) => return result,
        Err(panic) => panic,
    };
    // SAFETY: this frame holds only the panic, and the caller vouches for the others. The
    // handlers are the caller's, which pgrx leaves unrestored if it fails to copy an error.
    unsafe {
        (pg_sys::PG_exception_stack, pg_sys::error_context_stack) = handlers;
        hand_over(panic)
    }
}

/// Whether a panic stands for an error that PostgreSQL raised.
pub(super) fn is_from_postgres(panic: &(dyn Any + Send)) -> bool {
    matches!(panic.downcast_ref(), Some(CaughtError::PostgresError(_)))
}

/// Raises the error that a panic stands for.
///
/// # Safety
/// No frame between here and PostgreSQL holds anything to drop.
#[cold]
unsafe fn hand_over(panic: Box<dyn Any + Send>) -> ! {
    if is_from_postgres(&*panic) {
        drop(panic);
        // SAFETY: pgrx caught the error, and the panic was all that this frame held.
        unsafe { caught::rethrow() }
    }
    match panic.downcast::<Report>().map(|report| *report) {
        Ok(report) => throw(report),
        // SAFETY: pgrx reports any other panic as an internal error, after it has dropped it.
        Err(bug) => unsafe { pg_sys::panic::pgrx_extern_c_guard(|| resume_unwind(bug)) },
    }
}

#[cold]
fn throw(report: Report) -> ! {
    // SAFETY: this is the sequence of the `ereport` macro. PostgreSQL copies each text, and all
    // of them are dropped before `errfinish` jumps.
    unsafe {
        errstart(pg_sys::PGERROR as c_int, std::ptr::null());
        errcode(report.state as c_int);
        errmsg_internal(c"%s".as_ptr(), text::to_c(&report.message).as_ptr());
        if let Some(hint) = &report.hint {
            errhint(c"%s".as_ptr(), text::to_c(hint).as_ptr());
        }
        drop(report);
        errfinish(c"inversions".as_ptr(), 0, std::ptr::null());
    }
    unreachable!("errfinish does not return from an error")
}

/// Whether the client or the log wants messages of this level.
pub fn wants_level(level: u32) -> bool {
    // SAFETY: this only reads settings.
    unsafe { pg_sys::message_level_is_interesting(level as c_int) }
}

/// Sends a message below the level of an error, if that level is wanted.
pub fn inform(level: u32, message: impl FnOnce() -> String) {
    if !wants_level(level) {
        return;
    }
    let message = text::to_c(&message());
    // SAFETY: this is the sequence of the `ereport` macro. It may notice a cancel, so it runs
    // behind the boundary, in a closure that owns nothing.
    unsafe {
        pg_sys::ffi::pg_guard_ffi_boundary(|| {
            if errstart(level as c_int, std::ptr::null()) {
                errmsg_internal(c"%s".as_ptr(), message.as_ptr());
                errfinish(c"inversions".as_ptr(), 0, std::ptr::null());
            }
        });
    }
}

/// Ends the query if it was cancelled or memory has run out, or an attempt that is out of time.
#[inline]
pub fn poll() {
    pgrx::check_for_interrupts!();
    super::attempt::check_deadline();
    if allocator::ran_out() {
        raise(inversions_core::Error::OutOfMemory);
    }
}

/// Raises an error if a recursion has gone too deep, or the query was cancelled.
pub fn check_stack() {
    // SAFETY: the function only compares addresses.
    unsafe { pg_sys::check_stack_depth() };
    poll();
}

#[cold]
fn raise(error: inversions_core::Error) -> ! {
    match error {
        inversions_core::Error::OutOfMemory => {
            Report::new(SqlState::ERRCODE_OUT_OF_MEMORY, "out of memory")
                .hint("A count takes up to twice work_mem, and a window frame is held whole.")
        }
        other => Report::new(SqlState::ERRCODE_IO_ERROR, format!("could not count: {other}")),
    }
    .raise()
}

/// Turns a failure of the core, or of an allocation, into an SQL error.
pub trait OrRaise<T> {
    fn or_raise(self) -> T;
}

impl<T, E: Into<inversions_core::Error>> OrRaise<T> for Result<T, E> {
    #[inline]
    fn or_raise(self) -> T {
        self.unwrap_or_else(|error| raise(error.into()))
    }
}
