//! Merges any number of sketches at once, in one sweep over their buckets' ends in order of value.
//!
//! Parts are put in stages by their keys. A bucket is certainly above a later stage's bucket that
//! has ended when it starts, and possibly above one that has started when it ends. The starts and
//! ends of all the parts also bound the merged values, and are thinned into the new buckets.

use super::buckets::Bucket;
use super::repeats::{RepeatMerger, blurred_pairs};
use super::stages::{Stager, Stages};
use super::thinning::Thinner;
use super::{MAX_ROWS, Refusal, Sketch};
use crate::base::memory;
use crate::base::source::Converted;
use crate::base::ties::pairs_among;
use crate::{Pair, Result, Tape, Workspace, sort};

/// An event is a value and one word: a part or stage, a size, and which ends lie at the value.
const STARTS: i64 = 1;
const ENDS: i64 = 2;
const SIZE_SHIFT: u32 = 2;
const MAX_SIZE: u64 = (1 << 34) - 1;
const PART_SHIFT: u32 = 36;
const MAX_PARTS: usize = 1 << 27;

/// Merges sketches into one.
///
/// Buckets wait within the budget. Beyond it, this takes about 70 bytes for each sketch.
pub struct Merger<'w> {
    ws: &'w Workspace<'w>,
    /// The sum of the parts, without keys, buckets or the pairs between parts.
    sum: Option<Sketch>,
    stager: Stager<'w>,
    events: Tape<'w, Pair>,
    repeats: RepeatMerger<'w>,
    blurred_within_parts: u128,
}

impl<'w> Merger<'w> {
    /// For sketches of about so many `bytes` in all.
    pub fn new(ws: &'w Workspace<'w>, bytes: u64) -> Result<Self> {
        Ok(Self {
            ws,
            sum: None,
            stager: Stager::new(ws, bytes / 32)?,
            events: Tape::new(ws, bytes / 3)?,
            repeats: RepeatMerger::new(ws, bytes / 8),
            blurred_within_parts: 0,
        })
    }

    /// Takes one more sketch, in any order, or says why it does not merge with the others.
    pub fn add(&mut self, part: &Sketch) -> Result<std::result::Result<(), Refusal>> {
        self.ws.poll()?;
        let sum = self.sum.get_or_insert_with(|| Sketch::empty(part.types, part.epsilon));
        if sum.types != part.types {
            return Ok(Err(Refusal::Types(sum.types, part.types)));
        }
        let number = self.stager.count();
        if sum.rows + part.rows > MAX_ROWS || number == MAX_PARTS {
            return Ok(Err(Refusal::TooLarge));
        }
        // The epsilon of an empty part counts only if all the parts are empty.
        if sum.rows == 0 && part.rows > 0 {
            sum.epsilon = part.epsilon;
        } else if sum.rows == 0 || part.rows > 0 {
            sum.epsilon = sum.epsilon.max(part.epsilon);
        }
        if part.rows == 0 {
            return Ok(Ok(()));
        }
        sum.rows += part.rows;
        sum.low += part.low;
        sum.high += part.high;
        sum.unordered += part.unordered;
        sum.has_rounded_keys |= part.has_rounded_keys;
        self.stager.add(part)?;
        self.repeats.add(&part.repeats)?;
        self.blurred_within_parts += blurred_pairs(part);
        let word = (number as i64) << PART_SHIFT;
        for &Bucket { ends: [least, greatest], starting, ending } in &part.buckets {
            if least == greatest && starting == ending {
                self.push(least, word | STARTS | ENDS, starting)?;
            } else {
                self.push(least, word | STARTS, starting)?;
                self.push(greatest, word | ENDS, ending)?;
            }
        }
        Ok(Ok(()))
    }

    /// A size that does not fit in the word takes several events.
    #[inline]
    fn push(&mut self, value: i64, word: i64, mut size: u64) -> Result<()> {
        while size > 0 {
            let piece = size.min(MAX_SIZE);
            self.events.push(Pair { key: value, value: word | (piece as i64) << SIZE_SHIFT })?;
            size -= piece;
        }
        Ok(())
    }

