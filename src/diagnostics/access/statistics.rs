//! What `ANALYZE` has stored about a column, or about an index's expression.

use pgrx::pg_sys::{self, Datum, Oid};

use super::{Attribute, Heap, HeapIndex, Key, Relation};
use crate::pg::{Context, OwnedContext, Value, base_type, vec};

const CACHE: i32 = pg_sys::SysCacheIdentifier::STATRELATTINH as i32;

/// One kind of statistic: its numbers, and its values if they are asked for and fit that type.
fn slot<'m>(
    (relation, column): (&Relation, i16),
    kind: u32,
    values_as: Option<Oid>,
    context: Context<'m>,
) -> Option<(Vec<f32>, Vec<Value<'m>>)> {
    let numbers =
        if kind == pg_sys::STATISTIC_KIND_HISTOGRAM { 0 } else { pg_sys::ATTSTATSSLOT_NUMBERS };
    let parts = numbers | values_as.map_or(0, |_| pg_sys::ATTSTATSSLOT_VALUES);
    let mut slot = pg_sys::AttStatsSlot::default();
    // SAFETY: the row is read before it is released. The slot gets its own copy of each array in
    // `context`, of the length given, and says what type the values have.
    context.enter(|| unsafe {
        let row =
            pg_sys::SearchSysCache3(CACHE, relation.oid().into(), column.into(), false.into());
        let row = row.as_mut()?;
        let is_found =
            pg_sys::get_attstatsslot(&mut slot, row, kind as i32, Oid::INVALID, parts as i32);
        pg_sys::ReleaseSysCache(row);
        if !is_found || values_as.is_some_and(|it| !pg_sys::IsBinaryCoercible(slot.valuetype, it)) {
            return None;
        }
        let numbers = (0..slot.nnumbers as usize).map(|at| *slot.numbers.add(at));
        let values = (0..slot.nvalues as usize)
            .map(|at| Value::new(base_type(slot.valuetype), *slot.values.add(at)));
        Some((vec::collect(numbers), vec::collect(values)))
    })
}

fn correlation(relation: &Relation, column: i16) -> Option<f64> {
    let memory = OwnedContext::new();
    let (numbers, _) =
        slot((relation, column), pg_sys::STATISTIC_KIND_CORRELATION, None, memory.get())?;
    numbers.first().map(|&it| it.into())
}

/// How many different values a column of so many rows has.
fn distinct(relation: &Relation, column: i16, rows: f64) -> Option<f64> {
    // SAFETY: the cache's rows have this form, and the row is read before it is released.
    let stored = unsafe {
        let row =
            pg_sys::SearchSysCache3(CACHE, relation.oid().into(), column.into(), false.into());
        let row = row.as_mut()?;
        let form = pg_sys::heap_tuple_get_struct::<pg_sys::FormData_pg_statistic>(row);
        let stored = f64::from((*form).stadistinct);
        pg_sys::ReleaseSysCache(row);
        stored
    };
    // A negative figure is a share of the rows, and zero stands for unknown.
    Some(if stored < 0.0 { -stored * rows.max(0.0) } else { stored }).filter(|&it| it >= 1.0)
}

/// An expression's common values with their shares of the rows, and a histogram of the rest.
pub struct Distribution<'m> {
    pub common: Vec<(Value<'m>, f64)>,
    pub histogram: Vec<Value<'m>>,
}

impl Relation {
    /// Whether any column has statistics.
    pub fn is_analysed(&self) -> bool {
        self.columns().any(|it| self.has_statistics(it.attnum))
    }

    pub fn has_statistics(&self, column: i16) -> bool {
        let (oid, none) = (self.oid().into(), Datum::null());
        // SAFETY: the cache's keys are an OID, a column's number and a boolean.
        unsafe { pg_sys::SearchSysCacheExists(CACHE, oid, column.into(), false.into(), none) }
    }
}

impl Heap<'_> {
    /// The planner's correlation, if `pg_stats` would show it to the caller.
    pub fn shown_correlation(&self, attribute: &Attribute) -> Option<f64> {
        let column = self.own(attribute).attnum;
        let is_shown = !self.relation.has_row_security(true) && self.relation.may_read(column);
        is_shown.then(|| correlation(self.relation, column))?
    }

    /// The planner's correlation for a column, which the caller could work out unless it hides rows.
    pub fn correlation(&self, attribute: &Attribute) -> Option<f64> {
        (!self.hides_rows()).then(|| correlation(self.relation, self.own(attribute).attnum))?
    }

    /// How many different values the planner takes a column to have, on the same terms.
    pub fn distinct(&self, attribute: &Attribute) -> Option<f64> {
        let rows = self.relation.class().reltuples.into();
        (!self.hides_rows()).then(|| distinct(self.relation, self.own(attribute).attnum, rows))?
    }
}

impl HeapIndex<'_> {
    /// How many different values the planner takes key number `at` to have.
    pub fn distinct(&self, key: &Key, at: usize) -> Option<f64> {
        match &key.attribute {
            Some(attribute) => self.heap.distinct(attribute),
            None if self.heap.hides_rows() => None,
            None => {
                distinct(self.index, at as i16 + 1, self.heap.relation.class().reltuples.into())
            }
        }
    }

    /// The planner's correlation for key number `at`, whether that is a column or an expression.
    pub fn correlation(&self, key: &Key, at: usize) -> Option<f64> {
        match &key.attribute {
            Some(attribute) => self.heap.correlation(attribute),
            None if self.heap.hides_rows() => None,
            None => correlation(self.index, at as i16 + 1),
        }
    }

    /// Values of key number `at`, which is an expression.
    pub fn distribution<'m>(&self, key: &Key, at: usize, context: Context<'m>) -> Distribution<'m> {
        let of_kind = |kind| {
            let found = slot((self.index, at as i16 + 1), kind, Some(key.input_type), context);
            found.filter(|_| !self.heap.hides_rows()).unwrap_or_default()
        };
        let (shares, common) = of_kind(pg_sys::STATISTIC_KIND_MCV);
        Distribution {
            common: vec::collect(common.into_iter().zip(shares.into_iter().map(f64::from))),
            histogram: of_kind(pg_sys::STATISTIC_KIND_HISTOGRAM).1,
        }
    }
}
