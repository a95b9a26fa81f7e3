//! Counting and splitting lists that are in memory, whatever their kind of point.
//!
//! Plain keys go to the vector kernel. Coloured points are split in scalar code, until there is
//! room to reduce a part to plain keys, or one colour is rare enough for `rare_colour`.

use bytemuck::{cast_slice, cast_slice_mut};

use crate::base::memory::Scratch;
use crate::base::point::{Census, Point};
use crate::base::source::read_all;
use crate::base::workspace::STRIDE;
use crate::exact::{colours_as_keys, rare_colour};
use crate::kernel::{self, Split};
use crate::{Result, Workspace};

/// A Fenwick tree of this many keys stays in the L1 cache.
const TREE_UP_TO: u64 = 2048;

/// Such a tree beats the kernel if the rarer colour is at most one point in this many, or has at
/// most this many in all.
const RARE: u64 = 32;

/// Levels that split at a sampled key. Deeper ones halve the range of keys, so at most 64 follow.
const SAMPLED_LEVELS: u32 = 48;

/// Counts the pairs whose blue point is at or below `ceiling`, with scratch space of up to twice
/// the list.
pub(crate) fn count_below<P: Point>(
    ws: &Workspace,
    points: &[P],
    ceiling: i64,
    scratch: &mut Scratch,
) -> Result<u64> {
    if P::PLAIN && ceiling == i64::MAX {
        return kernel::count(ws, cast_slice(points), scratch);
    }
    let (copy, spare) = scratch.get::<P>(2 * points.len())?.split_at_mut(points.len());
    let split = split_lows(ws, points, copy, ceiling)?;
    Ok(split.crossings + count_in_place(ws, &mut copy[..split.lows], &mut spare[..split.lows])?)
}

/// Counts `points`, overwriting them and `spare`, which is as long.
pub(crate) fn count_in_place<P: Point>(
    ws: &Workspace,
    points: &mut [P],
    spare: &mut [P],
) -> Result<u64> {
    if P::PLAIN {
        return kernel::count_cheapest(ws, cast_slice_mut(points), cast_slice_mut(spare));
    }
    count_coloured(ws, points, spare, 0)
}

/// A stable partition of a chunk into `dst`, which is as long.
pub(crate) fn split<P: Point>(
    ws: &Workspace,
    src: &[P],
    dst: &mut [P],
    pivot: i64,
) -> Result<Split> {
    let split = split_lows(ws, src, dst, pivot)?;
    let highs = &mut dst[split.lows..];
    if P::PLAIN {
        kernel::mirror(ws, cast_slice_mut(highs));
        return Ok(split);
    }
    let (front, back) = highs.split_at_mut(highs.len() / 2);
    for (front, back) in front.chunks_mut(STRIDE).zip(back.rchunks_mut(STRIDE)) {
        ws.poll()?;
        front.iter_mut().zip(back.iter_mut().rev()).for_each(|(a, b)| std::mem::swap(a, b));
    }
    Ok(split)
}

/// A partition that puts only the low side in order. The high side is left reversed.
fn split_lows<P: Point>(ws: &Workspace, src: &[P], dst: &mut [P], pivot: i64) -> Result<Split> {
    if P::PLAIN {
        return kernel::split(ws, cast_slice(src), cast_slice_mut(dst), pivot);
    }
    let mut split = Split::default();
    let (mut end, mut high_reds) = (dst.len(), 0);
    for chunk in src.chunks(STRIDE) {
        ws.poll()?;
        for &point in chunk {
            let low = point.key() <= pivot;
            dst[std::hint::select_unpredictable(low, split.lows, end - 1)] = point;
            split.crossings += high_reds * u64::from(low & point.is_blue());
            high_reds += u64::from(!low & point.is_red());
            split.lows += usize::from(low);
            end -= usize::from(!low);
        }
    }
    Ok(split)
}

/// `spare` is at least as long as `points`.
fn count_coloured<P: Point>(
    ws: &Workspace,
    points: &mut [P],
    spare: &mut [P],
    level: u32,
) -> Result<u64> {
    let mut census = Census::default();
    let (mut min, mut max) = (i64::MAX, i64::MIN);
    for chunk in points.chunks(STRIDE) {
        ws.poll()?;
        census.add(Census::of(chunk));
        for point in chunk {
            (min, max) = (min.min(point.key()), max.max(point.key()));
        }
    }
    if census.minority() == 0 || min == max {
        return Ok(0);
    }
    if census.minority() <= (points.len() as u64 / RARE).clamp(RARE, TREE_UP_TO) {
        return Ok(rare_colour::count(ws, &&*points, census)? as u64);
    }
    if let Some(count) = colours_as_keys::count(ws, points, spare, census, (min, max))? {
        return Ok(count);
    }
    let pivot = if level < SAMPLED_LEVELS {
        let mut sample: [i64; 15] =
            std::array::from_fn(|at| points[at * (points.len() / 15)].key());
        *sample.select_nth_unstable(7).1
    } else {
        min.midpoint(max)
    };
    let parts = &mut spare[..points.len()];
    let split = split(ws, points, parts, pivot.min(max - 1))?;
    // Moving the parts back leaves each of them the whole of `spare`.
    read_all(ws, &&*parts, points)?;
    let (lows, highs) = points.split_at_mut(split.lows);
    Ok(split.crossings
        + count_coloured(ws, lows, spare, level + 1)?
        + count_coloured(ws, highs, spare, level + 1)?)
}