    /// `None` if nothing was added.
    pub fn finish(self) -> Result<Option<Sketch>> {
        let Self { ws, sum, stager, events, repeats, blurred_within_parts } = self;
        let Some(mut sum) = sum else { return Ok(None) };
        let stages = stager.finish(sum.has_rounded_keys)?;
        sum.keys = stages.keys;
        sum.rows_at_keys = stages.rows_at_keys;

        let mut thinner = Thinner::new(sum.rows, sum.epsilon);
        let (certain, possible) = sweep(ws, &events, &stages, &mut thinner)?;
        drop(events);
        sum.buckets = thinner.finish(ws)?;
        let (kept, equal_values) = repeats.finish(&sum)?;
        sum.repeats = kept;

        // Pairs with equal keys only take inversions away, unless the keys were rounded.
        let taken = stages.touching.min(certain);
        let added = stages.overlapping + if sum.has_rounded_keys { stages.touching } else { 0 };
        // Pairs of one rounded value are among those that may be inverted, or have the same key.
        let ruled_out = equal_values.saturating_sub(stages.same_key);
        sum.low += certain - taken;
        sum.high = (sum.high + possible + added).saturating_sub(ruled_out);
        sum.high = sum.high.clamp(sum.low, pairs_among(sum.rows));
        let blurred = blurred_pairs(&sum).saturating_sub(blurred_within_parts);
        sum.unordered = (sum.unordered + taken + added + blurred).min(sum.high - sum.low);
        Ok(Some(sum))
    }
}

/// Passes the events to `thinner` in order of value. Returns the pairs between stages that are
/// certainly inverted, and those that possibly are.
fn sweep(
    ws: &Workspace,
    events: &Tape<Pair>,
    stages: &Stages,
    thinner: &mut Thinner,
) -> Result<(u128, u128)> {
    // Each part's number gives way to its stage. At one value, earlier stages then come first, and
    // so do not count as above later ones.
    let staged = Converted(events, |_, Pair { key, value }| {
        let part = value >> PART_SHIFT;
        let stage = i64::from(stages.of_parts[part as usize]);
        Pair { key, value: value + ((stage - part) << PART_SHIFT) }
    });
    let mut started = StageSums::new(stages.last)?;
    let mut ended = StageSums::new(stages.last)?;
    let (mut certain, mut possible) = (0, 0);
    sort::sorted(ws, &staged, &mut |chunk| {
        for &Pair { key, value } in chunk {
            let stage = (value >> PART_SHIFT) as usize;
            let size = (value >> SIZE_SHIFT) as u64 & MAX_SIZE;
            let mut step = Bucket { ends: [key; 2], starting: 0, ending: 0 };
            if value & STARTS != 0 {
                certain += u128::from(size) * u128::from(ended.after(stage));
                started.add(stage, size);
                step.starting = size;
            }
            if value & ENDS != 0 {
                possible += u128::from(size) * u128::from(started.after(stage));
                ended.add(stage, size);
                step.ending = size;
            }
            thinner.add(step)?;
        }
        Ok(())
    })?;
    Ok((certain, possible))
}

const FAN: usize = 8;

/// Read from the right offset, this selects a node's first cells without a branch.
const MASKS: [[u64; FAN]; 2] = [[u64::MAX; FAN], [0; FAN]];

/// The starts, or the ends, that the sweep has passed.
struct StageSums {
    /// A tree over the stages, from its leaves up. A cell holds the sizes under its later siblings.
    levels: Vec<Vec<[u64; FAN]>>,
}

impl StageSums {
    fn new(last_stage: u32) -> Result<Self> {
        let mut levels = Vec::new();
        let mut last = last_stage as usize;
        while last > 0 {
            last /= FAN;
            memory::push(&mut levels, memory::zeroed(last + 1)?)?;
        }
        Ok(Self { levels })
    }

    #[inline]
    fn add(&mut self, mut stage: usize, size: u64) {
        for level in &mut self.levels {
            let masks = &MASKS.as_flattened()[FAN - stage % FAN..][..FAN];
            stage /= FAN;
            level[stage].iter_mut().zip(masks).for_each(|(cell, mask)| *cell += size & mask);
        }
    }

    /// The sizes in all later stages.
    #[inline]
    fn after(&self, mut stage: usize) -> u64 {
        let mut sum = 0;
        for level in &self.levels {
            sum += level.as_flattened()[stage];
            stage /= FAN;
        }
        sum
    }
}
