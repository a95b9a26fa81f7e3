//! A sketch as bytes, which `docs/sketches.md` describes. Every later release has to read these.

use super::buckets::{Bucket, most_buckets};
use super::{MAX_ROWS, Refusal, Sketch};
use crate::Result;
use crate::base::memory;
use crate::base::ties::pairs_among;

const VERSION: u8 = 1;

/// No header, with the version and the checksum, is longer, and no bucket.
const HEADER_BYTES: usize = 96;
const BUCKET_BYTES: usize = 27;

/// Types, overlapped, epsilon, rows, keys, low, high and the number of buckets.
type Header = ([u8; 2], bool, f64, u64, [i64; 2], u128, u128, u32);

impl Sketch {
    /// No sketch is longer.
    pub const MAX_BYTES: usize = 1 << 20;

    pub fn encode(&self) -> Result<Vec<u8>> {
        const FITS: &str = "room for any sketch of so many buckets";
        let mut bytes = memory::zeroed(HEADER_BYTES + BUCKET_BYTES * self.buckets.len())?;
        let Self { types, overlapped, epsilon, rows, keys, low, high, .. } = *self;
        let header: Header =
            (types, overlapped, epsilon, rows, keys, low, high, self.buckets.len() as u32);
        let (mut len, mut before) =
            (postcard::to_slice(&(VERSION, header), &mut bytes).expect(FITS).len(), i64::MIN);
        for &Bucket { ends: [least, greatest], size } in &self.buckets {
            let fields = [least.abs_diff(before), greatest.abs_diff(least), size];
            len += postcard::to_slice(&fields, &mut bytes[len..]).expect(FITS).len();
            before = least;
        }
        bytes.truncate(len);
        bytes.extend(crc32fast::hash(&bytes).to_le_bytes());
        Ok(bytes)
    }

    /// Trusts nothing in `bytes`, and allocates at most eight times their length.
    pub fn decode(bytes: &[u8]) -> Result<std::result::Result<Self, Refusal>> {
        let (header, body) = match split(bytes) {
            Ok(parts) => parts,
            Err(refusal) => return Ok(Err(refusal)),
        };
        let (types, overlapped, epsilon, rows, keys, low, high, count) = header;
        let mut buckets = memory::with_capacity(count as usize)?;
        let is_whole = read_buckets(body, count, &mut buckets) == Some(rows);
        let sketch =
            is_whole.then_some(Self { types, epsilon, rows, keys, low, high, overlapped, buckets });
        Ok(sketch.ok_or(Refusal::Damaged("its buckets do not match its header")))
    }
}

/// The header, once it is checked, and the buckets' bytes.
fn split(bytes: &[u8]) -> std::result::Result<(Header, &[u8]), Refusal> {
    let require = |holds: bool, why| if holds { Ok(()) } else { Err(Refusal::Damaged(why)) };
    if let Some(&version) = bytes.first().filter(|&&it| it > VERSION) {
        return Err(Refusal::Newer(version));
    }
    require(bytes.len() <= Sketch::MAX_BYTES, "it is too long")?;
    let Some((content @ [VERSION, rest @ ..], checksum)) = bytes.split_last_chunk() else {
        return Err(Refusal::Damaged("it is too short, or has no version"));
    };
    require(crc32fast::hash(content).to_le_bytes() == *checksum, "its checksum is wrong")?;
    let (header, body) = postcard::take_from_bytes::<Header>(rest)
        .map_err(|_| Refusal::Damaged("its header is unreadable"))?;
    let (_, _, epsilon, rows, keys, low, high, count) = header;
    require(Sketch::EPSILONS.contains(&epsilon), "its epsilon is out of range")?;
    require(
        rows <= MAX_ROWS && low <= high && high <= pairs_among(rows),
        "its counts are impossible",
    )?;
    require(keys[0] <= keys[1], "its keys are reversed")?;
    require(
        count as usize <= most_buckets(epsilon).min(body.len() / 3),
        "it has too many buckets",
    )?;
    Ok((header, body))
}

/// Returns how many values they hold.
fn read_buckets(mut body: &[u8], count: u32, buckets: &mut Vec<Bucket>) -> Option<u64> {
    let (mut least, mut rows) = (i64::MIN, 0u64);
    for _ in 0..count {
        let ([step, span, size], rest) = postcard::take_from_bytes::<[u64; 3]>(body).ok()?;
        (least, rows, body) = (least.checked_add_unsigned(step)?, rows.checked_add(size)?, rest);
        buckets.push(Bucket {
            ends: [least, least.checked_add_unsigned(span)?],
            size: Some(size).filter(|&it| it > 0)?,
        });
    }
    body.is_empty().then_some(rows)
}
