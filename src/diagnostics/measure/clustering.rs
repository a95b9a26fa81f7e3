//! How often a scan in index order changes heap page.

use pgrx::pg_sys::ItemIdData;

use crate::diagnostics::access::{ALIGN, EMPTY_PAGE, HeapIndex, Lengths, Relation};
use crate::diagnostics::progress::Progress;
use crate::pg::BLOCK_SIZE;

/// The index's rows, and its page switches now and at best.
pub fn measure(part: &HeapIndex, progress: &mut Progress) -> [i64; 3] {
    let HeapIndex { heap, index, .. } = *part;
    let (mut lengths, mut packer) = (Lengths::new(heap.relation), Packer::new(heap.relation));
    let (mut occupied, mut last_occupied) = (0, None);
    let (mut rows, mut visits, mut last_visited) = (0, 0, None);
    progress.step(|| format!("walking {}", index.name()));
    part.entries(
        |page, row| {
            occupied += u64::from(last_occupied.replace(page) != Some(page));
            progress
                .row(|| format!("read {}% of {}", 100 * page / heap.pages, heap.relation.name()));
            lengths.of(row)
        },
        |page, length| {
            rows += 1;
            visits += u64::from(last_visited.replace(page) != Some(page));
            packer.add(length);
        },
    );
    // Hidden rows and columns would be packed too, and the caller may learn nothing of them.
    let ideal = if heap.shows_everything() { packer.pages } else { occupied };
    [rows, visits.saturating_sub(1), ideal.saturating_sub(1)].map(|count| count as i64)
}

/// Fills pages with rows as `CLUSTER` does, so that dead rows and free space count for nothing.
struct Packer {
    /// Bytes that `fillfactor` keeps free on each page.
    reserve: usize,
    free: usize,
    pages: u64,
}

impl Packer {
    fn new(heap: &Relation) -> Self {
        Self { reserve: BLOCK_SIZE * (100 - heap.fill_factor()) / 100, free: 0, pages: 0 }
    }

    fn add(&mut self, length: u16) {
        let size = usize::from(length).next_multiple_of(ALIGN) + size_of::<ItemIdData>();
        if size + self.reserve > self.free {
            (self.pages, self.free) = (self.pages + 1, EMPTY_PAGE);
        }
        self.free = self.free.saturating_sub(size);
    }
}
