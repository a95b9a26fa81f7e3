use super::*;
use crate::testing::{any_keys, any_workspace, brute_force, for_seeds, tiny_host};

#[test]
fn every_measure_agrees_with_its_definition() {
    for_seeds(600, |rng| {
        let keys = any_keys(rng, 700);
        let host = tiny_host(rng);
        let mut reported = Vec::new();
        let mut on_late = |peak, key| reported.push((peak, key));
        let found =
            sortedness(&any_workspace(&host, rng), &host.spilled(&keys), &mut on_late).unwrap();

        let peaks = (1..keys.len()).map(|at| (*keys[..at].iter().max().unwrap(), keys[at]));
        let late: Vec<_> = peaks.filter(|(peak, key)| peak > key).collect();
        assert_eq!((found.late, reported), (late.len() as u64, late));
        assert_eq!(found.runs, keys.chunk_by(|a, b| a <= b).count() as u64);

        let mut longest: Vec<usize> = Vec::new();
        for (at, key) in keys.iter().enumerate() {
            let before = (0..at).filter(|&other| keys[other] <= *key).map(|other| longest[other]);
            longest.push(before.max().unwrap_or(0) + 1);
        }
        assert_eq!(found.misplaced as usize, keys.len() - longest.into_iter().max().unwrap_or(0));

        let mut order: Vec<usize> = (0..keys.len()).collect();
        order.sort_by_key(|&at| keys[at]);
        let moves = order.iter().enumerate().map(|(to, from)| from.abs_diff(to) as u64);
        assert_eq!(found.max_displacement, moves.max().unwrap_or(0));

        let down = brute_force(&keys) as f64;
        let up = brute_force(&keys.iter().map(|key| !key).collect::<Vec<_>>()) as f64;
        assert_eq!(found.inversions.pairs as f64, down);
        assert_eq!(found.score, (up + down > 0.0).then(|| (up - down) / (up + down)));
    });
}

#[test]
fn the_score_in_time_counts_only_pairs_at_different_times() {
    for_seeds(600, |rng| {
        let (times, keys) = (any_keys(rng, 700), any_keys(rng, 700));
        let mut rows: Vec<(i64, i64)> = times.into_iter().zip(keys).collect();
        let (times, keys): (Vec<i64>, Vec<i64>) = rows.iter().copied().unzip();
        let host = tiny_host(rng);
        let ws = any_workspace(&host, rng);
        let (times, keys) = (host.spilled(&times), host.spilled(&keys));
        let found = sortedness_in_time(&ws, &times, &keys, &mut |_, _| {}).unwrap();

        rows.sort_unstable();
        let in_time: Vec<i64> = rows.iter().map(|&(_, key)| key).collect();
        assert_eq!(found.inversions.pairs, brute_force(&in_time));
        let (mut up, mut down) = (0.0, 0.0);
        for (time, key) in &rows {
            for (_, later_key) in rows.iter().filter(|(other, _)| other > time) {
                up += f64::from(key < later_key);
                down += f64::from(key > later_key);
            }
        }
        assert_eq!(found.score, (up + down > 0.0).then(|| (up - down) / (up + down)));
    });
}
