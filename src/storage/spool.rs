//! The records of one state: a buffer, and the extents of temp files that it has overflowed to.

use std::cell::RefCell;
use std::marker::PhantomData;

use bytemuck::{Pod, Zeroable};
use inversions_core::Source;
use inversions_wire::FileName;

use super::BLOCK_SIZE;
use super::pool::{FileId, OWN_FILE, Pool};
use crate::pg::temp_file::TempFile;
use crate::pg::{ContextVec, vec};

const FIRST_BUFFER: usize = 256;

/// A buffer may reach this size whatever the budget. Smaller writes would cost too much.
const GRANTED_BUFFER: usize = 512;

/// Once a spool is on disk a large buffer gains nothing, and this one stays in the cache.
const SPILLED_BUFFER: usize = 16 * BLOCK_SIZE;

#[derive(Clone, Copy, Pod, Zeroable)]
#[repr(C)]
struct Extent {
    file: FileId,
    offset: u64,
    /// Where it starts and ends in the spool.
    start: u64,
    end: u64,
}

#[repr(C)]
pub struct Spool<'m> {
    buffer: ContextVec<'m, u8>,
    extents: ContextVec<'m, Extent>,
    pool: &'m Pool<'m>,
}

impl<'m> Spool<'m> {
    pub fn new(pool: &'m Pool<'m>) -> Self {
        Self { buffer: ContextVec::new(), extents: ContextVec::new(), pool }
    }

    pub fn pool(&self) -> &'m Pool<'m> {
        self.pool
    }

    /// Bytes in all.
    pub fn len(&self) -> u64 {
        self.spilled() + self.buffer.len() as u64
    }

    /// Bytes on disk.
    pub fn spilled(&self) -> u64 {
        self.extents.last().map_or(0, |extent| extent.end)
    }

    /// All its bytes, unless some are on disk.
    pub fn in_memory(&self) -> Option<&[u8]> {
        self.extents.is_empty().then_some(&self.buffer)
    }

    /// Forgets all that it holds. The bytes on disk stay in the pool's file.
    pub fn clear(&mut self) {
        self.buffer.clear();
        self.extents.clear();
    }

    /// Appends a record if the buffer has room, and says whether it had. Calls nothing.
    #[inline(always)]
    pub fn try_append(&mut self, record: &[u8]) -> bool {
        self.buffer.try_extend(record)
    }

    /// Appends whole records, given in any number of pieces.
    #[inline]
    pub fn append(&mut self, pieces: &[&[u8]]) {
        let len = pieces.iter().map(|piece| piece.len()).sum();
        let fits = self.has_room(len) || self.make_room(len);
        for piece in pieces.iter().filter(|piece| !piece.is_empty()) {
            if !(fits && self.buffer.try_extend(piece)) {
                self.add_extent(OWN_FILE, self.pool.write(piece), piece.len() as u64);
            }
        }
    }

    #[inline]
    pub fn has_room(&self, len: usize) -> bool {
        self.buffer.len() + len <= self.buffer.capacity()
    }

    /// Grows the buffer if the budget allows, and otherwise empties it.
    #[cold]
    fn make_room(&mut self, len: usize) -> bool {
        let (capacity, needed) = (self.buffer.capacity(), self.buffer.len() + len);
        let mut limit = capacity + self.pool.spare();
        if !self.extents.is_empty() {
            limit = limit.min(SPILLED_BUFFER);
        }
        // A buffer as large as the list of extents keeps both to the square root of the data.
        limit = limit.max(GRANTED_BUFFER).max(size_of_val(&self.extents[..]));
        // Small allocations are rounded up to a power of two, and large ones become blocks.
        let limit =
            if limit < BLOCK_SIZE { 1 << limit.ilog2() } else { limit - limit % BLOCK_SIZE };
        if needed <= limit {
            self.resize(needed.next_power_of_two().max(FIRST_BUFFER).min(limit));
        } else {
            self.spill();
        }
        self.has_room(len)
    }

