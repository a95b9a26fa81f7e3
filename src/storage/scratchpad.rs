//! The core's [`Host`]: blocks in a temp file that lasts for one computation.

use std::cell::{Cell, RefCell};
use std::io;

use inversions_core::{Host, Workspace};

use super::BLOCK_SIZE;
use crate::pg::temp_file::TempFile;
use crate::pg::{self, OrRaise};

thread_local! {
    /// The address of the workspace of the innermost [`with_workspace`].
    static CURRENT: Cell<usize> = const { Cell::new(0) };
}

/// Runs `work` with `work_mem` of memory, and a temp file if it needs one.
pub fn with_workspace<T>(work: impl FnOnce(&Workspace) -> inversions_core::Result<T>) -> T {
    struct Restore(usize);
    impl Drop for Restore {
        fn drop(&mut self) {
            CURRENT.set(self.0);
        }
    }
    let scratchpad = Scratchpad(RefCell::new(None));
    let ws = Workspace::new(&scratchpad, pg::work_mem());
    let _restore = Restore(CURRENT.replace(std::ptr::from_ref(&ws).addr()));
    work(&ws).or_raise()
}

/// Whether `ws` is from [`with_workspace`], and so gives back the bytes that were written to it.
pub fn is_trusted(ws: &Workspace) -> bool {
    CURRENT.get() == std::ptr::from_ref(ws).addr()
}

struct Scratchpad(RefCell<Option<TempFile>>);

/// Failures unwind as SQL errors, which keeps their SQLSTATE.
impl Host for Scratchpad {
    fn block_size(&self) -> usize {
        BLOCK_SIZE
    }

    fn write_block(&self, block: u32, bytes: &[u8]) -> io::Result<()> {
        let mut file = self.0.borrow_mut();
        file.get_or_insert_with(TempFile::private).write_at(start_of(block), bytes);
        Ok(())
    }

    fn read_block(&self, block: u32, offset: usize, bytes: &mut [u8]) -> io::Result<()> {
        let mut file = self.0.borrow_mut();
        file.as_mut()
            .ok_or(io::ErrorKind::NotFound)?
            .read_at(start_of(block) + offset as u64, bytes);
        Ok(())
    }

    fn poll(&self) -> io::Result<()> {
        pg::poll();
        Ok(())
    }
}

fn start_of(block: u32) -> u64 {
    u64::from(block) * BLOCK_SIZE as u64
}
