//! Values in PostgreSQL's memory contexts.

use std::any::TypeId;
use std::cell::RefCell;
use std::ffi::c_void;
use std::mem::ManuallyDrop;
use std::ptr::{self, NonNull};

use bytemuck::Pod;
use pgrx::pg_sys;

use super::{OrRaise, guard};

/// A memory context that is alive.
#[derive(Clone, Copy, PartialEq)]
pub struct Context(pg_sys::MemoryContext);

/// Where to find a value of [`Context::shared`].
type Entry = (Context, TypeId, *const c_void);

thread_local! {
    static SHARED: RefCell<ManuallyDrop<Vec<Entry>>> =
        const { RefCell::new(ManuallyDrop::new(Vec::new())) };
}

impl Context {
    /// # Safety
    /// `context` outlives the result's use, and is not reset while what was put in it is in use.
    pub unsafe fn new(context: pg_sys::MemoryContext) -> Self {
        Self(context)
    }

    pub fn current() -> Self {
        // SAFETY: a backend has one thread, and always a current context.
        Self(unsafe { pg_sys::CurrentMemoryContext })
    }

    pub fn raw(self) -> pg_sys::MemoryContext {
        self.0
    }

    /// Runs `body` with this as the current context.
    #[inline]
    pub fn enter<T>(self, body: impl FnOnce() -> T) -> T {
        struct Restore(pg_sys::MemoryContext);
        impl Drop for Restore {
            fn drop(&mut self) {
                // SAFETY: the context that was current outlives this call.
                unsafe { pg_sys::CurrentMemoryContext = self.0 };
            }
        }
        // SAFETY: this context is alive.
        let _restore = Restore(unsafe { pg_sys::MemoryContextSwitchTo(self.0) });
        body()
    }

    pub fn allocate(self, bytes: usize) -> *mut u8 {
        // SAFETY: this context is alive. The function returns memory or raises an error.
        unsafe { pg_sys::MemoryContextAllocHuge(self.0, bytes) }.cast()
    }

    pub fn copy(self, bytes: &[u8]) -> *mut [u8] {
        let copy = self.allocate(bytes.len());
        // SAFETY: the memory is new and has that length.
        unsafe { copy.copy_from_nonoverlapping(bytes.as_ptr(), bytes.len()) };
        ptr::slice_from_raw_parts_mut(copy, bytes.len())
    }

    /// Moves `value` here. It is never dropped.
    pub fn place<T>(self, value: T) -> *mut T {
        let memory = self.allocate(size_of::<T>() + align_of::<T>().saturating_sub(8));
        // SAFETY: memory from a context is aligned to 8, and there is room to align it further.
        unsafe {
            let place = memory.add(memory.addr().wrapping_neg() % align_of::<T>()).cast::<T>();
            place.write(value);
            place
        }
    }

    /// The same for a slice.
    pub fn place_all<T>(self, items: impl ExactSizeIterator<Item = T>) -> *mut [T] {
        const { assert!(align_of::<T>() <= 8) };
        let (len, mut written) = (items.len(), 0);
        let start = if len == 0 {
            NonNull::dangling().as_ptr()
        } else {
            self.allocate(len * size_of::<T>()).cast::<T>()
        };
        for item in items.take(len) {
            // SAFETY: memory from a context is aligned to 8, and there is room for `len` items.
            unsafe { start.add(written).write(item) };
            written += 1;
        }
        ptr::slice_from_raw_parts_mut(start, written)
    }

    /// Moves `value` here, to be dropped when the context is reset or deleted, as it is after
    /// an error too.
    pub fn own<T>(self, value: T) -> *mut T {
        unsafe extern "C-unwind" fn release<T>(value: *mut c_void) {
            guard(|| {
                SHARED.with_borrow_mut(|all| all.retain(|entry| !ptr::eq(entry.2, value)));
                // SAFETY: a callback runs once, before the context's memory goes.
                unsafe { value.cast::<T>().drop_in_place() }
            });
        }
        let callback = self.place(pg_sys::MemoryContextCallback::default());
        let value = self.place(value);
        // SAFETY: the callback and its argument are in the context that will call it.
        unsafe {
            (*callback).func = Some(release::<T>);
            (*callback).arg = value.cast();
            pg_sys::MemoryContextRegisterResetCallback(self.0, callback);
        }
        value
    }

    /// The one `T` that this context [owns](Self::own), made on first use. The reference is
    /// for holding in the same context, or for less time.
    pub fn shared<T: 'static>(self, make: impl FnOnce() -> T) -> &'static T {
        let id = TypeId::of::<T>();
        let known = SHARED
            .with_borrow(|all| all.iter().rfind(|entry| (entry.0, entry.1) == (self, id)).copied());
        let value = known.map(|entry| entry.2).unwrap_or_else(|| {
            let value = self.own(make()).cast_const().cast();
            SHARED.with_borrow_mut(|all| {
                all.try_reserve(1).or_raise();
                all.push((self, id, value));
            });
            value
        });
        // SAFETY: an entry is removed before its value is dropped, and has the value's type.
        unsafe { &*value.cast() }
    }
}

