use rand::RngExt;

use super::narrow::slope_between;
use super::selection::Cut;
use super::*;
use crate::testing::{Rng, TestHost, any_workspace, for_seeds, tiny_host};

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

/// Points whose slopes are smooth for the first few shapes, and awkward for the rest.
fn noisy_points(rng: &mut Rng, len: u32, shape: u32) -> Vec<Pair> {
    let offset = [0.0, 1.7e9][rng.random_range(0..2)];
    let point = |at: u32| {
        let (at, noise) = (f64::from(at), rng.random::<f64>());
        let [time, value] = match shape {
            0 => [at, at / f64::from(len) + noise],
            1 => [f64::from(len) * rng.random::<f64>(), noise - 0.5],
            2 => [(at / 9.0).floor(), noise.ln() - at / f64::from(len)],
            3 => [at, if rng.random_bool(0.002) { 1e30 * (noise - 0.5) } else { noise }],
            4 => [at, 1e8 + noise],
            5 => [at, (at + 1e5 * noise).floor()],
            6 => [at, if rng.random_bool(0.02) { 0.5 } else { noise }],
            7 => [at, if rng.random_bool(0.02) { 0.1 * at } else { 0.1 * at + noise - 0.5 }],
            _ => [at % 2.0, noise],
        };
        Pair { key: key_of(time + offset), value: key_of(value) }
    };
    (0..len).map(point).collect()
}

#[test]
fn the_shortcut_finds_what_exact_counts_do() {
    for_seeds(40, |rng| {
        let (len, shape) = (rng.random_range(33_000..60_000), rng.random_range(0..9));
        let pairs = noisy_points(rng, len, shape);
        let host = TestHost::new(1024);
        let ws = Workspace::new(&host, [1 << 18, 1 << 24][rng.random_range(0..2)]);
        let points = Points::new(&ws, &&pairs[..], [Axis::Floats(&number_of); 2]).unwrap().unwrap();
        let [mut quick, mut exact] = [0; 2].map(|_| Selection::new(&points).unwrap());
        exact.shortcut = None;
        let half = points.pairs / 2;
        for rank in [half, half + 1, half - half / 100, half + half / 100] {
            let [found, right] = [&mut quick, &mut exact].map(|it| it.nth(rank).unwrap());
            assert!(key_of(found).abs_diff(key_of(right)) <= 20, "{found} for {right}");
        }
        assert!(shape > 2 || quick.shortcut.is_some(), "gave up on shape {shape}");
    });
}

#[test]
fn a_window_from_close_points_agrees_with_brute_force() {
    let listed = std::cell::Cell::new(0);
    for_seeds(100, |rng| {
        let shape = rng.random_range(0..9);
        let pairs = noisy_points(rng, 800, shape);
        let host = TestHost::new(1024);
        let ws = Workspace::new(&host, 1 << 24);
        let points = Points::new(&ws, &&pairs[..], [Axis::Floats(&number_of); 2]).unwrap().unwrap();
        let all = points.all.as_slice().unwrap();
        let later = |&a: &Pair| {
            all.iter().filter(move |b| b.key > a.key).map(move |&b| slope_between(a, b))
        };
        let mut slopes: Vec<f64> = all.iter().flat_map(later).collect();
        slopes.sort_by(f64::total_cmp);
        for _ in 0..20 {
            // The ends are slopes of pairs, so those pairs' rounded residuals often tie.
            let at = rng.random_range(slopes.len() / 4..slopes.len() * 3 / 4);
            let window = [slopes[at], slopes[at + rng.random_range(1..4)]];
            let slope = window[rng.random_range(0..2)];
            let trial = Cut { slope, below: points.rough_count_below(slope).unwrap() };
            let Some(found) = shortcut::list(&points, trial, window, 100).unwrap() else {
                continue;
            };
            let [first, end] = window.map(|it| points.count_below(it).unwrap());
            assert_eq!((found.first, found.slopes.len() as u128), (first, end - first));
            for (&found, &right) in found.slopes.iter().zip(&slopes[first as usize..]) {
                assert!(key_of(found).abs_diff(key_of(right)) <= 20, "{found} for {right}");
            }
            listed.set(listed.get() + 1);
        }
    });
    assert!(listed.get() > 500, "only {} windows were listed", listed.get());
}
