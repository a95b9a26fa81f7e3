//! Temp files that a partial aggregate writes and a final one reads, perhaps in another process.
//!
//! A state can be far larger than the 1 GB that a worker may send, so it sends a file's name.
//! The writer cannot know when the reader is done, so such a file normally stays until the query
//! ends. PostgreSQL counts only open files against `temp_file_limit`, so closed ones count here.

use std::cell::{Cell, RefCell};
use std::ffi::{CString, c_int};
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use inversions_wire::FileName;
use pgrx::pg_sys::{self, AggState, FileSet, Oid};

use super::file_set::{self, Launch};
use super::temp_file::TempFile;
use crate::pg::{self, Context, OrRaise, Report, SqlState};
use crate::settings;

const O_RDONLY: c_int = 0;

/// A name's `writer` is its launch's `Gather`. The bits of its `serial` from here up are the worker.
const WORKER_SHIFT: u32 = 48;

/// The closed files that one query has handed over from this process.
#[derive(Default)]
struct Parked {
    bytes: Cell<u64>,
    /// The file and its size, for each node without groups.
    latest: RefCell<Vec<(*const AggState, FileName, u64)>>,
}

/// A plan node that sends partial states. It is for holding in that node's memory.
#[derive(Clone, Copy)]
pub struct Sender {
    node: *const AggState,
    query: *const pg_sys::EState,
    parked: &'static Parked,
    has_groups: bool,
}

impl Sender {
    /// `None` unless `node` sends its states to another node of the same query.
    pub fn of(node: &pg_sys::PlanState) -> Option<Self> {
        // SAFETY: a plan state is a node.
        let node = unsafe { pg::cast::<AggState>(node, pg_sys::NodeTag::T_AggState) }?;
        (node.aggsplit & pg_sys::AGGSPLITOP_SERIALIZE != 0).then_some(())?;
        let query = node.ss.ps.state;
        // SAFETY: a running node's executor state and its memory outlast the node's own memory.
        let parked = unsafe { Context::new((*query).es_query_cxt) }.shared(Parked::default);
        let has_groups = node.aggstrategy != pg_sys::AggStrategy::AGG_PLAIN;
        Some(Self { node, query, parked, has_groups })
    }

    pub(super) fn create(self) -> (FileName, TempFile) {
        static SERIAL: AtomicU64 = AtomicU64::new(0);
        // A node without groups needs a second file only if it is rerun, which voids the first.
        let mut latest = self.parked.latest.borrow_mut();
        if let Some(at) = latest.iter().position(|file| file.0 == self.node) {
            let (_, name, len) = latest.swap_remove(at);
            self.parked.bytes.update(|bytes| bytes - len);
            delete(name);
        }
        // SAFETY: the query outlasts the node.
        let (set, launch) = file_set::of(unsafe { &*self.query });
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
            TempFile::adopt(|| {
                pg_sys::BufFileCreateFileSet(Context::current().place(set), text.as_ptr())
            })
        };
        (name, file)
    }

    /// Raises an error if a file of `len` bytes is too much beside the closed ones.
    pub(super) fn check_limit(self, len: u64) {
        if let Some(kb) = settings::temp_file_limit_kb()
            && self.parked.bytes.get() + len > 1024 * kb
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
        self.parked.bytes.update(|bytes| bytes + len);
        if !self.has_groups {
            let mut latest = self.parked.latest.borrow_mut();
            latest.try_reserve(1).or_raise();
            latest.push((self.node, name, len));
        }
    }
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

fn delete(name: FileName) {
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
    let launch =
        Launch { gather: name.writer as u32, worker: (name.serial >> WORKER_SHIFT) as u16 };
    (set, pg::text::to_c(&launch.file_name(name.serial)))
}
