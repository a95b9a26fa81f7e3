//! Temp files that a partial aggregate writes and a final one reads, perhaps in another process.
//!
//! A state can be far larger than the 1 GB that a worker may send, so it sends a file's name.
//! The file must outlive the worker, and go even if the leader never learns of it. So workers
//! put their files in a file set named after the leader, and the leader deletes that set when
//! the memory of any parallel query is freed, by which time its workers have exited. Any other
//! process uses a set of its own, which lasts as long as its query's memory.

use std::ffi::{CString, c_int};
use std::sync::OnceLock;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use inversions_wire::FileName;
use pgrx::pg_sys::{self, FileSet, Oid, QueryDesc, ScanDirection};

use super::temp_file::TempFile;
use crate::pg::{self, Context};

/// The number of the workers' set. PostgreSQL's own numbers stay below `i32::MAX`.
const WORKERS_SET: u32 = u32::MAX;

const O_RDONLY: c_int = 0;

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

/// A new file that lasts at least as long as `query`, the memory of the running query.
pub fn create(query: Context) -> (FileName, TempFile) {
    static SERIAL: AtomicU64 = AtomicU64::new(0);
    let set = match leader() {
        Some(creator_pid) => FileSet { creator_pid, number: WORKERS_SET, ..new_set() },
        None => query.shared(|| OwnSet(new_set())).0,
    };
    let name = FileName {
        set_creator: set.creator_pid,
        set_number: set.number,
        tablespace_count: set.ntablespaces as u8,
        tablespaces: set.tablespaces.map(Oid::to_u32),
        writer: std::process::id() as i32,
        // A later worker of the same query may get this one's process ID.
        // SAFETY: a backend has one thread.
        serial: (unsafe { pg_sys::MyStartTimestamp } as u64)
            .wrapping_add(SERIAL.fetch_add(1, Relaxed)),
    };
    let (set, text) = locate(name);
    // SAFETY: the file keeps a pointer to its set, so that goes in the file's own context.
    let file = unsafe {
        TempFile::adopt(|| {
            pg_sys::BufFileCreateFileSet(Context::current().place(set), text.as_ptr())
        })
    };
    (name, file)
}

pub fn open(name: FileName) -> TempFile {
    let (set, text) = locate(name);
    // SAFETY: the file keeps a pointer to its set, so that goes in the file's own context.
    unsafe {
        TempFile::adopt(|| {
            pg_sys::BufFileOpenFileSet(
                Context::current().place(set),
                text.as_ptr(),
                O_RDONLY,
                false,
            )
        })
    }
}

/// Deletes a closed file without waiting for the end of the query.
pub fn delete(name: FileName) {
    let (mut set, text) = locate(name);
    // SAFETY: both arguments are only read.
    unsafe { pg_sys::BufFileDeleteFileSet(&mut set, text.as_ptr(), true) };
}

fn locate(name: FileName) -> (FileSet, CString) {
    let set = FileSet {
        creator_pid: name.set_creator,
        number: name.set_number,
        ntablespaces: name.tablespace_count.into(),
        tablespaces: name.tablespaces.map(Oid::from),
    };
    (set, pg::text::to_c(&format!("inversions-{}-{}", name.writer, name.serial)))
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
                NEXT_HOOK.get().copied().flatten().unwrap_or(standard_ExecutorRun)(query, $($argument),*);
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
