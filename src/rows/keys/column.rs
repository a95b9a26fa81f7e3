//! The type of a value or key, and how its values are stored.

use inversions_wire::Kind;
use pgrx::pg_sys::{self, Datum, Oid};

use super::fixed::{kind_of, to_key};
use crate::pg::{self, Context, Image, Order, Report, SqlState, Type, Value, text};

/// An ordered type, under a collation.
#[derive(Clone, Copy, PartialEq)]
pub struct Column {
    /// Set if the type has fixed-width keys.
    pub kind: Option<Kind>,
    /// Among types with keys, only `time` and `timestamp` have one. They share their kind with
    /// `timestamptz`.
    pub of: Type,
    pub collation: Oid,
}

/// What is kept of a value.
#[derive(Clone, Copy)]
pub enum Stored<'a> {
    Key(i64),
    Image(Image<'a>),
}

impl Column {
    pub fn fixed(kind: Kind) -> Self {
        Self { kind: Some(kind), of: Type::NONE, collation: Oid::INVALID }
    }

    /// Raises an error if the type has no order.
    pub fn new(type_oid: Oid, collation: Oid) -> Self {
        Self::if_ordered(type_oid, collation).unwrap_or_else(|| {
            let name = text::type_name(type_oid);
            let message = format!("could not identify an ordering operator for type {name}");
            Report::new(SqlState::ERRCODE_UNDEFINED_FUNCTION, message)
                .hint("Cast the value to a type that ORDER BY accepts.")
                .raise()
        })
    }

    pub fn if_ordered(type_oid: Oid, collation: Oid) -> Option<Self> {
        let of = Type::of(type_oid);
        let Some(kind) = kind_of(of.oid()) else {
            return pg::default_order(of.oid()).map(|_| Self { kind: None, of, collation });
        };
        let is_named = matches!(of.oid(), pg_sys::TIMEOID | pg_sys::TIMESTAMPOID);
        Some(Self { of: if is_named { of } else { Type::NONE }, ..Self::fixed(kind) })
    }

    /// The kind, if it is all that there is to know of the type.
    pub fn bare_kind(self) -> Option<Kind> {
        self.kind.filter(|_| self.of == Type::NONE)
    }

    /// The comparison of a type without keys.
    pub fn order(self) -> Order {
        Order::new(self.of, self.collation)
    }

    /// What to store for `value`, which is detoasted into `memory`. Panics if it is of another type.
    #[inline]
    pub fn store<'a>(self, value: Value<'a>, memory: Context<'a>) -> Stored<'a> {
        assert!(self.kind == kind_of(value.type_oid()));
        match self.kind {
            // SAFETY: the value's type is of this kind.
            Some(kind) => Stored::Key(unsafe { to_key(kind, value.datum()) }),
            None => Stored::Image(value.image(self.of, memory)),
        }
    }

    /// The same for a bare datum. With no `memory`, it is `None` if toasted, and cannot fail.
    ///
    /// # Safety
    /// `datum` is of this type, and stays valid for `'a`.
    #[inline(always)]
    pub unsafe fn store_datum<'a>(self, datum: Datum, memory: Option<Context<'a>>) -> Option<Stored<'a>> {
        // SAFETY: the datum is of the column's type, and so of its kind.
        let value = unsafe {
            match self.kind {
                Some(kind) => return Some(Stored::Key(to_key(kind, datum))),
                None => Value::new(self.of.oid(), datum),
            }
        };
        memory.map_or_else(|| value.image_in_place(self.of), |it| Some(value.image(self.of, it))).map(Stored::Image)
    }
}
