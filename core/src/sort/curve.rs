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

/// Heights, and places within a cell, have this many bits after the point.
const FRACTION: u32 = 16;

/// Buckets are found for this many items at once, in a loop that vectorises.
const BATCH: usize = 256;

/// A function from first words to buckets that never decreases.
pub(super) struct Curve {
    pub buckets: usize,
    min: i64,
    max: i64,
    /// Stretches the range to 64 bits.
    stretch: u32,
    /// The height at the start of each cell, in buckets, and 32 bits up its rise across the cell.
    cells: Vec<u64>,
}

impl Curve {
    pub const BYTES: usize = CELLS * size_of::<u64>();

    /// The curve of a sorted sample that is not empty, for fewer than 65,536 buckets.
    pub fn through<T: Sortable>(sample: &[T], buckets: usize) -> Result<Self> {
        // The outermost items go to the end buckets anyway, and could leave most cells empty.
        let outer = sample.len() / buckets / 4;
        let sample = &sample[outer..sample.len() - outer];
        let (min, max) = (sample[0].word(0), sample[sample.len() - 1].word(0));
        let stretch = max.abs_diff(min).leading_zeros().min(63);
        let mut curve = Self { buckets, min, max, stretch, cells: memory::zeroed(CELLS)? };
        for &item in sample {
            let (cell, _) = curve.locate(item);
            curve.cells[cell] += 1;
        }
        let top = ((buckets as u64) << FRACTION) - 1;
        let (mut below, mut height) = (0, 0);
        for cell in &mut curve.cells {
            below += *cell;
            let next = below * top / sample.len() as u64;
            (*cell, height) = ((next - height) << 32 | height, next);
        }
        Ok(curve)
    }

    /// An item's cell, and how far along it the item is.
    #[inline(always)]
    fn locate<T: Sortable>(&self, item: T) -> (usize, u64) {
        let word = item.word(0).max(self.min).min(self.max);
        let place = (word.wrapping_sub(self.min) as u64) << self.stretch;
        ((place >> (64 - CELL_BITS)) as usize, place << CELL_BITS >> (64 - FRACTION))
    }

    #[inline(always)]
    fn bucket<T: Sortable>(&self, item: T) -> usize {
        let (cell, along) = self.locate(item);
        let cell = self.cells[..CELLS][cell];
        ((u64::from(cell as u32) + (((cell >> 32) * along) >> FRACTION)) >> FRACTION) as usize
    }

    /// Whether no bucket gets over four times its share of a sorted sample, or over half of it.
    pub fn spreads<T: Sortable>(&self, sample: &[T]) -> bool {
        let most = (4 * sample.len() / self.buckets).min(sample.len() / 2);
        sample.chunk_by(|&a, &b| self.bucket(a) == self.bucket(b)).all(|run| run.len() <= most)
    }

    /// Calls `visit` with each item and its bucket.
    #[inline(always)]
    pub fn for_each<T: Sortable>(
        &self,
        items: &[T],
        mut visit: impl FnMut(T, usize) -> Result<()>,
    ) -> Result<()> {
        let mut buckets = [0; BATCH];
        for batch in items.chunks(BATCH) {
            vectorised(
                #[inline(always)]
                || self.find(batch, &mut buckets),
            );
            batch.iter().zip(&buckets).try_for_each(|(&item, &at)| visit(item, at as usize))?;
        }
        Ok(())
    }

    #[inline(always)]
    fn find<T: Sortable>(&self, items: &[T], buckets: &mut [u32; BATCH]) {
        for (bucket, &item) in buckets.iter_mut().zip(items) {
            *bucket = self.bucket(item) as u32;
        }
    }
}
