//! Merges any number of sketches at once, in one sweep over their buckets' ends in order of value.
//!
//! Parts are put in order of key, and those that overlap form one stage, within which any pair
//! may be inverted. A bucket is certainly above a later stage's bucket that has ended when it
//! starts, and possibly above one that has started when it ends. The sweep also bounds each of the
//! merged values, since the nth least lies between the nth start and the nth end.

use super::buckets::{Bucket, Bucketer};
use super::{MAX_ROWS, Refusal, Sketch};
use crate::base::memory;
use crate::base::source::for_each_chunk;
use crate::{Pair, Result, Source, Tape, Workspace, sort};

/// An event is a value and one word: a part or stage, a size, and which ends lie at the value.
const STARTS: i64 = 1;
const ENDS: i64 = 2;
const SIZE_SHIFT: u32 = 2;
const MAX_SIZE: u64 = (1 << 34) - 1;
const PART_SHIFT: u32 = 36;
const MAX_PARTS: usize = 1 << 27;

/// Buckets wait within the budget. Beyond it, this takes about 50 bytes for each sketch.
pub struct Merger<'w> {
    ws: &'w Workspace<'w>,
    /// The sum of the parts, without buckets or the pairs between parts.
    sum: Option<Sketch>,
    /// Each part's last key and rows.
    parts: Vec<(i64, u64)>,
    /// Each part's first key and number.
    firsts: Tape<'w, Pair>,
    events: Tape<'w, Pair>,
}

impl<'w> Merger<'w> {
    /// For sketches of about so many `bytes` in all.
    pub fn new(ws: &'w Workspace<'w>, bytes: u64) -> Result<Self> {
        Ok(Self {
            ws,
            sum: None,
            parts: Vec::new(),
            firsts: Tape::new(ws, bytes / 32)?,
            events: Tape::new(ws, bytes / 3)?,
        })
    }

    pub fn add(&mut self, part: &Sketch) -> Result<std::result::Result<(), Refusal>> {
        self.ws.poll()?;
        let sum = self.sum.get_or_insert(Sketch {
            rows: 0,
            low: 0,
            high: 0,
            buckets: Vec::new(),
            ..*part
        });
        if sum.types != part.types {
            return Ok(Err(Refusal::Types(sum.types, part.types)));
        }
        if sum.rows + part.rows > MAX_ROWS || self.parts.len() == MAX_PARTS {
            return Ok(Err(Refusal::TooLarge));
        }
        if part.rows == 0 {
            return Ok(Ok(()));
        }
        sum.epsilon = if sum.rows == 0 { part.epsilon } else { sum.epsilon.max(part.epsilon) };
        (sum.rows, sum.low, sum.high) =
            (sum.rows + part.rows, sum.low + part.low, sum.high + part.high);
        sum.overlapped |= part.overlapped;
        let number = self.parts.len() as u32;
        memory::push(&mut self.parts, (part.keys[1], part.rows))?;
        self.firsts.push(Pair { key: part.keys[0], value: number.into() })?;
        for &Bucket { ends: [least, greatest], mut size } in &part.buckets {
            while size > 0 {
                let word =
                    i64::from(number) << PART_SHIFT | (size.min(MAX_SIZE) as i64) << SIZE_SHIFT;
                if least < greatest {
                    self.events.push(Pair { key: least, value: word | STARTS })?;
                }
                self.events.push(Pair {
                    key: greatest,
                    value: word | ENDS | i64::from(least == greatest),
                })?;
                size -= size.min(MAX_SIZE);
            }
        }
        Ok(Ok(()))
    }

