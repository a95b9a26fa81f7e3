//! Values in PostgreSQL's memory contexts.
//!
//! A [`Context<'m>`](Context) stands for a context that is neither reset nor deleted during `'m`,
//! and all that it allocates is borrowed for `'m`. There are three safe ways to get one: from a
//! call in progress, from a running plan node, and by borrowing an [`OwnedContext`].

use std::any::TypeId;
use std::cell::RefCell;
use std::ffi::c_void;
use std::marker::PhantomData;
use std::mem::ManuallyDrop;
use std::ops::{Deref, DerefMut};
use std::ptr::{self, NonNull};

use bytemuck::Pod;
use pgrx::pg_sys;

use super::{guard, vec};

#[derive(Clone, Copy)]
pub struct Context<'m>(pg_sys::MemoryContext, PhantomData<&'m ()>);

/// What names a value of [`Context::shared`].
type Name = (pg_sys::MemoryContext, TypeId, usize);

thread_local! {
    static SHARED: RefCell<ManuallyDrop<Vec<(Name, *const c_void)>>> =
        const { RefCell::new(ManuallyDrop::new(Vec::new())) };
}

impl<'m> Context<'m> {
    /// # Safety
    /// `context` is neither reset nor deleted during `'m`.
    #[inline]
    pub unsafe fn from_raw(context: pg_sys::MemoryContext) -> Self {
        Self(context, PhantomData)
    }

    pub fn raw(self) -> pg_sys::MemoryContext {
        self.0
    }

    /// The bytes that it has taken from the system, without its children's.
    pub fn size(self) -> usize {
        // SAFETY: this context is alive.
        unsafe { (*self.0).mem_allocated }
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

    /// Memory that is aligned to 8.
    fn allocate(self, bytes: usize) -> *mut u8 {
        // SAFETY: this context is alive. The function returns memory or raises an error.
        unsafe { pg_sys::MemoryContextAllocHuge(self.0, bytes) }.cast()
    }

    pub fn zeroed(self, len: usize) -> &'m mut [u8] {
        let bytes = self.allocate(len);
        // SAFETY: the memory is new and has that length.
        unsafe {
            bytes.write_bytes(0, len);
            std::slice::from_raw_parts_mut(bytes, len)
        }
    }

    pub fn copy(self, bytes: &[u8]) -> &'m mut [u8] {
        let copy = self.allocate(bytes.len());
        // SAFETY: the memory is new and has that length.
        unsafe {
            copy.copy_from_nonoverlapping(bytes.as_ptr(), bytes.len());
            std::slice::from_raw_parts_mut(copy, bytes.len())
        }
    }

    /// Moves `value` here. It is never dropped.
    pub fn alloc<T>(self, value: T) -> &'m mut T {
        let memory = self.allocate(size_of::<T>() + align_of::<T>().saturating_sub(8));
        // SAFETY: the memory is new, and has room to be aligned further.
        unsafe {
            let slot = memory.add(memory.addr().wrapping_neg() % align_of::<T>()).cast::<T>();
            slot.write(value);
            &mut *slot
        }
    }

    /// The same, for a value that itself borrows from the context.
    pub fn boxed<T>(self, value: T) -> ContextBox<'m, T> {
        ContextBox(self.alloc(value).into(), PhantomData)
    }

    /// The same for a slice of `len` items.
    pub fn boxed_slice<T>(
        self,
        len: usize,
        mut item: impl FnMut(usize) -> T,
    ) -> ContextBox<'m, [T]> {
        const { assert!(align_of::<T>() <= 8) };
        let bytes = len.checked_mul(size_of::<T>()).expect("a slice that fits in memory");
        let start = match len {
            0 => NonNull::dangling(),
            _ => NonNull::new(self.allocate(bytes).cast()).expect("not null"),
        };
        // SAFETY: the memory is new and aligned, and has room for `len` items.
        (0..len).for_each(|at| unsafe { start.add(at).write(item(at)) });
        ContextBox(NonNull::slice_from_raw_parts(start, len), PhantomData)
    }

    /// Moves `value` here, to be dropped when the context is reset or deleted, as it is after
    /// an error too.
    pub fn own<T: 'static>(self, value: T) -> &'m mut T {
        // SAFETY: the value borrows nothing.
        unsafe { self.own_borrowing(value) }
    }

    /// # Safety
    /// All that the value's drop uses is still there when the context is reset.
    unsafe fn own_borrowing<T>(self, value: T) -> &'m mut T {
        unsafe extern "C-unwind" fn release<T>(value: *mut c_void) {
            SHARED.with_borrow_mut(|all| all.retain(|entry| !ptr::eq(entry.1, value)));
            // SAFETY: a callback runs once, before the context's memory goes. This frame holds nothing.
            unsafe { guard(|| value.cast::<T>().drop_in_place()) }
        }
        let callback = self.alloc(pg_sys::MemoryContextCallback::default());
        let value = ptr::from_mut(self.alloc(value));
        callback.func = Some(release::<T>);
        callback.arg = value.cast();
        // SAFETY: the callback and its argument are in the context that will call it, after `'m`.
        unsafe {
            pg_sys::MemoryContextRegisterResetCallback(self.0, callback);
            &mut *value
        }
    }

    /// The one `T` with this `key` that the context [owns](Self::own), made on first use.
    pub fn shared<T: 'static>(self, key: usize, make: impl FnOnce() -> T) -> &'m T {
        // SAFETY: the type is its own name, and borrows nothing.
        unsafe { self.shared_borrowing::<T, T>(key, make) }
    }

    /// The same for a type with a lifetime, which `Static` names.
    ///
    /// # Safety
    /// `Static` is `T`, or is private to the caller and names no other type. All that the value borrows lasts as long as the context
    /// itself, and not only for `'m`.
    pub unsafe fn shared_borrowing<Static: 'static, T>(
        self,
        key: usize,
        make: impl FnOnce() -> T,
    ) -> &'m T {
        let name = (self.0, TypeId::of::<Static>(), key);
        let known = SHARED.with_borrow(|all| all.iter().rfind(|it| it.0 == name).map(|it| it.1));
        let value = known.unwrap_or_else(|| {
            // SAFETY: what the value borrows lasts as long as the context.
            let value = ptr::from_mut(unsafe { self.own_borrowing(make()) }).cast_const().cast();
            SHARED.with_borrow_mut(|all| vec::push(all, (name, value)));
            value
        });
        // SAFETY: an entry is removed before its value is dropped, and its name gives its type.
        unsafe { &*value.cast() }
    }
}

