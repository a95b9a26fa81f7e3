//! The conditions that the scan can test on keys: a column against a constant, or for NULL.

use std::ops::RangeInclusive;

use inversions_wire::Kind;
use pgrx::pg_sys::{self, Datum, Oid, Var};

use super::{fixed_column, is_constant};
use crate::aggregate::widening;
use crate::pg::{self, Expr};
use crate::rows::{float_key, kind_of, to_key, to_number};

pub struct Condition<'a> {
    pub column: Var,
    test: Test<'a>,
}

enum Test<'a> {
    Fixed(Filter),
    Compare { constant: Expr<'a>, strategy: u32, is_negated: bool, types: [Oid; 2] },
}

/// The rows that a condition passes.
#[derive(Clone)]
pub struct Filter {
    pub keys: RangeInclusive<i64>,
    /// Whether it is the other keys that pass.
    pub is_negated: bool,
    pub passes_null: bool,
    /// Whether a `real` column's keys are to be those of `float8`.
    pub widens: bool,
}

impl Filter {
    fn of(keys: RangeInclusive<i64>, is_negated: bool) -> Self {
        Self { keys, is_negated, passes_null: false, widens: false }
    }
}

const EVERY: RangeInclusive<i64> = i64::MIN..=i64::MAX;

impl<'a> Condition<'a> {
    /// `clause` is a boolean expression on one table.
    pub fn new(clause: Expr<'a>) -> Option<Self> {
        let fixed = |column, filter| Some(Self { column: fixed_column(column)?, test: Test::Fixed(filter) });
        if let Some((operand, passes_null)) = clause.null_test() {
            return fixed(operand, Filter { passes_null, ..Filter::of(EVERY, passes_null) });
        }
        if let Some(operand) = clause.negated() {
            return fixed(operand, Filter::of(0..=0, false));
        }
        let Some((operator, [left, right])) = clause.binary_operator() else {
            return fixed(clause, Filter::of(1..=1, false));
        };
        let is_commuted = fixed_column(left).is_none();
        let (side, constant) = if is_commuted { (right, left) } else { (left, right) };
        let column = fixed_column(side).filter(|_| is_constant(constant))?;
        let types = [side, constant].map(|it| pg::base_type(it.type_oid()));
        let (strategy, is_negated) = pg::comparison(operator, is_commuted, types[0])?;
        let is_integer = |it| [pg_sys::INT2OID, pg_sys::INT4OID, pg_sys::INT8OID].contains(it);
        let is_float = |it| [pg_sys::FLOAT4OID, pg_sys::FLOAT8OID].contains(it);
        let is_comparable = types[0] == types[1]
            || types.iter().all(is_integer)
            || types.iter().all(is_float)
            || widening(types[1], types[0]).is_some();
        is_comparable.then_some(Self { column, test: Test::Compare { constant, strategy, is_negated, types } })
    }

    /// What it compares the column with, if anything.
    pub fn constant(&self) -> Option<Expr<'a>> {
        match self.test {
            Test::Fixed(_) => None,
            Test::Compare { constant, .. } => Some(constant),
        }
    }

    /// # Safety
    /// `value` is that of the [`constant`](Self::constant), if there is one.
    pub unsafe fn filter(&self, value: Option<Datum>) -> Filter {
        let (strategy, is_negated, [own, other]) = match &self.test {
            Test::Fixed(filter) => return filter.clone(),
            &Test::Compare { strategy, is_negated, types, .. } => (strategy, is_negated, types),
        };
        let Some((value, kind)) = value.zip(kind_of(other)) else { return Filter::of(EVERY, true) };
        // SAFETY: the value is of the constant's type, which is of this kind.
        let key = unsafe {
            match widening(other, own) {
                Some(widen) => widen(value),
                None if kind == Kind::Float4 && own != other => widened(to_key(kind, value)),
                None => to_key(kind, value),
            }
        };
        let (keys, is_negated) = match strategy {
            pg_sys::BTLessStrategyNumber => (key..=i64::MAX, true),
            pg_sys::BTLessEqualStrategyNumber => (i64::MIN..=key, false),
            pg_sys::BTGreaterEqualStrategyNumber => (key..=i64::MAX, false),
            pg_sys::BTGreaterStrategyNumber => (i64::MIN..=key, true),
            _ => (key..=key, is_negated),
        };
        Filter { widens: own == pg_sys::FLOAT4OID && own != other, ..Filter::of(keys, is_negated) }
    }
}

/// The key of a `real` as a `float8`.
#[inline]
pub fn widened(key: i64) -> i64 {
    float_key(to_number(Kind::Float4, key))
}
