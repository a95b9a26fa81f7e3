//! An argument of `trend_test` as numbers, with none of its digits lost where that can be done.
//!
//! A slope is a ratio of differences, so rounding two close numbers first can lose all of it.

use inversions_core::{Axis, Pair, Result, Source, Tape, Workspace};
use inversions_wire::Kind;
use pgrx::pg_sys;

use super::scalars::{Scalar, each_decimal};
use crate::rows::{Rows, to_number};

const MICROSECONDS: f64 = 1e6;

/// The microseconds from 1970 to 2000, which PostgreSQL counts from.
const EPOCH: i128 = 946_684_800_000_000;

pub struct Coordinates<'a> {
    /// In order of arrival.
    pub keys: Box<dyn Source<i64> + 'a>,
    pub reading: Reading,
}

/// What the keys stand for.
pub enum Reading {
    Floats(Box<dyn Fn(i64) -> f64>),
    Integers(Axis<'static>),
}

impl Reading {
    fn integers(origin: i128, per_unit: f64, has_infinities: bool) -> Self {
        Self::Integers(Axis::Integers { origin, per_unit, has_infinities })
    }

    pub fn axis(&self) -> Axis<'_> {
        match self {
            Self::Floats(number) => Axis::Floats(&**number),
            Self::Integers(axis) => *axis,
        }
    }
}

impl<'a> Coordinates<'a> {
    pub fn new(ws: &'a Workspace, rows: &'a Rows, field: usize, scalar: Scalar) -> Result<Self> {
        if scalar.type_oid() == pg_sys::NUMERICOID
            && let Some(exact) = Self::of_decimals(ws, rows, field)?
        {
            return Ok(exact);
        }
        let reading = match scalar.type_oid() {
            pg_sys::INT2OID | pg_sys::INT4OID | pg_sys::INT8OID => Reading::integers(0, 1.0, false),
            pg_sys::TIMEOID => Reading::integers(0, MICROSECONDS, false),
            pg_sys::TIMESTAMPOID | pg_sys::TIMESTAMPTZOID => {
                Reading::integers(EPOCH, MICROSECONDS, true)
            }
            // The commonest floats are spared a look at the type for each key.
            pg_sys::FLOAT8OID => Reading::Floats(Box::new(|key| to_number(Kind::Float8, key))),
            // A float holds the seconds of every date.
            _ => Reading::Floats(Box::new(move |key| scalar.number(key))),
        };
        Ok(Self { keys: scalar.keys(ws, rows, field)?, reading })
    }

    /// A `numeric` field as its distances from its first value, in units of the last decimal place
    /// that any value uses. `None` if those do not fit 64 bits.
    fn of_decimals(ws: &'a Workspace, rows: &'a Rows, field: usize) -> Result<Option<Self>> {
        let mut distances = Tape::new(ws, rows.count)?;
        let mut grid = Some(Grid::default());
        each_decimal(rows.values_of(field), |text| {
            let Some(so_far) = &mut grid else { return Ok(()) };
            match Decimal::parse(text).and_then(|it| so_far.distance(it)) {
                Some(distance) => {
                    distances.push(Pair { key: so_far.places.into(), value: distance })
                }
                None => {
                    grid = None;
                    Ok(())
                }
            }
        })?;
        let Some(Grid { origin: Some(origin), places, .. }) = grid else { return Ok(None) };
        let reading = Reading::integers(origin, 10_i128.pow(places) as f64, false);
        Ok(Some(Self { keys: Box::new(Distances { distances, places }), reading }))
    }
}

/// The number `digits / 10^places`.
struct Decimal {
    digits: i128,
    places: u32,
}

impl Decimal {
    /// `None` if the number is not finite, or is too long.
    fn parse(text: &str) -> Option<Self> {
        let (whole, fraction) = text.split_once('.').unwrap_or((text, ""));
        let fraction = fraction.trim_end_matches('0');
        let places = u32::try_from(fraction.len()).ok()?;
        let mut part: i128 = if places == 0 { 0 } else { fraction.parse().ok()? };
        if whole.starts_with('-') {
            part = -part;
        }
        let digits = shifted(whole.parse().ok()?, places)?.checked_add(part)?;
        Some(Self { digits, places })
    }
}

fn shifted(digits: i128, places: u32) -> Option<i128> {
    digits.checked_mul(10_i128.checked_pow(places)?)
}

/// The decimal places that the values so far need, and those values' bounds in that unit.
#[derive(Default)]
struct Grid {
    places: u32,
    origin: Option<i128>,
    /// The greatest distance from the origin.
    reach: i64,
}

impl Grid {
    /// How far `decimal` is from the origin, after taking any further places that it needs.
    /// `None` if that distance, or an earlier one, then overflows.
    fn distance(&mut self, decimal: Decimal) -> Option<i64> {
        if decimal.places > self.places {
            let more = decimal.places - self.places;
            if let Some(origin) = &mut self.origin {
                *origin = shifted(*origin, more)?;
            }
            self.reach = shifted(self.reach.into(), more)?.try_into().ok()?;
            self.places = decimal.places;
        }
        let digits = shifted(decimal.digits, self.places - decimal.places)?;
        let origin = *self.origin.get_or_insert(digits);
        let distance = i64::try_from(digits.checked_sub(origin)?).ok()?;
        self.reach = self.reach.max(distance.checked_abs()?);
        Some(distance)
    }
}

/// Distances that were each taken at the places of their key, read at the final places.
struct Distances<'a> {
    distances: Tape<'a, Pair>,
    places: u32,
}

impl Source<i64> for Distances<'_> {
    fn count(&self) -> u64 {
        self.distances.count()
    }

    fn read(&self, start: u64, out: &mut [i64]) -> Result<()> {
        const CHUNK: usize = 512;
        let mut stored = [Pair { key: 0, value: 0 }; CHUNK];
        for (out, start) in out.chunks_mut(CHUNK).zip((start..).step_by(CHUNK)) {
            self.distances.read(start, &mut stored[..out.len()])?;
            for (out, Pair { key: places, value }) in out.iter_mut().zip(stored) {
                // The grid has checked the product. Only a distance of 0 has a factor that wraps.
                *out = value * 10_i64.wrapping_pow(self.places - places as u32);
            }
        }
        Ok(())
    }
}
