use rand::RngExt;

use super::*;
use crate::testing::{TestHost, any_keys, for_seeds};

#[test]
fn ties_agree_with_sorting_every_key() {
    for_seeds(200, |rng| {
        let mut keys = any_keys(rng, 30_000);
        for _ in 0..keys.len() >> rng.random_range(3..16) {
            let (from, to) = (rng.random_range(0..keys.len()), rng.random_range(0..keys.len()));
            keys[to] = keys[from >> rng.random_range(0..12)];
        }
        let host = TestHost::new(512);
        let ws = Workspace::new(&host, 1 << rng.random_range(15..22));
        let found = ties_among(&ws, &host.spilled(&keys)).unwrap();
        keys.sort();
        let mut expected = Ties::new();
        expected.extend(keys.into_iter());
        let sums = |ties: Ties<i64>| (ties.distinct, ties.pairs, ties.triples);
        assert_eq!(sums(found), sums(expected));
    });
}
