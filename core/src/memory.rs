//! Allocation that fails with an error. A plain `Vec` aborts the process instead.

use bytemuck::Pod;

use crate::{Error, Result};

/// `len` zeroed items. Pages of a large buffer cost nothing until they are written.
pub(crate) fn zeroed<T: Pod>(len: usize) -> Result<Vec<T>> {
    bytemuck::try_zeroed_vec(len).map_err(|()| Error::OutOfMemory)
}

/// An empty vector that takes `capacity` items without allocating again.
pub(crate) fn with_capacity<T>(capacity: usize) -> Result<Vec<T>> {
    let mut items = Vec::new();
    items.try_reserve_exact(capacity)?;
    Ok(items)
}

pub(crate) fn push<T>(items: &mut Vec<T>, item: T) -> Result<()> {
    items.try_reserve(1)?;
    items.push(item);
    Ok(())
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
