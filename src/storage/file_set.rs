//! The directories that hold handed-over files, and who deletes them.
//!
//! A file must outlive the worker, and go even if the leader never learns of it. So workers put
//! their files in a file set named after the leader, each under a name that says which `Gather`
//! launched its writer. When a parallel query stops running, its workers have exited and its
//! shared memory is gone. The leader then deletes the files of every `Gather` that is gone. A
//! `Gather` that is rescanned launches new workers, and each deletes what its predecessor left.
//!
//! A `SharedFileSet` would see to all that, but it has to be set up in the shared memory of the
//! `Gather`, to which an aggregate's support functions have no access.
//!
//! Any other process uses a set of its own, which lasts as long as its query's memory.

use std::cell::Cell;
use std::ffi::{CStr, CString, OsStr};
use std::os::unix::ffi::OsStringExt;

use pgrx::pg_sys::{self, FileSet, Oid};

use crate::pg::{Context, PlanNode};

/// The number of the workers' set. PostgreSQL's own numbers stay below `i32::MAX`.
const WORKERS_SET: u32 = u32::MAX;

thread_local! {
    /// Parallel queries that are running, not merely open. One can run inside another.
    static RUNNING: Cell<usize> = const { Cell::new(0) };
    /// Whether any of them, or any that ran inside them, had workers.
    static HAD_WORKERS: Cell<bool> = const { Cell::new(false) };
    /// Whether this worker has deleted its predecessor's files.
    static HAS_CLEANED_UP: Cell<bool> = const { Cell::new(false) };
}

/// A set of this process, with the current `temp_tablespaces`.
fn new_set() -> FileSet {
    let mut set = FileSet::default();
    // SAFETY: the function only fills in `set`.
    unsafe { pg_sys::FileSetInit(&mut set) };
    set
}

fn delete_set(mut set: FileSet) {
    // SAFETY: the set is initialised. With cancels held off, the function raises no error.
    unsafe {
        pg_sys::InterruptHoldoffCount += 1;
        pg_sys::FileSetDeleteAll(&mut set);
        pg_sys::InterruptHoldoffCount -= 1;
    }
}

/// Which worker wrote a file: the handle of its `Gather`'s shared memory, and its number there.
#[derive(Clone, Copy, Default, PartialEq)]
pub struct Launch {
    pub gather: u32,
    pub worker: u16,
}

impl Launch {
    pub fn file_name(self, serial: u64) -> String {
        format!("inversions-{}-{}-{serial}", self.gather, self.worker)
    }
}

/// The workers' set of `leader`, once for each tablespace. Each process chooses its own temp
/// tablespaces, by the role and setting of the moment, so no other can know them.
fn everywhere(leader: i32) -> impl Iterator<Item = FileSet> {
    let links = std::fs::read_dir("pg_tblspc").into_iter().flatten().flatten();
    let others = links.filter_map(|link| link.file_name().to_str()?.parse::<u32>().ok());
    others.map(Oid::from).chain([pg_sys::DEFAULTTABLESPACE_OID]).map(move |tablespace| FileSet {
        creator_pid: leader,
        number: WORKERS_SET,
        ntablespaces: 1,
        tablespaces: [tablespace; _],
    })
}

/// Deletes the files of `leader`'s workers whose launch `is_over`. PostgreSQL has no way to list a set, so
/// this spells the directory's name as `FileSetPath` does.
fn delete_files(leader: i32, is_over: impl Fn(Launch) -> bool) {
    let launch_of = |name: &OsStr| {
        let mut numbers = name.to_str()?.strip_prefix("inversions-")?.split('-');
        Some(Launch {
            gather: numbers.next()?.parse().ok()?,
            worker: numbers.next()?.parse().ok()?,
        })
    };
    for set in everywhere(leader) {
        let mut parent = [0; pg_sys::MAXPGPATH as usize];
        // SAFETY: the function writes a C string of at most that length.
        let parent = unsafe {
            pg_sys::TempTablespacePath(parent.as_mut_ptr(), set.tablespaces[0]);
            CStr::from_ptr(parent.as_ptr()).to_string_lossy()
        };
        let directory = format!("{parent}/pgsql_tmp{}.{}.fileset", set.creator_pid, set.number);
        for file in std::fs::read_dir(directory).into_iter().flatten().flatten() {
            if launch_of(&file.file_name()).is_some_and(&is_over)
                && let Ok(path) = CString::new(file.path().into_os_string().into_vec())
            {
                // SAFETY: the path is a C string. A failure is logged, not raised.
                unsafe { pg_sys::PathNameDeleteTemporaryFile(path.as_ptr(), false) };
            }
        }
    }
}

struct OwnSet(FileSet);

impl Drop for OwnSet {
    fn drop(&mut self) {
        delete_set(self.0);
    }
}

/// Held by each parallel query in its leader, and says whether it is running. An error skips the
/// end of the run, and the drop makes up for that.
#[derive(Default)]
pub struct ParallelRun(Cell<bool>);

impl ParallelRun {
    /// Starts the run of the query that has this memory, unless this process is a worker.
    pub fn start(query: Context<'_>) -> Option<&Self> {
        if leader().is_some() {
            return None;
        }
        let run = query.shared(0, Self::default);
        run.0.set(true);
        RUNNING.set(RUNNING.get() + 1);
        Some(run)
    }

    pub fn stop(&self, had_workers: bool) {
        if !self.0.take() {
            return;
        }
        RUNNING.set(RUNNING.get() - 1);
        HAD_WORKERS.set(HAD_WORKERS.get() || had_workers);
        let leader = std::process::id() as i32;
        if RUNNING.get() == 0 && HAD_WORKERS.take() {
            everywhere(leader).for_each(delete_set);
        } else if had_workers {
            // SAFETY: this only searches the segments that this process has mapped.
            delete_files(leader, |it| unsafe { pg_sys::dsm_find_mapping(it.gather) }.is_null());
        }
    }
}

impl Drop for ParallelRun {
    fn drop(&mut self) {
        self.stop(true);
    }
}

/// The leader's process ID, if this process is a parallel worker.
fn leader() -> Option<i32> {
    // SAFETY: a worker is in its leader's lock group for as long as it runs.
    unsafe { (pg_sys::ParallelWorkerNumber >= 0).then(|| (*(*pg_sys::MyProc).lockGroupLeader).pid) }
}

/// The set for the files of a running query, and the launch to name them after.
pub fn of(node: PlanNode) -> (FileSet, Launch) {
    // A query that a worker runs from within a function has no shared memory, and no leader that
    // knows of it.
    let Some(creator_pid) = leader().filter(|_| node.has_shared_memory()) else {
        return (node.query_memory().shared(0, || OwnSet(new_set())).0, Launch::default());
    };
    let set = FileSet { creator_pid, number: WORKERS_SET, ..new_set() };
    // SAFETY: a parallel worker has an entry, whose argument is the handle of its shared memory.
    let launch = unsafe {
        let gather = (*pg_sys::MyBgworkerEntry).bgw_main_arg.value() as u32;
        Launch { gather, worker: pg_sys::ParallelWorkerNumber as u16 }
    };
    if !HAS_CLEANED_UP.replace(true) {
        delete_files(creator_pid, |other| other == launch);
    }
    (set, launch)
}
