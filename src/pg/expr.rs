//! Expression trees, for reading.

use std::marker::PhantomData;
use std::ptr::NonNull;

use pgrx::pg_sys::{self, List, Node, NodeTag, Oid};

use super::{AggregateCall, Value, any_node, cast, raw_pointers, text, vec};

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

    /// Copies of all the `Var`s in it. Subqueries are not entered.
    pub fn vars(self) -> Vec<pg_sys::Var> {
        let mut found = Vec::new();
        // SAFETY: the walker takes any expression, and passes its nodes.
        unsafe {
            any_node(self.raw(), &mut |node| {
                cast(node, NodeTag::T_Var).inspect(|&&var| vec::push(&mut found, var));
                false
            })
        };
        found
    }

    /// The call, if this is an `Aggref`.
    pub fn aggregate(self) -> Option<AggregateCall<'a>> {
        // SAFETY: the tag is that of the type, whose arguments are part of the same tree.
        unsafe { cast(self.raw(), NodeTag::T_Aggref).map(|call| AggregateCall::of(call)) }
    }

    /// What a `PlaceHolderVar` stands for. Any other expression stands for itself.
    pub fn contents(self) -> Self {
        // SAFETY: the tag is that of the type, whose `phexpr` is part of the same tree.
        unsafe {
            cast::<pg_sys::PlaceHolderVar>(self.raw(), NodeTag::T_PlaceHolderVar)
                .map_or(self, |holder| Self::from_raw(holder.phexpr))
        }
    }

    /// The value, if this is a constant that is not NULL.
    pub fn constant(self) -> Option<Value<'a>> {
        // SAFETY: the tag is that of the type, whose value is part of the same tree.
        unsafe {
            let constant = cast::<pg_sys::Const>(self.raw(), NodeTag::T_Const)?;
            let value = || Value::new(super::base_type(constant.consttype), constant.constvalue);
            (!constant.constisnull).then(value)
        }
    }

    /// The same for a `text`.
    pub fn text_constant(self) -> Option<String> {
        let value = self.constant().filter(|it| it.type_oid() == pg_sys::TEXTOID)?;
        // SAFETY: the value's type has been checked.
        Some(unsafe { text::from_datum(value.datum()) })
    }

    /// The operand, if this only gives it another type with the same form.
    pub fn relabelled(self) -> Option<Self> {
        // SAFETY: the tag is that of the type, whose argument is part of the same tree.
        unsafe {
            Some(Self::from_raw(
                cast::<pg_sys::RelabelType>(self.raw(), NodeTag::T_RelabelType)?.arg,
            ))
        }
    }

    /// The operand of an `IS NULL` or an `IS NOT NULL`, and whether it is the first.
    pub fn null_test(self) -> Option<(Self, bool)> {
        // SAFETY: the tag is that of the type, whose argument is part of the same tree.
        unsafe {
            let test = cast::<pg_sys::NullTest>(self.raw(), NodeTag::T_NullTest)?;
            Some((Self::from_raw(test.arg), test.nulltesttype == pg_sys::NullTestType::IS_NULL))
        }
    }

    /// The operand of a `NOT`.
    pub fn negated(self) -> Option<Self> {
        // SAFETY: the tag is that of the type, whose arguments are part of the same tree.
        unsafe {
            let call = cast::<pg_sys::BoolExpr>(self.raw(), NodeTag::T_BoolExpr)?;
            Self::all_in(call.args).next().filter(|_| call.boolop == pg_sys::BoolExprType::NOT_EXPR)
        }
    }

    /// An operator and its two operands.
    pub fn binary_operator(self) -> Option<(Oid, [Self; 2])> {
        // SAFETY: the tag is that of the type, whose arguments are part of the same tree.
        unsafe {
            let call = cast::<pg_sys::OpExpr>(self.raw(), NodeTag::T_OpExpr)?;
            Some((call.opno, Self::all_in(call.args).collect::<Vec<_>>().try_into().ok()?))
        }
    }

    /// The same, if this is `left operator ANY (right)`.
    pub fn any_operator(self) -> Option<(Oid, [Self; 2])> {
        // SAFETY: the tag is that of the type, whose arguments are part of the same tree.
        unsafe {
            let call = cast::<pg_sys::ScalarArrayOpExpr>(self.raw(), NodeTag::T_ScalarArrayOpExpr)
                .filter(|it| it.useOr)?;
            Some((call.opno, Self::all_in(call.args).collect::<Vec<_>>().try_into().ok()?))
        }
    }

    /// The fields, if this is a `ROW(...)`.
    pub fn row_fields(self) -> Option<Vec<Self>> {
        // SAFETY: the tag is that of the type, whose arguments are part of the same tree.
        unsafe {
            Some(
                Self::all_in(cast::<pg_sys::RowExpr>(self.raw(), NodeTag::T_RowExpr)?.args)
                    .collect(),
            )
        }
    }

    /// Whether it has a node with one of these tags. Subqueries are not entered.
    pub fn contains(self, tags: &[NodeTag]) -> bool {
        // SAFETY: the walker takes any expression, and passes its nodes.
        unsafe { any_node(self.raw(), &mut |node| tags.contains(&(*node).type_)) }
    }

    pub fn is_volatile(self) -> bool {
        // SAFETY: the function takes any expression.
        unsafe { pg_sys::contain_volatile_functions(self.raw()) }
    }
}

/// PostgreSQL's `equal`.
impl PartialEq for Expr<'_> {
    fn eq(&self, other: &Self) -> bool {
        // SAFETY: the function takes any two nodes.
        unsafe { pg_sys::equal(self.raw().cast(), other.raw().cast()) }
    }
}