    fn resize(&mut self, capacity: usize) {
        let before = self.buffer.capacity();
        self.buffer.set_capacity(self.pool.context, capacity);
        self.pool.resized(before, capacity);
    }

    fn spill(&mut self) {
        if !self.buffer.is_empty() {
            self.add_extent(OWN_FILE, self.pool.write(&self.buffer), self.buffer.len() as u64);
            self.buffer.clear();
        }
        if self.buffer.capacity() > SPILLED_BUFFER {
            self.resize(SPILLED_BUFFER);
        }
    }

    fn add_extent(&mut self, file: FileId, offset: u64, len: u64) {
        if let Some(last) = self.extents.last_mut()
            && (last.file, last.offset + last.end - last.start) == (file, offset)
        {
            last.end += len;
            return;
        }
        let start = self.spilled();
        self.extents.push(self.pool.context, Extent { file, offset, start, end: start + len });
    }

    /// Moves everything to a file that another process can read, if the pool's is of that kind.
    /// Returns its name, and the offset and length of each extent.
    pub(super) fn hand_over(&mut self) -> Option<(FileName, impl ExactSizeIterator<Item = (u64, u64)>)> {
        if !self.pool.can_hand_over() || self.extents.iter().any(|extent| extent.file != OWN_FILE) {
            return None;
        }
        self.spill();
        let extents = self.extents.iter().map(|extent| (extent.offset, extent.end - extent.start));
        Some((self.pool.hand_over()?, extents))
    }

    /// Takes on what another spool has handed over, without copying it.
    pub(super) fn receive(&mut self, name: FileName, extents: impl Iterator<Item = (u64, u64)>) {
        self.spill();
        let file = self.pool.receive(name);
        extents.for_each(|(offset, len)| self.add_extent(file, offset, len));
    }

    /// The spool as a list of `T`.
    pub fn records<T>(&self) -> Records<'_, T> {
        Records { spool: self, received: RefCell::default(), item: PhantomData }
    }
}

pub struct Records<'s, T> {
    spool: &'s Spool<'s>,
    /// The received files that have been opened so far.
    received: RefCell<Vec<(FileId, TempFile)>>,
    item: PhantomData<T>,
}

impl<T> Records<'_, T> {
    fn read_file(&self, id: FileId, offset: u64, bytes: &mut [u8]) {
        if id == OWN_FILE {
            return self.spool.pool.read(offset, bytes);
        }
        let mut files = self.received.borrow_mut();
        let at = files.iter().rposition(|file| file.0 == id).unwrap_or_else(|| {
            vec::push(&mut files, (id, self.spool.pool.open_received(id)));
            files.len() - 1
        });
        files[at].1.read_at(offset, bytes);
    }
}

impl<T: Pod> Source<T> for Records<'_, T> {
    fn count(&self) -> u64 {
        self.spool.len() / size_of::<T>() as u64
    }

    fn read(&self, start: u64, out: &mut [T]) -> inversions_core::Result<()> {
        let Spool { buffer, extents, .. } = self.spool;
        let mut at = start * size_of::<T>() as u64;
        let mut out: &mut [u8] = bytemuck::cast_slice_mut(out);
        for extent in &extents[extents.partition_point(|extent| extent.end <= at)..] {
            if out.is_empty() {
                break;
            }
            let (now, later) = out.split_at_mut((extent.end - at).min(out.len() as u64) as usize);
            self.read_file(extent.file, extent.offset + at - extent.start, now);
            at += now.len() as u64;
            out = later;
        }
        if !out.is_empty() {
            out.copy_from_slice(&buffer[(at - self.spool.spilled()) as usize..][..out.len()]);
        }
        Ok(())
    }

    fn as_slice(&self) -> Option<&[T]> {
        self.spool.in_memory().map(bytemuck::cast_slice)
    }
}
