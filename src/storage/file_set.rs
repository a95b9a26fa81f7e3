//! The directories that hold handed-over files, and who deletes them.
//!
//! A file must outlive the worker, and go even if the leader never learns of it. So workers
//! put their files in a file set named after the leader, and the leader deletes that set when
//! the memory of any parallel query is freed, by which time its workers have exited. Any other
//! process uses a set of its own, which lasts as long as its query's memory.

use std::sync::OnceLock;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use pgrx::pg_sys::{self, FileSet, QueryDesc, ScanDirection};

use crate::pg::{self, Context};

/// The number of the workers' set. PostgreSQL's own numbers stay below `i32::MAX`.
const WORKERS_SET: u32 = u32::MAX;

/// A set of this process, with the current `temp_tablespaces`.
fn new_set() -> FileSet {
    let mut set = FileSet::default();
    // SAFETY: the function only fills in `set`.
    unsafe { pg_sys::FileSetInit(&mut set) };
    set
}

fn delete_set(set: &mut FileSet) {
    // SAFETY: the set is initialised. With cancels held off, the function raises no error.
    unsafe {
        pg_sys::InterruptHoldoffCount += 1;
        pg_sys::FileSetDeleteAll(set);
        pg_sys::InterruptHoldoffCount -= 1;
    }
}

struct OwnSet(FileSet);

impl Drop for OwnSet {
    fn drop(&mut self) {
        delete_set(&mut self.0);
    }
}

/// Held by each parallel query in its leader. One such query can run inside another.
struct WorkersSet(FileSet);

static PARALLEL_QUERIES: AtomicU64 = AtomicU64::new(0);

impl WorkersSet {
    fn new() -> Self {
        let set = FileSet { number: WORKERS_SET, ..new_set() };
        PARALLEL_QUERIES.fetch_add(1, Relaxed);
        Self(set)
    }
}

impl Drop for WorkersSet {
    fn drop(&mut self) {
        if PARALLEL_QUERIES.fetch_sub(1, Relaxed) == 1 {
            delete_set(&mut self.0);
        }
    }
}

/// The leader's process ID, if this process is a parallel worker.
fn leader() -> Option<i32> {
    // SAFETY: a worker is in its leader's lock group for as long as it runs.
    unsafe { (pg_sys::ParallelWorkerNumber >= 0).then(|| (*(*pg_sys::MyProc).lockGroupLeader).pid) }
}

/// The set for the files of a running query.
pub fn of(query: &pg_sys::EState) -> FileSet {
    // A query that a worker runs from within a function has no shared memory, and no leader that
    // knows of it.
    match leader().filter(|_| !query.es_query_dsa.is_null()) {
        Some(creator_pid) => FileSet { creator_pid, number: WORKERS_SET, ..new_set() },
        // SAFETY: the query is running, so its memory is alive.
        None => unsafe { Context::new(query.es_query_cxt) }.shared(|| OwnSet(new_set())).0,
    }
}

/// Defines the executor hook, whose arguments differ between versions.
macro_rules! executor_hook {
    ($($argument:ident: $type:ty),*) => {
        // Declared here because pgrx's binding would turn every query's errors into panics.
        unsafe extern "C-unwind" {
            fn standard_ExecutorRun(query: *mut QueryDesc, $($argument: $type),*);
        }

        unsafe extern "C-unwind" fn on_run(query: *mut QueryDesc, $($argument: $type),*) {
            // SAFETY: the query has been started, so it has a plan and an executor state. An
            // error may jump over this frame, which holds nothing to drop.
            unsafe {
                if (*(*query).plannedstmt).parallelModeNeeded && leader().is_none() {
                    let memory = Context::new((*(*query).estate).es_query_cxt);
                    pg::guard(|| memory.shared(WorkersSet::new));
                }
                let next = NEXT_HOOK.get().copied().flatten().unwrap_or(standard_ExecutorRun);
                next(query, $($argument),*);
            }
        }
    };
}

#[cfg(not(feature = "pg18"))]
executor_hook!(direction: ScanDirection::Type, count: u64, once: bool);
#[cfg(feature = "pg18")]
executor_hook!(direction: ScanDirection::Type, count: u64);

static NEXT_HOOK: OnceLock<pg_sys::ExecutorRun_hook_type> = OnceLock::new();

/// A query that uses the aggregates loads the library when it starts, so this is in time for it.
pub fn install_hook() {
    // SAFETY: a backend has one thread, and libraries are never unloaded.
    NEXT_HOOK.get_or_init(|| unsafe { (&raw mut pg_sys::ExecutorRun_hook).replace(Some(on_run)) });
}
