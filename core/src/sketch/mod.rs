//! A summary of some rows that can be stored, and merged with others into bounds on the count.
//!
//! It keeps the rows' range of keys, bounds on their own inversions, and their sorted values in
//! buckets. Between parts whose keys follow each other, two buckets that do not overlap are
//! certainly inverted or certainly not, and the other pairs make the gap between the bounds.

mod buckets;
mod format;
mod merge;
#[cfg(test)]
mod tests;

use std::fmt;

use crate::base::source::for_each_chunk;
use crate::{Result, Source, Workspace, sort};
use buckets::{Bucket, Bucketer};
pub use merge::Merger;

/// Seventeen trillion rows, so that no sum or product of sizes overflows.
const MAX_ROWS: u64 = 1 << 44;

/// Every sketch is consistent: it was built, merged, or checked as it was decoded.
#[derive(Clone, Debug, PartialEq)]
pub struct Sketch {
    types: [u8; 2],
    epsilon: f64,
    rows: u64,
    /// The least and the greatest.
    keys: [i64; 2],
    low: u128,
    high: u128,
    /// Whether any merge behind it was of parts whose keys overlap.
    overlapped: bool,
    /// Their least values ascend.
    buckets: Vec<Bucket>,
}

/// The rows of a new sketch.
#[derive(Clone, Copy)]
pub struct Part<'a> {
    /// The caller's labels for the types of value and key. Only equal labels merge.
    pub types: [u8; 2],
    /// Within [`Sketch::EPSILONS`].
    pub epsilon: f64,
    /// The rows' own exact count.
    pub inversions: u128,
    /// The values and the keys, each in any order.
    pub columns: [&'a dyn Source<i64>; 2],
    /// Whether a column was rounded, so that equal items may stand for different ones.
    pub is_rounded: [bool; 2],
}

/// What a sketch knows of its rows.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Bounds {
    pub rows: u64,
    pub low: u128,
    pub high: u128,
    /// `None` if parts' keys overlapped.
    pub estimate: Option<u128>,
}

/// Why bytes are no sketch, or sketches do not merge.
#[derive(Clone, Copy, Debug, PartialEq)]
#[non_exhaustive]
pub enum Refusal {
    Damaged(&'static str),
    /// The format has this version, which is not known.
    Newer(u8),
    Types([u8; 2], [u8; 2]),
    TooLarge,
}

impl fmt::Display for Refusal {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Damaged(why) => f.write_str(why),
            Self::Newer(version) => {
                write!(f, "its format is version {version}, which is newer than this library")
            }
            Self::Types(..) => f.write_str("their types differ"),
            Self::TooLarge => f.write_str("there are too many rows or sketches"),
        }
    }
}

impl std::error::Error for Refusal {}

impl Sketch {
    /// The widths that a bucket may have, as a share of its distance from the nearer end.
    pub const EPSILONS: std::ops::RangeInclusive<f64> = 0.001..=1.0;

    pub fn build(ws: &Workspace, part: &Part) -> Result<Self> {
        let (Part { types, epsilon, inversions, columns: [values, keys], is_rounded }, mut run) =
            (*part, None);
        let rows = values.count();
        assert!(Self::EPSILONS.contains(&epsilon) && rows <= MAX_ROWS);
        let widened = |[least, greatest]: [i64; 2], is_rounded: bool| {
            [least.saturating_sub(is_rounded.into()), greatest.saturating_add(is_rounded.into())]
        };
        let mut bucketer = Bucketer::new(rows, epsilon);
        let mut add = |(value, size): (i64, u64)| {
            bucketer.add(Bucket { ends: widened([value; 2], is_rounded[0]), size })
        };
        sort::sorted(ws, values, &mut |chunk| {
            for &value in chunk {
                match &mut run {
                    Some((same, size)) if *same == value => *size += 1,
                    _ => run.replace((value, 1)).map_or(Ok(()), &mut add)?,
                }
            }
            Ok(())
        })?;
        run.map_or(Ok(()), add)?;
        let mut range = [i64::MAX, i64::MIN];
        for_each_chunk(ws, keys, |chunk| {
            range = chunk
                .iter()
                .fold(range, |[least, greatest], &key| [least.min(key), greatest.max(key)]);
            Ok(())
        })?;
        let keys = if rows == 0 { [0; 2] } else { widened(range, is_rounded[1]) };
        Ok(Self {
            types,
            epsilon,
            rows,
            keys,
            low: inversions,
            high: inversions,
            overlapped: false,
            buckets: bucketer.finish()?,
        })
    }

    pub fn types(&self) -> [u8; 2] {
        self.types
    }

    pub fn bounds(&self) -> Bounds {
        let Self { rows, low, high, .. } = *self;
        Bounds { rows, low, high, estimate: (!self.overlapped).then(|| low.midpoint(high)) }
    }
}