/// A memory context that is deleted on drop.
///
/// It has no parent that could delete it first.
pub struct OwnedContext(Context);

impl OwnedContext {
    pub fn new() -> Self {
        // SAFETY: the top context always exists, and the name is static.
        Self(Context(unsafe {
            pg_sys::AllocSetContextCreateInternal(
                pg_sys::TopMemoryContext,
                c"inversions".as_ptr(),
                pg_sys::ALLOCSET_DEFAULT_MINSIZE as usize,
                pg_sys::ALLOCSET_DEFAULT_INITSIZE as usize,
                pg_sys::ALLOCSET_DEFAULT_MAXSIZE as usize,
            )
        }))
    }

    pub fn get(&self) -> Context {
        self.0
    }

    /// Runs `body` in this context, then frees all that is in it.
    #[inline]
    pub fn scratch<T>(&mut self, body: impl FnOnce() -> T) -> T {
        let result = self.0.enter(body);
        // SAFETY: the context is ours and no longer current.
        unsafe {
            if !(*self.0.0).isReset || !(*self.0.0).firstchild.is_null() {
                pg_sys::MemoryContextReset(self.0.0);
            }
        }
        result
    }
}

impl Drop for OwnedContext {
    fn drop(&mut self) {
        // SAFETY: the context is ours, and `enter` never leaves it current.
        unsafe { pg_sys::MemoryContextDelete(self.0.0) };
    }
}

/// A vector in a memory context, where hash aggregation can see its size. It needs no drop.
pub struct ContextVec<T> {
    items: NonNull<T>,
    len: usize,
    capacity: usize,
}

impl<T: Pod> ContextVec<T> {
    pub fn new() -> Self {
        const { assert!(align_of::<T>() <= 8) };
        Self { items: NonNull::<u64>::dangling().cast(), len: 0, capacity: 0 }
    }

    pub fn capacity(&self) -> usize {
        self.capacity
    }

    pub fn clear(&mut self) {
        self.len = 0;
    }

    /// `context` is the same in every call, and outlives the vector.
    pub fn set_capacity(&mut self, context: Context, capacity: usize) {
        assert!(capacity >= self.len.max(1));
        let bytes = capacity * size_of::<T>();
        let memory = match self.capacity {
            0 => context.allocate(bytes),
            // SAFETY: a vector with capacity has a live allocation, which an error leaves alone.
            _ => unsafe { pg_sys::repalloc_huge(self.items.as_ptr().cast(), bytes) }.cast(),
        };
        (self.items, self.capacity) = (NonNull::new(memory.cast()).expect("not null"), capacity);
    }

    /// `context` is as for [`set_capacity`](Self::set_capacity).
    pub fn push(&mut self, context: Context, item: T) {
        while !self.try_extend(&[item]) {
            self.set_capacity(context, (2 * self.len).max(2));
        }
    }

    /// Appends `items` if there is room, and says whether there was.
    #[inline(always)]
    pub fn try_extend(&mut self, items: &[T]) -> bool {
        let fits = self.len + items.len() <= self.capacity;
        if fits {
            // SAFETY: the room was checked, and `items` cannot overlap what `self` borrows.
            unsafe {
                self.items
                    .add(self.len)
                    .as_ptr()
                    .copy_from_nonoverlapping(items.as_ptr(), items.len());
            }
            self.len += items.len();
        }
        fits
    }
}

impl<T> std::ops::Deref for ContextVec<T> {
    type Target = [T];

    fn deref(&self) -> &[T] {
        // SAFETY: the first `len` items have been written.
        unsafe { std::slice::from_raw_parts(self.items.as_ptr(), self.len) }
    }
}

impl<T> std::ops::DerefMut for ContextVec<T> {
    fn deref_mut(&mut self) -> &mut [T] {
        // SAFETY: the first `len` items have been written, and only `self` points to them.
        unsafe { std::slice::from_raw_parts_mut(self.items.as_ptr(), self.len) }
    }
}

/// `Box::new`, but for raising an error if there is no memory.
pub fn boxed<T>(value: T) -> Box<T> {
    let mut one = Vec::new();
    one.try_reserve_exact(1).or_raise();
    one.push(value);
    // SAFETY: a slice of one item has that item's layout.
    unsafe { Box::from_raw(Box::into_raw(one.into_boxed_slice()).cast()) }
}
