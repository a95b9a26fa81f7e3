//! Chooses which parts of a table to read.

use rand::rngs::Xoshiro256PlusPlus;
use rand::{RngExt, SeedableRng};

use crate::pg::OrRaise;
use crate::settings;

/// One number from each of `count` equal parts of `0..total`, or `None` if reading everything
/// costs little more.
pub fn sample(total: u64, count: u64) -> Option<Vec<u64>> {
    let mut rng = Xoshiro256PlusPlus::seed_from_u64(settings::seed());
    let draw = |part: u64| rng.random_range(part * total / count..(part + 1) * total / count);
    (total > count + count / 2).then(|| {
        let mut drawn = Vec::new();
        drawn.try_reserve_exact(count as usize).or_raise();
        drawn.extend((0..count).map(draw));
        drawn
    })
}
