//! Whether rows only rise or only fall, reading a column only where those before it are tied.

use crate::base::memory;
use crate::base::vectors::vectorised;
use crate::{Result, Source, Workspace};

/// Up to this many rows are compared without allocating.
pub(super) const FEW: usize = 16;

/// The kinds of step seen from a row to the next.
#[derive(Clone, Copy, Default)]
pub(super) struct Trend {
    pub rises: bool,
    pub falls: bool,
    pub ties: bool,
}

/// Whether the rows of the columns `keys` never decrease, comparing the first column first.
pub fn is_in_order(ws: &Workspace, keys: &[&dyn Source<i64>]) -> Result<bool> {
    Ok(!look(ws, keys, |trend| trend.falls)?.falls)
}

/// The trend of the rows. It may overlook ties if they both rise and fall.
pub(super) fn trend(ws: &Workspace, keys: &[&dyn Source<i64>]) -> Result<Trend> {
    look(ws, keys, |trend| trend.rises && trend.falls)
}

/// Looks at a chunk of rows at a time, until it has seen `enough`.
fn look(ws: &Workspace, keys: &[&dyn Source<i64>], enough: fn(Trend) -> bool) -> Result<Trend> {
    let len = keys.first().map_or(0, |key| key.count());
    let (mut few, mut many);
    let (buffer, tied): (&mut [i64], &mut [u8]) = if len <= FEW as u64 {
        few = ([0; FEW + 1], [0; FEW]);
        (&mut few.0, &mut few.1)
    } else {
        let chunk = len.min(ws.chunk::<i64>() as u64) as usize;
        many = (memory::zeroed(chunk + 1)?, memory::zeroed(chunk)?);
        (&mut many.0, &mut many.1)
    };
    let (mut trend, mut start) = (Trend::default(), 0);
    while start < len && !enough(trend) {
        ws.poll()?;
        let rows = (len - start).min(tied.len() as u64) as usize;
        // The list's first row has no step before it. `buffer[0]` is for the row before a chunk.
        let skip = usize::from(start == 0);
        let tied = &mut tied[skip..rows];
        tied.fill(1);
        let mut ties = false;
        for key in keys {
            if start > 0 && tied[0] == 1 {
                key.read(start - 1, &mut buffer[..1])?;
            }
            key.read(start, &mut buffer[1..=rows])?;
            let steps = vectorised(
                #[inline(always)]
                || break_ties(&buffer[skip..=rows], tied),
            );
            trend.rises |= steps.rises;
            trend.falls |= steps.falls;
            ties = steps.ties;
            if !ties || enough(trend) {
                break;
            }
        }
        trend.ties |= ties;
        start += rows as u64;
    }
    Ok(trend)
}

/// The trend of the steps of `keys` where `tied` is 1. Leaves it 1 only where they tie too.
#[inline(always)]
fn break_ties(keys: &[i64], tied: &mut [u8]) -> Trend {
    // Sums vectorise where flags do not.
    let (mut rises, mut falls, mut ties) = (0u32, 0u32, 0u32);
    for ((tied, before), key) in tied.iter_mut().zip(keys).zip(&keys[1..]) {
        rises += u32::from(*tied) & u32::from(key > before);
        falls += u32::from(*tied) & u32::from(key < before);
        *tied &= u8::from(key == before);
        ties += u32::from(*tied);
    }
    Trend { rises: rises > 0, falls: falls > 0, ties: ties > 0 }
}
