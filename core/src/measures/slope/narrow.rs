//! Residuals in floats, for the usual points: those that floats hold with room to spare.
//!
//! Integers are measured from the least of them, and each axis is scaled by a power of two. A
//! residual is then held exactly, as three floats that compare in turn.

use super::axis::{Axis, Limits, key_of, number_of};
use crate::Pair;

/// Floats hold every integer up to this.
const WHOLE: u64 = 1 << f64::MANTISSA_DIGITS;

/// The most powers of two between an axis's magnitudes that leave no product to underflow.
const SPREAD: i32 = 256;

/// Times end up below a quarter and values below 2^500, so that no residual overflows.
pub const TIME_CEILING: i32 = -2;
pub const VALUE_CEILING: i32 = 500;

/// Above 0 and below every positive slope. Products with the floats next to zero would underflow.
pub const TINY: f64 = 1e-200;

/// Takes an axis's coordinates to the keys of scaled floats, and back.
#[derive(Clone, Copy)]
pub struct Scaling {
    /// The least integer, or `None` for floats.
    base: Option<i64>,
    /// Numbers are divided by this power of two.
    pub exponent: i32,
    /// Their product is the inverse of that power, which one float may not hold.
    factors: [f64; 2],
}

impl Scaling {
    /// Brings the numbers below 2^`ceiling`. `None` if floats would lose any of their digits.
    pub fn new(axis: Axis, limits: Limits, ceiling: i32) -> Option<Self> {
        let exponent_of = |number: f64| libm::frexp(number).1;
        if let Axis::Integers { .. } = axis {
            let span = limits.greatest.abs_diff(limits.least);
            let exponent = exponent_of(span as f64) - ceiling;
            return (span <= WHOLE).then(|| Self::by(Some(limits.least), exponent));
        }
        let largest = exponent_of(number_of(limits.greatest.max(-limits.least)));
        let finest = exponent_of(f64::from_bits(limits.finest));
        (largest - finest <= SPREAD).then(|| Self::by(None, largest - ceiling))
    }

    fn by(base: Option<i64>, exponent: i32) -> Self {
        let factors = [exponent / 2, exponent - exponent / 2].map(|it| libm::ldexp(1.0, -it));
        Self { base, exponent, factors }
    }

    #[inline]
    pub fn key(self, coordinate: i64) -> i64 {
        let number = match self.base {
            Some(base) => (coordinate - base) as f64,
            None => number_of(coordinate),
        };
        key_of(number * self.factors[0] * self.factors[1])
    }

    pub fn coordinate(self, key: i64) -> i64 {
        let number = libm::ldexp(number_of(key), self.exponent);
        match self.base {
            Some(base) => base + number as i64,
            None => key_of(number),
        }
    }
}

pub fn slope_between(a: Pair, b: Pair) -> f64 {
    (number_of(b.value) - number_of(a.value)) / (number_of(b.key) - number_of(a.key))
}

/// The rounded sum, and exactly what rounding lost.
fn two_sum(a: f64, b: f64) -> (f64, f64) {
    let sum = a + b;
    let part = sum - a;
    (sum, (a - (sum - part)) + (b - part))
}

/// The first part of the [`residual`].
#[inline(always)]
pub fn rounded_residual(point: Pair, slope: f64) -> i64 {
    key_of(slope.mul_add(-number_of(point.key), number_of(point.value)))
}

/// Whether residuals at this slope are exact: no product overflows or underflows.
pub fn is_trial(slope: f64) -> bool {
    slope.is_finite() && slope.abs() >= TINY
}

/// The scale at which two points' [positions](position) differ by at most 1, if their slope is
/// within `width` of the trial slope and their times are within `duration` of each other.
///
/// Their exact residuals are then within `width * duration`, which this takes to 0.7. Rounding a
/// residual moves it by at most 1/8, as positions stop at 2^50. So they are less than 1 apart.
pub fn position_scale(width: f64, duration: f64) -> f64 {
    0.7 / (width * duration)
}

/// The rounded residual times `scale`, as the nearest integer within 2^50 of 0, plus a constant
/// that makes it positive.
#[inline(always)]
pub fn position(point: Pair, slope: f64, scale: f64) -> u64 {
    /// The floats within 2^51 of this are the integers, and their bits count them.
    const ROUNDER: f64 = (3u64 << 51) as f64;
    const LIMIT: f64 = (1u64 << 50) as f64;
    let residual = slope.mul_add(-number_of(point.key), number_of(point.value));
    residual.mul_add(scale, ROUNDER).clamp(ROUNDER - LIMIT, ROUNDER + LIMIT).to_bits()
}

/// The residual rounded, what is left rounded, and the rest, as in Boldo and Muller, "Exact and
/// Approximated Error of the FMA". The slope is finite.
#[inline(always)]
pub fn residual(point: Pair, slope: f64) -> [i64; 3] {
    let (time, value) = (-number_of(point.key), number_of(point.value));
    let (rounded, product) = (slope.mul_add(time, value), slope * time);
    let (small, smaller) = two_sum(value, slope.mul_add(time, -product));
    let (sum, lost) = two_sum(product, small);
    let (second, third) = two_sum((sum - rounded) + lost, smaller);
    [key_of(rounded), key_of(second), key_of(third)]
}
