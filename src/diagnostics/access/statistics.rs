//! What `ANALYZE` has stored about a column, or about an index's expression.

use pgrx::pg_sys::{self, Datum, Oid};

use super::{Attribute, Heap, Relation, grants};

/// One kind of statistic: its numbers, and its values with their type. The values are in the
/// current memory context.
fn slot(
    relation: &Relation,
    column: i16,
    kind: u32,
    parts: u32,
) -> Option<(Vec<f32>, Vec<Datum>, Oid)> {
    // SAFETY: this is a catalog look-up. The slot has its own copy of each array, of the length given.
    unsafe {
        let cache = pg_sys::SysCacheIdentifier::STATRELATTINH as i32;
        let row =
            pg_sys::SearchSysCache3(cache, relation.oid().into(), column.into(), false.into());
        (!row.is_null()).then_some(())?;
        let mut slot = pg_sys::AttStatsSlot::default();
        let is_found =
            pg_sys::get_attstatsslot(&mut slot, row, kind as i32, Oid::INVALID, parts as i32);
        pg_sys::ReleaseSysCache(row);
        let numbers = (0..slot.nnumbers as usize).map(|at| *slot.numbers.add(at)).collect();
        let values = (0..slot.nvalues as usize).map(|at| *slot.values.add(at)).collect();
        is_found.then_some((numbers, values, slot.valuetype))
    }
}

fn correlation(relation: &Relation, column: i16) -> Option<f64> {
    let (numbers, ..) =
        slot(relation, column, pg_sys::STATISTIC_KIND_CORRELATION, pg_sys::ATTSTATSSLOT_NUMBERS)?;
    numbers.first().map(|&it| it.into())
}

/// An expression's common values with their shares of the rows, and a histogram of the rest.
#[derive(Default)]
pub struct Distribution {
    pub common: Vec<(Datum, f64)>,
    pub histogram: Vec<Datum>,
}

impl Relation {
    /// Whether any column has statistics.
    pub fn is_analysed(&self) -> bool {
        let (cache, none) = (pg_sys::SysCacheIdentifier::STATRELATTINH as i32, Datum::null());
        self.columns().any(|it| {
            // SAFETY: this is a catalog look-up.
            unsafe {
                pg_sys::SearchSysCacheExists(
                    cache,
                    self.oid().into(),
                    it.attnum.into(),
                    false.into(),
                    none,
                )
            }
        })
    }
}

impl Heap<'_> {
    /// The planner's correlation, if `pg_stats` would show it to the caller.
    pub fn shown_correlation(&self, attribute: &Attribute) -> Option<f64> {
        // SAFETY: this is a catalog look-up.
        let policies = unsafe { pg_sys::check_enable_rls(self.relation.oid(), Oid::INVALID, true) };
        let (column, is_hidden) = (
            self.own(attribute).attnum,
            policies == pg_sys::CheckEnableRlsResult::RLS_ENABLED as i32,
        );
        (!is_hidden && grants::may_read(self.relation, column))
            .then(|| correlation(self.relation, column))?
    }

    /// The planner's correlation for a column, which the caller could work out unless it hides rows.
    pub fn correlation(&self, attribute: &Attribute) -> Option<f64> {
        (!self.hides_rows()).then(|| correlation(self.relation, self.own(attribute).attnum))?
    }

    /// The same for key number `at` of an index on this heap, which is an expression.
    pub fn expression_correlation(&self, index: &Relation, at: usize) -> Option<f64> {
        (!self.hides_rows()).then(|| correlation(index, at as i16 + 1))?
    }

    /// Values of that expression, which are of type `wanted`.
    pub fn distribution(&self, index: &Relation, at: usize, wanted: Oid) -> Distribution {
        let values_of = |kind, parts| {
            let found = slot(index, at as i16 + 1, kind, pg_sys::ATTSTATSSLOT_VALUES | parts);
            found.filter(|it| {
                // SAFETY: this is a catalog look-up.
                !self.hides_rows() && unsafe { pg_sys::IsBinaryCoercible(it.2, wanted) }
            })
        };
        let (shares, common, _) =
            values_of(pg_sys::STATISTIC_KIND_MCV, pg_sys::ATTSTATSSLOT_NUMBERS).unwrap_or_default();
        Distribution {
            common: common.into_iter().zip(shares.into_iter().map(f64::from)).collect(),
            histogram: values_of(pg_sys::STATISTIC_KIND_HISTOGRAM, 0).unwrap_or_default().1,
        }
    }
}