    /// `None` if nothing was added.
    pub fn finish(self) -> Result<Option<Sketch>> {
        let Self { ws, sum, parts, firsts, events } = self;
        let Some(mut sum) = sum else { return Ok(None) };
        let (mut stages, mut stage, mut rows_in_stage) =
            (memory::zeroed::<u32>(parts.len())?, 0, 0);
        sort::sorted(ws, &firsts, &mut |chunk| {
            for &Pair { key: first, value: number } in chunk {
                let (last, rows) = parts[number as usize];
                // Rows with equal keys are never inverted, so parts that touch overlap too.
                if rows_in_stage == 0 {
                    sum.keys = [first, last];
                } else if first > sum.keys[1] {
                    (stage, rows_in_stage) = (stage + 1, 0);
                }
                sum.overlapped |= rows_in_stage > 0;
                sum.high += u128::from(rows_in_stage) * u128::from(rows);
                (stages[number as usize], sum.keys[1]) = (stage, sum.keys[1].max(last));
                rows_in_stage += rows;
            }
            Ok(())
        })?;
        drop((parts, firsts));

        let (mut started, mut ended) =
            (Side::new(ws, stage, events.count())?, Side::new(ws, stage, events.count())?);
        // At one value, earlier stages come first, and so do not count as above later ones.
        sort::sorted(ws, &Staged(&events, &stages), &mut |chunk| {
            for &Pair { key, value } in chunk {
                let (stage, size) =
                    ((value >> PART_SHIFT) as usize, (value >> SIZE_SHIFT) as u64 & MAX_SIZE);
                if value & STARTS != 0 {
                    sum.low += u128::from(size) * u128::from(ended.after(stage));
                    started.add(key, stage, size)?;
                }
                if value & ENDS != 0 {
                    sum.high += u128::from(size) * u128::from(started.after(stage));
                    ended.add(key, stage, size)?;
                }
            }
            Ok(())
        })?;
        drop(events);
        sum.buckets = rebucket(
            ws,
            &started.finish()?,
            &ended.finish()?,
            Bucketer::new(sum.rows, sum.epsilon),
        )?;
        Ok(Some(sum))
    }
}

/// The events, with each part's stage in place of its number.
struct Staged<'a>(&'a dyn Source<Pair>, &'a [u32]);

impl Source<Pair> for Staged<'_> {
    fn count(&self) -> u64 {
        self.0.count()
    }

    fn read(&self, start: u64, out: &mut [Pair]) -> Result<()> {
        self.0.read(start, out)?;
        for event in out {
            let part = event.value >> PART_SHIFT;
            event.value += (i64::from(self.1[part as usize]) - part) << PART_SHIFT;
        }
        Ok(())
    }
}

const FAN: usize = 8;

/// Read from the right place, this selects a node's first cells without a branch.
const MASKS: [[u64; FAN]; 2] = [[u64::MAX; FAN], [0; FAN]];

/// The starts, or the ends, that the sweep has passed.
struct Side<'w> {
    /// A tree over the stages, from its leaves up. A cell holds the sizes under its later siblings.
    levels: Vec<Vec<[u64; FAN]>>,
    /// Each value, and how many start or end there.
    steps: Tape<'w, Pair>,
    last: Pair,
}

impl<'w> Side<'w> {
    fn new(ws: &'w Workspace<'w>, last_stage: u32, events: u64) -> Result<Self> {
        let (mut levels, mut last) = (Vec::new(), last_stage as usize);
        while last > 0 {
            last /= FAN;
            memory::push(&mut levels, memory::zeroed(last + 1)?)?;
        }
        Ok(Self { levels, steps: Tape::new(ws, events)?, last: Pair { key: 0, value: 0 } })
    }

    #[inline]
    fn add(&mut self, value: i64, mut stage: usize, size: u64) -> Result<()> {
        for level in &mut self.levels {
            let masks = &MASKS.as_flattened()[FAN - stage % FAN..][..FAN];
            stage /= FAN;
            level[stage].iter_mut().zip(masks).for_each(|(cell, mask)| *cell += size & mask);
        }
        if self.last.key != value && self.last.value > 0 {
            self.steps.push(self.last)?;
            self.last.value = 0;
        }
        self.last = Pair { key: value, value: self.last.value + size as i64 };
        Ok(())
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

    fn finish(mut self) -> Result<Tape<'w, Pair>> {
        if self.last.value > 0 {
            self.steps.push(self.last)?;
        }
        Ok(self.steps)
    }
}

/// Pairs the nth start with the nth end. Both lists hold as many values.
fn rebucket(
    ws: &Workspace,
    starts: &dyn Source<Pair>,
    ends: &dyn Source<Pair>,
    mut bucketer: Bucketer,
) -> Result<Vec<Bucket>> {
    let (mut ahead, mut at, mut read) = (memory::zeroed::<Pair>(ws.per_block::<Pair>())?, 0..0, 0);
    for_each_chunk(ws, ends, |chunk| {
        for &Pair { key: greatest, value: mut left } in chunk {
            while left > 0 {
                if at.is_empty() {
                    at = 0..ahead.len().min((starts.count() - read) as usize);
                    starts.read(read, &mut ahead[at.clone()])?;
                    read += at.end as u64;
                }
                let start = &mut ahead[at.start];
                let size = left.min(start.value);
                bucketer.add(Bucket { ends: [start.key, greatest], size: size as u64 })?;
                (left, start.value) = (left - size, start.value - size);
                at.start += usize::from(start.value == 0);
            }
        }
        Ok(())
    })?;
    bucketer.finish()
}
