//! Expression trees, for reading.

use std::marker::PhantomData;
use std::ptr::NonNull;

use pgrx::pg_sys::{self, List, Node, NodeTag, Oid};

use super::{cast, raw_pointers, text};

/// An expression whose memory lasts for `'a`.
#[derive(Clone, Copy)]
pub struct Expr<'a>(NonNull<Node>, PhantomData<&'a Node>);

impl<'a> Expr<'a> {
    /// # Safety
    /// `node` is an expression that lasts for `'a`.
    pub unsafe fn from_raw(node: *const impl Sized) -> Self {
        Self(NonNull::new(node.cast_mut().cast()).expect("an expression"), PhantomData)
    }

    /// # Safety
    /// `list` is null or a list of expressions that lasts, unchanged, for `'a`.
    pub unsafe fn all_in(list: *const List) -> impl Iterator<Item = Self> {
        // SAFETY: each item is an expression that lasts as long as the list.
        unsafe { raw_pointers::<Node>(list).map(|node| Self::from_raw(node)) }
    }

    pub fn raw(self) -> *mut Node {
        self.0.as_ptr()
    }

    pub fn tag(self) -> NodeTag {
        // SAFETY: every node starts with its tag.
        unsafe { self.0.as_ref().type_ }
    }

    pub fn type_oid(self) -> Oid {
        // SAFETY: the function takes any expression.
        unsafe { pg_sys::exprType(self.raw()) }
    }

    pub fn collation(self) -> Oid {
        // SAFETY: the function takes any expression.
        unsafe { pg_sys::exprCollation(self.raw()) }
    }

    /// A copy of the node, if it is a `Var`.
    pub fn var(self) -> Option<pg_sys::Var> {
        // SAFETY: the tag is that of the type.
        unsafe { cast(self.raw(), NodeTag::T_Var).copied() }
    }

    /// What a `PlaceHolderVar` stands for. Any other expression stands for itself.
    pub fn contents(self) -> Self {
        // SAFETY: the tag is that of the type, whose `phexpr` is part of the same tree.
        unsafe {
            cast::<pg_sys::PlaceHolderVar>(self.raw(), NodeTag::T_PlaceHolderVar)
                .map_or(self, |holder| Self::from_raw(holder.phexpr))
        }
    }

    /// The value, if this is a `text` constant that is not NULL.
    pub fn text_constant(self) -> Option<String> {
        // SAFETY: the tag is that of the type, and the value's type is checked before it is read.
        unsafe {
            let constant = cast::<pg_sys::Const>(self.raw(), NodeTag::T_Const)?;
            let is_text = constant.consttype == pg_sys::TEXTOID && !constant.constisnull;
            is_text.then(|| text::from_datum(constant.constvalue))
        }
    }
}

/// PostgreSQL's `equal`.
impl PartialEq for Expr<'_> {
    fn eq(&self, other: &Self) -> bool {
        // SAFETY: the function takes any two nodes.
        unsafe { pg_sys::equal(self.raw().cast(), other.raw().cast()) }
    }
}
