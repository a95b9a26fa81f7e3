//! How late the latest row is, which takes values rather than ranks.

use inversions_core::{Result, Source, Tape, Workspace};
use pgrx::pg_sys::{self, Datum};

use crate::pg::OwnedContext;
use crate::rows::keys::{self, Column, Stored};
use crate::rows::records::{Cursor, Rows};

/// The different values of a column, in order. A value's rank is the offset of its field.
pub struct Dictionary<'w> {
    fields: Tape<'w, u8>,
    subtract: unsafe fn(Datum, Datum) -> f64,
}

impl<'w> Dictionary<'w> {
    /// `None` unless the column is ranked and its values have distances.
    pub fn new(ws: &'w Workspace, rows: &Rows) -> Result<Option<Self>> {
        let subtract = match rows.value().type_oid {
            pg_sys::NUMERICOID => subtract_numerics,
            pg_sys::INTERVALOID => subtract_intervals,
            pg_sys::TIMETZOID => subtract_zoned_times,
            _ => return Ok(None),
        };
        Ok(Some(Self { fields: Tape::new(ws, rows.values_of(0).spool.len())?, subtract }))
    }

    /// Adds the next value, and returns its rank.
    pub fn add(&mut self, value: Stored) -> Result<i64> {
        let rank = self.fields.count() as i64;
        value.encode().pieces().iter().try_for_each(|piece| self.fields.extend(piece))?;
        Ok(rank)
    }
}

/// Finds the largest gap between a row and the greatest row before it.
pub struct Lateness<'a> {
    /// The distance from the first key down to the second.
    distance: Box<dyn FnMut(i64, i64) -> Option<f64> + 'a>,
    /// The current peak and the least key since. Only that pair can be the peak's largest gap.
    open: Option<(i64, i64)>,
    largest: Option<f64>,
}

impl<'a> Lateness<'a> {
    /// `dictionary` is the one that the column's ranks refer to, if any.
    pub fn new(column: Column, dictionary: Option<&'a Dictionary>) -> Self {
        let Some(Dictionary { fields, subtract }) = dictionary else {
            let distance = move |high, low| keys::distance(column.kind?, high, low);
            return Self { distance: Box::new(distance), open: None, largest: distance(0, 0) };
        };
        // Peaks and late keys each tend to move a little at a time, so each has its own window.
        let mut readers = [(); 2].map(|()| (Cursor::new(fields, 0), Vec::new()));
        let mut memory = OwnedContext::new();
        let distance = move |high: i64, low: i64| {
            let [highs, lows] = &mut readers;
            let [high, low] = [(highs, high), (lows, low)].map(|((cursor, room), rank)| {
                cursor.at = rank as u64;
                cursor.field(column).to_datum(room)
            });
            // SAFETY: both datums are of the type that `subtract` was chosen for.
            Some(memory.scratch(|| unsafe { subtract(high, low) }))
        };
        Self { distance: Box::new(distance), open: None, largest: Some(0.0) }
    }

    /// Takes a key that is below `peak`, the greatest before it.
    #[inline]
    pub fn add(&mut self, peak: i64, key: i64) {
        match &mut self.open {
            Some((open, least)) if *open == peak => *least = key.min(*least),
            _ => {
                self.close();
                self.open = Some((peak, key));
            }
        }
    }

    fn close(&mut self) {
        if let (Some((peak, least)), Some(largest)) = (self.open, self.largest)
            && let Some(gap) = (self.distance)(peak, least)
            // As everywhere in SQL, NaN is the greatest.
            && (gap > largest || gap.is_nan())
        {
            self.largest = Some(gap);
        }
    }

    /// The largest gap, or `None` for a type without distances.
    pub fn finish(mut self) -> Option<f64> {
        self.close();
        self.largest
    }
}

/// # Safety
/// Both datums are `numeric`.
unsafe fn subtract_numerics(high: Datum, low: Datum) -> f64 {
    // SAFETY: the caller's promise. Each function gets the arguments that it declares.
    unsafe {
        let [high, low] =
            [high, low].map(|datum| pg_sys::pg_detoast_datum(datum.cast_mut_ptr()).cast());
        let mut overflowed = false;
        let gap = pg_sys::numeric_sub_opt_error(high, low, &mut overflowed);
        if overflowed {
            return f64::INFINITY;
        }
        pgrx::direct_function_call(pg_sys::numeric_float8_no_overflow, &[Some(gap.into())])
            .unwrap_or(f64::NAN)
    }
}

/// # Safety
/// Both datums are `interval`.
unsafe fn subtract_intervals(high: Datum, low: Datum) -> f64 {
    // SAFETY: the caller's promise.
    let [high, low] = [high, low].map(|datum| unsafe { *datum.cast_mut_ptr::<pg_sys::Interval>() });
    let fields = |it: pg_sys::Interval| (it.month, it.day, it.time);
    // From PostgreSQL 17, these are the infinities.
    if fields(high) == (i32::MAX, i32::MAX, i64::MAX)
        || fields(low) == (i32::MIN, i32::MIN, i64::MIN)
    {
        return f64::INFINITY;
    }
    // Intervals are compared as if a month had 30 days and a day 24 hours.
    let micros = |it: pg_sys::Interval| {
        (i128::from(it.month) * 30 + i128::from(it.day)) * 86_400_000_000 + i128::from(it.time)
    };
    (micros(high) - micros(low)) as f64 / 1e6
}

/// # Safety
/// Both datums are `timetz`.
unsafe fn subtract_zoned_times(high: Datum, low: Datum) -> f64 {
    let utc = |datum: Datum| {
        // SAFETY: the caller's promise. `to_datum` rounds its 12 bytes up to the struct's 16.
        let it = unsafe { *datum.cast_mut_ptr::<pg_sys::TimeTzADT>() };
        it.time + i64::from(it.zone) * 1_000_000
    };
    (utc(high) - utc(low)) as f64 / 1e6
}
