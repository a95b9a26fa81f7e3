//! Shared buffers, and copies of the pages in them.

use std::marker::PhantomData;

use bytemuck::AnyBitPattern;
use pgrx::pg_sys;

use super::Relation;

/// A buffer of an open relation, pinned and share-locked until it is dropped.
pub struct LockedBuffer<'r>(pg_sys::Buffer, PhantomData<&'r Relation>);

impl<'r> LockedBuffer<'r> {
    /// Raises an error if the relation has no such block.
    pub fn read(relation: &'r Relation, block: u32) -> Self {
        // The greatest number would ask PostgreSQL to extend the relation.
        assert!(relation.has_storage() && block != u32::MAX);
        // SAFETY: the relation is open and has storage. `ReadBuffer` returns a pinned buffer.
        unsafe {
            let buffer = pg_sys::ReadBuffer(relation.raw(), block);
            pg_sys::LockBuffer(buffer, pg_sys::BUFFER_LOCK_SHARE as i32);
            Self(buffer, PhantomData)
        }
    }

    pub fn copy_to(&self, page: &mut Page) {
        // SAFETY: the pin keeps the whole page in the buffer, and the lock keeps it consistent.
        unsafe { pg_sys::BufferGetPage(self.0).cast::<Page>().copy_to_nonoverlapping(page, 1) };
    }
}

impl Drop for LockedBuffer<'_> {
    fn drop(&mut self) {
        if !std::thread::panicking() {
            // SAFETY: we hold one pin and the lock, and the buffer is not used again.
            unsafe { pg_sys::UnlockReleaseBuffer(self.0) };
        }
    }
}

/// A private copy of a page.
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
