//! Key columns in as few words as their ranges allow, with the same order.

use crate::base::memory;
use crate::base::source::{for_each_chunk, for_each_piece};
use crate::base::vectors::vectorised;
use crate::{PACKED_KEYS, Result, Source, Workspace};

/// A column whose keys are all `min + (n << shift)`, for some `n` of so many bits.
struct Field<'a> {
    keys: &'a dyn Source<i64>,
    min: i64,
    shift: u32,
    bits: u32,
}

impl<'a> Field<'a> {
    fn measure(ws: &Workspace, keys: &'a dyn Source<i64>) -> Result<Self> {
        let mut seen = (i64::MAX, i64::MIN, 0, -1);
        for_each_chunk(ws, keys, |chunk| {
            seen = vectorised(
                #[inline(always)]
                move || {
                    chunk.iter().fold(seen, |(min, max, any, all), &key| {
                        (min.min(key), max.max(key), any | key, all & key)
                    })
                },
            );
            Ok(())
        })?;
        let (min, max, any, all) = seen;
        let shift = (any ^ all).trailing_zeros() % 64;
        Ok(Self { keys, min, shift, bits: 64 - (max.abs_diff(min) >> shift).leading_zeros() })
    }
}

/// Neighbouring columns as one, with the first in the highest bits.
pub(super) struct Word<'a>(Vec<Field<'a>>);

/// The words for `keys`, which are not empty. A constant column has no part in them.
pub(super) fn words<'a>(ws: &Workspace, keys: &[&'a dyn Source<i64>]) -> Result<Vec<Word<'a>>> {
    let mut words: Vec<Word> = Vec::new();
    let mut free = 0;
    for (at, &column) in keys.iter().enumerate() {
        // The last column's range matters only if it might share a word.
        let field = if at + 1 == keys.len() && free == 0 {
            Field { keys: column, min: i64::MIN, shift: 0, bits: 64 }
        } else {
            Field::measure(ws, column)?
        };
        if field.bits > free {
            memory::push(&mut words, Word(Vec::new()))?;
            free = 64;
        }
        if let Some(word) = words.last_mut().filter(|_| field.bits > 0) {
            free -= field.bits;
            memory::push(&mut word.0, field)?;
        }
    }
    Ok(words)
}

impl Source<i64> for Word<'_> {
    fn count(&self) -> u64 {
        self.0[0].keys.count()
    }

    fn read(&self, start: u64, out: &mut [i64]) -> Result<()> {
        if let [only] = &self.0[..] {
            return only.keys.read(start, out);
        }
        let mut buffer = [0; PACKED_KEYS];
        for_each_piece(start, out, |start, words| {
            // Counting up from the least word makes the unsigned order the signed one.
            words.fill(i64::MIN);
            let mut below: u32 = self.0.iter().map(|field| field.bits).sum();
            for &Field { keys, min, shift, bits } in &self.0 {
                below -= bits;
                keys.read(start, &mut buffer[..words.len()])?;
                for (word, key) in words.iter_mut().zip(&buffer) {
                    *word ^= ((key.wrapping_sub(min) as u64 >> shift) << below) as i64;
                }
            }
            Ok(())
        })
    }
}
