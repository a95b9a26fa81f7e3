//! Hands a partial state from the process that built it to the one that finishes it.
//!
//! PostgreSQL sends a partial state as a `bytea` in a row, and a row is limited to 1 GB. A state
//! that holds every value of its group can be far larger, and a query must not fail because its
//! plan went parallel. Copying would also be a waste, since such a state is mostly on disk already.
//!
//! So the pool of a partial aggregate spills to a named file that other processes can open. A large
//! state is flushed there, and its [serial form](super::serial) has only the file's name and the
//! extents. The combine function adds those to the final state, which reads them where they lie.
//!
//! The writer cannot know when the reader is done, so such a file normally stays until the query
//! ends. [`file_set`] sees to deleting it then. PostgreSQL counts only open files against
//! `temp_file_limit`, so the closed ones are counted here.

use std::cell::{Cell, RefCell};
use std::ffi::{CString, c_int};
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use inversions_wire::FileName;
use pgrx::pg_sys::{self, FileSet, Oid};

use super::file_set::{self, Launch};
use crate::pg::temp_file::TempFile;
use crate::pg::{self, PlanNode, Report, SqlState, vec};

const O_RDONLY: c_int = 0;

/// A name's `writer` is its launch's `Gather`. The bits of its `serial` from here up are the worker.
const WORKER_SHIFT: u32 = 48;

/// The closed files that one query has handed over from this process.
#[derive(Default)]
struct Closed {
    bytes: Cell<u64>,
    /// The ID of each node without groups, with its file and the file's size.
    latest: RefCell<Vec<(usize, FileName, u64)>>,
}

/// A plan node that sends partial states.
#[derive(Clone, Copy)]
pub struct Sender<'q> {
    node: PlanNode<'q>,
    closed: &'q Closed,
    has_groups: bool,
}

impl<'q> Sender<'q> {
    /// `None` unless `node` sends its states to another node of the same query.
    pub fn of(node: PlanNode<'q>) -> Option<Self> {
        node.splits(pg_sys::AGGSPLITOP_SERIALIZE).then(|| Self {
            node,
            closed: node.query_memory().shared(0, Closed::default),
            has_groups: node.has_groups(),
        })
    }

    pub(super) fn create(self) -> (FileName, TempFile) {
        static SERIAL: AtomicU64 = AtomicU64::new(0);
        // A node without groups needs a second file only if it is rerun, which voids the first.
        let mut latest = self.closed.latest.borrow_mut();
        if let Some(at) = latest.iter().position(|file| file.0 == self.node.id()) {
            let (_, name, len) = latest.swap_remove(at);
            self.closed.bytes.update(|bytes| bytes - len);
            delete(name);
        }
        let (set, launch) = file_set::of(self.node);
        let name = FileName {
            set_creator: set.creator_pid,
            set_number: set.number,
            tablespace_count: set.ntablespaces as u8,
            tablespaces: set.tablespaces.map(Oid::to_u32),
            writer: launch.gather as i32,
            serial: u64::from(launch.worker) << WORKER_SHIFT | SERIAL.fetch_add(1, Relaxed),
        };
        let (set, text) = locate(name);
        // SAFETY: the file keeps a pointer to its set, so that goes in the file's own context.
        let file = unsafe {
            TempFile::adopt(|| pg_sys::BufFileCreateFileSet(pg::node(set), text.as_ptr()))
        };
        (name, file)
    }

    /// Raises an error if a file of `len` bytes is too much beside the closed ones.
    pub(super) fn check_limit(self, len: u64) {
        if let Some(kb) = pg::temp_file_limit_kb()
            && self.closed.bytes.get() + len > 1024 * kb
        {
            let message = format!("temporary file size exceeds temp_file_limit ({kb}kB)");
            Report::new(SqlState::ERRCODE_CONFIGURATION_LIMIT_EXCEEDED, message).raise();
        }
    }

    /// Disposes of a file that has been closed.
    pub(super) fn retire(self, name: FileName, len: u64, handed_over: bool) {
        if !handed_over {
            return delete(name);
        }
        self.closed.bytes.update(|bytes| bytes + len);
        if !self.has_groups {
            vec::push(&mut self.closed.latest.borrow_mut(), (self.node.id(), name, len));
        }
    }
}

pub(super) fn open(name: FileName) -> TempFile {
    let (set, text) = locate(name);
    // SAFETY: the file keeps a pointer to its set, so that goes in the file's own context.
    unsafe {
        TempFile::adopt(|| {
            pg_sys::BufFileOpenFileSet(pg::node(set), text.as_ptr(), O_RDONLY, false)
        })
    }
}

fn delete(name: FileName) {
    let (mut set, text) = locate(name);
    // SAFETY: both arguments are only read.
    unsafe { pg_sys::BufFileDeleteFileSet(&mut set, text.as_ptr(), true) };
}

fn locate(name: FileName) -> (FileSet, CString) {
    assert!((1..=name.tablespaces.len()).contains(&name.tablespace_count.into()));
    let set = FileSet {
        creator_pid: name.set_creator,
        number: name.set_number,
        ntablespaces: name.tablespace_count.into(),
        tablespaces: name.tablespaces.map(Oid::from),
    };
    let launch =
        Launch { gather: name.writer as u32, worker: (name.serial >> WORKER_SHIFT) as u16 };
    (set, pg::text::to_c(&launch.file_name(name.serial)))
}