/// A value in a memory context. Unlike a `&mut`, it lets the value's own lifetimes shorten.
pub struct ContextBox<'m, T: ?Sized>(NonNull<T>, PhantomData<&'m ()>);

impl<T: ?Sized> Deref for ContextBox<'_, T> {
    type Target = T;

    fn deref(&self) -> &T {
        // SAFETY: the value lasts as long as the context, and only this box points to it.
        unsafe { self.0.as_ref() }
    }
}

impl<T: ?Sized> DerefMut for ContextBox<'_, T> {
    fn deref_mut(&mut self) -> &mut T {
        // SAFETY: the value lasts as long as the context, and only this box points to it.
        unsafe { self.0.as_mut() }
    }
}

/// A memory context that is deleted on drop.
///
/// It has no parent that could delete it first.
pub struct OwnedContext(pg_sys::MemoryContext);

impl OwnedContext {
    pub fn new() -> Self {
        // SAFETY: the top context always exists, and the name is static.
        Self(unsafe {
            pg_sys::AllocSetContextCreateInternal(
                pg_sys::TopMemoryContext,
                c"inversions".as_ptr(),
                pg_sys::ALLOCSET_DEFAULT_MINSIZE as usize,
                pg_sys::ALLOCSET_DEFAULT_INITSIZE as usize,
                pg_sys::ALLOCSET_DEFAULT_MAXSIZE as usize,
            )
        })
    }

    pub fn get(&self) -> Context<'_> {
        // SAFETY: only a drop or `scratch` frees what is in it, and neither can run meanwhile.
        unsafe { Context::from_raw(self.0) }
    }

    /// Runs `body` in this context, then frees all that is in it.
    #[inline]
    pub fn scratch<T>(&mut self, body: impl FnOnce(Context<'_>) -> T) -> T {
        let result = self.get().enter(|| body(self.get()));
        // SAFETY: the context is ours and no longer current, and the result cannot borrow from it.
        unsafe {
            if !(*self.0).isReset || !(*self.0).firstchild.is_null() {
                pg_sys::MemoryContextReset(self.0);
            }
        }
        result
    }
}

impl Drop for OwnedContext {
    fn drop(&mut self) {
        // SAFETY: the context is ours, and `enter` never leaves it current.
        unsafe { pg_sys::MemoryContextDelete(self.0) };
    }
}

/// A vector in a memory context, where hash aggregation can see its size. It needs no drop.
pub struct ContextVec<'m, T> {
    items: NonNull<T>,
    len: usize,
    capacity: usize,
    memory: PhantomData<&'m ()>,
}

impl<'m, T: Pod> ContextVec<'m, T> {
    pub fn new() -> Self {
        const { assert!(align_of::<T>() <= 8) };
        Self { items: NonNull::<u64>::dangling().cast(), len: 0, capacity: 0, memory: PhantomData }
    }

    pub fn capacity(&self) -> usize {
        self.capacity
    }

    pub fn clear(&mut self) {
        self.len = 0;
    }

    /// The items stay in the `context` of the first call.
    pub fn set_capacity(&mut self, context: Context<'m>, capacity: usize) {
        assert!(capacity >= self.len.max(1));
        let bytes = capacity.checked_mul(size_of::<T>()).expect("a vector that fits in memory");
        let memory = match self.capacity {
            0 => context.allocate(bytes),
            // SAFETY: a vector with capacity has a live allocation, which an error leaves alone.
            _ => unsafe { pg_sys::repalloc_huge(self.items.as_ptr().cast(), bytes) }.cast(),
        };
        self.items = NonNull::new(memory.cast()).expect("not null");
        self.capacity = capacity;
    }

    pub fn push(&mut self, context: Context<'m>, item: T) {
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

impl<T> Deref for ContextVec<'_, T> {
    type Target = [T];

    fn deref(&self) -> &[T] {
        // SAFETY: the first `len` items have been written.
        unsafe { std::slice::from_raw_parts(self.items.as_ptr(), self.len) }
    }
}

impl<T> DerefMut for ContextVec<'_, T> {
    fn deref_mut(&mut self) -> &mut [T] {
        // SAFETY: the first `len` items have been written, and only `self` points to them.
        unsafe { std::slice::from_raw_parts_mut(self.items.as_ptr(), self.len) }
    }
}
