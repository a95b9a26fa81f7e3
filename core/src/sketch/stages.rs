//! Puts the parts of a merge in order of key.
//!
//! Parts whose keys overlap form one stage, within which any pair may be inverted. A part that only
//! starts at the key where the others end begins a new stage. Its rows at that key are not in
//! sequence with theirs, so such pairs are counted here, for the merge to allow for.

use super::Sketch;
use crate::base::memory;
use crate::{Pair, Result, Tape, Workspace, sort};

/// Among parts with the same first key, this sorts those with no other key to the front.
const HAS_MORE_KEYS: i64 = 1 << 32;

#[derive(Clone, Copy)]
struct PartSummary {
    last_key: i64,
    rows: u64,
    rows_at_keys: [u64; 2],
}

pub struct Stager<'w> {
    ws: &'w Workspace<'w>,
    parts: Vec<PartSummary>,
    /// Each part's first key and number.
    firsts: Tape<'w, Pair>,
}

#[derive(Default)]
pub struct Stages {
    /// Each part's stage.
    pub of_parts: Vec<u32>,
    pub last: u32,
    /// These two are as in a sketch of all the parts.
    pub keys: [i64; 2],
    pub rows_at_keys: [u64; 2],
    /// Pairs between the parts of a stage, whose order is unknown.
    pub overlapping: u128,
    /// Pairs between the parts of a stage that has only one key, which are not inverted.
    pub same_key: u128,
    /// At most so many pairs between stages have equal keys.
    pub touching: u128,
}

impl<'w> Stager<'w> {
    pub fn new(ws: &'w Workspace<'w>, parts: u64) -> Result<Self> {
        Ok(Self { ws, parts: Vec::new(), firsts: Tape::new(ws, parts)? })
    }

    pub fn count(&self) -> usize {
        self.parts.len()
    }

    /// Takes a part that has rows.
    pub fn add(&mut self, part: &Sketch) -> Result<()> {
        let Sketch { keys: [first_key, last_key], rows, rows_at_keys, .. } = *part;
        let flag = if first_key < last_key { HAS_MORE_KEYS } else { 0 };
        self.firsts.push(Pair { key: first_key, value: flag | self.count() as i64 })?;
        memory::push(&mut self.parts, PartSummary { last_key, rows, rows_at_keys })
    }

    pub fn finish(self, has_rounded_keys: bool) -> Result<Stages> {
        let mut all = Stages { of_parts: memory::zeroed(self.count())?, ..Stages::default() };
        // The open stage's first key and rows, and the rows of earlier stages at that key.
        let (mut stage_key, mut stage_rows, mut earlier_at_key) = (0, 0, 0);
        sort::sorted(self.ws, &self.firsts, &mut |chunk| {
            for &Pair { key: first_key, value } in chunk {
                let number = (value & !HAS_MORE_KEYS) as usize;
                let PartSummary { last_key, rows, rows_at_keys } = self.parts[number];
                if stage_rows == 0 {
                    all.keys = [first_key; 2];
                    stage_key = first_key;
                }
                let has_one_key = last_key == stage_key && all.keys[1] == stage_key;
                if stage_rows > 0 && first_key >= all.keys[1] && !has_one_key {
                    all.last += 1;
                    stage_key = first_key;
                    stage_rows = 0;
                    earlier_at_key = if first_key == all.keys[1] { all.rows_at_keys[1] } else { 0 };
                }
                all.of_parts[number] = all.last;

                let within_stage = u128::from(stage_rows) * u128::from(rows);
                if has_one_key && !has_rounded_keys {
                    all.same_key += within_stage;
                } else {
                    all.overlapping += within_stage;
                }
                stage_rows += rows;
                if first_key == stage_key {
                    all.touching += u128::from(earlier_at_key) * u128::from(rows_at_keys[0]);
                }

                if first_key == all.keys[0] {
                    all.rows_at_keys[0] += rows_at_keys[0];
                }
                if last_key > all.keys[1] {
                    all.keys[1] = last_key;
                    all.rows_at_keys[1] = 0;
                }
                if last_key == all.keys[1] {
                    all.rows_at_keys[1] += rows_at_keys[1];
                }
            }
            Ok(())
        })?;
        Ok(all)
    }
}
