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
}

impl Scaling {
    /// Brings the numbers below 2^`ceiling`. `None` if floats would lose any of their digits.
    pub fn new(axis: Axis, limits: Limits, ceiling: i32) -> Option<Self> {
        let exponent_of = |number: f64| libm::frexp(number).1;
        if let Axis::Integers { .. } = axis {
            let span = limits.greatest.abs_diff(limits.least);
            let exponent = exponent_of(span as f64) - ceiling;
            return (span <= WHOLE).then_some(Self { base: Some(limits.least), exponent });
        }
        let largest = exponent_of(number_of(limits.greatest.max(-limits.least)));
        let finest = exponent_of(f64::from_bits(limits.finest));
        (largest - finest <= SPREAD).then_some(Self { base: None, exponent: largest - ceiling })
    }

    pub fn key(self, coordinate: i64) -> i64 {
        let number = match self.base {
            Some(base) => (coordinate - base) as f64,
            None => number_of(coordinate),
        };
        key_of(libm::ldexp(number, -self.exponent))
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
