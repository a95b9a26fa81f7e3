//! Finds an item's bucket without a search, from a sample's cumulative distribution.
//!
//! The sample's range is cut into equal cells, and the curve is straight within each. So the bits
//! of floats, which crowd into a few exponents, still fill the buckets evenly.

use super::Sortable;
use crate::Result;
use crate::base::memory;
use crate::base::vectors::vectorised;

/// A cell is no wider than one exponent of a float, whatever the range.
const CELL_BITS: u32 = 12;
const CELLS: usize = 1 << CELL_BITS;

/// The most buckets. The ends of more would not stay cached.
pub(super) const MAX_BUCKETS: usize = 1024;

/// Heights are in such parts of a bucket, which makes them 16 bits.
const PARTS: usize = (1 << 16) / MAX_BUCKETS;

/// An offset in the range is a cell, and this many bits for how far along it.
const ALONG_BITS: u32 = 16;

/// Offsets are found for this many items at once, in a loop that vectorises.
const BATCH: usize = 256;

/// The range of the first words that the cells cover.
#[derive(Clone, Copy)]
struct Range {
    min: i64,
    max: i64,
    /// Stretches the range to 64 bits.
    stretch: u32,
}

impl Range {
    #[inline(always)]
    fn offset<T: Sortable>(self, item: T) -> u32 {
        let distance = item.word(0).max(self.min).min(self.max).wrapping_sub(self.min) as u64;
        (distance << self.stretch >> (64 - CELL_BITS - ALONG_BITS)) as u32
    }

    #[inline(always)]
    fn offsets_of<T: Sortable>(self, items: &[T], offsets: &mut [u32]) {
        for (offset, &item) in offsets.iter_mut().zip(items) {
            *offset = self.offset(item);
        }
    }
}

/// The bucket of an offset, given the curve's heights.
#[inline(always)]
fn bucket(heights: &[u16], offset: u32) -> usize {
    let (cell, along) = ((offset >> ALONG_BITS) as usize % CELLS, offset % (1 << ALONG_BITS));
    let (start, end) = (u32::from(heights[cell]), u32::from(heights[cell + 1]));
    (start + (((end - start) * along) >> ALONG_BITS)) as usize / PARTS
}

/// A function from first words to buckets that never decreases.
pub(super) struct Curve {
    pub buckets: usize,
    range: Range,
    /// At the start of each cell, and at the end of the last.
    heights: Vec<u16>,
}

impl Curve {
    pub const BYTES: usize = CELLS * size_of::<u16>();

    /// The curve of a sorted sample that is not empty, with up to [`MAX_BUCKETS`] of `buckets`.
    pub fn through<T: Sortable>(sample: &[T], buckets: usize) -> Result<Self> {
        let buckets = buckets.min(MAX_BUCKETS);
        // The outermost items go to the end buckets anyway, and could leave most cells empty.
        let outer = sample.len() / buckets / 4;
        let sample = &sample[outer..sample.len() - outer];
        let (min, max) = (sample[0].word(0), sample[sample.len() - 1].word(0));
        let range = Range { min, max, stretch: max.abs_diff(min).leading_zeros().min(63) };
        let mut heights = memory::zeroed(CELLS + 1)?;
        let mut below = 0;
        for (cell, height) in (0..).zip(&mut heights) {
            let is_below = |item: &&T| range.offset(**item) >> ALONG_BITS < cell;
            below += sample[below..].iter().take_while(is_below).count();
            *height = (below as u64 * (buckets * PARTS - 1) as u64 / sample.len() as u64) as u16;
        }
        Ok(Self { buckets, range, heights })
    }

    /// Whether no bucket gets over four times its share of a sorted sample, or over half of it.
    pub fn spreads<T: Sortable>(&self, sample: &[T]) -> bool {
        let most = (4 * sample.len() / self.buckets).min(sample.len() / 2);
        let bucket = |item: &T| bucket(&self.heights, self.range.offset(*item));
        sample.chunk_by(|a, b| bucket(a) == bucket(b)).all(|run| run.len() <= most)
    }

    /// Calls `visit` with each item and its bucket.
    #[inline(always)]
    pub fn for_each<T: Sortable>(
        &self,
        items: &[T],
        mut visit: impl FnMut(T, usize) -> Result<()>,
    ) -> Result<()> {
        let (mut offsets, heights) = ([0; BATCH], &self.heights[..=CELLS]);
        for batch in items.chunks(BATCH) {
            vectorised(
                #[inline(always)]
                || self.range.offsets_of(batch, &mut offsets),
            );
            for (&item, &offset) in batch.iter().zip(&offsets) {
                visit(item, bucket(heights, offset))?;
            }
        }
        Ok(())
    }
}
