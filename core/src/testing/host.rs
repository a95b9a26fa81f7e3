//! A block store in memory that counts its traffic and fails on demand.

use std::cell::{Cell, RefCell};
use std::io;

use crate::{Host, Result, Source};

pub struct TestHost {
    block_size: usize,
    blocks: RefCell<Vec<Vec<u8>>>,
    /// Blocks read plus blocks written.
    pub transfers: Cell<u64>,
    /// Reads, writes and polls.
    pub calls: Cell<u64>,
    /// The call, counted from 0, that fails.
    pub fail_at: Cell<u64>,
}

impl TestHost {
    pub fn new(block_size: usize) -> Self {
        let (transfers, calls, fail_at) = (Cell::new(0), Cell::new(0), Cell::new(u64::MAX));
        Self { block_size, blocks: RefCell::default(), transfers, calls, fail_at }
    }

    /// `items` as if they were in this store: reading them counts, and can fail.
    pub fn spilled<'a, T>(&'a self, items: &'a [T]) -> Spilled<'a, T> {
        Spilled { host: self, items }
    }

    fn call(&self, transfers: u64) -> io::Result<()> {
        self.transfers.set(self.transfers.get() + transfers);
        if self.calls.replace(self.calls.get() + 1) == self.fail_at.get() {
            return Err(io::Error::other("injected fault"));
        }
        Ok(())
    }
}

impl Host for TestHost {
    fn block_size(&self) -> usize {
        self.block_size
    }

    fn write_block(&self, block: u32, bytes: &[u8]) -> io::Result<()> {
        assert!(bytes.len() <= self.block_size);
        self.call(1)?;
        let mut blocks = self.blocks.borrow_mut();
        if block as usize == blocks.len() {
            blocks.push(Vec::new());
        }
        bytes.clone_into(&mut blocks[block as usize]);
        Ok(())
    }

    fn read_block(&self, block: u32, offset: usize, bytes: &mut [u8]) -> io::Result<()> {
        self.call(1)?;
        bytes.copy_from_slice(&self.blocks.borrow()[block as usize][offset..][..bytes.len()]);
        Ok(())
    }

    fn poll(&self) -> io::Result<()> {
        self.call(0)
    }
}

pub struct Spilled<'a, T> {
    host: &'a TestHost,
    items: &'a [T],
}

impl<T: Copy> Source<T> for Spilled<'_, T> {
    fn count(&self) -> u64 {
        self.items.len() as u64
    }

    fn read(&self, start: u64, out: &mut [T]) -> Result<()> {
        self.host.call(size_of_val(out).div_ceil(self.host.block_size) as u64)?;
        self.items.read(start, out)
    }
}
