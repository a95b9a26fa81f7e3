//! An estimate from rows that the caller draws, for lists that are costly to put in sequence.
//!
//! Among `2m` rows drawn independently, the share of pairs that count is the mean, over all ways
//! to match them up, of the share among `m` independent pairs. By convexity, it obeys the same
//! bound as those `m` trials (Hoeffding's argument for U-statistics).

use rand::SeedableRng;

use super::bound::Trials;
use super::draws::ascending_positions;
use super::{Accuracy, all_pairs};
use crate::base::sample::Rng;
use crate::base::ties::pairs_among;
use crate::{Count, Method, Result};

const PILOT_ROWS: u64 = 1024;

/// A sample of more than one row in this many saves too little.
const SPARSITY: u64 = 4;

/// Counts exactly the pairs among the rows with these numbers, which ascend. Two copies of a row
/// are not a pair.
type CountRows<'a> = &'a mut dyn FnMut(&mut dyn Iterator<Item = u64>) -> Result<Count>;

/// A way to estimate the count of `len` rows from a sample of them, unless they are too few.
///
/// It returns `None` if its pilot finds too few pairs. The caller may then use
/// [`estimate`](crate::estimate) with the same seed, and the guarantee still holds.
pub fn estimate_from_rows(
    len: u64,
    accuracy: Accuracy,
    seed: u64,
) -> Option<impl FnOnce(CountRows) -> Result<Option<Count>>> {
    let trials_for = move |rate: f64| {
        let trials = accuracy.trials_for(rate);
        (2.0 * trials <= (len / SPARSITY) as f64).then_some(trials as u64)
    };
    if len < SPARSITY * PILOT_ROWS || trials_for(0.5).is_none() {
        return None;
    }
    Some(move |count: CountRows| {
        // Not the stream that `estimate` draws from, so that the pilot is independent of that too.
        let mut rng = Rng::seed_from_u64(!seed);
        let mut rate_among = |rows: u64| -> Result<f64> {
            Ok(count(&mut ascending_positions(len, rows, rng.fork()))?.pairs as f64
                / pairs_among(rows) as f64)
        };
        // The pilot's own error is about a fiftieth, and falling short costs an exact count.
        let Some(trials) = trials_for(0.9 * rate_among(PILOT_ROWS)?) else { return Ok(None) };
        let rate = rate_among(2 * trials)?;

        let outcome =
            Trials { hits: rate * trials as f64, trials, space: all_pairs(len), exact: 0 };
        Ok(Some(match accuracy.accept(outcome) {
            Some(pairs) => {
                Count { pairs: pairs.min(pairs_among(len)), method: Method::SampledRows }
            }
            None => count(&mut (0..len))?,
        }))
    })
}
