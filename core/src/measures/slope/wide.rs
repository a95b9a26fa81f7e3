//! Residuals in integers, for points that floats cannot hold or cannot multiply.
//!
//! Those are integers that span more than 53 bits, and floats of very different magnitudes. An
//! exact residual could need thousands of bits, but its first 115 are enough. Two coordinates that
//! differ do so by at least 2^-63 of the larger, so only a pair whose slope is within 2^-48 of the
//! trial slope can land on the wrong side of it. A pair that shares a value is decided by its times.

use super::axis::{Axis, key_of};
use crate::Pair;

/// The least positive slope.
pub const TINY: f64 = f64::from_bits(1);

/// A residual's key has a sign, 13 bits of exponent, and this many after the leading one.
const FRACTION_BITS: u32 = 114;
const EXPONENT_BIAS: i32 = 1 << 12;

/// The number `digits * 2^exponent`.
#[derive(Clone, Copy)]
struct Number {
    digits: i128,
    exponent: i32,
}

impl Number {
    fn of_float(key: i64) -> Self {
        let bits = key.unsigned_abs();
        let (biased, fraction) = ((bits >> 52) as i32, bits & ((1 << 52) - 1));
        let magnitude = fraction | u64::from(biased > 0) << 52;
        let digits = i128::from(magnitude) * i128::from(key.signum());
        Self { digits, exponent: biased.max(1) - 1075 }
    }

    /// The same number with 126 bits of digits, so that the sum of two cannot overflow.
    fn normalized(self) -> Self {
        if self.digits == 0 {
            return Self { digits: 0, exponent: -EXPONENT_BIAS };
        }
        let shift = self.digits.unsigned_abs().leading_zeros() - 2;
        Self { digits: self.digits << shift, exponent: self.exponent - shift as i32 }
    }

    /// The smaller term is rounded down to the last digit of the larger.
    fn plus(self, other: Self) -> Self {
        let terms = [self.normalized(), other.normalized()];
        let exponent = terms[0].exponent.max(terms[1].exponent);
        let [a, b] = terms.map(|it| it.digits >> (exponent - it.exponent).min(127));
        Self { digits: a + b, exponent }
    }

    /// An integer that never falls as the number rises.
    fn key(self) -> i128 {
        let magnitude = self.digits.unsigned_abs();
        if magnitude == 0 {
            return 0;
        }
        let zeros = magnitude.leading_zeros();
        let fraction = magnitude << zeros << 1 >> (128 - FRACTION_BITS);
        let exponent = self.exponent + 127 - zeros as i32 + EXPONENT_BIAS;
        (i128::from(exponent) << FRACTION_BITS | fraction as i128) * self.digits.signum()
    }
}

/// Arithmetic on the coordinates themselves.
#[derive(Clone, Copy)]
pub struct Wide {
    /// Of the times and of the values.
    are_floats: [bool; 2],
    /// A ratio of coordinates times this power of two is a slope.
    exponent: i32,
}

impl Wide {
    pub fn new(axes: [Axis; 2], exponent: i32) -> Self {
        Self { are_floats: axes.map(|it| matches!(it, Axis::Floats(_))), exponent }
    }

    fn numbers(self, point: Pair) -> [Number; 2] {
        let number = |coordinate: i64, is_float| {
            if is_float {
                Number::of_float(coordinate)
            } else {
                Number { digits: coordinate.into(), exponent: 0 }
            }
        };
        [number(point.key, self.are_floats[0]), number(point.value, self.are_floats[1])]
    }

    pub fn slope_between(self, a: Pair, b: Pair) -> f64 {
        let (from, to) = (self.numbers(a), self.numbers(b));
        let [run, rise] =
            [0, 1].map(|at| to[at].plus(Number { digits: -from[at].digits, ..from[at] }));
        let ratio = rise.digits as f64 / run.digits as f64;
        libm::ldexp(ratio, rise.exponent - run.exponent + self.exponent)
    }

    /// The two halves of the residual's key, and then the time. The slope is finite.
    pub fn residual(self, point: Pair, slope: f64) -> [i64; 3] {
        let [time, value] = self.numbers(point);
        let factor = Number::of_float(key_of(slope));
        let product = Number {
            digits: -factor.digits * time.digits,
            exponent: factor.exponent + time.exponent - self.exponent,
        };
        let key = value.plus(product).key();
        let by_time = if slope > 0.0 { !point.key } else { point.key };
        [(key >> 64) as i64, key as i64 ^ i64::MIN, by_time]
    }
}
