//! Fixed-width values as keys with the same order, and the distance between two such keys.

use inversions_wire::Kind;
use pgrx::pg_sys::{self, Datum, Oid};

use crate::pg::Value;
use crate::pg::batch::Datums;

#[inline]
pub fn kind_of(base_type: Oid) -> Option<Kind> {
    Some(match base_type {
        pg_sys::FLOAT8OID => Kind::Float8,
        pg_sys::FLOAT4OID => Kind::Float4,
        pg_sys::INT8OID => Kind::Int8,
        pg_sys::INT4OID => Kind::Int4,
        pg_sys::INT2OID => Kind::Int2,
        pg_sys::BOOLOID => Kind::Bool,
        pg_sys::OIDOID => Kind::Oid,
        pg_sys::DATEOID => Kind::Date,
        pg_sys::TIMEOID | pg_sys::TIMESTAMPOID | pg_sys::TIMESTAMPTZOID => Kind::Time,
        pg_sys::TIDOID => Kind::Tid,
        _ => return None,
    })
}

/// # Safety
/// `datum` is of a type of this `kind`.
#[inline(always)]
pub unsafe fn to_key(kind: Kind, datum: Datum) -> i64 {
    let bits = datum.value() as i64;
    match kind {
        Kind::Int8 | Kind::Time => bits,
        Kind::Int4 | Kind::Date => (bits as i32).into(),
        Kind::Int2 => (bits as i16).into(),
        Kind::Bool => (bits as u8 != 0).into(),
        Kind::Oid => (bits as u32).into(),
        Kind::Float8 => float_key(f64::from_bits(bits as u64)),
        Kind::Float4 => real_key(f32::from_bits(bits as u32)),
        Kind::Tid => {
            // SAFETY: a `tid` datum points to the two halves of a block number and an offset.
            let [high, low, offset] = unsafe { datum.cast_mut_ptr::<[u16; 3]>().read_unaligned() };
            i64::from(high) << 32 | i64::from(low) << 16 | i64::from(offset)
        }
    }
}

/// Panics unless the value's type has keys.
pub fn key_of(value: Value) -> i64 {
    // SAFETY: the kind is that of the value's type.
    unsafe { to_key(kind_of(value.type_oid()).expect("a type with keys"), value.datum()) }
}

/// The same for many values. The key of a NULL means nothing.
pub fn to_keys(values: Datums, keys: &mut [i64]) {
    // Each kind gets a loop of its own.
    macro_rules! for_kinds {
        ($($kind:ident)*) => {
            match kind_of(values.type_of().oid()).expect("a type with keys") {
                $(Kind::$kind => for (key, &datum) in keys.iter_mut().zip(values.bare()) {
                    // SAFETY: these kinds are passed by value, and any bits are one of them.
                    *key = unsafe { to_key(Kind::$kind, datum) };
                })*
                Kind::Tid => (0..keys.len()).for_each(|at| keys[at] = values.get(at).map_or(0, key_of)),
            }
        };
    }
    for_kinds!(Float8 Int8 Int4 Int2 Float4 Bool Oid Date Time);
}

/// Every NaN is the greatest key. A negative number is its magnitude negated, which makes -0
/// equal to 0. A `real` has the same scheme in 32 bits.
#[inline(always)]
pub fn float_key(number: f64) -> i64 {
    let bits = number.to_bits() as i64;
    if number.is_nan() { i64::MAX } else { ((bits & i64::MAX) ^ (bits >> 63)) - (bits >> 63) }
}

#[inline(always)]
pub fn real_key(number: f32) -> i64 {
    let bits = number.to_bits() as i32;
    if number.is_nan() { i32::MAX } else { ((bits & i32::MAX) ^ (bits >> 31)) - (bits >> 31) }
        .into()
}

/// Where the value of `key` lies on its type's own scale.
pub fn to_number(kind: Kind, key: i64) -> f64 {
    match kind {
        Kind::Float8 => f64::from_bits(key.unsigned_abs()).copysign(key as f64),
        Kind::Float4 => f64::from(f32::from_bits(key.unsigned_abs() as u32)).copysign(key as f64),
        _ => key as f64,
    }
}

/// How far the value of `high` is above that of `low`: in seconds for dates and times.
pub fn distance(kind: Kind, high: i64, low: i64) -> Option<f64> {
    let keys_apart = high.abs_diff(low) as f64;
    // Infinite dates and timestamps are the extreme integers.
    let finite = |min: i64, max: i64, seconds: f64| {
        if low == min || high == max { f64::INFINITY } else { seconds }
    };
    match kind {
        Kind::Int8 | Kind::Int4 | Kind::Int2 => Some(keys_apart),
        Kind::Float8 | Kind::Float4 if high == low => Some(0.0),
        Kind::Float8 | Kind::Float4 => Some(to_number(kind, high) - to_number(kind, low)),
        Kind::Date => Some(finite(i32::MIN.into(), i32::MAX.into(), keys_apart * 86_400.0)),
        Kind::Time => Some(finite(i64::MIN, i64::MAX, keys_apart / 1e6)),
        Kind::Bool | Kind::Oid | Kind::Tid => None,
    }
}
