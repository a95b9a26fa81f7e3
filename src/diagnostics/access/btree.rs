//! The heap pages that a stretch of a B-tree's entries point to, read from its leaf pages.
//!
//! A stretch can start at any leaf page, which is what lets a large index be sampled without
//! knowing a key. It includes entries of dead rows that no scan has marked yet, as a scan would.

use std::mem::offset_of;
use std::ops::ControlFlow;

use pgrx::pg_sys::{self, ItemIdData, ItemPointerData};

use super::{Heap, Relation};
use crate::pg;

/// The end of each B-tree page.
#[derive(Clone, Copy)]
#[repr(C)]
struct Links {
    previous: u32,
    next: u32,
    level: u32,
    flags: u16,
}

const LEAF: u16 = 1;
/// Deleted, the meta page, or half dead.
const IGNORED: u16 = 1 << 2 | 1 << 3 | 1 << 4;

/// An entry with this bit in both its size and its offset holds a list of heap pointers.
const POSTING: u16 = 0x2000;
const POSTING_LEN: u16 = 0x0fff;

/// A copy of one page of an index.
#[repr(align(8))]
struct Page([u8; pg_sys::BLCKSZ as usize]);

impl Page {
    fn get<T: Copy>(&self, at: usize) -> T {
        // SAFETY: the bytes are there, and this is used only for types that any bytes are valid for.
        unsafe { self.0[at..][..size_of::<T>()].as_ptr().cast::<T>().read_unaligned() }
    }

    /// `None` for a page that was never used.
    fn links(&self) -> Option<Links> {
        let special: u16 = self.get(offset_of!(pg_sys::PageHeaderData, pd_special));
        (special != 0).then(|| self.get(special.into()))
    }

    /// Calls `visit` with the heap page of each entry of this leaf page.
    fn each(&self, links: Links, visit: &mut impl FnMut(u32)) {
        let lower: u16 = self.get(offset_of!(pg_sys::PageHeaderData, pd_lower));
        // All pages but the last start with a bound, which is not an entry.
        let first =
            offset_of!(pg_sys::PageHeaderData, pd_linp) + if links.next == 0 { 0 } else { 4 };
        for line in (first..lower.into()).step_by(4).map(|at| self.get::<ItemIdData>(at)) {
            let (at, is_live) = pg::line_target(line);
            let page = |pointer: ItemPointerData| {
                u32::from(pointer.ip_blkid.bi_hi) << 16 | u32::from(pointer.ip_blkid.bi_lo)
            };
            let (pointer, size): (ItemPointerData, u16) = (self.get(at), self.get(at + 6));
            if is_live && size & pointer.ip_posid & POSTING != 0 {
                let list = (0..usize::from(pointer.ip_posid & POSTING_LEN))
                    .map(|nth| at + page(pointer) as usize + 6 * nth);
                list.for_each(|at| visit(page(self.get(at))));
            } else if is_live {
                visit(page(pointer));
            }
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
    pub fn new(heap: &Heap, index: &'a Relation) -> Self {
        assert!(!heap.hides_rows() && index.class().relam == pg_sys::BTREE_AM_OID);
        Self { index, pages: index.pages(), page: pg::boxed(Page([0; _])) }
    }

    fn load(&mut self, number: u32) -> Option<Links> {
        pg::poll();
        let _uncounted = super::entries::Uncounted::new(self.index);
        // SAFETY: the index is open, and has the page, which is copied under a lock.
        unsafe {
            let buffer = pg_sys::ReadBuffer(self.index.raw(), number);
            pg_sys::LockBuffer(buffer, pg_sys::BUFFER_LOCK_SHARE as i32);
            self.page
                .0
                .as_mut_ptr()
                .copy_from_nonoverlapping(pg_sys::BufferGetPage(buffer).cast(), self.page.0.len());
            pg_sys::UnlockReleaseBuffer(buffer);
        }
        self.page.links()
    }

    /// Whether the page with this number, which the index has, holds entries.
    pub fn is_leaf(&mut self, number: u32) -> bool {
        self.load(number).is_some_and(|links| links.flags & (LEAF | IGNORED) == LEAF)
    }

    /// The first leaf page, if there are any entries.
    pub fn first(&mut self) -> Option<u32> {
        unsafe extern "C-unwind" {
            // Before 17 this takes a snapshot last. Passing one does no harm after.
            fn _bt_get_endpoint(
                index: pg_sys::Relation,
                level: u32,
                last: bool,
                _: pg_sys::Snapshot,
            ) -> pg_sys::Buffer;
        }
        // SAFETY: the index is an open B-tree. The function returns a locked page, or none.
        unsafe {
            let buffer = pg_sys::ffi::pg_guard_ffi_boundary(|| {
                _bt_get_endpoint(self.index.raw(), 0, false, std::ptr::null_mut())
            });
            (buffer != 0).then(|| {
                (pg_sys::BufferGetBlockNumber(buffer), pg_sys::UnlockReleaseBuffer(buffer)).0
            })
        }
    }

    /// Calls `visit` with each entry's heap page, from leaf page `start` on, and `go_on` after
    /// each leaf page.
    pub fn follow<T>(
        &mut self,
        start: u32,
        state: &mut T,
        visit: impl Fn(&mut T, u32),
        go_on: impl Fn(&T) -> ControlFlow<()>,
    ) -> u64 {
        let (mut number, mut pages) = (start, 0);
        // No walk is longer than the index, unless it grows meanwhile.
        while number != 0 && pages < 2 * self.pages && go_on(state).is_continue() {
            let Some(links) = self.load(number).filter(|links| links.level == 0) else { break };
            if links.flags & (LEAF | IGNORED) == LEAF {
                self.page.each(links, &mut |page| visit(state, page));
            }
            (number, pages) = (links.next, pages + 1);
        }
        pages
    }
}
