//! Keeps an error of PostgreSQL's whole while it unwinds through Rust.
//!
//! pgrx catches each error that PostgreSQL raises under one of its bindings. It calls
//! `CopyErrorData`, reads a few fields, calls `FreeErrorData`, and panics. The context, the names
//! of objects, the position, and any SQLSTATE that pgrx does not list would be lost there.
//!
//! pgrx has no hook for this. So `build.rs` has the linker send those two calls here, where the
//! copy is kept. When the panic reaches an entry point, [`rethrow`] raises that copy as
//! `PG_RE_THROW` would have. This affects only calls from within this library.

use std::cell::Cell;
use std::ffi::c_char;
use std::ptr::null_mut;

use pgrx::pg_sys::{self, ErrorData, MemoryContext};

use super::text;

unsafe extern "C-unwind" {
    /// The linker's name for the function that it wraps.
    fn __real_CopyErrorData() -> *mut ErrorData;
    /// pgrx's binding would catch the error again.
    fn ReThrowError(error: *mut ErrorData) -> !;
}

thread_local! {
    /// The context that holds the copy. It keeps a block in reserve, for an out-of-memory error.
    static MEMORY: Cell<MemoryContext> = const { Cell::new(null_mut()) };
    /// The last error that pgrx caught.
    static LATEST: Cell<*mut ErrorData> = const { Cell::new(null_mut()) };
}

/// Reserves the memory for errors. It is to run before any other call into PostgreSQL.
pub fn reserve_memory() {
    const BLOCK: usize = 8192;
    // SAFETY: the top context always exists, and the name is static.
    let memory = unsafe {
        let name = c"inversions errors".as_ptr();
        pg_sys::AllocSetContextCreateInternal(pg_sys::TopMemoryContext, name, BLOCK, BLOCK, BLOCK)
    };
    MEMORY.set(memory);
}

#[unsafe(no_mangle)]
unsafe extern "C-unwind" fn __wrap_CopyErrorData() -> *mut ErrorData {
    LATEST.set(null_mut());
    // SAFETY: pgrx calls this while it handles an error. The previous copy is no longer needed,
    // since only one error unwinds at a time and `rethrow` leaves no pointer into a copy.
    unsafe {
        let caller = pg_sys::CurrentMemoryContext;
        if !MEMORY.get().is_null() {
            pg_sys::MemoryContextReset(MEMORY.get());
            pg_sys::CurrentMemoryContext = MEMORY.get();
        }
        LATEST.set(__real_CopyErrorData());
        pg_sys::CurrentMemoryContext = caller;
    }
    LATEST.get()
}

/// The copy is freed when the next one is made.
#[unsafe(no_mangle)]
extern "C" fn __wrap_FreeErrorData(_: *mut ErrorData) {}

/// The SQLSTATE and the message of the last error that pgrx caught.
pub(super) fn latest() -> Option<(i32, String)> {
    // SAFETY: a copy lasts until the next error, and its message is null or a C string.
    unsafe {
        let error = LATEST.get().as_ref()?;
        let message = error.message.as_ref().map(|message| text::from_c(message));
        Some((error.sqlerrcode, message.unwrap_or_default()))
    }
}

/// Raises the last error that pgrx caught again, with every field.
///
/// # Safety
/// pgrx has caught an error. No frame between here and PostgreSQL holds anything to drop.
pub(super) unsafe fn rethrow() -> ! {
    // SAFETY: the caller promises that there is a copy. `ReThrowError` takes these five strings
    // for constants and does not copy them, so they are moved to the context of the new error.
    unsafe {
        let mut error = *LATEST.get();
        let constants: [&mut *const c_char; 5] = [
            &mut error.filename,
            &mut error.funcname,
            &mut error.domain,
            &mut error.context_domain,
            &mut error.message_id,
        ];
        for constant in constants.into_iter().filter(|it| !it.is_null()) {
            *constant = pg_sys::MemoryContextStrdup(pg_sys::ErrorContext, *constant);
        }
        ReThrowError(&mut error)
    }
}
