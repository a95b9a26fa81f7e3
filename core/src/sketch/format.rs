//! A sketch as bytes, which `docs/sketches.md` describes. Every later release has to read these.
//!
//! Format 2 adds fields to format 1. A sketch that needs none of them is written in format 1, so
//! each sketch has one encoding, and a stored one comes back from a dump with the bytes it had.

use super::buckets::{Bucket, most_buckets};
use super::repeats::{Repeat, most_repeats};
use super::{MAX_ROWS, Refusal, Sketch};
use crate::Result;
use crate::base::memory;
use crate::base::ties::pairs_among;

const NEWEST_VERSION: u8 = 2;

/// No header, with the version and the checksum, is longer, and no bucket or repeat.
const HEADER_BYTES: usize = 144;
const BUCKET_BYTES: usize = 34;
const REPEAT_BYTES: usize = 24;

/// Types, a flag, epsilon, rows, keys, low, high and the number of buckets.
type Header = ([u8; 2], bool, f64, u64, [i64; 2], u128, u128, u32);

/// What format 2 adds: the rows at the two keys, the unordered pairs and the number of repeats.
type Extension = ([u64; 2], u128, u32);

type Checked<T> = std::result::Result<T, Refusal>;

impl Sketch {
    /// No sketch is longer.
    pub const MAX_BYTES: usize = 1 << 20;

    /// The stored form, which [`Sketch::decode`] reads.
    pub fn encode(&self) -> Result<Vec<u8>> {
        let Self { types, epsilon, rows, keys, low, high, unordered, .. } = *self;
        let (buckets, repeats) = (self.buckets.len(), self.repeats.len());
        let mut bytes =
            memory::zeroed(HEADER_BYTES + BUCKET_BYTES * buckets + REPEAT_BYTES * repeats)?;
        let mut len = 0;
        macro_rules! put {
            ($fields:expr) => {
                len += postcard::to_slice(&$fields, &mut bytes[len..])
                    .expect("room for any sketch of so many buckets")
                    .len()
            };
        }
        let version: u8 = if self.fits_format_1() { 1 } else { 2 };
        let flag = if version == 1 { unordered > 0 } else { self.has_rounded_keys };
        let header: Header = (types, flag, epsilon, rows, keys, low, high, buckets as u32);
        put!((version, header));
        if version == 2 {
            let extension: Extension = (self.rows_at_keys, unordered, repeats as u32);
            put!(extension);
        }
        let mut before = i64::MIN;
        for &Bucket { ends: [least, greatest], starting, ending } in &self.buckets {
            put!([least.abs_diff(before), greatest.abs_diff(least), starting]);
            if version == 2 {
                put!(ending as i64 - starting as i64);
            }
            before = least;
        }
        for &Repeat { value, digest, count } in &self.repeats {
            put!((value, digest, count));
        }
        bytes.truncate(len);
        bytes.extend(crc32fast::hash(&bytes).to_le_bytes());
        Ok(bytes)
    }

    fn fits_format_1(&self) -> bool {
        self.rows_at_keys == [self.rows; 2]
            && !self.has_rounded_keys
            && (self.unordered == 0 || self.unordered == self.high - self.low)
            && self.repeats.is_empty()
            && self.buckets.iter().all(|it| it.starting == it.ending)
    }

    /// Trusts nothing in `bytes`, and allocates at most twenty times their length.
    pub fn decode(bytes: &[u8]) -> Result<Checked<Self>> {
        let (mut sketch, body) = match read_header(bytes) {
            Ok(parts) => parts,
            Err(refusal) => return Ok(Err(refusal)),
        };
        sketch.buckets = memory::with_capacity(body.buckets)?;
        sketch.repeats = memory::with_capacity(body.repeats)?;
        let rest = read_buckets(&body, &mut sketch);
        Ok(match rest.and_then(|rest| read_repeats(rest, body.repeats, &mut sketch)) {
            Some([]) => Ok(sketch),
            _ => Err(Refusal::Damaged("its buckets do not match its header")),
        })
    }
}

/// What follows the header, and how many of each item the header says that it holds.
struct Body<'a> {
    version: u8,
    bytes: &'a [u8],
    buckets: usize,
    repeats: usize,
}

