//! The heap pages that a run of a B-tree's entries point to, read from its leaf pages.
//!
//! A run can start at any leaf page, which is what lets a large index be sampled without
//! knowing a key. It includes entries of dead rows that no scan has marked yet, as a scan would.

use std::mem::offset_of;

use pgrx::pg_sys::{self, PageHeaderData};

use super::entries::Uncounted;
use super::{HeapIndex, Relation};
use crate::pg::{self, Page};

const LEAF: u16 = 1;
/// Deleted, the meta page, or half dead.
const IGNORED: u16 = 1 << 2 | 1 << 3 | 1 << 4;

/// An entry with this bit in both its size and its offset holds a list of heap pointers.
const POSTING: u16 = 0x2000;
const POSTING_LEN: u16 = 0x0fff;

/// The parts of `BTPageOpaqueData`, at the end of each page, that a walk needs.
#[derive(Clone, Copy)]
struct Opaque {
    next: u32,
    level: u32,
    flags: u16,
}

impl Opaque {
    /// `None` for a page that was never used.
    fn of(page: &Page) -> Option<Self> {
        let at = usize::from(page.get::<u16>(offset_of!(PageHeaderData, pd_special)));
        (at != 0).then(|| Self {
            next: page.get(at + 4),
            level: page.get(at + 8),
            flags: page.get(at + 12),
        })
    }

    fn has_entries(self) -> bool {
        self.flags & (LEAF | IGNORED) == LEAF
    }
}

/// Calls `visit` with the heap page of each entry of a leaf page.
fn each_entry(page: &Page, opaque: Opaque, visit: &mut impl FnMut(u32)) {
    let block_at = |at| {
        let [high, low]: [u16; 2] = page.get(at);
        u32::from(high) << 16 | u32::from(low)
    };
    let lower: u16 = page.get(offset_of!(PageHeaderData, pd_lower));
    // All pages but the last start with a high key, which is not an entry.
    let first = offset_of!(PageHeaderData, pd_linp) + if opaque.next == 0 { 0 } else { 4 };
    for line in (first..lower.into()).step_by(4) {
        let (at, is_live) = pg::line_target(page.line_pointer(line));
        if !is_live {
            continue;
        }
        let [offset, size]: [u16; 2] = page.get(at + 4);
        if size & offset & POSTING == 0 {
            visit(block_at(at));
        } else {
            // In place of a block number, such an entry says where its list starts.
            let list = at + block_at(at) as usize;
            (0..usize::from(offset & POSTING_LEN)).for_each(|nth| visit(block_at(list + 6 * nth)));
        }
    }
}

/// The leaf pages of a B-tree on a heap that hides no rows.
pub struct LeafPages<'a> {
    index: &'a Relation,
    pub pages: u64,
    page: Box<Page>,
}

impl<'a> LeafPages<'a> {
    pub fn new(&HeapIndex { heap, index, .. }: &HeapIndex<'a>) -> Self {
        assert!(!heap.hides_rows() && index.class().relam == pg_sys::BTREE_AM_OID);
        Self { index, pages: index.pages(), page: pg::vec::boxed(Page([0; _])) }
    }

    fn load(&mut self, number: u32) -> Option<Opaque> {
        pg::poll();
        let _uncounted = Uncounted::new(self.index);
        self.index.read_page(number, &mut self.page);
        Opaque::of(&self.page)
    }

    /// Whether the page with this number, which the index has, holds entries.
    pub fn is_leaf(&mut self, number: u32) -> bool {
        self.load(number).is_some_and(Opaque::has_entries)
    }

    /// The first leaf page, if there are any entries.
    pub fn first(&mut self) -> Option<u32> {
        unsafe extern "C-unwind" {
            fn _bt_get_endpoint(
                index: pg_sys::Relation,
                level: u32,
                last: bool,
                #[cfg(any(feature = "pg15", feature = "pg16"))] _: pg_sys::Snapshot,
            ) -> pg_sys::Buffer;
        }
        // SAFETY: the index is an open B-tree. The function returns a locked page, or none.
        unsafe {
            let buffer = pg_sys::ffi::pg_guard_ffi_boundary(|| {
                _bt_get_endpoint(
                    self.index.raw(),
                    0,
                    false,
                    #[cfg(any(feature = "pg15", feature = "pg16"))]
                    std::ptr::null_mut(),
                )
            });
            if buffer == 0 {
                return None;
            }
            let number = pg_sys::BufferGetBlockNumber(buffer);
            pg_sys::UnlockReleaseBuffer(buffer);
            Some(number)
        }
    }

    /// Calls `visit` with each entry's heap page, from leaf page `start` to the end of the page
    /// that brings the entries to `wanted`. Returns how many the first page with any had.
    pub fn follow(&mut self, start: u32, wanted: u64, mut visit: impl FnMut(u32)) -> u64 {
        let (mut number, mut entries, mut on_first_page) = (start, 0, 0);
        // No walk is longer than the index, unless it grows meanwhile.
        for _ in 0..2 * self.pages {
            let Some(opaque) = self.load(number).filter(|it| it.level == 0) else { break };
            if opaque.has_entries() {
                each_entry(&self.page, opaque, &mut |page| {
                    entries += 1;
                    visit(page);
                });
            }
            if on_first_page == 0 {
                on_first_page = entries;
            }
            number = opaque.next;
            if number == 0 || entries >= wanted {
                break;
            }
        }
        on_first_page
    }
}
