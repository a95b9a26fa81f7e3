//! Allocation that fails with an error. A plain `Vec` aborts the process instead.

use bytemuck::Pod;

use crate::{Error, Result};

/// `len` zeroed items. Pages of a large buffer cost nothing until they are written.
pub(crate) fn zeroed<T: Pod>(len: usize) -> Result<Vec<T>> {
    bytemuck::try_zeroed_vec(len).map_err(|()| Error::OutOfMemory).inspect(prefer_huge_pages)
}

/// An empty vector that takes `capacity` items without allocating again.
pub(crate) fn with_capacity<T>(capacity: usize) -> Result<Vec<T>> {
    let mut items = Vec::new();
    items.try_reserve_exact(capacity)?;
    prefer_huge_pages(&items);
    Ok(items)
}

/// The items of an iterator that knows its length.
pub(crate) fn collect<T>(items: impl ExactSizeIterator<Item = T>) -> Result<Vec<T>> {
    let mut all = with_capacity(items.len())?;
    all.extend(items);
    Ok(all)
}

/// `Box::new`, but failing with an error.
pub(crate) fn boxed<T>(item: T) -> Result<Box<T>> {
    let one = collect(std::iter::once(item))?.into_boxed_slice();
    // SAFETY: a boxed slice of one `T` is an allocation with the layout of a `T`, and holds one.
    Ok(unsafe { Box::from_raw(Box::into_raw(one).cast()) })
}

/// Asks for huge pages under a large buffer, if the system grants them on request. Faulting in
/// small ones is a tenth of a count's time.
#[cfg(target_os = "linux")]
fn prefer_huge_pages<T>(items: &Vec<T>) {
    /// From this size an allocation is a mapping of its own, so the advice ends with it.
    const LARGE: usize = 32 << 20;
    const HUGE_PAGE: usize = 2 << 20;
    let (start, bytes) = (items.as_ptr().cast::<u8>(), items.capacity() * size_of::<T>());
    if bytes >= LARGE {
        let skip = start.addr().wrapping_neg() % HUGE_PAGE;
        let len = (bytes - skip) / HUGE_PAGE * HUGE_PAGE;
        // SAFETY: the range is within the allocation, and this advice does not change its bytes.
        unsafe { libc::madvise(start.add(skip).cast_mut().cast(), len, libc::MADV_HUGEPAGE) };
    }
}

#[cfg(not(target_os = "linux"))]
fn prefer_huge_pages<T>(_: &Vec<T>) {}

pub(crate) fn push<T>(items: &mut Vec<T>, item: T) -> Result<()> {
    items.try_reserve(1)?;
    items.push(item);
    Ok(())
}

pub(crate) fn insert<T>(items: &mut Vec<T>, index: usize, item: T) -> Result<()> {
    items.try_reserve(1)?;
    items.insert(index, item);
    Ok(())
}

/// Hints that `address` will be used soon.
#[inline(always)]
pub(crate) fn prefetch<T>(address: *const T) {
    #[cfg(target_arch = "x86_64")]
    // SAFETY: every x86-64 CPU has the instruction, and it never faults, whatever the address.
    unsafe {
        std::arch::x86_64::_mm_prefetch::<{ std::arch::x86_64::_MM_HINT_T0 }>(address.cast());
    }
    #[cfg(not(target_arch = "x86_64"))]
    let _ = address;
}

/// A buffer that is reused, so that its pages are faulted in once.
#[derive(Default)]
pub(crate) struct Scratch(Vec<u64>);

impl Scratch {
    /// Room for `len` items, with arbitrary contents.
    pub fn get<T: Pod>(&mut self, len: usize) -> Result<&mut [T]> {
        let bytes = len * size_of::<T>();
        let words = bytes.div_ceil(size_of::<u64>());
        if self.0.len() < words {
            self.release();
            self.0 = zeroed(words)?;
        }
        let all: &mut [u8] = bytemuck::cast_slice_mut(&mut self.0);
        Ok(bytemuck::cast_slice_mut(&mut all[..bytes]))
    }

    pub fn release(&mut self) {
        self.0 = Vec::new();
    }
}
