//! A pilot for lists in memory that sees disorder at every distance.
//!
//! Uniform pairs are nearly all far apart, so they miss jitter. This draws as many pairs at
//! distances 1, 2 to 3, 4 to 7 and so on, and weighs each band by the pairs that it holds.

use rand::RngExt;

use crate::base::memory;
use crate::base::point::Point;
use crate::base::sample::Rng;
use crate::{Result, Workspace};

/// Draws per band: one for this many points, which costs a few percent of an exact count.
const POINTS_PER_DRAW: usize = 8192;

const BATCH: usize = 32;

/// A figure that the count is probably not below: the estimate less two standard errors.
pub(super) fn low_estimate<P: Point>(ws: &Workspace, points: &[P], rng: &mut Rng) -> Result<f64> {
    let len = points.len();
    let draws = (len / POINTS_PER_DRAW).clamp(128, 4096);
    let (mut estimate, mut variance) = (0.0, 0.0);
    for band in (0..usize::BITS).map(|log| 1 << log).take_while(|&band| band < len) {
        ws.poll()?;
        let (width, starts) = (band.min(len - band), len - band);
        let mut hits = 0;
        // A batch is fetched before any of it is read, so that the cache misses overlap.
        for done in (0..draws).step_by(BATCH) {
            let batch = &mut [(0, 0); BATCH][..BATCH.min(draws - done)];
            for (earlier, later) in batch.iter_mut() {
                *earlier = rng.random_range(0..starts);
                *later = *earlier + band + rng.random_range(0..width);
                memory::prefetch(points.as_ptr().wrapping_add(*earlier));
                memory::prefetch(points.as_ptr().wrapping_add(*later));
            }
            for &mut (earlier, later) in batch {
                hits +=
                    u32::from((later < len) & points[earlier].beats(points[later.min(len - 1)]));
            }
        }
        let (pairs, rate) = (width as f64 * starts as f64, f64::from(hits) / draws as f64);
        estimate += pairs * rate;
        variance += pairs * pairs * rate * (1.0 - rate) / draws as f64;
    }
    Ok((estimate - 2.0 * variance.sqrt()).max(0.0))
}
