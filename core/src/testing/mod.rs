//! What the tests share: oracles, and seeded inputs and budgets.

mod faults;
mod host;
mod shapes;

use rand::{RngExt, SeedableRng};

use crate::base::point::Point;
pub(crate) use crate::base::sample::Rng;
use crate::{Coloured, Pair, Workspace};
pub use host::TestHost;
pub use shapes::Shape;

/// Runs `check` once per seed, and names the seed that fails.
pub fn for_seeds(count: u64, check: impl Fn(&mut Rng)) {
    struct Reporter(u64);
    impl Drop for Reporter {
        fn drop(&mut self) {
            if std::thread::panicking() {
                eprintln!("failed with seed {}", self.0);
            }
        }
    }
    for seed in 0..count {
        let _reporter = Reporter(seed);
        check(&mut Rng::seed_from_u64(seed));
    }
}

/// The definition.
pub fn brute_force<P: Point>(points: &[P]) -> u128 {
    let pairs_from = |at: usize| {
        let beaten =
            |later: &&P| points[at].is_red() && later.is_blue() && points[at].key() > later.key();
        points[at + 1..].iter().filter(beaten).count() as u128
    };
    (0..points.len()).map(pairs_from).sum()
}

/// The textbook's merge count, for lists too long for brute force.
pub fn merge_count<P: Point>(points: &[P]) -> u128 {
    fn sort<P: Point>(points: &mut [P]) -> u128 {
        if points.len() < 2 {
            return 0;
        }
        let (left, right) = points.split_at_mut(points.len() / 2);
        let mut count = sort(left) + sort(right);
        let reds: Vec<i64> =
            left.iter().filter(|point| point.is_red()).map(|point| point.key()).collect();
        for blue in right.iter().filter(|point| point.is_blue()) {
            count += (reds.len() - reds.partition_point(|&red| red <= blue.key())) as u128;
        }
        points.sort_by_key(|point| point.key());
        count
    }
    sort(&mut points.to_vec())
}

/// Up to `most` keys of any shape, often with heavy ties, a narrow range or the extreme keys.
pub fn any_keys(rng: &mut Rng, most: usize) -> Vec<i64> {
    let len = rng.random_range(0..=most) >> (rng.random_range(0..6) / 4 * rng.random_range(0..8));
    let size = 1 + (rng.random_range(0..=len) >> rng.random_range(0..8));
    let shapes = [
        Shape::Random,
        Shape::Sorted,
        Shape::Reversed,
        Shape::Jitter(size),
        Shape::Outliers(0.5f64.powi(rng.random_range(1..9))),
        Shape::Batches(size),
        Shape::Distinct(size),
        Shape::TiedJitter(size),
        Shape::Displaced(size),
    ];
    let mut keys = shapes[rng.random_range(0..shapes.len())].keys(len, rng);
    match rng.random_range(0..7) {
        0 => keys.iter_mut().for_each(|key| *key = f64::from_bits(*key as u64) as i64 / 3 - 50),
        1 => keys.iter_mut().for_each(|key| *key = (*key >> 31) - (1 << 30)),
        2 => keys.iter_mut().for_each(|key| *key = -*key),
        3 => {
            let extremes = [i64::MIN, i64::MIN + 1, i64::MAX - 1, i64::MAX];
            let share = rng.random::<f64>().powi(3);
            for key in &mut keys {
                if rng.random_bool(share) {
                    *key = extremes[rng.random_range(0..4)];
                }
            }
        }
        4 => keys.chunks_mut(size).filter(|_| rng.random()).for_each(|run| run.reverse()),
        _ => {}
    }
    keys
}

/// Keys of any shape, coloured in any proportion.
pub fn any_coloured(rng: &mut Rng, most: usize) -> Vec<Coloured> {
    let share = [0.5, 0.5, 0.02, 0.98, 0.2, 0.0][rng.random_range(0..6)];
    let keys = any_keys(rng, most).into_iter();
    keys.map(|key| if rng.random_bool(share) { Coloured::red(key) } else { Coloured::blue(key) })
        .collect()
}

pub fn any_pairs(rng: &mut Rng, most: usize) -> Vec<Pair> {
    let (keys, values) = (any_keys(rng, most), any_keys(rng, most));
    keys.into_iter().zip(values).map(|(key, value)| Pair { key, value }).collect()
}

/// A store with blocks of 2 to 16 keys.
pub fn tiny_host(rng: &mut Rng) -> TestHost {
    TestHost::new(16 << rng.random_range(0..4))
}

/// Mostly a budget of a few blocks, now and then an ample one, with either kernel.
pub fn any_workspace<'h>(host: &'h TestHost, rng: &mut Rng) -> Workspace<'h> {
    let ws = Workspace::new(host, [0, 0, 512, 2048, 8192, 1 << 24][rng.random_range(0..6)]);
    if rng.random() { ws.portable() } else { ws }
}

#[test]
fn the_merge_count_agrees_with_brute_force() {
    for_seeds(200, |rng| {
        let points = any_coloured(rng, 300);
        assert_eq!(merge_count(&points), brute_force(&points));
    });
}
