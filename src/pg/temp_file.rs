//! A `BufFile` that is safe to drop however the query ends.
//!
//! The resource owner that was current when a file was opened closes it on abort. That may be
//! before or after our drop, depending on who catches the error. And closing flushes, which can
//! raise an error, which an abort must not. So a drop closes the file only if its owner has not
//! and no error is under way. Otherwise it leaves the file to the owner.

use std::cell::RefCell;
use std::ffi::{c_int, c_void};
use std::mem::ManuallyDrop;

use pgrx::pg_sys::{self, BufFile, MemoryContext, ResourceOwner, ResourceReleasePhase};

use crate::pg::{self, BLOCK_SIZE, OrRaise, OwnedContext, Report, SqlState};

/// Bytes moved between two checks for a cancel.
const STEP: usize = 32 * BLOCK_SIZE;

const SEEK_CUR: c_int = 1;

thread_local! {
    /// The owner of each open file, which is known by its memory context.
    static OPEN: RefCell<ManuallyDrop<Vec<(MemoryContext, ResourceOwner)>>> =
        const { RefCell::new(ManuallyDrop::new(Vec::new())) };
}

pub fn install_hook() {
    extern "C-unwind" fn on_release(
        phase: ResourceReleasePhase::Type,
        _: bool,
        _: bool,
        _: *mut c_void,
    ) {
        if phase == ResourceReleasePhase::RESOURCE_RELEASE_AFTER_LOCKS {
            // SAFETY: a backend has one thread. The owner being released is the current one.
            let owner = unsafe { pg_sys::CurrentResourceOwner };
            OPEN.with_borrow_mut(|open| open.retain(|file| file.1 != owner));
        }
    }
    // SAFETY: libraries are never unloaded, so the callback stays valid.
    unsafe { pg_sys::RegisterResourceReleaseCallback(Some(on_release), std::ptr::null_mut()) };
}

pub struct TempFile {
    file: *mut BufFile,
    memory: OwnedContext,
    /// `None` during a transfer, and so for good after one has failed.
    position: Option<u64>,
}

impl TempFile {
    /// A file that is deleted when it is closed.
    pub fn private() -> Self {
        // SAFETY: the function returns a new file, and may be called in any transaction.
        unsafe { Self::adopt(|| pg_sys::BufFileCreateTemp(false)) }
    }

    /// # Safety
    /// `open` returns a file that nothing else will use or close.
    pub unsafe fn adopt(open: impl FnOnce() -> *mut BufFile) -> Self {
        OPEN.with_borrow_mut(|files| files.try_reserve(1)).or_raise();
        let memory = OwnedContext::new();
        let file = memory.get().enter(open);
        // SAFETY: a backend has one thread.
        let owner = unsafe { pg_sys::CurrentResourceOwner };
        OPEN.with_borrow_mut(|files| files.push((memory.get().raw(), owner)));
        Self { file, memory, position: Some(0) }
    }

    fn is_usable(&self) -> bool {
        let is_this = |file: &(MemoryContext, ResourceOwner)| file.0 == self.memory.get().raw();
        self.position.is_some() && OPEN.with_borrow(|open| open.iter().rev().any(is_this))
    }

    /// Starts a transfer at `offset`.
    fn seek(&mut self, offset: u64) {
        if !self.is_usable() {
            fail("temporary file was lost to an earlier error");
        }
        if self.position.take() == Some(offset) {
            return;
        }
        let (block, within) = (offset / BLOCK_SIZE as u64, offset % BLOCK_SIZE as u64);
        // SAFETY: the file is open.
        let found = unsafe {
            pg_sys::BufFileSeekBlock(self.file, block as _) == 0
                && (within == 0 || pg_sys::BufFileSeek(self.file, 0, within as _, SEEK_CUR) == 0)
        };
        if !found {
            fail("could not seek in temporary file");
        }
    }

    pub fn write_at(&mut self, offset: u64, bytes: &[u8]) {
        self.seek(offset);
        for piece in bytes.chunks(STEP) {
            pg::poll();
            // SAFETY: the file is open, and the function only reads `piece`.
            unsafe {
                pg_sys::BufFileWrite(self.file, piece.as_ptr().cast_mut().cast(), piece.len())
            };
        }
        self.position = Some(offset + bytes.len() as u64);
    }

    pub fn read_at(&mut self, offset: u64, bytes: &mut [u8]) {
        self.seek(offset);
        for piece in bytes.chunks_mut(STEP) {
            pg::poll();
            // SAFETY: the file is open, and `piece` has room for its length.
            let read =
                unsafe { pg_sys::BufFileRead(self.file, piece.as_mut_ptr().cast(), piece.len()) };
            if read != piece.len() {
                fail("could not read from temporary file: it ends too soon");
            }
        }
        self.position = Some(offset + bytes.len() as u64);
    }

    /// Makes all that was written visible to other processes.
    pub fn flush(&mut self) {
        let position = self.position.unwrap_or(0);
        self.seek(position);
        // SAFETY: the file is open. Any read flushes first, and this one stores nothing.
        unsafe { pg_sys::BufFileRead(self.file, [0u8].as_mut_ptr().cast(), 0) };
        self.position = Some(position);
    }
}

/// Whether an error is on its way up, or the transaction is being rolled back.
pub fn is_aborting() -> bool {
    // SAFETY: this only reads the transaction's state.
    std::thread::panicking() || !unsafe { pg_sys::IsTransactionState() }
}

fn fail(message: &str) -> ! {
    Report::new(SqlState::ERRCODE_IO_ERROR, message).raise()
}

impl Drop for TempFile {
    fn drop(&mut self) {
        let close = self.is_usable() && !is_aborting();
        OPEN.with_borrow_mut(|open| open.retain(|file| file.0 != self.memory.get().raw()));
        if close {
            // SAFETY: the file is open, and is not used again.
            unsafe { pg_sys::BufFileClose(self.file) };
        }
    }
}
