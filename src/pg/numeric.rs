//! A `numeric` as it lies in memory: a sign, a weight, and digits in base 10,000.

use pgrx::pg_sys;

use super::{Image, OwnedContext, Type};

const SHORT: u16 = 0x8000;

/// The bytes of a `numeric` that is not toasted, header included.
#[derive(Clone, Copy)]
pub struct Numeric<'a>(&'a [u8]);

impl<'a> Numeric<'a> {
    /// `None` unless PostgreSQL's functions can work on these bytes.
    pub fn new(bytes: &'a [u8]) -> Option<Self> {
        let (words, []) = super::value::varlena_contents(bytes)?.as_chunks::<2>() else { return None };
        let mut words = words.iter().map(|&word| u16::from_ne_bytes(word));
        if words.next()? & SHORT == 0 {
            // The long form has its weight in a word of its own.
            words.next()?;
        }
        words.all(|digit| digit < 10_000).then_some(Self(bytes))
    }

    /// How far it is above `other`, as the nearest `float8`.
    pub fn minus(self, other: Self, scratch: &mut OwnedContext) -> f64 {
        let of = Type::of(pg_sys::NUMERICOID);
        // SAFETY: `new` has checked both. Each function gets the arguments that it declares.
        scratch.scratch(|memory| unsafe {
            let [high, low] = [self, other].map(|it| {
                let value = Image::from_bytes(of, it.0).copy_to(memory);
                pg_sys::pg_detoast_datum(value.datum().cast_mut_ptr()).cast()
            });
            let mut overflowed = false;
            let gap = pg_sys::numeric_sub_opt_error(high, low, &mut overflowed);
            if overflowed {
                return f64::INFINITY;
            }
            pgrx::direct_function_call(pg_sys::numeric_float8_no_overflow, &[Some(gap.into())]).unwrap_or(f64::NAN)
        })
    }
}
