//! Keys computed from a value's bytes, for the types whose order is known here.
//!
//! A code lays a grid over the values, which it fits to a sample of them. A value on the grid gets
//! an even key, and shares it only with its equals. Any other gets the odd key between its two
//! neighbours on the grid, or beyond the last. So keys never contradict the order of the values,
//! whatever the sample missed, and only rows that share an odd key need another look.

use std::ops::RangeInclusive;

use pgrx::pg_sys;

use crate::pg::{Decimal, Order, varlena_contents, vec};
use crate::rows::keys::Column;
use crate::rows::records::SpoolCursor;

/// A grid has this many points on each side of zero. That leaves keys for the special values, and
/// half of all keys for breaking ties.
const POINTS: i64 = (1 << 61) - 8;

/// The key of what lies beyond the grid.
const BEYOND: i64 = 2 * POINTS + 1;

/// Whether values with this key may yet differ.
#[inline(always)]
pub fn is_inexact(key: i64) -> bool {
    key & 1 == 1
}

/// The key for one of PostgreSQL's abbreviations, which never prove values equal.
pub fn from_abbreviation(abbreviation: i64) -> i64 {
    abbreviation >> 1 | 1
}

/// Calls its argument with the bytes of each value of a sample.
type Sample<'a> = &'a dyn Fn(&mut dyn FnMut(&[u8]));

pub enum Code {
    Numeric(Scaled),
    Interval(Window),
    Uuid(Window),
    String(Alphabet),
}

impl Code {
    /// `None` if only PostgreSQL knows the column's `order`.
    pub fn fit(column: Column, order: &Order, sample: Sample) -> Option<Self> {
        Some(match column.of.oid() {
            pg_sys::NUMERICOID => Self::Numeric(Scaled::fit(sample)),
            pg_sys::INTERVALOID => Self::Interval(Window::fit(sample, interval_span)),
            pg_sys::UUIDOID => Self::Uuid(Window::fit(sample, uuid_number)),
            _ if order.is_bytewise() => Self::String(Alphabet::fit(sample)),
            _ => return None,
        })
    }

    /// Fills `keys` with those of the next values. Each kind of code has a loop of its own.
    pub fn convert(&self, values: &mut SpoolCursor, keys: &mut [i64]) {
        match self {
            Self::Numeric(it) => values.convert(keys, |value| it.key(value.bytes())),
            Self::Interval(it) => {
                values.convert(keys, |value| it.key(interval_span(value.bytes())))
            }
            Self::Uuid(it) => values.convert(keys, |value| it.key(uuid_number(value.bytes()))),
            Self::String(it) => values.convert(keys, |value| it.key(contents(value.bytes()))),
        }
    }

    pub fn key(&self, bytes: &[u8]) -> i64 {
        match self {
            Self::Numeric(scaled) => scaled.key(bytes),
            Self::Interval(window) => window.key(interval_span(bytes)),
            Self::Uuid(window) => window.key(uuid_number(bytes)),
            Self::String(alphabet) => alphabet.key(contents(bytes)),
        }
    }
}

/// A `numeric` as an integer, once multiplied by this power of ten.
pub struct Scaled(i32);

/// The decimal digits that always fit the grid.
const PRECISION: i32 = 18;

const POWERS_OF_TEN: [u64; PRECISION as usize + 1] = {
    let (mut powers, mut at) = ([1; PRECISION as usize + 1], 1);
    while at < powers.len() {
        powers[at] = 10 * powers[at - 1];
        at += 1;
    }
    powers
};

impl Scaled {
    /// The scale keeps all the decimals of the sample, unless its largest value would not fit.
    fn fit(sample: Sample) -> Self {
        let (mut whole, mut decimals) = (i32::MIN / 2, 0);
        sample(&mut |bytes| {
            if let Decimal::Finite { weight, digits: digits @ [first, ..], .. } = Decimal::of(bytes)
            {
                let [first, last] = [*first, digits[digits.len() - 1]].map(u16::from_ne_bytes);
                let zeros = [10, 100, 1000].iter().filter(|&power| last % power == 0).count();
                whole = whole.max(4 * weight + first.max(1).ilog10() as i32 + 1);
                decimals = decimals.max(4 * (digits.len() as i32 - 1 - weight) - zeros as i32);
            }
        });
        Self(decimals.min(PRECISION - whole))
    }

    #[inline(always)]
    fn key(&self, bytes: &[u8]) -> i64 {
        let (is_negative, weight, digits) = match Decimal::of(bytes) {
            Decimal::Finite { is_negative, weight, digits } => (is_negative, weight, digits),
            Decimal::MinusInfinity => return -BEYOND - 1,
            Decimal::Infinity => return BEYOND + 1,
            Decimal::NaN => return BEYOND + 3,
        };
        let key = self.short_key(weight, digits).unwrap_or_else(|| self.long_key(weight, digits));
        if is_negative { -key } else { key }
    }

