use rand::RngExt;

use super::*;
use crate::testing::{TestHost, any_pairs, for_seeds};

#[test]
fn a_frame_that_moves_by_any_steps_agrees_with_counting_afresh() {
    for_seeds(150, |rng| {
        let (pairs, width, host) =
            (any_pairs(rng, 2000), rng.random_range(1..1500), TestHost::new(8192));
        let (ws, mut frame, mut released) =
            (Workspace::new(&host, 1 << 24), RollingTau::default(), 0);
        // Each coordinate is a handle: the number of its pair.
        let less = |axis: usize, a: i64, b: i64| {
            let [a, b] = [a, b].map(|at| [pairs[at as usize].key, pairs[at as usize].value][axis]);
            a < b
        };
        let chance = [1.0, 0.2, 0.01][rng.random_range(0..3)];
        for at in 0..pairs.len() {
            frame.push([at as i64; 2]).unwrap();
            let start = (at + 1).saturating_sub(width);
            assert!(start == 0 || frame.pop().is_some());
            if rng.random_bool(chance) {
                let release = |point| assert_eq!(point, [(released, released += 1).0; 2]);
                let found = frame.tau_b(&ws, [false; 2], &less, release).unwrap();
                assert!(released <= start as i64);
                if at % 7 == 0 || chance < 1.0 {
                    assert_eq!(found, kendall(&ws, &&pairs[start..=at]).unwrap().tau_b());
                }
            }
        }
    });
}