fn require(holds: bool, why: &'static str) -> Checked<()> {
    if holds { Ok(()) } else { Err(Refusal::Damaged(why)) }
}

/// The sketch has no buckets or repeats yet.
fn read_header(bytes: &[u8]) -> Checked<(Sketch, Body<'_>)> {
    if let Some(&version) = bytes.first().filter(|&&it| it > NEWEST_VERSION) {
        return Err(Refusal::Newer(version));
    }
    require(bytes.len() <= Sketch::MAX_BYTES, "it is too long")?;
    let Some((content @ &[version @ 1..=NEWEST_VERSION, ref rest @ ..], checksum)) =
        bytes.split_last_chunk()
    else {
        return Err(Refusal::Damaged("it is too short, or has no version"));
    };
    require(crc32fast::hash(content).to_le_bytes() == *checksum, "its checksum is wrong")?;
    let unreadable = |_| Refusal::Damaged("its header is unreadable");
    let (header, rest) = postcard::take_from_bytes::<Header>(rest).map_err(unreadable)?;
    let (types, flag, epsilon, rows, keys, low, high, buckets) = header;
    require(Sketch::EPSILONS.contains(&epsilon), "its epsilon is out of range")?;
    require(
        rows <= MAX_ROWS && low <= high && high <= pairs_among(rows),
        "its counts are impossible",
    )?;
    require(keys[0] <= keys[1], "its keys are reversed")?;
    let ((rows_at_keys, unordered, repeats), rest) = if version == 1 {
        (([rows; 2], if flag { high - low } else { 0 }, 0), rest)
    } else {
        postcard::take_from_bytes::<Extension>(rest).map_err(unreadable)?
    };
    require(
        rows_at_keys.iter().all(|&it| it <= rows) && unordered <= high - low,
        "its counts are impossible",
    )?;
    let body = Body { version, bytes: rest, buckets: buckets as usize, repeats: repeats as usize };
    require(
        body.buckets <= most_buckets(epsilon)
            && body.repeats <= most_repeats(epsilon)
            && body.buckets + body.repeats <= rest.len() / 3,
        "it has too many buckets",
    )?;
    let sketch = Sketch {
        rows,
        keys,
        rows_at_keys,
        has_rounded_keys: version == 2 && flag,
        low,
        high,
        unordered,
        ..Sketch::empty(types, epsilon)
    };
    Ok((sketch, body))
}

/// Returns the bytes after them.
fn read_buckets<'a>(body: &Body<'a>, sketch: &mut Sketch) -> Option<&'a [u8]> {
    let (mut bytes, mut least, mut started, mut ended) = (body.bytes, i64::MIN, 0u64, 0u64);
    for _ in 0..body.buckets {
        let ([step, span, starting], rest) = postcard::take_from_bytes::<[u64; 3]>(bytes).ok()?;
        let (more_ending, rest) =
            if body.version == 1 { (0, rest) } else { postcard::take_from_bytes(rest).ok()? };
        bytes = rest;
        let ending = starting.checked_add_signed(more_ending)?;
        started = started.checked_add(starting)?;
        ended = ended.checked_add(ending)?;
        if ended > started || starting.max(ending) == 0 {
            return None;
        }
        least = least.checked_add_unsigned(step)?;
        let ends = [least, least.checked_add_unsigned(span)?];
        sketch.buckets.push(Bucket { ends, starting, ending });
    }
    ([started, ended] == [sketch.rows; 2]).then_some(bytes)
}

/// Returns the bytes after them.
fn read_repeats<'a>(mut bytes: &'a [u8], len: usize, sketch: &mut Sketch) -> Option<&'a [u8]> {
    let mut unlisted = sketch.rows;
    for _ in 0..len {
        let ((value, digest, count), rest) = postcard::take_from_bytes(bytes).ok()?;
        bytes = rest;
        unlisted = unlisted.checked_sub(count)?;
        let ascends =
            sketch.repeats.last().is_none_or(|it| (it.value, it.digest) < (value, digest));
        if !ascends || count == 0 || digest >= Sketch::DIGESTS {
            return None;
        }
        sketch.repeats.push(Repeat { value, digest, count });
    }
    Some(bytes)
}
