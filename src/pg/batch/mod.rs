//! The executor's work, for all the rows of a heap page at once.
//!
//! A [`HeapPage`] holds the wanted columns of a page's visible tuples. An [`Operand`] evaluates an
//! expression on some of those rows, and gives [`Datums`]. [`States`] advances a built-in aggregate
//! by them, and [`Images`] keeps them after the page has gone.

mod datums;
mod heap;
mod operand;
mod states;

use pgrx::pg_sys;

pub use datums::{Datums, Images, Room};
pub use heap::{HeapPage, Table};
pub use operand::Operand;
pub use states::{BuiltIn, States};

/// No page has more tuples.
pub const MOST_ROWS: usize = pg_sys::BLCKSZ as usize / 28;

/// Calls `step` with each number below `len`, and lets a cancel through between two calls. This
/// sets up one handler for PostgreSQL's errors, where pgrx's bindings would set up one a call.
///
/// # Safety
/// An error jumps out of `step`, which must hold nothing to drop and must not panic.
#[inline(always)]
unsafe fn each_guarded(len: usize, mut step: impl FnMut(usize)) {
    let mut done = 0;
    while done < len {
        // SAFETY: the closure owns nothing, and the flag may be read at any time.
        done = unsafe {
            pg_sys::ffi::pg_guard_ffi_boundary(|| {
                for at in done..len {
                    step(at);
                    if (&raw const pg_sys::InterruptPending).read_volatile() != 0 {
                        return at + 1;
                    }
                }
                len
            })
        };
        super::poll();
    }
}
