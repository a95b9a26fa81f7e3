//! Counts a list whose keys are all close to their sorted positions, in one pass.
//!
//! Each block is compared only with the few blocks before it that can hold a greater key. The
//! running maximum says how far back that is.

use super::{BLOCK, Cpu, Lanes};
use crate::base::memory;
use crate::base::workspace::STRIDE;
use crate::{Result, Workspace};

/// The most blocks to look back.
const REACH: usize = 15;

/// How many keys ahead the list is fetched.
const AHEAD: usize = 16 * BLOCK;

/// The count, or `None` once a key turns out to be too far from its position.
pub(super) fn count(ws: &Workspace, cpu: impl Cpu, keys: &[i64]) -> Result<Option<u64>> {
    cpu.vectorised(
        #[inline(always)]
        move || sweep(ws, cpu, keys),
    )
}

#[inline(always)]
fn sweep<L: Cpu>(ws: &Workspace, cpu: L, keys: &[i64]) -> Result<Option<u64>> {
    let odd = keys.len() % BLOCK;
    let mut count = cpu.all_pairs(&keys[..odd]);
    // The greatest key so far at the end of each recent block, as a ring.
    let mut peaks = [i64::MIN; REACH + 1];
    let mut peak = keys[..odd].iter().copied().max().unwrap_or(i64::MIN);
    // Comparing with more than twice a leaf's worth of keys on average is slower than partitioning.
    let allowance = (2 * <L as Lanes<i64>>::LEAF).div_ceil(BLOCK);
    let mut credit = 8 * REACH;
    for (index, block) in keys[odd..].as_chunks::<BLOCK>().0.iter().enumerate() {
        if index % (STRIDE / BLOCK) == 0 {
            ws.poll()?;
        }
        memory::prefetch(block.as_ptr().wrapping_add(AHEAD));
        memory::prefetch(block.as_ptr().wrapping_add(AHEAD + BLOCK / 2));
        peaks[index % peaks.len()] = peak;
        let (least, greatest) = cpu.extremes(block);
        peak = peak.max(greatest);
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
