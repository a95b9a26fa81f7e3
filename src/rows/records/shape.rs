//! What the words of a row mean.
//!
//! A row has a word for each of its fields. If any can be NULL, a last word has a bit for each that
//! is. The word of a NULL, or of a value without a fixed-width key, is 0.

use std::cell::OnceCell;

use inversions_wire::Kind;

use crate::pg::{Context, vec};
use crate::rows::keys::Column;

/// The most words in a row.
pub const MAX_WORDS: usize = 16;

/// Which fields come first.
#[derive(Clone, Copy, PartialEq)]
pub enum Form {
    /// A value. Any further fields sort the rows, and ties keep their order of arrival.
    Arrival,
    /// A value and the keys that sequence it. Ties go by value, so arrival does not matter.
    Keyed,
    /// A blue and a red value of one type, and then as for `Arrival`.
    Coloured,
}

/// What a NULL in a field means.
#[derive(Clone, Copy, PartialEq)]
pub enum Nulls {
    SkipRow,
    First,
    Last,
    /// The row has no point of this colour.
    Absent,
}

#[derive(Clone, Copy, PartialEq)]
pub struct Field {
    pub column: Column,
    pub descending: bool,
    pub nulls: Nulls,
}

impl Field {
    pub fn plain(column: Column) -> Self {
        Self { column, descending: false, nulls: Nulls::SkipRow }
    }

    /// The word for a key. That of a descending field has the opposite order.
    #[inline(always)]
    pub fn oriented(&self, key: i64) -> i64 {
        key ^ -i64::from(self.descending)
    }

    /// A row's position among those that it ties with, so the rows may be stored in any order.
    pub fn position() -> Self {
        Self::plain(Column::fixed(Kind::Tid))
    }
}

#[derive(Clone, Copy, PartialEq)]
pub struct Shape<'a> {
    pub form: Form,
    pub fields: &'a [Field],
    /// Whether the last field is a [position](Field::position).
    pub has_position: bool,
}

/// A linked list of the lists of fields that a memory context keeps.
#[derive(Default)]
struct Kept(OnceCell<(Vec<Field>, Box<Kept>)>);

impl<'a> Shape<'a> {
    /// A value and its key.
    pub fn keyed(fields: &'a [Field; 2]) -> Self {
        Self { form: Form::Keyed, fields, has_position: false }
    }

    /// The same shape, for holding in `context`. Groups share one copy, which so stays in the cache.
    pub fn kept_in<'m>(self, context: Context<'m>) -> Shape<'m> {
        let mut kept = context.shared(0, Kept::default);
        loop {
            let copy = || (vec::collect(self.fields.iter().copied()), vec::boxed(Kept::default()));
            let (fields, next) = kept.0.get_or_init(copy);
            if fields == self.fields {
                return Shape { form: self.form, fields, has_position: self.has_position };
            }
            kept = next;
        }
    }

    /// Whether the caller gave a key as an argument. The keys of an `ORDER BY` have this form only
    /// where they cannot tie.
    pub fn has_key_argument(&self) -> bool {
        self.form == Form::Keyed
            && self.fields.get(1).is_some_and(|key| key.nulls == Nulls::SkipRow)
    }

    /// How many fields are values.
    #[inline]
    pub fn values(&self) -> usize {
        1 + usize::from(self.form == Form::Coloured)
    }

    pub fn words(&self) -> usize {
        self.fields.len() + usize::from(self.fields.iter().any(|it| it.nulls != Nulls::SkipRow))
    }

    pub fn is_fixed(&self) -> bool {
        self.fields.iter().all(|field| field.column.kind.is_some())
    }
}
