//! The hooks around `ExecutorRun` and `ExecutorFinish`.
//!
//! They apply what a plan [requires](Requirement) for its rows to arrive in the same order on
//! every run, and have the files of a parallel query's workers deleted when the run ends. A query
//! that uses the aggregates loads the library before it runs, so the hooks are in time for it.

use std::ffi::CStr;
use std::sync::OnceLock;

use pgrx::pg_sys::{self, QueryDesc, ScanDirection};

use crate::pg::planner::Requirement;
use crate::pg::{self, Context, SettingsLevel};
use crate::storage::ParallelRun;

/// The setting that meets each requirement.
const SETTINGS: [(Requirement, (&CStr, &CStr)); 2] = [
    (Requirement::ScansFromStart, (c"synchronize_seqscans", c"off")),
    (Requirement::NoWorkers, (c"max_parallel_workers", c"0")),
];

/// Calls `work` under the settings that the query's plan requires. An error in it jumps over this
/// frame, which holds nothing to drop.
///
/// # Safety
/// The query has been started, and no frame above holds anything to drop.
unsafe fn with_requirements(query: *mut QueryDesc, work: impl FnOnce()) {
    // SAFETY: a started query has a finished plan.
    unsafe {
        let plan = (*query).plannedstmt;
        let required = SETTINGS.iter().filter(|(requirement, _)| requirement.is_in(plan));
        let mut settings = required.map(|(_, setting)| setting).peekable();
        if settings.peek().is_none() {
            return work();
        }
        let level = pg::guard(|| SettingsLevel::enter(settings));
        work();
        pg::guard(|| level.leave(true));
    }
}

/// Calls `run`. An error in it jumps over this frame, which holds nothing to drop.
///
/// # Safety
/// The query has been started.
unsafe fn around_run(query: *mut QueryDesc, run: impl FnOnce()) {
    // SAFETY: a started query has a finished plan, and an executor state with its memory. Only
    // PostgreSQL's frames are above the hook's, and no value here needs dropping.
    unsafe {
        let (plan, state) = ((*query).plannedstmt, (*query).estate);
        let start = || pg::guard(|| ParallelRun::start(Context::from_raw((*state).es_query_cxt)));
        let parallel = (*plan).parallelModeNeeded.then(start).flatten();
        with_requirements(query, run);
        if let Some(parallel) = parallel {
            // A plan gets workers only in a run that is its last.
            pg::guard(|| parallel.stop((*state).es_use_parallel_mode));
        }
    }
}

/// Defines the hook, whose arguments differ between versions.
macro_rules! executor_hook {
    ($($argument:ident: $type:ty),*) => {
        // Declared here because pgrx's binding would turn every query's errors into panics.
        unsafe extern "C-unwind" {
            fn standard_ExecutorRun(query: *mut QueryDesc, $($argument: $type),*);
        }

        unsafe extern "C-unwind" fn on_run(query: *mut QueryDesc, $($argument: $type),*) {
            let next = NEXT_RUN_HOOK.get().copied().flatten().unwrap_or(standard_ExecutorRun);
            // SAFETY: the executor calls the hook for a query that has been started.
            unsafe { around_run(query, || next(query, $($argument),*)) }
        }
    };
}

#[cfg(not(feature = "pg18"))]
executor_hook!(direction: ScanDirection::Type, count: u64, once: bool);
#[cfg(feature = "pg18")]
executor_hook!(direction: ScanDirection::Type, count: u64);

unsafe extern "C-unwind" {
    fn standard_ExecutorFinish(query: *mut QueryDesc);
}

/// A data-modifying `WITH` query runs here, for as far as nothing has read it.
unsafe extern "C-unwind" fn on_finish(query: *mut QueryDesc) {
    let next = NEXT_FINISH_HOOK.get().copied().flatten().unwrap_or(standard_ExecutorFinish);
    // SAFETY: the executor calls the hook for a query that has been started.
    unsafe {
        if (*(*query).plannedstmt).hasModifyingCTE {
            with_requirements(query, || next(query));
        } else {
            next(query);
        }
    }
}

static NEXT_RUN_HOOK: OnceLock<pg_sys::ExecutorRun_hook_type> = OnceLock::new();
static NEXT_FINISH_HOOK: OnceLock<pg_sys::ExecutorFinish_hook_type> = OnceLock::new();

pub fn install_hooks() {
    // SAFETY: a backend has one thread, and libraries are never unloaded.
    unsafe {
        NEXT_RUN_HOOK.get_or_init(|| (&raw mut pg_sys::ExecutorRun_hook).replace(Some(on_run)));
        NEXT_FINISH_HOOK
            .get_or_init(|| (&raw mut pg_sys::ExecutorFinish_hook).replace(Some(on_finish)));
    }
}
