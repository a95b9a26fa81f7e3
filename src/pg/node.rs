//! Reading PostgreSQL's nodes and lists.

use pgrx::pg_sys::{List, ListCell, Node, NodeTag, Oid};

/// `node` as a `T`, if it has that type's `tag`.
///
/// # Safety
/// `node` is null or a node that lives for `'a`, and `tag` is the tag of `T`.
pub unsafe fn cast<'a, T>(node: *const impl Sized, tag: NodeTag) -> Option<&'a T> {
    // SAFETY: every node starts with its tag, which says what it is.
    unsafe { node.cast::<Node>().as_ref().filter(|it| it.type_ == tag).map(|_| &*node.cast()) }
}

/// # Safety
/// `list` is null or a list that lives, unchanged, for `'a`.
unsafe fn cells<'a>(list: *const List) -> &'a [ListCell] {
    // SAFETY: a list that is not null has `length` cells at `elements`.
    unsafe {
        list.as_ref().map_or(&[], |it| std::slice::from_raw_parts(it.elements, it.length as usize))
    }
}

/// # Safety
/// `list` is null or a list of pointers to `T` that lives, unchanged, for `'a`.
pub unsafe fn pointers<'a, T: 'a>(list: *const List) -> impl Iterator<Item = &'a T> + Clone {
    // SAFETY: the caller's promise.
    unsafe { cells(list).iter().map(|cell| &*cell.ptr_value.cast()) }
}

/// # Safety
/// `list` is null or a list of OIDs that outlives the iterator, unchanged.
pub unsafe fn oids(list: *const List) -> impl Iterator<Item = Oid> {
    // SAFETY: the caller's promise.
    unsafe { cells(list).iter().map(|cell| cell.oid_value) }
}
