//! Reading and making PostgreSQL's nodes and lists.

use std::ffi::{c_int, c_void};

use pgrx::pg_sys::{self, List, ListCell, Node, NodeTag, Oid, Query};

use super::{Context, guard};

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
    // SAFETY: the cells of such a list point to `T`s.
    unsafe { cells(list).iter().map(|cell| &*cell.ptr_value.cast()) }
}

/// # Safety
/// `list` is null or a list of OIDs that outlives the iterator, unchanged.
pub unsafe fn oids(list: *const List) -> impl Iterator<Item = Oid> {
    // SAFETY: the cells of such a list hold that member of the union.
    unsafe { cells(list).iter().map(|cell| cell.oid_value) }
}

/// # Safety
/// `list` is null or a list of integers that outlives the iterator, unchanged.
pub unsafe fn integers(list: *const List) -> impl Iterator<Item = c_int> {
    // SAFETY: the cells of such a list hold that member of the union.
    unsafe { cells(list).iter().map(|cell| cell.int_value) }
}

/// Moves a node to the current memory context.
pub fn node<T>(value: T) -> *mut T {
    // SAFETY: the current context is alive now, and the result is a raw pointer, which promises no more.
    unsafe { Context::from_raw(pg_sys::CurrentMemoryContext) }.alloc(value)
}

/// A list of pointers in the current memory context.
pub fn list<T>(items: impl IntoIterator<Item = *mut T>) -> *mut List {
    // SAFETY: the list is empty or one that this made. The pointers are only stored.
    let append = |list, item: *mut T| unsafe { pg_sys::lappend(list, item.cast()) };
    items.into_iter().fold(std::ptr::null_mut(), append)
}

type Walker = unsafe extern "C-unwind" fn(*mut Node, *mut c_void) -> bool;

type Mutator = unsafe extern "C-unwind" fn(*mut Node, *mut c_void) -> *mut Node;

// Declared here because their names differ between versions.
unsafe extern "C-unwind" {
    #[cfg_attr(not(feature = "pg15"), link_name = "expression_tree_walker_impl")]
    fn expression_tree_walker(_: *mut Node, _: Walker, context: *mut c_void) -> bool;
    #[cfg_attr(not(feature = "pg15"), link_name = "expression_tree_mutator_impl")]
    fn expression_tree_mutator(_: *mut Node, _: Mutator, context: *mut c_void) -> *mut Node;
    #[cfg_attr(not(feature = "pg15"), link_name = "query_tree_walker_impl")]
    fn query_tree_walker(_: *mut Query, _: Walker, context: *mut c_void, flags: c_int) -> bool;
}

/// Whether `test` holds for any node of `expression`, outermost first. Subqueries are not entered.
///
/// # Safety
/// `expression` is null, an expression or a list of them.
pub unsafe fn any_node(expression: *mut Node, mut test: &mut dyn FnMut(*mut Node) -> bool) -> bool {
    unsafe extern "C-unwind" fn visit(node: *mut Node, test: *mut c_void) -> bool {
        // SAFETY: the context is the reference below. An error may jump over this frame, which
        // holds nothing to drop.
        !node.is_null()
            && unsafe {
                guard(|| (*test.cast::<&mut dyn FnMut(*mut Node) -> bool>())(node))
                    || expression_tree_walker(node, visit, test)
            }
    }
    // SAFETY: the walker takes any expression or list. The closure owns nothing.
    unsafe { pg_sys::ffi::pg_guard_ffi_boundary(|| visit(expression, (&raw mut test).cast())) }
}

/// Whether `query` calls an aggregate that passes `test`, at any of its levels.
///
/// # Safety
/// `query` is as the rewriter left it. An error jumps out, as it does from [`guard`].
pub unsafe fn calls_aggregate(query: *mut Query, mut test: fn(Oid) -> bool) -> bool {
    unsafe extern "C-unwind" fn visit(node: *mut Node, test: *mut c_void) -> bool {
        // SAFETY: the context is the function below, and each node has the type of its tag. An
        // error may jump over this frame, which holds nothing to drop.
        unsafe {
            match node.as_ref().map(|node| node.type_) {
                None => false,
                Some(NodeTag::T_Query) => query_tree_walker(node.cast(), visit, test, 0),
                Some(NodeTag::T_Aggref) => {
                    let function = (*node.cast::<pg_sys::Aggref>()).aggfnoid;
                    guard(|| (*test.cast::<fn(Oid) -> bool>())(function))
                        || expression_tree_walker(node, visit, test)
                }
                Some(_) => expression_tree_walker(node, visit, test),
            }
        }
    }
    // SAFETY: the walker takes any query.
    unsafe { visit(query.cast(), (&raw mut test).cast()) }
}

/// A copy of `expression` in the current context, in which each outermost node that `replace`
/// gives another for is that other.
///
/// # Safety
/// `expression` is an expression, and a replacement is one of the same type.
pub unsafe fn replace_nodes(expression: *mut Node, mut replace: &mut Replace) -> *mut Node {
    unsafe extern "C-unwind" fn visit(node: *mut Node, replace: *mut c_void) -> *mut Node {
        if node.is_null() {
            return node;
        }
        // SAFETY: the context is the reference below. An error may jump over this frame, which
        // holds nothing to drop.
        unsafe {
            match guard(|| (*replace.cast::<&mut Replace>())(node)) {
                Some(replacement) => replacement,
                None => expression_tree_mutator(node, visit, replace),
            }
        }
    }
    // SAFETY: the mutator takes any expression. The closure owns nothing.
    unsafe { pg_sys::ffi::pg_guard_ffi_boundary(|| visit(expression, (&raw mut replace).cast())) }
}

type Replace<'a> = dyn FnMut(*mut Node) -> Option<*mut Node> + 'a;

/// A column of a tuple descriptor, counting from 0.
///
/// # Safety
/// `shape` is a tuple descriptor.
pub unsafe fn column_of(shape: pg_sys::TupleDesc, at: usize) -> pg_sys::FormData_pg_attribute {
    // SAFETY: this kind of wrapper checks the index, and does not release the descriptor.
    *unsafe { pgrx::PgTupleDesc::from_pg_unchecked(shape) }.get(at).expect("a column of the row")
}

/// The same as [`pointers`], for nodes that are to be changed.
///
/// # Safety
/// `list` is null or a list of pointers that outlives the iterator, unchanged.
pub unsafe fn raw_pointers<T>(list: *const List) -> impl Iterator<Item = *mut T> {
    // SAFETY: the cells of such a list hold that member of the union.
    unsafe { cells(list).iter().map(|cell| cell.ptr_value.cast()) }
}

/// A table of callbacks, for a static.
pub struct Methods<T>(pub T);

// SAFETY: these tables hold only a static name and addresses of functions.
unsafe impl Sync for Methods<pg_sys::CustomPathMethods> {}
// SAFETY: the same.
unsafe impl Sync for Methods<pg_sys::CustomScanMethods> {}
// SAFETY: the same.
unsafe impl Sync for Methods<pg_sys::CustomExecMethods> {}
