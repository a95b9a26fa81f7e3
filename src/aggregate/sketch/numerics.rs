//! A column of `numeric` as the keys of the nearest `float8`, with what that rounding hides.

use std::ffi::CStr;

use inversions_core::{Pair, Result, Sketch, Source, Tape, Workspace};
use pgrx::pg_sys;

use super::widening::float_key;
use crate::pg::{self, OwnedContext};
use crate::rows::Rows;

/// Decimals of up to this many digits all have different `float8` values.
pub const SURE_DIGITS: u32 = 15;

/// The greatest prime below the limit on digests.
const MODULUS: u64 = Sketch::DIGESTS - 21;

/// Calls `each` with every row's key, and with 0 if that is exact, or else with a digest.
fn each_key(rows: &Rows, field: usize, mut each: impl FnMut(i64, u64) -> Result<()>) -> Result<()> {
    let (mut room, mut memory) = (Vec::new(), OwnedContext::new());
    rows.values_of(field).each(|_, value| {
        pg::poll();
        let value = Some(value.to_datum(&mut room));
        let (key, digest) = memory.scratch(|| {
            // SAFETY: the value is a `numeric`, and its text lasts as long as the context.
            let text =
                unsafe { pgrx::direct_function_call::<&CStr>(pg_sys::numeric_out, &[value]) };
            key_and_digest(text.and_then(|it| it.to_str().ok()).unwrap_or_default())
        });
        each(key, digest)
    })
}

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
        each_key(rows, field, |key, digest| {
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
