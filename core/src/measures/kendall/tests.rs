use std::cmp::Ordering::Equal;

use super::*;
use crate::testing::{TestHost, any_pairs, any_workspace, brute_force, for_seeds, tiny_host};

fn of(pairs: impl Iterator<Item = (i64, i64)>) -> Kendall {
    let pairs: Vec<_> = pairs.map(|(key, value)| Pair { key, value }).collect();
    kendall(&Workspace::new(&TestHost::new(8192), 1 << 28), &&pairs[..]).unwrap()
}

#[test]
fn pair_counts_agree_with_brute_force() {
    for_seeds(400, |rng| {
        let pairs = any_pairs(rng, 500);
        let mut expected = [0; 5];
        for (at, a) in pairs.iter().enumerate() {
            for b in &pairs[..at] {
                expected[match (a.key.cmp(&b.key), a.value.cmp(&b.value)) {
                    (Equal, Equal) => 4,
                    (_, Equal) => 3,
                    (Equal, _) => 2,
                    (x, y) => usize::from(x != y),
                }] += 1;
            }
        }
        let host = tiny_host(rng);
        let k = kendall(&any_workspace(&host, rng), &host.spilled(&pairs)).unwrap();
        assert_eq!([k.concordant, k.discordant, k.ties_x, k.ties_y, k.ties_xy], expected);
    });
}

#[test]
fn exact_p_values_agree_with_listing_the_permutations() {
    let lists = (0..6i64.pow(6))
        .map(|code| (0..6).map(|digit| code / 6i64.pow(digit) % 6).collect::<Vec<_>>());
    let permutations: Vec<_> =
        lists.filter(|list| (0..6).all(|value| list.contains(&value))).collect();
    let distance = |list: &[i64]| (2 * brute_force(list)).abs_diff(15);
    for list in permutations.iter().step_by(7) {
        let as_extreme =
            permutations.iter().filter(|other| distance(other) >= distance(list)).count();
        let p = of((0..).zip(list.iter().copied())).p_value().unwrap();
        assert!((p - as_extreme as f64 / 720.0).abs() < 1e-12);
    }
}

#[test]
fn the_variance_survives_nearly_constant_columns() {
    // In a two-by-two table, z is tau-b times the root of one less than the rows.
    let k = of((0..2_000_001).map(|row| (i64::from(row < 2), i64::from(row < 1))));
    assert!((k.z().unwrap() / k.tau_b().unwrap() / 2e6f64.sqrt() - 1.0).abs() < 1e-12);
}
