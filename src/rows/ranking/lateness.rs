//! How late the latest row is, which takes values rather than ranks.

use inversions_core::{Result, Source, Tape, Workspace};
use pgrx::pg_sys;

use super::codes::interval_span;
use crate::pg::{Image, Numeric, OwnedContext};
use crate::rows::keys::{self, Column};
use crate::rows::records::{Cursor, Rows, header};

/// How far the value with the first bytes is above that with the second.
type Subtract = fn(&[u8], &[u8], &mut OwnedContext) -> f64;

/// The different values of a column, in order. A value's rank is the offset of its bytes.
pub struct Dictionary<'w> {
    fields: Tape<'w, u8>,
    subtract: Subtract,
}

impl<'w> Dictionary<'w> {
    /// `None` unless the column is ranked and its values have distances.
    pub fn new(ws: &'w Workspace, rows: &Rows) -> Result<Option<Self>> {
        let subtract = match rows.value().of.oid() {
            pg_sys::NUMERICOID => subtract_numerics,
            pg_sys::INTERVALOID => subtract_intervals,
            pg_sys::TIMETZOID => subtract_zoned_times,
            _ => return Ok(None),
        };
        Ok(Some(Self { fields: Tape::new(ws, rows.values_of(0).spool().len())?, subtract }))
    }

    /// Adds the next value, and returns its rank.
    pub fn add(&mut self, value: Image) -> Result<i64> {
        let rank = self.fields.count() as i64;
        self.fields.extend(&header(value.bytes()))?;
        self.fields.extend(value.bytes())?;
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
        let (mut highs, mut lows) = (Cursor::new(fields), Cursor::new(fields));
        let mut memory = OwnedContext::new();
        let distance = move |high: i64, low: i64| {
            highs.at = high as u64;
            lows.at = low as u64;
            Some(subtract(highs.bytes(), lows.bytes(), &mut memory))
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

fn subtract_numerics(high: &[u8], low: &[u8], memory: &mut OwnedContext) -> f64 {
    let [high, low] = [high, low].map(|bytes| Numeric::new(bytes).expect("a numeric"));
    high.minus(low, memory)
}

/// The microseconds that an `interval` or a `timetz` starts with, and the 32-bit fields after them.
fn fields<const N: usize>(bytes: &[u8]) -> (i64, [i32; N]) {
    let field = |at: usize| bytemuck::pod_read_unaligned(&bytes[8 + 4 * at..][..4]);
    (bytemuck::pod_read_unaligned(&bytes[..8]), std::array::from_fn(field))
}

fn subtract_intervals(high: &[u8], low: &[u8], _: &mut OwnedContext) -> f64 {
    // From PostgreSQL 17, these are the infinities.
    if fields(high) == (i64::MAX, [i32::MAX; 2]) || fields(low) == (i64::MIN, [i32::MIN; 2]) {
        return f64::INFINITY;
    }
    (interval_span(high) - interval_span(low)) as f64 / 1e6
}

fn subtract_zoned_times(high: &[u8], low: &[u8], _: &mut OwnedContext) -> f64 {
    let utc = |(time, [zone]): (i64, [i32; 1])| time + i64::from(zone) * 1_000_000;
    (utc(fields(high)) - utc(fields(low))) as f64 / 1e6
}
