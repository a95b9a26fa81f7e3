//! A page's line pointers. The bindings' own accessors go bit by bit.

use pgrx::pg_sys::{ItemIdData, LP_NORMAL};

/// Where a line pointer's item starts, and whether it is in use and not known to be dead.
#[inline(always)]
pub fn line_target(line: ItemIdData) -> (usize, bool) {
    // SAFETY: a line pointer is 32 bits: 15 of offset, 2 of flags and 15 of length, as allocated.
    let bits: u32 = unsafe { std::mem::transmute(line) };
    let offset = if cfg!(target_endian = "big") { bits >> 17 } else { bits & 0x7fff };
    (offset as usize, bits >> 15 & 3 == LP_NORMAL)
}
