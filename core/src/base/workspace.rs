//! The resources of one computation: a memory budget, a block store and a way to be stopped.

use std::cell::{Cell, RefCell};
use std::io;

use crate::Result;

/// What the caller supplies: temporary storage, and a say in whether to go on.
///
/// Any method may return an error or unwind. Either ends the computation and frees its memory.
pub trait Host {
    /// Bytes in a block. At least 16.
    fn block_size(&self) -> usize;

    /// Stores up to a block of bytes. Blocks are first written in order from 0, and reused.
    fn write_block(&self, block: u32, bytes: &[u8]) -> io::Result<()>;

    /// Fills `bytes` from a written block, starting `offset` bytes into it.
    fn read_block(&self, block: u32, offset: usize, bytes: &mut [u8]) -> io::Result<()>;

    /// Called every few milliseconds of work. An error stops the computation.
    fn poll(&self) -> io::Result<()>;
}

/// Items handled between two polls: well under a millisecond of work, and within the L2 cache.
pub(crate) const STRIDE: usize = 16 * 1024;

/// The smallest budget, in blocks: enough for a four-way distribution and its input.
const MIN_BLOCKS: usize = 8;

/// The largest budget. It keeps in-memory positions within `u32` and counts within `u64`.
const MAX_MEMORY: u64 = 1 << 34;

/// Sets of instructions, each of which includes those before it.
#[derive(Clone, Copy, PartialEq, PartialOrd)]
pub(crate) enum Instructions {
    Portable,
    #[cfg_attr(not(target_arch = "x86_64"), allow(dead_code, reason = "only x86-64 has it"))]
    Avx2,
    Avx512,
}

/// A memory budget and a [`Host`], shared by the steps of one computation.
pub struct Workspace<'h> {
    host: &'h dyn Host,
    memory: usize,
    block_size: usize,
    /// The most that the kernel may use, if the CPU has them.
    pub(crate) instructions: Instructions,
    blocks_made: Cell<u32>,
    /// Has capacity for every block made, so that freeing one never allocates.
    free_blocks: RefCell<Vec<u32>>,
}

impl<'h> Workspace<'h> {
    /// A workspace of about `memory` bytes, with the fastest kernel that this CPU runs.
    pub fn new(host: &'h dyn Host, memory: usize) -> Self {
        let block_size = host.block_size();
        Self {
            host,
            memory: ((memory as u64).min(MAX_MEMORY) as usize).max(MIN_BLOCKS * block_size),
            block_size,
            instructions: Instructions::Avx512,
            blocks_made: Cell::new(0),
            free_blocks: RefCell::default(),
        }
    }

    /// The same workspace, with the kernel that runs on every CPU.
    #[must_use]
    pub fn portable(self) -> Self {
        self.limited_to(Instructions::Portable)
    }

    pub(crate) fn limited_to(self, instructions: Instructions) -> Self {
        Self { instructions, ..self }
    }

    /// How many `T` fit in the budget: the paper's M.
    pub(crate) fn capacity<T>(&self) -> usize {
        self.memory / size_of::<T>()
    }

    /// How many `T` fit in a block: the paper's B.
    pub(crate) fn per_block<T>(&self) -> usize {
        self.block_size / size_of::<T>()
    }

    /// Whether `len` items fit in the budget beside as much scratch space.
    pub(crate) fn fits<T>(&self, len: u64) -> bool {
        len <= self.capacity::<T>() as u64 / 2
    }

    /// Items read at a time: whole blocks, and a small part of the budget.
    pub(crate) fn chunk<T>(&self) -> usize {
        let block = self.per_block::<T>();
        ((self.capacity::<T>() / 16).min(STRIDE) / block).max(1) * block
    }

    /// How many tapes may be written at once: their buffers take three quarters of the budget.
    pub(crate) fn fan_out(&self) -> usize {
        (self.memory / self.block_size * 3 / 4).min(1024)
    }

    pub(crate) fn poll(&self) -> Result<()> {
        Ok(self.host.poll()?)
    }

    /// Writes `bytes` to an unused block and returns its number.
    pub(crate) fn write_block(&self, bytes: &[u8]) -> Result<u32> {
        let mut free = self.free_blocks.borrow_mut();
        let made = self.blocks_made.get();
        let block = free.last().copied().unwrap_or(made);
        if block == u32::MAX {
            return Err(io::Error::from(io::ErrorKind::FileTooLarge).into());
        }
        if free.is_empty() {
            free.try_reserve(made as usize + 1)?;
        }
        self.host.write_block(block, bytes)?;
        if free.pop().is_none() {
            self.blocks_made.set(made + 1);
        }
        Ok(block)
    }

    pub(crate) fn read_block(&self, block: u32, offset: usize, bytes: &mut [u8]) -> Result<()> {
        Ok(self.host.read_block(block, offset, bytes)?)
    }

    pub(crate) fn free_blocks(&self, blocks: &[u32]) {
        // Reversed, so that they are popped in the order that they were written.
        self.free_blocks.borrow_mut().extend(blocks.iter().rev());
    }
}
