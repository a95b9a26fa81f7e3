//! Counts coloured points as two lists of plain keys, which the vector kernel can take.
//!
//! Of the pairs of a red point and a later blue one, let `wanted` have the red above and `rest` not.
//! Ties are broken to put blue above red. Moving every blue point to the front then changes only
//! those pairs: the wanted ones stop being inversions, and the rest become inversions. So the two
//! lists' counts give `wanted - rest`, and one pass gives `wanted + rest`.

use std::hint::select_unpredictable;

use crate::base::point::{Census, Point};
use crate::base::source::for_each_chunk;
use crate::kernel;
use crate::{Result, Workspace};

/// Counts `points`, whose keys are in `min..=max`. `None` if the range leaves no bit for breaking
/// ties, or `spare` has no room for two keys per colour of each point.
pub(crate) fn count<P: Point>(
    ws: &Workspace,
    points: &[P],
    spare: &mut [P],
    census: Census,
    (min, max): (i64, i64),
) -> Result<Option<u64>> {
    let (len, words) =
        ((census.reds + census.blues) as usize, bytemuck::pod_align_to_mut::<P, i64>(spare).1);
    if max.checked_sub(min).is_none() || words.len() <= 2 * len {
        return Ok(None);
    }
    let as_red = |point: P| (point.key() - min) << 1 ^ i64::MIN;
    let inversions = |words: &mut [i64]| {
        let (keys, spare) = words[..2 * len].split_at_mut(len);
        kernel::count_cheapest(ws, keys, spare)
    };

    // A point of both colours goes in as blue and then as red, so that it does not pair with itself.
    let (mut blues, mut reds, mut both_kinds) = (0, 0, 0);
    for_each_chunk(ws, &points, |chunk| {
        for &point in chunk {
            words[blues + reds] = as_red(point) | 1;
            both_kinds += reds as u64 * u64::from(point.is_blue());
            blues += usize::from(point.is_blue());
            words[blues + reds] = as_red(point);
            reds += usize::from(point.is_red());
        }
        Ok(())
    })?;
    let as_they_came = inversions(words)?;

    // A colour that a point lacks is written just past the list.
    let (mut next_blue, mut next_red) = (0, blues);
    for_each_chunk(ws, &points, |chunk| {
        for &point in chunk {
            words[select_unpredictable(point.is_blue(), next_blue, len)] = as_red(point) | 1;
            words[select_unpredictable(point.is_red(), next_red, len)] = as_red(point);
            next_blue += usize::from(point.is_blue());
            next_red += usize::from(point.is_red());
        }
        Ok(())
    })?;
    Ok(Some((both_kinds + as_they_came - inversions(words)?) / 2))
}
