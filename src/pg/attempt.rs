//! Work that may fail, or run out of time, without ending the query.

use std::cell::{Cell, RefCell};
use std::ffi::CStr;
use std::panic::{AssertUnwindSafe, catch_unwind, resume_unwind};
use std::rc::Rc;
use std::time::Instant;

use pgrx::pg_sys;

use super::error::is_from_postgres;
use super::{Report, SqlState, caught};

thread_local! {
    static DEADLINE: Cell<Option<Instant>> = const { Cell::new(None) };
    static CURRENT: RefCell<Within> = const { RefCell::new(Within(None)) };
    /// Whether a lock is waited for.
    static WAITS: Cell<bool> = const { Cell::new(true) };
    static POLLS: Cell<u32> = const { Cell::new(0) };
}

/// Polls between two looks at the clock.
const POLLS_PER_LOOK: u32 = 32;

/// The attempt, if any, within which a resource was taken. Its rollback releases the resource, so
/// the handle keeps one of these, and the attempt checks that none is left.
#[derive(Clone)]
pub struct Within(Option<Rc<()>>);

impl Within {
    pub fn current() -> Self {
        CURRENT.with_borrow(Self::clone)
    }

    /// Panics in any other attempt. A handle that takes more resources as it is used checks this.
    #[inline]
    pub fn assert_current(&self) {
        let id = |it: &Self| it.0.as_ref().map(Rc::as_ptr);
        assert!(CURRENT.with_borrow(id) == id(self));
    }
}

/// Why an attempt failed.
pub enum Failure {
    OutOfTime,
    Error(SqlState, String),
}

#[inline]
pub(super) fn check_deadline() {
    if let Some(deadline) = DEADLINE.get()
        && POLLS.replace(POLLS.get().wrapping_add(1)).is_multiple_of(POLLS_PER_LOOK)
        && Instant::now() >= deadline
    {
        Report::new(SqlState::ERRCODE_PROGRAM_LIMIT_EXCEEDED, "out of time").raise();
    }
}

/// Locks a relation, and within an attempt fails rather than wait. `lock_timeout` is only for
/// locks that PostgreSQL takes itself, since it swallows a cancel that comes at the same time.
pub fn lock(relation: pg_sys::Oid, mode: pg_sys::LOCKMODE) {
    // SAFETY: any OID may be locked.
    unsafe {
        if WAITS.get() {
            pg_sys::LockRelationOid(relation, mode);
        } else if !pg_sys::ConditionalLockRelationOid(relation, mode) {
            Report::new(SqlState::ERRCODE_LOCK_NOT_AVAILABLE, "a relation is locked").raise();
        }
    }
}

/// Runs `body` read-only and with these settings, and then undoes all that it did and releases its
/// locks. An error is passed on. Panics if a relation that `body` opened outlives it.
pub fn read_only<T>(settings: &[(&CStr, &CStr)], body: impl FnOnce() -> T) -> T {
    let outcome = in_subtransaction(settings, || {
        // SAFETY: the rollback restores the flag, and nothing can clear it before.
        unsafe { pg_sys::XactReadOnly = true };
        body()
    });
    outcome.unwrap_or_else(|panic| resume_unwind(panic))
}

fn in_subtransaction<T>(
    settings: &[(&CStr, &CStr)],
    body: impl FnOnce() -> T,
) -> std::thread::Result<T> {
    let this = Rc::new(());
    // SAFETY: this is how a procedural language runs a block with an exception handler. pgrx has
    // already copied and flushed any error of PostgreSQL's.
    let outcome = unsafe {
        let (context, owner) = (pg_sys::CurrentMemoryContext, pg_sys::CurrentResourceOwner);
        pg_sys::BeginInternalSubTransaction(std::ptr::null());
        let outer = CURRENT.replace(Within(Some(this.clone())));
        let outcome = catch_unwind(AssertUnwindSafe(|| {
            // The rollback undoes the settings.
            let _ = super::SettingsLevel::enter(settings);
            (body(), pgrx::check_for_interrupts!()).0
        }));
        CURRENT.set(outer);
        pg_sys::RollbackAndReleaseCurrentSubTransaction();
        (pg_sys::CurrentMemoryContext, pg_sys::CurrentResourceOwner) = (context, owner);
        outcome
    };
    assert!(Rc::strong_count(&this) == 1);
    outcome
}

/// Runs `body` in a subtransaction that is always rolled back, which releases its locks. It waits
/// for no lock, and stops at its first poll after `deadline`. A cancel is passed on. Panics if a
/// relation that `body` opened outlives it.
pub fn attempt<T>(deadline: Option<Instant>, body: impl FnOnce() -> T) -> Result<T, Failure> {
    let is_late = || deadline.is_some_and(|deadline| Instant::now() >= deadline);
    if is_late() {
        return Err(Failure::OutOfTime);
    }
    let outer = (DEADLINE.replace(deadline), WAITS.replace(false));
    let outcome = in_subtransaction(&[(c"lock_timeout", c"1")], body);
    DEADLINE.set(outer.0);
    WAITS.set(outer.1);
    outcome.map_err(|panic| {
        let found = match panic.downcast_ref::<Report>() {
            Some(report) => Some((report.state, report.message.clone())),
            None if is_from_postgres(&*panic) => {
                caught::latest().map(|(code, message)| (code.into(), message))
            }
            None => None,
        };
        match found.filter(|it| it.0 != SqlState::ERRCODE_QUERY_CANCELED) {
            None => resume_unwind(panic),
            Some(_) if is_late() => Failure::OutOfTime,
            Some((state, message)) => Failure::Error(state, message),
        }
    })
}
