//! A `WHERE` clause or a `FILTER`, tested on many rows at once.
//!
//! Every test asks whether a 64-bit key is in a range. A column against a constant, or against
//! NULL, is tested so on the column's own keys. PostgreSQL evaluates any other clause, and the key
//! is then its result.

#![forbid(unsafe_code)]

use std::ops::RangeInclusive;

use inversions_wire::Kind;
use pgrx::pg_sys::{self, NodeTag, Oid};

use crate::aggregate::widening;
use crate::pg::batch::{HeapPage, MOST_ROWS, Operand, Room};
use crate::pg::{self, Context, Expr, Value};
use crate::rows::{float_key, key_of, kind_of, to_keys, to_number};

pub struct Condition<'q> {
    operand: Operand<'q>,
    /// What the operand is compared with, if anything, and how.
    constant: Option<(Operand<'q>, Comparison)>,
    /// If there is a constant, this is set once a row has needed it.
    filter: Option<Filter>,
}

/// What a clause asks of its operand.
enum Test<'q> {
    Fixed(Filter),
    Compare(Expr<'q>, Comparison),
}

#[derive(Clone, Copy)]
struct Comparison {
    strategy: u32,
    is_negated: bool,
    /// Those of the column and of the constant.
    types: [Oid; 2],
}

/// The rows that a condition passes.
struct Filter {
    keys: RangeInclusive<i64>,
    /// Whether it is the other keys that pass.
    is_negated: bool,
    passes_null: bool,
    /// Whether a `real` column's keys are to be those of `float8`.
    widens: bool,
}

impl Filter {
    fn of(keys: RangeInclusive<i64>, is_negated: bool) -> Self {
        Self { keys, is_negated, passes_null: false, widens: false }
    }
}

const EVERY: RangeInclusive<i64> = i64::MIN..=i64::MAX;
const TRUE: RangeInclusive<i64> = 1..=1;

/// Whether `expression` has one value throughout a scan.
pub fn is_constant(expression: Expr) -> bool {
    let varies = [
        NodeTag::T_Var,
        NodeTag::T_PlaceHolderVar,
        NodeTag::T_SubPlan,
        NodeTag::T_AlternativeSubPlan,
    ];
    !expression.contains(&varies) && !expression.is_volatile()
}

/// Whether `expression` is a column that has fixed-width keys.
fn is_fixed_column(expression: Expr) -> bool {
    let kind = |it: Expr| kind_of(pg::base_type(it.type_oid()));
    match expression.relabelled() {
        Some(operand) => is_fixed_column(operand) && kind(expression) == kind(operand),
        None => expression.var().is_some() && kind(expression).is_some(),
    }
}

/// Whether a clause is tested without PostgreSQL's interpreter.
pub fn has_fast_form(clause: Expr) -> bool {
    fast_form(clause).is_some()
}

/// The column that a clause tests, and the test.
fn fast_form(clause: Expr<'_>) -> Option<(Expr<'_>, Test<'_>)> {
    let fixed = |column, filter| is_fixed_column(column).then_some((column, Test::Fixed(filter)));
    if let Some((operand, passes_null)) = clause.null_test() {
        return fixed(operand, Filter { passes_null, ..Filter::of(EVERY, passes_null) });
    }
    if let Some(operand) = clause.negated() {
        return fixed(operand, Filter::of(0..=0, false));
    }
    let Some((operator, [left, right])) = clause.binary_operator() else {
        return fixed(clause, Filter::of(TRUE, false));
    };
    let is_commuted = !is_fixed_column(left);
    let (column, constant) = if is_commuted { (right, left) } else { (left, right) };
    if !is_fixed_column(column) || !is_constant(constant) {
        return None;
    }
    let types = [column, constant].map(|it| pg::base_type(it.type_oid()));
    let (strategy, is_negated) = pg::comparison(operator, is_commuted, types[0])?;
    let is_integer = |it| [pg_sys::INT2OID, pg_sys::INT4OID, pg_sys::INT8OID].contains(it);
    let is_float = |it| [pg_sys::FLOAT4OID, pg_sys::FLOAT8OID].contains(it);
    let is_comparable = types[0] == types[1]
        || types.iter().all(is_integer)
        || types.iter().all(is_float)
        || widening(types[1], types[0]).is_some();
    let test = Test::Compare(constant, Comparison { strategy, is_negated, types });
    is_comparable.then_some((column, test))
}

