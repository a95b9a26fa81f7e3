//! How many pages a table's rows would take after `CLUSTER`.

use pgrx::pg_sys::ItemIdData;

use crate::diagnostics::access::{ALIGN, EMPTY_PAGE, Relation};
use crate::pg::BLOCK_SIZE;

/// Fills pages with rows as `CLUSTER` does, so that dead rows and free space count for nothing.
pub struct Packer {
    /// Bytes that `fillfactor` keeps free on each page.
    reserve: usize,
    free: usize,
    pub pages: u64,
}

impl Packer {
    pub fn new(heap: &Relation) -> Self {
        Self { reserve: BLOCK_SIZE * (100 - heap.fill_factor()) / 100, free: 0, pages: 0 }
    }

    pub fn add(&mut self, length: u16) {
        let size = usize::from(length).next_multiple_of(ALIGN) + size_of::<ItemIdData>();
        if size + self.reserve > self.free {
            (self.pages, self.free) = (self.pages + 1, EMPTY_PAGE);
        }
        self.free = self.free.saturating_sub(size);
    }
}
