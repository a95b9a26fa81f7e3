use rand::RngExt;

use super::points::{key_of, number_of, slope_between};
use super::*;
use crate::testing::{any_workspace, for_seeds, tiny_host};

#[test]
fn each_rank_agrees_with_brute_force() {
    for_seeds(300, |rng| {
        let (len, shape, spread) =
            (rng.random_range(2..160), rng.random_range(0..7), 1 << rng.random_range(1..9));
        let offset = [0.0, 1.7e9][rng.random_range(0..2)];
        let point = |_| {
            let (whole, noise) = (f64::from(rng.random_range(0..spread)), rng.random::<f64>());
            let [time, value] = match shape {
                0 => [rng.random(), noise],
                1 => [whole, (5.0 * noise).floor()],
                2 => [3.0 * whole, whole],
                3 => [whole, 0.1 * whole + 0.3],
                4 => [whole, if noise < 0.8 { 7.0 } else { noise }],
                5 => [whole / 7.0, 1e300 * (noise - 0.5)],
                _ => [whole + noise * 1e-6, (40.0 * noise).exp()],
            };
            Pair { key: key_of(time + offset), value: key_of(value) }
        };
        let pairs: Vec<Pair> = (0..len).map(point).collect();
        let later = |a: Pair| {
            pairs.iter().filter(move |b| b.key > a.key).map(move |&b| slope_between(a, b))
        };
        let mut slopes: Vec<f64> = pairs.iter().copied().flat_map(later).collect();
        slopes.sort_by(f64::total_cmp);

        let host = tiny_host(rng);
        let ws = any_workspace(&host, rng);
        let numbers = |pair: Pair| [pair.key, pair.value].map(number_of);
        let points = Points::new(&ws, &&pairs[..], &numbers).unwrap().unwrap();
        assert_eq!(points.pairs, slopes.len() as u128);
        let mut selection = Selection::new(&points).unwrap();
        let ranks = [0, slopes.len() / 3, slopes.len() / 2, slopes.len().saturating_sub(1)];
        for rank in ranks.into_iter().filter(|_| !slopes.is_empty()) {
            let found = points.unscaled(selection.nth(rank as u128).unwrap());
            assert!(
                key_of(found).abs_diff(key_of(slopes[rank])) <= 20,
                "{found} for {}",
                slopes[rank]
            );
        }
    });
}
