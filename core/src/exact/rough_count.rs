//! A first look at a list: roughly how many pairs count?

use crate::base::memory::Scratch;
use crate::base::point::Point;
use crate::base::sample;
use crate::exact::in_memory;
use crate::{Result, Source, Workspace};

const SAMPLE_LEN: usize = 4096;

/// The sample reads one block in this many.
const SPARSITY: u64 = 40;

/// The pairs within a sample from all over a list. It sees disorder over long distances only.
pub(crate) struct RoughCount {
    /// The list's count, as the sample suggests it.
    pub pairs: f64,
    /// Whether most keys of the sample are different.
    pub mostly_distinct: bool,
    len: f64,
    /// Pairs per sampled point.
    mean_depth: f64,
}

impl RoughCount {
    pub fn take<P: Point>(ws: &Workspace, list: &dyn Source<P>) -> Result<Self> {
        let wanted = SAMPLE_LEN.min(ws.capacity::<P>() / 4);
        let mut sample = sample::spread(ws, list, wanted, SPARSITY)?;
        let mut scratch = Scratch::default();
        let mut count = |points| in_memory::count_below(ws, points, i64::MAX, &mut scratch);
        let mut pairs = count(&sample.items)?;
        // Pairs within a block are sampled far too often, so they are left out.
        for block in sample.items.chunks(sample.per_block).filter(|block| block.len() > 1) {
            pairs -= count(block)?;
        }
        let (len, sampled) = (list.count() as f64, sample.items.len() as f64);
        let compared = sampled * (sampled - sample.per_block as f64).max(1.0);
        sample.items.sort_unstable_by_key(|point| point.key());
        sample.items.dedup_by_key(|point| point.key());
        Ok(Self {
            pairs: pairs as f64 * len * len / compared,
            mostly_distinct: 2.0 * sample.items.len() as f64 > sampled,
            len,
            mean_depth: pairs as f64 / sampled,
        })
    }

    /// Whether a cutting of depth `k` is very unlikely to succeed. One outlier in the sample
    /// can pair with all the rest, so it takes the equal of several to say so.
    pub fn rules_out(&self, k: u64) -> bool {
        self.mean_depth >= 4.0 && self.pairs / self.len > 2.0 * k as f64
    }
}
