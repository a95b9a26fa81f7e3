//! Counts a list in which one colour is rare enough to fit in memory, in a scan of the rest.
//!
//! This is the base case of the paper's Theorem 3.

use std::num::Wrapping;

use crate::base::fenwick::FenwickTree;
use crate::base::memory;
use crate::base::point::{Census, Point};
use crate::base::source::{Scan, for_each_chunk};
use crate::base::workspace::STRIDE;
use crate::{Pair, Result, Source, Workspace, kernel, sort};

/// Points tested at once for lying in the gap last asked about. A group that does not is gone
/// through again, so it is far shorter than the usual distance between outliers.
const GROUP: usize = 64;

/// A fixed set of keys, each of which is present or not.
struct KeySet {
    sorted: Vec<i64>,
    tree: FenwickTree<Wrapping<u32>>,
    /// Keys in `from..=to` have `answer` present keys below them. Nearly sorted lists ask about
    /// one gap many times over.
    from: i64,
    to: i64,
    answer: u32,
}

impl KeySet {
    fn new(ws: &Workspace, mut keys: Vec<i64>, all_present: bool) -> Result<Self> {
        sort::in_place(ws, &mut keys)?;
        let mut tree = FenwickTree::new(keys.len())?;
        if all_present {
            for (index, node) in tree.nodes.iter_mut().enumerate().skip(1) {
                *node = Wrapping(1 << index.trailing_zeros());
                if index % STRIDE == 0 {
                    ws.poll()?;
                }
            }
        }
        Ok(Self { sorted: keys, tree, from: 1, to: 0, answer: 0 })
    }

    /// Equal keys all change the first of their positions. Its own count may wrap, but no query
    /// ends between equal keys.
    fn change(&mut self, key: i64, by: i32) {
        let index = self.sorted.partition_point(|&other| other < key);
        self.tree.add(index, Wrapping(by.cast_unsigned()));
        (self.from, self.to) = (1, 0);
    }

    #[inline]
    fn below(&mut self, key: i64) -> u64 {
        if key < self.from || key > self.to {
            self.look_up(key);
        }
        self.answer.into()
    }

    /// The sum of [`Self::below`] over the red `points`.
    fn below_reds<P: Point>(&mut self, ws: &Workspace, points: &[P]) -> u64 {
        let mut count = 0;
        for group in points.chunks(GROUP) {
            let (from, to) = (self.from, self.to);
            let (reds, in_gap) = kernel::vectorised(ws, move || {
                group.iter().fold((0, 0), |(reds, in_gap), point| {
                    let within = (from <= point.key()) & (point.key() <= to);
                    (reds + u64::from(point.is_red()), in_gap + u64::from(point.is_red() & within))
                })
            });
            count += if in_gap == reds {
                reds * u64::from(self.answer)
            } else {
                group.iter().filter(|point| point.is_red()).map(|red| self.below(red.key())).sum()
            };
        }
        count
    }

    fn look_up(&mut self, key: i64) {
        let index = self.sorted.partition_point(|&other| other < key);
        self.from = self.sorted[..index].last().map_or(i64::MIN, |below| below + 1);
        self.to = self.sorted.get(index).copied().unwrap_or(i64::MAX);
        self.answer = self.tree.sum_before(index).0;
    }
}

/// Counts `list` in two scans, holding its rarer colour in memory.
pub(crate) fn count<P: Point>(
    ws: &Workspace,
    list: &dyn Source<P>,
    census: Census,
) -> Result<u128> {
    // Rare reds are added as they pass, upside down so that "above" is "below". Rare blues
    // start present and are removed as they pass.
    let rare_reds = census.reds <= census.blues;
    let flip = -i64::from(rare_reds);
    let mut keys = memory::with_capacity(census.minority() as usize)?;
    for_each_chunk(ws, list, |chunk| {
        let rare = chunk.iter().filter(|&&point| census.is_minority(point));
        keys.extend(rare.map(|point| point.key() ^ flip));
        Ok(())
    })?;
    let mut present = KeySet::new(ws, keys, !rare_reds)?;
    let mut count = 0;
    for_each_chunk(ws, list, |chunk| {
        for &point in chunk {
            let has_common_colour = if rare_reds { point.is_blue() } else { point.is_red() };
            if has_common_colour {
                count += u128::from(present.below(point.key() ^ flip));
            }
            if census.is_minority(point) {
                present.change(point.key() ^ flip, if rare_reds { 1 } else { -1 });
            }
        }
        Ok(())
    })?;
    Ok(count)
}

/// Counts, in one scan, the red points of `list` against only the given blue ones. Each is a
/// position and a key, in order of position.
pub(crate) fn count_against<P: Point>(
    ws: &Workspace,
    list: &dyn Source<P>,
    blues: &[Pair],
) -> Result<u128> {
    let mut keys = memory::with_capacity(blues.len())?;
    for_each_chunk(ws, &blues, |chunk| {
        keys.extend(chunk.iter().map(|blue| blue.value));
        Ok(())
    })?;
    let mut present = KeySet::new(ws, keys, true)?;
    let mut count = 0;
    let mut scan = Scan::new(ws, list);
    let mut blues = blues.iter().peekable();
    while let Some((start, chunk)) = scan.forward()? {
        let mut from = 0;
        while let Some(blue) = blues.peek() {
            let to = (blue.key as u64 - start).min(chunk.len() as u64) as usize;
            count += u128::from(present.below_reds(ws, &chunk[from..to]));
            if to == chunk.len() {
                break;
            }
            present.change(blue.value, -1);
            from = to;
            blues.next();
        }
        if blues.peek().is_none() {
            break; // Later red points have nothing to pair with.
        }
    }
    Ok(count)
}
