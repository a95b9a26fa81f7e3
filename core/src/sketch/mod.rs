//! A summary of some rows that can be stored, and merged with others into bounds on the count.
//!
//! It keeps the rows' range of keys, bounds on their own inversions, and their sorted values in
//! buckets. Between parts whose keys follow each other, two buckets that do not overlap are
//! certainly inverted or certainly not, and the other pairs make the gap between the bounds.

#![forbid(unsafe_code)]

mod buckets;
mod build;
mod format;
mod merge;
mod repeats;
mod stages;
#[cfg(test)]
mod tests;
mod thinning;

use std::fmt;

use crate::Source;
use buckets::Bucket;
pub use merge::Merger;
use repeats::Repeat;

/// Seventeen trillion rows, so that no sum or product of sizes overflows.
const MAX_ROWS: u64 = 1 << 44;

/// A summary of some rows, which can be stored and merged.
///
/// Every sketch is consistent: it was built, merged, or checked as it was decoded.
#[derive(Clone, Debug, PartialEq)]
pub struct Sketch {
    types: [u8; 2],
    epsilon: f64,
    rows: u64,
    /// The least and the greatest.
    keys: [i64; 2],
    /// No more rows than these have the least key, and the greatest.
    rows_at_keys: [u64; 2],
    /// Whether equal keys may stand for different ones.
    has_rounded_keys: bool,
    low: u128,
    high: u128,
    /// How much of the gap between the bounds is from pairs that no finer buckets would settle:
    /// their parts' keys overlap or touch, or their values were rounded to one.
    unordered: u128,
    /// Their lower bounds ascend, and no first few of them end more values than they start.
    buckets: Vec<Bucket>,
    /// In ascending order.
    repeats: Vec<Repeat>,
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
    /// The rows that it summarises.
    pub rows: u64,
    /// There are at least this many inversions.
    pub low: u128,
    /// There are at most this many inversions.
    pub high: u128,
    /// `None` if parts whose keys overlap or touch, or rounding, leave it in doubt by over 1%.
    pub estimate: Option<u128>,
}

/// Why bytes are no sketch, or sketches do not merge.
#[derive(Clone, Copy, Debug, PartialEq)]
#[non_exhaustive]
pub enum Refusal {
    /// The bytes fail a check, for this reason.
    Damaged(&'static str),
    /// The format has this version, which is not known.
    Newer(u8),
    /// The sketches have these two different [`Part::types`].
    Types([u8; 2], [u8; 2]),
    /// The merge would have too many rows or parts.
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

    fn empty(types: [u8; 2], epsilon: f64) -> Self {
        Self {
            types,
            epsilon,
            rows: 0,
            keys: [0; 2],
            rows_at_keys: [0; 2],
            has_rounded_keys: false,
            low: 0,
            high: 0,
            unordered: 0,
            buckets: Vec::new(),
            repeats: Vec::new(),
        }
    }

    /// The labels that it was given as [`Part::types`], or was widened to.
    pub fn types(&self) -> [u8; 2] {
        self.types
    }

    /// Bounds on the inversions of its rows.
    pub fn bounds(&self) -> Bounds {
        let Self { rows, low, high, unordered, .. } = *self;
        let midpoint = low.midpoint(high);
        // The midpoint is off by at most half of the unordered pairs on their account.
        let estimate = (50 * unordered <= midpoint).then_some(midpoint);
        Bounds { rows, low, high, estimate }
    }

    /// Makes this a sketch of wider `types`, so that it merges with those.
    ///
    /// `widen` is given 0 and a value, or 1 and a key. It returns a lower and an upper bound for
    /// that item in the wider type, which are equal only if no other item becomes the same.
    ///
    /// # Panics
    /// If the bounds are reversed, or descend as the items ascend.
    pub fn widen(&mut self, types: [u8; 2], widen: impl Fn(usize, i64) -> [i64; 2]) {
        let range = |column, [least, greatest]: [i64; 2]| {
            let wider = [widen(column, least)[0], widen(column, greatest)[1]];
            assert!(wider[0] <= wider[1]);
            wider
        };
        self.types = types;
        self.keys = range(1, self.keys);
        for bucket in &mut self.buckets {
            bucket.ends = range(0, bucket.ends);
        }
        assert!(self.buckets.is_sorted_by_key(|it| it.ends[0]));
        self.repeats.retain(|it| widen(0, it.value) == [it.value; 2]);
    }
}
