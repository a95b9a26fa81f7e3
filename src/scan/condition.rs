//! The conditions that the scan can test on keys: a column against a constant, or for NULL.

use std::ops::RangeInclusive;

use inversions_wire::Kind;
use pgrx::pg_sys::{self, Datum, Node, NodeTag, Oid, Var};

use super::{fixed_column, is_constant};
use crate::aggregate::widening;
use crate::pg::{cast, pointers};
use crate::rows::{kind_of, to_key};

pub struct Condition<'a> {
    pub column: &'a Var,
    test: Test,
}

enum Test {
    Fixed(Filter),
    Compare { constant: *mut pg_sys::Expr, strategy: u32, is_negated: bool, types: [Oid; 2] },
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

impl Condition<'_> {
    /// # Safety
    /// `clause` is a boolean expression on one table, and outlives the result.
    pub unsafe fn new(clause: *mut Node) -> Option<Self> {
        // SAFETY: the caller's promise. The arguments of an expression are expressions.
        unsafe {
            let fixed = |column, filter| {
                Some(Self { column: fixed_column(column)?, test: Test::Fixed(filter) })
            };
            if let Some(test) = cast::<pg_sys::NullTest>(clause, NodeTag::T_NullTest) {
                let passes_null = test.nulltesttype == pg_sys::NullTestType::IS_NULL;
                return fixed(
                    test.arg.cast(),
                    Filter { passes_null, ..Filter::of(EVERY, passes_null) },
                );
            }
            if let Some(not) = cast::<pg_sys::BoolExpr>(clause, NodeTag::T_BoolExpr) {
                let column = pointers::<Node>(not.args)
                    .next()
                    .filter(|_| not.boolop == pg_sys::BoolExprType::NOT_EXPR)?;
                return fixed(column, Filter::of(0..=0, false));
            }
            let Some(call) = cast::<pg_sys::OpExpr>(clause, NodeTag::T_OpExpr) else {
                return fixed(clause, Filter::of(1..=1, false));
            };
            let &[left, right] =
                &crate::pg::raw_pointers::<Node>(call.args).collect::<Vec<_>>()[..]
            else {
                return None;
            };
            let (side, constant, operator) = match fixed_column(left) {
                Some(_) => (left, right, call.opno),
                None => (right, left, pg_sys::get_commutator(call.opno)),
            };
            let column = fixed_column(side).filter(|_| is_constant(constant))?;
            let types = [side, constant].map(|it| pg_sys::getBaseType(pg_sys::exprType(it)));
            let family =
                (*pg_sys::lookup_type_cache(types[0], pg_sys::TYPECACHE_BTREE_OPFAMILY as i32))
                    .btree_opf;
            let strategy_of = |operator| pg_sys::get_op_opfamily_strategy(operator, family) as u32;
            let is_negated = strategy_of(operator) == 0;
            let strategy =
                strategy_of(if is_negated { pg_sys::get_negator(operator) } else { operator });
            let is_known =
                if is_negated { strategy == pg_sys::BTEqualStrategyNumber } else { true };
            let is_integer = |it| [pg_sys::INT2OID, pg_sys::INT4OID, pg_sys::INT8OID].contains(it);
            let is_float = |it| [pg_sys::FLOAT4OID, pg_sys::FLOAT8OID].contains(it);
            let is_comparable = types[0] == types[1]
                || types.iter().all(is_integer)
                || types.iter().all(is_float)
                || widening(types[1], types[0]).is_some();
            let test = Test::Compare { constant: constant.cast(), strategy, is_negated, types };
            (is_known && is_comparable && operator.to_u32() < pg_sys::FirstNormalObjectId)
                .then_some(Self { column, test })
        }
    }

    /// What it compares the column with, if anything.
    pub fn constant(&self) -> Option<*mut pg_sys::Expr> {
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
        // SAFETY: the caller's promise.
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
    let value = f64::from(f32::from_bits(key.unsigned_abs() as u32)).copysign(key as f64);
    // SAFETY: any bits are a `float8`.
    unsafe { to_key(Kind::Float8, value.to_bits().into()) }
}
