//! Samples that steer the algorithms. They change the cost of an answer, never the answer.

use bytemuck::Pod;
use rand::rngs::Xoshiro256PlusPlus;
use rand::{RngExt, SeedableRng};

use crate::base::memory;
use crate::{Result, Source, Workspace};

/// Named, rather than `SmallRng`, so that a seed means the same on every platform.
pub(crate) type Rng = Xoshiro256PlusPlus;

/// Items from all over a list, in the list's order.
pub(crate) struct Sample<T> {
    pub items: Vec<T>,
    /// Each group of this many items came from one block.
    pub per_block: usize,
}

/// About `wanted` items of a list that is not empty, reading about one block in `sparsity`.
pub(crate) fn spread<T: Pod>(
    ws: &Workspace,
    list: &dyn Source<T>,
    wanted: usize,
    sparsity: u64,
) -> Result<Sample<T>> {
    let len = list.count();
    let mut rng = Rng::seed_from_u64(len);
    let mut items = memory::with_capacity(wanted)?;
    if let Some(all) = list.as_slice().filter(|_| ws.fits::<T>(len)) {
        items.extend(stratified(&mut rng, len, wanted as u64).map(|at| all[at as usize]));
        return Ok(Sample { items, per_block: 1 });
    }
    let block_len = ws.per_block::<T>();
    let blocks = len.div_ceil(block_len as u64);
    let reads = (blocks / sparsity).clamp(4, 1024).min(blocks).min(wanted as u64);
    let per_block = (wanted / reads as usize).min(block_len);
    let mut buffer = memory::zeroed(block_len)?;
    for block in stratified(&mut rng.fork(), blocks, reads) {
        ws.poll()?;
        let start = block * block_len as u64;
        let block = &mut buffer[..(len - start).min(block_len as u64) as usize];
        list.read(start, block)?;
        let positions = stratified(&mut rng, block.len() as u64, per_block as u64);
        items.extend(positions.map(|at| block[at as usize]));
    }
    Ok(Sample { items, per_block })
}

/// One random position in each of `parts` equal parts of `0..len`, or all if that is fewer.
fn stratified(rng: &mut Rng, len: u64, parts: u64) -> impl Iterator<Item = u64> {
    let parts = parts.min(len);
    (0..parts).map(move |part| rng.random_range(part * len / parts..(part + 1) * len / parts))
}

/// How to cut a list into buckets that each fit in memory.
pub(crate) struct Plan {
    pub buckets: usize,
    pub sample_len: usize,
}

impl Plan {
    /// A sample of splitters reads one block in this many.
    pub const SPARSITY: u64 = 16;

    /// Aims for buckets of `bucket_len`, as far as the fan-out allows.
    pub fn new<T>(ws: &Workspace, len: u64, bucket_len: usize) -> Self {
        let buckets = len.div_ceil(bucket_len.max(1) as u64).clamp(4, ws.fan_out() as u64) as usize;
        // With 64 samples to a bucket, one twice the size aimed for is a six-sigma event.
        Self { buckets, sample_len: (64 * buckets).min(ws.capacity::<T>() / 4).max(buckets) }
    }

    /// The positions in a sorted sample of `len` items at which to cut, in order, perhaps repeated.
    pub fn cuts(&self, len: usize) -> impl Iterator<Item = usize> {
        (1..self.buckets).map(move |bucket| bucket * len / self.buckets).filter(move |&at| at < len)
    }
}
