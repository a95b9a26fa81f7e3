//! Lets sketches from before and after a column was widened merge, as the wider type.
//!
//! A type widens only to one that keeps its order in any session. So a `timestamp` does not become
//! a `timestamptz`, which depends on the time zone.

use inversions_core::Sketch;
use inversions_wire::Kind;

use super::numerics::SURE_DIGITS;
use crate::rows::{float_key, real_key, to_number};

// These are the codes of the stored format.
const SMALLINT: u8 = 1;
const INTEGER: u8 = 2;
const BIGINT: u8 = 3;
const REAL: u8 = 4;
const FLOAT8: u8 = 5;
pub const NUMERIC: u8 = 6;
const DATE: u8 = 7;
const TIMESTAMP: u8 = 9;

const MICROSECONDS_IN_A_DAY: i64 = 86_400_000_000;

/// The narrowest types of value and key that sketches of both these pairs of types widen to.
pub fn common_types(first: [u8; 2], second: [u8; 2]) -> Option<[u8; 2]> {
    Some([common_type(first[0], second[0])?, common_type(first[1], second[1])?])
}

fn common_type(first: u8, second: u8) -> Option<u8> {
    match (first.min(second), first.max(second)) {
        (INTEGER | BIGINT, REAL) => Some(FLOAT8),
        (SMALLINT..=BIGINT, wider @ ..=NUMERIC) | (REAL, wider @ FLOAT8) => Some(wider),
        (DATE, TIMESTAMP) => Some(TIMESTAMP),
        _ => (first == second).then_some(first),
    }
}

/// `types` are those of the sketch, or wider.
pub fn widen(sketch: &mut Sketch, types: [u8; 2]) {
    let own = sketch.types();
    if own != types {
        sketch.widen(types, |column, key| bounds_of(key, own[column], types[column]));
    }
}

/// The keys in type `to` between which a key of type `from` lies. A sketch from outside may hold
/// any key, and the results ascend for those too.
fn bounds_of(key: i64, from: u8, to: u8) -> [i64; 2] {
    match (from, to) {
        (SMALLINT..=BIGINT, REAL) => [real_key(key as f32); 2],
        (SMALLINT..=BIGINT, FLOAT8 | NUMERIC) => {
            let nearest = float_key(key as f64);
            let step = i64::from(key.unsigned_abs() >= 10u64.pow(SURE_DIGITS));
            [nearest - step, nearest + step]
        }
        (REAL, FLOAT8) => {
            let infinity = real_key(f32::INFINITY);
            let number = to_number(Kind::Float4, key.clamp(-infinity, infinity));
            [float_key(if key > infinity { f64::NAN } else { number }); 2]
        }
        (DATE, TIMESTAMP) if key <= i32::MIN.into() => [i64::MIN; 2],
        (DATE, TIMESTAMP) if key >= i32::MAX.into() => [i64::MAX; 2],
        // Dates go on for longer than timestamps do.
        (DATE, TIMESTAMP) => match key.checked_mul(MICROSECONDS_IN_A_DAY) {
            Some(time) => [time; 2],
            None if key > 0 => [i64::MAX - 1, i64::MAX],
            None => [i64::MIN, i64::MIN + 1],
        },
        _ => [key; 2],
    }
}
