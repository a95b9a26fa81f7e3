use rand::RngExt;

use super::narrow::slope_between;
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
        let axes = [Axis::Floats(&number_of); 2];
        let points = Points::new(&ws, &&pairs[..], axes).unwrap().unwrap();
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

#[test]
fn ranks_agree_with_brute_force_where_floats_are_not_enough() {
    for_seeds(300, |rng| {
        let len = rng.random_range(2..120);
        let shapes = [rng.random_range(0..6), rng.random_range(0..6)];
        let mut coordinate = |shape, at: i64| match shape {
            0 => rng.random(),
            1 => [i64::MIN, 0, i64::MAX - 9][rng.random_range(0..3)] + rng.random_range(0..10),
            2 => 3 * at + if at % 9 == 0 { i64::MIN } else { 1 << 62 },
            3 => (1 << 62) + rng.random_range(0..50),
            4 => key_of(libm::ldexp(rng.random::<f64>() - 0.5, rng.random_range(-480..480))),
            _ => key_of(at as f64 * if at % 9 == 0 { 1e140 } else { 1e-140 }),
        };
        let point = |at| Pair { key: coordinate(shapes[0], at), value: coordinate(shapes[1], at) };
        let pairs: Vec<Pair> = (0..len).map(point).collect();
        let difference = |shape, from: i64, to: i64| match shape {
            0..4 => (i128::from(to) - i128::from(from)) as f64,
            _ => number_of(to) - number_of(from),
        };
        let mut slopes = Vec::new();
        for a in &pairs {
            for b in pairs.iter().filter(|b| b.key > a.key) {
                let rise = difference(shapes[1], a.value, b.value);
                slopes.push(rise / difference(shapes[0], a.key, b.key));
            }
        }
        slopes.sort_by(f64::total_cmp);

        let host = tiny_host(rng);
        let ws = any_workspace(&host, rng);
        let integers = Axis::Integers { origin: 0, per_unit: 1.0, has_infinities: false };
        let axes = shapes.map(|it| if it < 4 { integers } else { Axis::Floats(&number_of) });
        let points = Points::new(&ws, &&pairs[..], axes).unwrap().unwrap();
        assert_eq!(points.pairs, slopes.len() as u128);
        let mut selection = Selection::new(&points).unwrap();
        for rank in (0..slopes.len()).step_by(slopes.len() / 4 + 1) {
            let found = points.unscaled(selection.nth(rank as u128).unwrap());
            let right = slopes[rank];
            assert!((found - right).abs() <= 1e-13 * right.abs(), "{found} for {right}");
        }
    });
}
