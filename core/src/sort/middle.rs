//! The middle of a list, by sorting only the keys that a sample puts near it.

use super::sorted;
use crate::base::memory;
use crate::base::sample::{self, Plan};
use crate::base::source::for_each_chunk;
use crate::{Result, Source, Tape, Workspace};

/// Keys to sample. A list of up to four times as many is sorted whole.
const SAMPLED: usize = 4096;

/// The keys within one part in this many of the sample's middle are kept: four deviations.
const NEAR: usize = 32;

/// The two middle keys of a list that is not empty. They are the same key if its length is odd.
pub(crate) fn middle(ws: &Workspace, keys: &dyn Source<i64>) -> Result<[i64; 2]> {
    let ranks = [(keys.count() - 1) / 2, keys.count() / 2];
    if keys.count() > 4 * SAMPLED as u64 {
        let (below, near) = near_middle(ws, keys)?;
        if below <= ranks[0] && ranks[1] < below + near.count() {
            return with_ranks(ws, &near, ranks.map(|rank| rank - below));
        }
    }
    with_ranks(ws, keys, ranks)
}

/// How many keys are below a range that is likely to hold the middle, and the keys in that range.
fn near_middle<'w>(ws: &'w Workspace<'w>, keys: &dyn Source<i64>) -> Result<(u64, Tape<'w, i64>)> {
    let wanted = SAMPLED.min(ws.capacity::<i64>() / 4);
    let mut sample = sample::spread(ws, keys, wanted, Plan::SPARSITY)?.items;
    sample.sort_unstable();
    let (half, reach) = (sample.len() / 2, sample.len() / NEAR);
    let (least, greatest) = (sample[half - reach], sample[half + reach]);
    drop(sample);
    let (mut below, mut near) = (0, Tape::holding(ws, ws.capacity::<i64>() / 8));
    let mut kept = memory::zeroed(ws.chunk::<i64>())?;
    for_each_chunk(ws, keys, |chunk| {
        let (kept, mut len, mut lower) = (&mut kept[..], 0, 0);
        for &key in chunk {
            kept[len] = key;
            len += usize::from((least <= key) & (key <= greatest));
            lower += u64::from(key < least);
        }
        below += lower;
        near.extend(&kept[..len])
    })?;
    Ok((below, near))
}

fn with_ranks(ws: &Workspace, keys: &dyn Source<i64>, ranks: [u64; 2]) -> Result<[i64; 2]> {
    let (mut found, mut seen) = ([0; 2], 0);
    sorted(ws, keys, &mut |chunk| {
        for (key, rank) in found.iter_mut().zip(ranks) {
            if (seen..seen + chunk.len() as u64).contains(&rank) {
                *key = chunk[(rank - seen) as usize];
            }
        }
        seen += chunk.len() as u64;
        Ok(())
    })?;
    Ok(found)
}
