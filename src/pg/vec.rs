//! Vectors and boxes that raise an error when memory runs out. The standard ones would abort.

use super::OrRaise;

pub fn with_capacity<T>(capacity: usize) -> Vec<T> {
    let mut items = Vec::new();
    items.try_reserve_exact(capacity).or_raise();
    items
}

#[inline]
pub fn push<T>(items: &mut Vec<T>, item: T) {
    items.try_reserve(1).or_raise();
    items.push(item);
}

pub fn collect<T>(source: impl IntoIterator<Item = T>) -> Vec<T> {
    let source = source.into_iter();
    let mut items = with_capacity(source.size_hint().0);
    source.for_each(|item| push(&mut items, item));
    items
}

pub fn zeroed<T: Copy + Default>(len: usize) -> Vec<T> {
    let mut items = with_capacity(len);
    items.resize(len, T::default());
    items
}

/// Makes `items` at least `len` long.
#[inline]
pub fn grow<T: Copy + Default>(items: &mut Vec<T>, len: usize) {
    if items.len() < len {
        items.try_reserve(len - items.len()).or_raise();
        items.resize(len, T::default());
    }
}

pub fn boxed<T>(value: T) -> Box<T> {
    let one = collect([value]).into_boxed_slice();
    // SAFETY: a slice of one item has that item's layout.
    unsafe { Box::from_raw(Box::into_raw(one).cast()) }
}
