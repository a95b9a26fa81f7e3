//! The measures of disorder that go beside the count of inversions.

#[cfg(test)]
mod tests;

use crate::base::source::{Labelled, for_each_chunk};
use crate::base::ties::{Ties, pairs_among};
use crate::measures::longest_subsequence::LongestSubsequence;
use crate::sort::keyed::by_key;
use crate::{Count, List, Pair, Result, Source, Workspace, count, sort};

/// How far a list is from sorted.
#[derive(Clone, Copy, Debug, PartialEq)]
#[non_exhaustive]
pub struct Sortedness {
    /// Pairs whose earlier key is the greater.
    pub inversions: Count,
    /// Ascending pairs less inversions, over their sum. `None` if there are neither.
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
    measure(ws, keys, 0, on_late)
}

/// The same for `keys` in the order of their `times`, and in their own where those are equal. Two
/// keys with one time are really in no order, so the score leaves them out.
pub fn sortedness_in_time(
    ws: &Workspace,
    times: &dyn Source<i64>,
    keys: &dyn Source<i64>,
    on_late: &mut dyn FnMut(i64, i64),
) -> Result<Sortedness> {
    let sorted = by_key(ws, times, keys)?;
    measure(ws, sorted.values.as_deref().unwrap_or(keys), sorted.tied_in_key_alone, on_late)
}

/// `unordered` is how many of the ascending pairs are not to count as such.
fn measure(
    ws: &Workspace,
    keys: &dyn Source<i64>,
    unordered: u128,
    on_late: &mut dyn FnMut(i64, i64),
) -> Result<Sortedness> {
    let len = keys.count();
    let (mut runs, mut late) = (len.min(1), 0);
    let (mut last, mut peak) = (i64::MIN, i64::MIN);
    let mut piles = LongestSubsequence::new(ws);
    for_each_chunk(ws, keys, |chunk| {
        for &key in chunk {
            runs += u64::from(key < last);
            if key < peak {
                late += 1;
                on_late(peak, key);
            }
            last = key;
            peak = peak.max(key);
            piles.push(key)?;
        }
        Ok(())
    })?;
    let misplaced = len - piles.count();
    drop(piles);

    let (tied_pairs, max_displacement) = ties_and_displacement(ws, keys, late == 0)?;
    let inversions = count(ws, List::Plain(keys))?;
    let untied = pairs_among(len) - tied_pairs - unordered;
    let excess = untied as i128 - 2 * inversions.pairs as i128;
    let score = (untied > 0).then(|| excess as f64 / untied as f64);
    Ok(Sortedness { inversions, score, runs, late, misplaced, max_displacement })
}

/// The pairs of equal keys, and the farthest that a stable sort moves any key.
fn ties_and_displacement(
    ws: &Workspace,
    keys: &dyn Source<i64>,
    is_sorted: bool,
) -> Result<(u128, u64)> {
    let mut ties = Ties::new();
    let (mut position, mut max_displacement) = (0, 0);
    let mut take = |sorted: &[Pair]| {
        ties.extend(sorted.iter().map(|pair| pair.key));
        for pair in sorted {
            max_displacement = max_displacement.max(pair.value.abs_diff(position));
            position += 1;
        }
        Ok(())
    };
    // Sorting by key and then position is a stable sort.
    let numbered = Labelled { keys, label: |_| |position| position as i64 };
    if is_sorted {
        for_each_chunk(ws, &numbered, take)?;
    } else {
        sort::sorted(ws, &numbered, &mut take)?;
    }
    Ok((ties.pairs, max_displacement))
}
