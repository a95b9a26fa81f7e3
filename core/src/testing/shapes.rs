//! Lists with the kinds of disorder that real data has.

use rand::RngExt;
use rand::rngs::Xoshiro256PlusPlus as Rng;
use rand::seq::SliceRandom;

#[derive(Clone, Copy, Debug)]
pub enum Shape {
    Random,
    Sorted,
    Reversed,
    /// Each value is up to this far ahead of its position.
    Jitter(usize),
    /// Sorted, but this share of the values is random.
    Outliers(f64),
    /// This many sorted batches, in random order.
    Batches(usize),
    /// Random, with this many different values.
    Distinct(usize),
    /// Sorted and in steps of this many equal values, with jitter of four steps.
    TiedJitter(usize),
    /// Sorted, but the block of this many values at the end belongs at the start.
    Displaced(usize),
}

impl Shape {
    /// `len` keys: the bits of non-negative floats, which order as the floats do.
    pub fn keys(self, len: usize, rng: &mut Rng) -> Vec<i64> {
        let count = if let Self::Batches(count) = self { count } else { 1 };
        let mut batches: Vec<usize> = (0..count).collect();
        batches.shuffle(rng);
        let batch = len.div_ceil(count);
        let value = |at: usize| match self {
            Self::Random => rng.random(),
            Self::Sorted => at as f64,
            Self::Reversed => (len - at) as f64,
            Self::Jitter(positions) => at as f64 + positions as f64 * rng.random::<f64>(),
            Self::Outliers(share) if rng.random_bool(share) => len as f64 * rng.random::<f64>(),
            Self::Outliers(_) => at as f64,
            Self::Batches(_) => (batches[at / batch] * batch + at % batch) as f64,
            Self::Distinct(count) => rng.random_range(0..count) as f64,
            Self::TiedJitter(step) => ((at + rng.random_range(0..4 * step)) / step) as f64,
            Self::Displaced(size) => ((at + size) % len) as f64,
        };
        (0..len).map(value).map(|value| value.to_bits() as i64).collect()
    }
}
