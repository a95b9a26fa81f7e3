//! Counts a list whose keys are all close to their sorted places, in one pass.
//!
//! Each block is compared only with the few blocks before it that can hold a greater key. The
//! running maximum says how far back that is.

use super::{BLOCK, Lanes};
use crate::base::workspace::STRIDE;
use crate::{Result, Workspace};

/// The most blocks to look back.
const REACH: usize = 15;

/// The count, or `None` once a key turns out to be too far from its place.
pub(super) fn count<L: Lanes<i64>>(ws: &Workspace, cpu: L, keys: &[i64]) -> Result<Option<u64>> {
    let odd = keys.len() % BLOCK;
    let mut count = cpu.all_pairs(&keys[..odd]);
    // The greatest key so far at the end of each recent block, as a ring.
    let mut peaks = [i64::MIN; REACH + 1];
    let mut peak = keys[..odd].iter().copied().max().unwrap_or(i64::MIN);
    // Comparing with more than twice a leaf's worth of keys on average is slower than partitioning.
    let allowance = (2 * L::LEAF).div_ceil(BLOCK);
    let mut credit = 8 * REACH;
    for (index, block) in keys[odd..].chunks_exact(BLOCK).enumerate() {
        if index % (STRIDE / BLOCK) == 0 {
            ws.poll()?;
        }
        peaks[index % peaks.len()] = peak;
        let least = block.iter().copied().fold(i64::MAX, i64::min);
        peak = block.iter().copied().fold(peak, i64::max);
        let above = |back: &usize| peaks[index.wrapping_sub(*back) % peaks.len()] > least;
        let back = (0..=REACH).take_while(above).count();
        if back > REACH || back > credit {
            return Ok(None);
        }
        credit += allowance;
        credit -= back;
        let start = odd + index * BLOCK;
        count += cpu.last_block_pairs(&keys[start.saturating_sub(back * BLOCK)..start + BLOCK]);
    }
    Ok(Some(count))
}
