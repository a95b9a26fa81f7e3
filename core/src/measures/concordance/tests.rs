use rand::RngExt;

use super::*;
use crate::testing::{TestHost, any_pairs, for_seeds};
use crate::{Workspace, kendall};

#[test]
fn a_sliding_frame_agrees_with_counting_afresh() {
    for_seeds(100, |rng| {
        let (pairs, width, host) =
            (any_pairs(rng, 2000), rng.random_range(1..1500), TestHost::new(8192));
        let (ws, less, mut frame) =
            (Workspace::new(&host, 1 << 24), |_, a: i64, b: i64| a < b, Concordance::default());
        for (at, pair) in pairs.iter().enumerate() {
            frame.insert([pair.key, pair.value], &less).unwrap();
            if let Some(old) = at.checked_sub(width).map(|at| [pairs[at].key, pairs[at].value]) {
                assert_eq!(frame.remove(old, &less), Some(old));
            }
            if at % 97 < 2 {
                let present = &pairs[(at + 1).saturating_sub(width)..=at];
                assert_eq!(frame.tau_b(), kendall(&ws, &present).unwrap().tau_b());
            }
        }
    });
}
