//! One temp file for all the states in a memory context, and their share of a [`Budget`].
//!
//! Hash aggregation keeps many groups at once, and a file for each would be too many.

use std::cell::{Cell, RefCell};

use inversions_wire::FileName;

use super::budget::Budget;
use super::handover::{self, Sender};
use crate::pg::temp_file::{TempFile, is_aborting};
use crate::pg::{self, Call, Context, PlanNode, vec};

pub struct Pool<'m> {
    pub context: Context<'m>,
    /// For what all groups share: the query's memory if there is a plan node, and else `context`.
    pub lasting: Context<'m>,
    budget: &'m Budget,
    /// Bytes in the buffers of its own states.
    used: Cell<usize>,
    /// Set if the states are partial, and so may be handed over.
    sender: Option<Sender<'m>>,
    file: RefCell<Option<OwnFile>>,
    /// Files that partial states have handed over.
    received: RefCell<Vec<FileName>>,
}

struct OwnFile {
    file: TempFile,
    len: u64,
    name: Option<FileName>,
    handed_over: bool,
}

/// A file of a pool: its own, or one that it received.
pub type FileId = u64;
pub const OWN_FILE: FileId = u64::MAX;

impl<'m> Pool<'m> {
    /// The pool of `context`. It ends, and closes its file, when the context is reset.
    pub fn of(context: Context<'m>) -> &'m Self {
        // SAFETY: there is no node.
        unsafe { Self::in_node(context, None, pg::work_mem()) }
    }

    /// The same with no budget to keep, if the context has no pool yet.
    pub fn unlimited(context: Context<'m>) -> &'m Self {
        // SAFETY: there is no node.
        unsafe { Self::in_node(context, None, usize::MAX / 4) }
    }

    /// The pool of the calling aggregate's states.
    pub fn of_aggregate(call: Call<'m>) -> &'m Self {
        // SAFETY: an aggregate's context is part of its node's memory.
        unsafe {
            Self::in_node(call.aggregate_context(), Some(call.aggregate_node()), pg::work_mem())
        }
    }

    /// # Safety
    /// The query of `node` outlasts `context`.
    unsafe fn in_node(context: Context<'m>, node: Option<PlanNode<'m>>, limit: usize) -> &'m Self {
        struct Name;
        let lasting = node.map_or(context, PlanNode::query_memory);
        let make = || Self {
            context,
            lasting,
            budget: Budget::of(lasting, node.map_or(0, PlanNode::id), limit),
            used: Cell::new(0),
            sender: node.and_then(Sender::of),
            file: RefCell::new(None),
            received: RefCell::default(),
        };
        // SAFETY: a pool borrows from `context` and from the query. Its budget is made before it,
        // and so is dropped after it.
        unsafe { context.shared_borrowing::<Name, _>(0, make) }
    }

    pub(super) fn spare(&self) -> usize {
        self.budget.spare()
    }

    /// Records that a buffer changed size.
    pub(super) fn resized(&self, from: usize, to: usize) {
        self.used.set(self.used.get() - from + to);
        self.budget.resized(from, to);
    }

    /// Appends to the pool's own file, and returns the offset.
    pub(super) fn write(&self, bytes: &[u8]) -> u64 {
        let mut own = self.file.borrow_mut();
        let own = own.get_or_insert_with(|| {
            let (name, file) = self.sender.map(Sender::create).unzip();
            OwnFile {
                file: file.unwrap_or_else(TempFile::private),
                len: 0,
                name,
                handed_over: false,
            }
        });
        let offset = own.len;
        self.sender.inspect(|sender| sender.check_limit(offset + bytes.len() as u64));
        own.file.write_at(offset, bytes);
        own.len += bytes.len() as u64;
        offset
    }

    pub(super) fn read(&self, offset: u64, bytes: &mut [u8]) {
        self.file.borrow_mut().as_mut().expect("bytes were written").file.read_at(offset, bytes);
    }

    pub(super) fn can_hand_over(&self) -> bool {
        self.sender.is_some()
    }

    /// Lets another process read what has been written, until the query ends.
    pub(super) fn hand_over(&self) -> Option<FileName> {
        let mut own = self.file.borrow_mut();
        let own = own.as_mut()?;
        own.file.flush();
        own.handed_over = true;
        own.name
    }

    pub(super) fn receive(&self, name: FileName) -> FileId {
        let mut received = self.received.borrow_mut();
        let known = received.iter().rposition(|&other| other == name);
        known.unwrap_or_else(|| {
            vec::push(&mut received, name);
            received.len() - 1
        }) as FileId
    }

    /// Opens a received file. Its writer may still be adding to it, and a handle sees only the
    /// segments that exist now, so a handle is not for keeping.
    pub(super) fn open_received(&self, id: FileId) -> TempFile {
        handover::open(self.received.borrow()[id as usize])
    }
}

impl Drop for Pool<'_> {
    fn drop(&mut self) {
        self.budget.resized(self.used.get(), 0);
        let Some(OwnFile { file, len, name, handed_over }) = self.file.get_mut().take() else {
            return;
        };
        drop(file);
        // After an error, the whole set is about to be deleted.
        if let Some((sender, name)) = self.sender.zip(name)
            && !is_aborting()
        {
            sender.retire(name, len, handed_over);
        }
    }
}
