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
    let (buffer, signs): (&mut [i64], &mut [i8]) = if len <= FEW as u64 {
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
        let rows = (len - start).min(signs.len() as u64) as usize;
        // The list's first row has no step before it. `buffer[0]` is for the row before a chunk.
        let skip = usize::from(start == 0);
        let signs = &mut signs[skip..rows];
        signs.fill(0);
        let mut ties = false;
        for key in keys {
            if start > 0 && signs[0] == 0 {
                key.read(start - 1, &mut buffer[..1])?;
            }
            key.read(start, &mut buffer[1..=rows])?;
            let (least, most);
            (least, most, ties) = vectorised(
                #[inline(always)]
                || break_ties(&buffer[skip..=rows], signs),
            );
            trend.falls |= least < 0;
            trend.rises |= most > 0;
            if !ties || enough(trend) {
                break;
            }
        }
        trend.ties |= ties;
        start += rows as u64;
    }
    Ok(trend)
}

/// Gives each sign that is 0 the sign of its step in `keys`. Returns the least and the greatest
/// sign, and whether any is still 0.
#[inline(always)]
fn break_ties(keys: &[i64], signs: &mut [i8]) -> (i8, i8, bool) {
    for ((sign, before), key) in signs.iter_mut().zip(keys).zip(&keys[1..]) {
        *sign = if *sign == 0 { i8::from(key > before) - i8::from(key < before) } else { *sign };
    }
    signs.iter().fold((0, 0, false), |(least, most, ties), &sign| {
        (least.min(sign), most.max(sign), ties | (sign == 0))
    })
}
