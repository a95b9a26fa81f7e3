//! A column of `numeric` as the keys of the nearest `float8`, with what that rounding hides.

use inversions_core::{Pair, Result, Sketch, Source, Tape, Workspace};

use crate::aggregate::scalars::each_decimal;
use crate::pg;
use crate::rows::{Rows, float_key};

/// Decimals of up to this many digits all have different `float8` values.
pub const SURE_DIGITS: u32 = 15;

/// The greatest prime below the limit on digests.
const MODULUS: u64 = Sketch::DIGESTS - 21;

/// The key of a number, with 0 if that is exact, or else with a digest.
fn key_and_digest(text: &str) -> (i64, u64) {
    let number = text.parse().unwrap_or(f64::NAN);
    let digits = text.trim_matches(['-', '0', '.']).bytes().filter(u8::is_ascii_digit).count();
    let is_exact = digits == 0 || (digits <= SURE_DIGITS as usize && number.is_normal());
    (float_key(number), if is_exact { 0 } else { digest(text) })
}

/// Equal numbers have equal digests, whatever their scale. Stored sketches depend on this formula.
fn digest(text: &str) -> u64 {
    let text =
        if text.contains('.') { text.trim_end_matches('0').trim_end_matches('.') } else { text };
    // The characters from '-' to '9' are the digits 1 to 13 of a number in base 14.
    text.bytes().fold(0, |sum, it| (sum * 14 + u64::from(it - b',')) % MODULUS) + 1
}

/// A `numeric` field's keys, in order of arrival.
pub struct Numerics<'w> {
    pub keys: Tape<'w, i64>,
    pub is_rounded: bool,
    /// Each key beside its digest, if they were asked for and any key was rounded.
    pub digests: Option<Tape<'w, Pair>>,
}

impl<'w> Numerics<'w> {
    pub fn read(ws: &'w Workspace, rows: &Rows, field: usize, wants_digests: bool) -> Result<Self> {
        let mut found = Self { keys: Tape::new(ws, rows.count)?, is_rounded: false, digests: None };
        each_decimal(rows.values_of(field), |text| {
            let (key, digest) = key_and_digest(text);
            found.is_rounded |= digest != 0;
            if digest != 0 && wants_digests && found.digests.is_none() {
                found.digests = Some(all_exact(ws, &found.keys, rows.count)?);
            }
            if let Some(digests) = &mut found.digests {
                digests.push(Pair { key, value: digest as i64 })?;
            }
            found.keys.push(key)
        })?;
        Ok(found)
    }
}

/// The digests of the keys before the first rounded one, on a tape for `rows` in all.
fn all_exact<'w>(ws: &'w Workspace, keys: &dyn Source<i64>, rows: u64) -> Result<Tape<'w, Pair>> {
    const CHUNK: usize = 1024;
    let (mut digests, mut chunk) = (Tape::new(ws, rows)?, [0; CHUNK]);
    for start in (0..keys.count()).step_by(CHUNK) {
        pg::poll();
        let chunk = &mut chunk[..(keys.count() - start).min(CHUNK as u64) as usize];
        keys.read(start, chunk)?;
        chunk.iter().try_for_each(|&key| digests.push(Pair { key, value: 0 }))?;
    }
    Ok(digests)
}