    /// The key of a magnitude whose thousandths of a step on the grid are a 64-bit integer.
    #[inline(always)]
    fn short_key(&self, weight: i32, digits: &[[u8; 2]]) -> Option<i64> {
        let digit = |digit| u64::from(u16::from_ne_bytes(digit));
        let whole = match *digits {
            [] => return Some(0),
            [a] => digit(a),
            [a, b] => digit(a) * 10_000 + digit(b),
            [a, b, c] => digit(a) * 100_000_000 + digit(b) * 10_000 + digit(c),
            [a, b, c, d] => {
                (digit(a) * 10_000 + digit(b)) * 100_000_000 + digit(c) * 10_000 + digit(d)
            }
            _ => return None,
        };
        let exponent = 4 * (weight + 1 - digits.len() as i32) + self.0 + 3;
        let thousandths = whole.checked_mul(*POWERS_OF_TEN.get(exponent as usize)?)?;
        Some(2 * (thousandths / 1000) as i64 + i64::from(thousandths % 1000 != 0))
    }

    /// The key of any magnitude.
    #[inline(never)]
    fn long_key(&self, weight: i32, digits: &[[u8; 2]]) -> i64 {
        let (mut exponent, mut sum, mut rest) = (4 * weight + self.0, 0u64, 0);
        for &digit in digits {
            let digit = u16::from_ne_bytes(digit);
            if exponent >= 0 {
                let power = POWERS_OF_TEN.get(exponent as usize).unwrap_or(&u64::MAX);
                sum = sum.saturating_add(power.saturating_mul(digit.into()));
            } else {
                let power = POWERS_OF_TEN[exponent.unsigned_abs().min(4) as usize] as u16;
                sum = sum.saturating_add((digit / power).into());
                rest |= digit % power;
            }
            exponent -= 4;
        }
        if sum > POINTS as u64 { BEYOND } else { 2 * sum as i64 + i64::from(rest != 0) }
    }
}

/// The microseconds by which an `interval` is compared: a month has 30 days, and a day 24 hours.
/// The infinities of PostgreSQL 17 have the extreme fields, and so the extreme spans.
#[inline(always)]
pub fn interval_span(bytes: &[u8]) -> i128 {
    let time: i64 = bytemuck::pod_read_unaligned(&bytes[..8]);
    let [days, months]: [i32; 2] = bytemuck::pod_read_unaligned(&bytes[8..]);
    i128::from(i64::from(months) * 30 + i64::from(days)) * 86_400_000_000 + i128::from(time)
}

#[inline(always)]
fn uuid_number(bytes: &[u8]) -> i128 {
    i128::from_be_bytes(bytes.try_into().expect("a uuid")) ^ i128::MIN
}

/// A 128-bit number as its distance from a centre, without the lowest bits if it is too wide.
pub struct Window {
    centre: i128,
    shift: u32,
    dropped: i128,
    /// The numbers from the first point of the grid to the last.
    covered: RangeInclusive<i128>,
}

impl Window {
    /// The window is at least twice as wide as the sample. It leaves out the sample's least and
    /// greatest value, with all their copies, since infinities and nil UUIDs lie far from the rest.
    fn fit(sample: Sample, number: fn(&[u8]) -> i128) -> Self {
        let (mut low, mut high) = ([i128::MAX; 2], [i128::MIN; 2]);
        sample(&mut |bytes| {
            let number = number(bytes);
            if number != low[0] {
                low = [low[0].min(number), low[1].min(low[0].max(number))];
            }
            if number != high[0] {
                high = [high[0].max(number), high[1].max(high[0].min(number))];
            }
        });
        let inner = usize::from(low[1] < high[1]);
        let (low, high) = (low[inner], high[inner]);
        let (centre, shift) = match (128 - high.abs_diff(low).leading_zeros()).saturating_sub(61) {
            // This window is as wide as all numbers, so only zero can be its centre.
            66.. => (0, 66),
            shift => (low.midpoint(high), shift),
        };
        let radius = i128::from(POINTS) << shift;
        let covered = centre.saturating_sub(radius)..=centre.saturating_add(radius);
        Self { centre, shift, dropped: (1 << shift) - 1, covered }
    }

    #[inline(always)]
    fn key(&self, number: i128) -> i64 {
        if !self.covered.contains(&number) {
            return if number < self.centre { -BEYOND } else { BEYOND };
        }
        let distance = number - self.centre;
        2 * (distance >> self.shift) as i64 + i64::from(distance & self.dropped != 0)
    }
}

#[inline(always)]
fn contents(bytes: &[u8]) -> &[u8] {
    varlena_contents(bytes).expect("a string that is not toasted")
}