impl<'q> Condition<'q> {
    /// `prepare` makes an operand of the clause, or of a part of it.
    pub fn new(clause: Expr<'q>, prepare: &mut impl FnMut(Expr<'q>) -> Operand<'q>) -> Self {
        let (operand, test) =
            fast_form(clause).unwrap_or((clause, Test::Fixed(Filter::of(TRUE, false))));
        if operand != clause {
            // This checks that the caller may call the operator's function.
            prepare(clause);
        }
        let (constant, filter) = match test {
            Test::Fixed(filter) => (None, Some(filter)),
            Test::Compare(constant, comparison) => (Some((prepare(constant), comparison)), None),
        };
        Self { operand: prepare(operand), constant, filter }
    }

    /// Has the constant evaluated again, since a parameter may have changed.
    pub fn forget_constant(&mut self) {
        if self.constant.is_some() {
            self.filter = None;
        }
    }

    /// Sets whether each of `rows` passes. As in any scan, nothing is evaluated if there are none.
    pub fn test(
        &mut self,
        page: &HeapPage,
        rows: &[u16],
        passes: &mut [bool],
        scratch: &mut Scratch,
        memory: Context,
    ) {
        if rows.is_empty() {
            return;
        }
        let filter = self.filter.get_or_insert_with(|| {
            let (constant, comparison) = self.constant.as_ref().expect("a filter or a constant");
            comparison.filter(constant.evaluate(page, &rows[..1], &mut scratch.room, memory).get(0))
        });
        let values = self.operand.evaluate(page, rows, &mut scratch.room, memory);
        let keys = &mut scratch.keys[..rows.len()];
        to_keys(values, keys);
        if filter.widens {
            keys.iter_mut().for_each(|key| *key = widened(*key));
        }
        let least = *filter.keys.start();
        let width = filter.keys.end().wrapping_sub(least) as u64;
        for (passes, key) in passes.iter_mut().zip(keys) {
            *passes = (key.wrapping_sub(least) as u64 <= width) != filter.is_negated;
        }
        for (passes, &is_null) in passes.iter_mut().zip(values.nulls().unwrap_or_default()) {
            *passes = if is_null { filter.passes_null } else { *passes };
        }
    }
}

/// What a test needs room for.
pub struct Scratch {
    room: Room,
    keys: [i64; MOST_ROWS],
}

impl Scratch {
    pub fn new() -> Self {
        Self { room: Room::new(), keys: [0; _] }
    }
}

impl Comparison {
    fn filter(self, constant: Option<Value>) -> Filter {
        let Self { strategy, is_negated, types: [own, other] } = self;
        let Some(constant) = constant else { return Filter::of(EVERY, true) };
        let key = match widening(other, own) {
            Some(widen) => widen(constant.datum()),
            None if other == pg_sys::FLOAT4OID && own != other => widened(key_of(constant)),
            None => key_of(constant),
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
fn widened(key: i64) -> i64 {
    float_key(to_number(Kind::Float4, key))
}

/// Moves the items that are `wanted` to the front, and returns how many there are.
#[inline]
pub fn compact<T: Copy>(items: &mut [T], wanted: &[bool]) -> usize {
    let mut len = 0;
    for (at, &is_wanted) in wanted.iter().enumerate() {
        items[len] = items[at];
        len += usize::from(is_wanted);
    }
    len
}
