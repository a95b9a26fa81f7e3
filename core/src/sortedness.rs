//! The measures of disorder that go beside the count of inversions.

#[cfg(test)]
mod tests;

use crate::piles::Piles;
use crate::source::for_each_chunk;
use crate::ties::{Ties, pairs_among};
use crate::{Count, List, Pair, Result, Source, Workspace, count, sort};

/// How far a list is from sorted.
#[derive(Clone, Copy, Debug, PartialEq)]
#[non_exhaustive]
pub struct Sortedness {
    pub inversions: Count,
    /// Ascending pairs less inversions, over their sum. `None` if all keys are equal.
    pub score: Option<f64>,
    /// Maximal non-decreasing runs.
    pub runs: u64,
    /// Keys smaller than some earlier key.
    pub late: u64,
    /// The fewest keys whose removal leaves the rest sorted.
    pub misplaced: u64,
    /// The farthest that a stable sort moves any key.
    pub max_displacement: u64,
}

/// Measures `keys`. Calls `on_late` with the greatest earlier key and each key that is smaller.
pub fn sortedness(
    ws: &Workspace,
    keys: &dyn Source<i64>,
    on_late: &mut dyn FnMut(i64, i64),
) -> Result<Sortedness> {
    let len = keys.count();
    let (mut runs, mut late) = (len.min(1), 0);
    let (mut last, mut peak) = (i64::MIN, i64::MIN);
    let mut piles = Piles::new(ws);
    for_each_chunk(ws, keys, |chunk| {
        for &key in chunk {
            runs += u64::from(key < last);
            if key < peak {
                late += 1;
                on_late(peak, key);
            }
            (last, peak) = (key, peak.max(key));
            piles.place(key)?;
        }
        Ok(())
    })?;
    let misplaced = len - piles.count();
    drop(piles);

    let mut ties = Ties::new();
    let (mut place, mut max_displacement) = (0, 0);
    let mut take = |sorted: &[Pair]| {
        ties.extend(sorted.iter().map(|pair| pair.key));
        for pair in sorted {
            max_displacement = max_displacement.max(pair.value.abs_diff(place));
            place += 1;
        }
        Ok(())
    };
    if late == 0 {
        for_each_chunk(ws, &Numbered(keys), take)?;
    } else {
        sort::sorted(ws, &Numbered(keys), &mut take)?;
    }

    let inversions = count(ws, List::Plain(keys))?;
    let untied = pairs_among(len) - ties.pairs;
    let excess = untied as i128 - 2 * inversions.pairs as i128;
    let score = (untied > 0).then(|| excess as f64 / untied as f64);
    Ok(Sortedness { inversions, score, runs, late, misplaced, max_displacement })
}

/// Each key with its position as the value, so that sorting the pairs is a stable sort.
struct Numbered<'a>(&'a dyn Source<i64>);

impl Source<Pair> for Numbered<'_> {
    fn count(&self) -> u64 {
        self.0.count()
    }

    fn read(&self, start: u64, out: &mut [Pair]) -> Result<()> {
        let len = out.len();
        let words: &mut [i64] = bytemuck::cast_slice_mut(out);
        self.0.read(start, &mut words[..len])?;
        // Backwards, so that no key is overwritten before it moves.
        for at in (0..len).rev() {
            (words[2 * at], words[2 * at + 1]) = (words[at], start as i64 + at as i64);
        }
        Ok(())
    }
}
