//! Rounded values that are known to be equal.
//!
//! A rounded value's bounds are a step wider at both ends, so the buckets take any two of the same
//! for a pair that may be inverted. A sketch therefore lists some of those values by a digest of
//! all their digits, and a merge takes the pairs of equal ones off its upper bound. A list that
//! leaves out a value, or counts too few of it, only makes that bound less tight.

use super::Sketch;
use crate::base::memory;
use crate::base::ties::pairs_among;
use crate::{Pair, Result, Tape, Workspace, sort};

/// At least `count` values were rounded to `value` from the one that has this digest.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Repeat {
    pub value: i64,
    pub digest: u64,
    pub count: u64,
}

/// At an epsilon of 0.05 this is 40.
pub fn most_repeats(epsilon: f64) -> usize {
    (2.0 / epsilon).ceil() as usize
}

/// Keeps the values that are commonest for their distance from the nearer end.
pub struct Chooser {
    most: usize,
    /// Each has its weight.
    kept: Vec<(f64, Repeat)>,
    /// So many values with this weight or more are kept already.
    floor: f64,
}

impl Chooser {
    pub fn new(epsilon: f64) -> Self {
        Self { most: most_repeats(epsilon), kept: Vec::new(), floor: 0.0 }
    }

    /// `beyond` is the number of values on its nearer side.
    pub fn offer(&mut self, repeat: Repeat, beyond: u64) -> Result<()> {
        let weight = repeat.count as f64 / (repeat.count + beyond) as f64;
        if weight > self.floor {
            memory::push(&mut self.kept, (weight, repeat))?;
            if self.kept.len() == 2 * self.most {
                self.keep_heaviest();
                self.floor = self.kept[self.most - 1].0;
            }
        }
        Ok(())
    }

    fn keep_heaviest(&mut self) {
        self.kept.sort_unstable_by(|(a_weight, a), (b_weight, b)| {
            b_weight.total_cmp(a_weight).then((a.value, a.digest).cmp(&(b.value, b.digest)))
        });
        self.kept.truncate(self.most);
    }

    pub fn finish(mut self) -> Result<Vec<Repeat>> {
        self.keep_heaviest();
        let mut repeats = memory::collect(self.kept.iter().map(|it| it.1))?;
        repeats.sort_unstable_by_key(|it| (it.value, it.digest));
        Ok(repeats)
    }
}

/// About how many pairs of a sketch's values differ, but were rounded to one value. Only the values
/// that it lists with several digests are counted.
pub fn blurred_pairs(sketch: &Sketch) -> u128 {
    let alike = sketch.repeats.chunk_by(|a, b| a.value == b.value).filter(|it| it.len() > 1);
    let pairs_in = |alike: &[Repeat]| {
        let least = alike[0].value.saturating_sub(1);
        let at = sketch.buckets.partition_point(|it| it.ends[0] < least);
        let own = sketch.buckets.get(at).filter(|it| it.ends[0] == least);
        let equal = alike.iter().map(|it| pairs_among(it.count)).sum();
        own.map_or(0, |it| pairs_among(it.starting).saturating_sub(equal))
    };
    alike.map(pairs_in).sum()
}

/// An entry is a value and one word: its digest, which piece of its count this is, and that piece.
const PIECES: u64 = 3;
const PIECE_BITS: u64 = 15;
const PIECE_MASK: u64 = (1 << PIECE_BITS) - 1;
const DIGEST_SHIFT: u64 = PIECE_BITS + 2;

/// The lists of all the parts of a merge, which wait within the budget.
pub struct RepeatMerger<'w> {
    ws: &'w Workspace<'w>,
    /// The most entries that are expected.
    expected: u64,
    /// `None` until a part has a list, which most types never do.
    entries: Option<Tape<'w, Pair>>,
    pairs_within_parts: u128,
}

impl<'w> RepeatMerger<'w> {
    pub fn new(ws: &'w Workspace<'w>, expected: u64) -> Self {
        Self { ws, expected, entries: None, pairs_within_parts: 0 }
    }

    pub fn add(&mut self, repeats: &[Repeat]) -> Result<()> {
        for &Repeat { value, digest, count } in repeats {
            let entries = match &mut self.entries {
                Some(entries) => entries,
                none => none.insert(Tape::new(self.ws, self.expected)?),
            };
            self.pairs_within_parts += pairs_among(count);
            for index in 0..PIECES {
                let piece = count >> (index * PIECE_BITS) & PIECE_MASK;
                if piece > 0 {
                    let word = digest << DIGEST_SHIFT | index << PIECE_BITS | piece;
                    entries.push(Pair { key: value, value: word as i64 })?;
                }
            }
        }
        Ok(())
    }

    /// The list for `merged`, which has its buckets, and the pairs of equal values between parts.
    pub fn finish(self, merged: &Sketch) -> Result<(Vec<Repeat>, u128)> {
        let Some(entries) = self.entries else { return Ok((Vec::new(), 0)) };
        let mut chooser = Chooser::new(merged.epsilon);
        let mut to_end = merged.buckets.iter().peekable();
        let mut to_start = merged.buckets.iter().peekable();
        let (mut below, mut above, mut pairs) = (0, merged.rows, 0);
        let mut close = |repeat: Repeat| {
            while let Some(bucket) = to_end.next_if(|it| it.ends[1] < repeat.value) {
                below += bucket.ending;
            }
            while let Some(bucket) = to_start.next_if(|it| it.ends[0] <= repeat.value) {
                above -= bucket.starting;
            }
            pairs += pairs_among(repeat.count);
            chooser.offer(repeat, below.min(above))
        };
        let mut open: Option<Repeat> = None;
        sort::sorted(self.ws, &entries, &mut |chunk| {
            for &Pair { key: value, value: word } in chunk {
                let word = word as u64;
                let digest = word >> DIGEST_SHIFT;
                let count = (word & PIECE_MASK) << ((word >> PIECE_BITS & 3) * PIECE_BITS);
                match &mut open {
                    Some(same) if (same.value, same.digest) == (value, digest) => {
                        same.count += count
                    }
                    _ => {
                        open.replace(Repeat { value, digest, count }).map_or(Ok(()), &mut close)?
                    }
                }
            }
            Ok(())
        })?;
        open.map_or(Ok(()), close)?;
        Ok((chooser.finish()?, pairs - self.pairs_within_parts))
    }
}