/// A string as a number, whose digits are the bytes after a common prefix. Only the bytes of the
/// sample count as digits, so 17 decimal or 14 hexadecimal ones fit where 7 plain bytes would.
pub struct Alphabet {
    prefix: Vec<u8>,
    /// How many bytes of the alphabet are at most each byte, with [`FOREIGN`] if it is not one of
    /// them. The digit 0 stands for the end of the string.
    digits: Box<[u16; 256]>,
    /// What a digit is worth in each place.
    weights: Vec<u64>,
}

const FOREIGN: u16 = 1 << 15;

/// Only an alphabet of fewer than five bytes would have room for more places.
const MOST_PLACES: u8 = 24;

/// This bounds the memory for the prefix.
const LONGEST_PREFIX: usize = 4096;

impl Alphabet {
    fn fit(sample: Sample) -> Self {
        let (mut prefix, mut longest) = (None::<Vec<u8>>, 0);
        sample(&mut |bytes| {
            let string = contents(bytes);
            let start = || vec::collect(string.iter().copied().take(LONGEST_PREFIX));
            let prefix = prefix.get_or_insert_with(start);
            prefix.truncate(prefix.iter().zip(string).take_while(|(a, b)| a == b).count());
            longest = longest.max(string.len());
        });
        let prefix = prefix.unwrap_or_default();

        // Bytes after the last place that fits would only make the base larger.
        let mut first_places = [u8::MAX; 256];
        sample(&mut |bytes| {
            for (place, &byte) in (0..MOST_PLACES).zip(&contents(bytes)[prefix.len()..]) {
                first_places[usize::from(byte)] = first_places[usize::from(byte)].min(place);
            }
        });
        let mut new_bytes = [0; 256];
        first_places.iter().for_each(|&place| new_bytes[usize::from(place)] += 1);
        let (mut base, mut places) = (1u64, 0);
        while places < MOST_PLACES && prefix.len() + usize::from(places) < longest {
            let wider = base + new_bytes[usize::from(places)];
            if wider.checked_pow(u32::from(places) + 1).is_none_or(|it| it > POINTS as u64) {
                break;
            }
            (base, places) = (wider, places + 1);
        }

        let mut digit = 0;
        let digits = first_places.map(|place| {
            digit += u16::from(place < places);
            if place < places { digit } else { digit | FOREIGN }
        });
        let weights = vec::collect((0..places).rev().map(|it| base.pow(it.into())));
        Self { prefix, digits: vec::boxed(digits), weights }
    }

    #[inline(always)]
    fn key(&self, string: &[u8]) -> i64 {
        let Some(rest) = without_prefix(string, &self.prefix) else {
            return if string < &self.prefix[..] { -1 } else { BEYOND };
        };
        let places = rest.len().min(self.weights.len());
        let (bytes, weights) =
            (rest[..places].as_chunks::<4>(), self.weights[..places].as_chunks());
        let (mut sum, mut all_digits) = (0u64, 0);
        let mut add = |bytes: &[u8], weights: &[u64]| {
            for at in 0..bytes.len().min(weights.len()) {
                let digit = self.digits[usize::from(bytes[at])];
                sum = sum.wrapping_add(u64::from(digit).wrapping_mul(weights[at]));
                all_digits |= digit;
            }
        };
        for at in 0..places / 4 {
            add(&bytes.0[at], &weights.0[at] as &[u64; 4]);
        }
        add(bytes.1, weights.1);
        if all_digits >= FOREIGN {
            return self.foreign_key(rest);
        }
        2 * sum as i64 + i64::from(rest.len() > places)
    }

    /// A string with a foreign byte follows all those that have the next lower digit in its place.
    #[cold]
    fn foreign_key(&self, rest: &[u8]) -> i64 {
        let mut sum = 0;
        for (&byte, weight) in rest.iter().zip(&self.weights) {
            let digit = self.digits[usize::from(byte)];
            if digit >= FOREIGN {
                sum += u64::from(digit - FOREIGN + 1) * weight;
                break;
            }
            sum += u64::from(digit) * weight;
        }
        2 * sum as i64 - 1
    }
}

/// The same as `strip_prefix`, whose call of `memcmp` costs more than a short prefix does.
#[inline(always)]
fn without_prefix<'a>(string: &'a [u8], prefix: &[u8]) -> Option<&'a [u8]> {
    let (start, rest) = string.split_at_checked(prefix.len())?;
    let is_same = match (start.last_chunk::<8>(), prefix.last_chunk::<8>()) {
        (Some(a), Some(b)) => {
            let (start, prefix) = (start.as_chunks::<8>().0, prefix.as_chunks::<8>().0);
            a == b && (0..prefix.len()).all(|at| start[at] == prefix[at])
        }
        _ => (0..prefix.len()).all(|at| start[at] == prefix[at]),
    };
    is_same.then_some(rest)
}
