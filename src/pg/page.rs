//! A private copy of a page, whose every read is checked.

use bytemuck::AnyBitPattern;
use pgrx::pg_sys;

#[repr(C, align(8))]
pub struct Page(pub [u8; pg_sys::BLCKSZ as usize]);

impl Page {
    /// Panics if the value would not end within the page.
    #[inline]
    pub fn get<T: AnyBitPattern>(&self, at: usize) -> T {
        bytemuck::pod_read_unaligned(&self.0[at..][..size_of::<T>()])
    }

    #[inline]
    pub fn line_pointer(&self, at: usize) -> pg_sys::ItemIdData {
        // SAFETY: a line pointer is 32 bits of bit fields, so any 32 bits make one.
        unsafe { std::mem::transmute(self.get::<u32>(at)) }
    }
}
