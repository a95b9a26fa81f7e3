//! A reserve of memory for reporting that memory has run out.
//!
//! Everything that grows with the data is allocated fallibly. Raising the error takes a few small
//! allocations that cannot fail without aborting the process, and with it the whole server. When
//! the system refuses one, it comes from here, and the next poll ends the query.

use std::alloc::{GlobalAlloc, Layout, System};
use std::cell::UnsafeCell;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed, Ordering::SeqCst};

/// Smaller than a block, so that block buffers fail instead of draining the reserve.
#[repr(align(4096))]
struct Slot(UnsafeCell<[u8; 4096]>);

const SLOTS: usize = 256;

struct WithReserve {
    slots: [Slot; SLOTS],
    taken: [AtomicBool; SLOTS],
    drawn_on: AtomicBool,
}

// SAFETY: a slot's bytes are reached only by whoever set its flag in `taken`.
unsafe impl Sync for WithReserve {}

#[global_allocator]
static ALLOCATOR: WithReserve = WithReserve {
    slots: [const { Slot(UnsafeCell::new([0; _])) }; _],
    taken: [const { AtomicBool::new(false) }; _],
    drawn_on: AtomicBool::new(false),
};

/// Whether the system has refused an allocation since the last call, and memory is still short.
/// The refusal may have come while an earlier query was reporting its own failure.
#[inline]
pub fn ran_out() -> bool {
    ALLOCATOR.drawn_on.load(Relaxed) && is_still_short()
}

#[cold]
fn is_still_short() -> bool {
    ALLOCATOR.drawn_on.store(false, Relaxed);
    let mut probe = Vec::<Slot>::new();
    let is_short = probe.try_reserve_exact(SLOTS).is_err();
    std::hint::black_box(probe);
    is_short
}

impl WithReserve {
    /// A zeroed slot, or null.
    #[cold]
    fn draw(&self, layout: Layout) -> *mut u8 {
        if layout.size().max(layout.align()) > size_of::<Slot>() {
            return std::ptr::null_mut();
        }
        let Some(free) = self.taken.iter().position(|taken| !taken.swap(true, SeqCst)) else {
            return std::ptr::null_mut();
        };
        self.drawn_on.store(true, Relaxed);
        let slot = self.slots[free].0.get();
        // SAFETY: the slot was free and is now ours.
        unsafe { slot.write_bytes(0, 1) };
        slot.cast()
    }

    fn slot_of(&self, memory: *mut u8) -> Option<usize> {
        let index = memory.addr().wrapping_sub(self.slots.as_ptr().addr()) / size_of::<Slot>();
        (index < SLOTS).then_some(index)
    }
}

// SAFETY: each block comes from the system allocator and goes back to it, or is a slot that has
// room and alignment for its layout and belongs to one caller until it is freed.
unsafe impl GlobalAlloc for WithReserve {
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        // SAFETY: the caller's promises are the system allocator's requirements.
        let memory = unsafe { System.alloc(layout) };
        if memory.is_null() { self.draw(layout) } else { memory }
    }

    unsafe fn alloc_zeroed(&self, layout: Layout) -> *mut u8 {
        // SAFETY: the caller's promises are the system allocator's requirements.
        let memory = unsafe { System.alloc_zeroed(layout) };
        if memory.is_null() { self.draw(layout) } else { memory }
    }

    unsafe fn dealloc(&self, memory: *mut u8, layout: Layout) {
        match self.slot_of(memory) {
            Some(slot) => self.taken[slot].store(false, SeqCst),
            // SAFETY: what is not a slot came from the system allocator, with this layout.
            None => unsafe { System.dealloc(memory, layout) },
        }
    }

    unsafe fn realloc(&self, memory: *mut u8, layout: Layout, size: usize) -> *mut u8 {
        // SAFETY: the caller promises a live block of `layout` and a valid new size. A failed
        // system call leaves that block as it was, and a new block does not overlap it.
        unsafe {
            if self.slot_of(memory).is_none() {
                let resized = System.realloc(memory, layout, size);
                if !resized.is_null() {
                    return resized;
                }
            }
            let moved = self.alloc(Layout::from_size_align_unchecked(size, layout.align()));
            if !moved.is_null() {
                moved.copy_from_nonoverlapping(memory, layout.size().min(size));
                self.dealloc(memory, layout);
            }
            moved
        }
    }
}
