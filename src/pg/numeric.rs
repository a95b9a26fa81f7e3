//! A `numeric` as it lies in memory: a sign, a weight, and digits in base 10,000.

use pgrx::pg_sys;

use super::{Image, OwnedContext, Type};

const SHORT: u16 = 0x8000;

/// What the bytes of a `numeric` mean. They are stored on disk, so no version changes them.
pub enum Decimal<'a> {
    /// The first digit counts 10,000 to the power of `weight`. Zero has no digits.
    Finite {
        is_negative: bool,
        weight: i32,
        digits: &'a [[u8; 2]],
    },
    MinusInfinity,
    Infinity,
    NaN,
}

impl<'a> Decimal<'a> {
    /// Panics unless `bytes` are a `numeric` that is not toasted, header included.
    #[inline(always)]
    pub fn of(bytes: &'a [u8]) -> Self {
        let words = super::value::varlena_contents(bytes).expect("a numeric").as_chunks().0;
        let head = u16::from_ne_bytes(words[0]);
        match head >> 12 {
            // The short form has a sign, a display scale of 6 bits, and a signed weight of 7.
            0x8..=0xb => Self::Finite {
                is_negative: head & 0x2000 != 0,
                weight: ((head << 9) as i16 >> 9).into(),
                digits: &words[1..],
            },
            0x0..=0x7 => Self::Finite {
                is_negative: head & 0x4000 != 0,
                weight: i16::from_ne_bytes(words[1]).into(),
                digits: &words[2..],
            },
            0xd => Self::Infinity,
            0xf => Self::MinusInfinity,
            _ => Self::NaN,
        }
    }
}

/// The bytes of a `numeric` that is not toasted, header included.
#[derive(Clone, Copy)]
pub struct Numeric<'a>(&'a [u8]);

impl<'a> Numeric<'a> {
    /// `None` unless PostgreSQL's functions can work on these bytes.
    pub fn new(bytes: &'a [u8]) -> Option<Self> {
        let (words, []) = super::value::varlena_contents(bytes)?.as_chunks::<2>() else {
            return None;
        };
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
            pgrx::direct_function_call(pg_sys::numeric_float8_no_overflow, &[Some(gap.into())])
                .unwrap_or(f64::NAN)
        })
    }
}
