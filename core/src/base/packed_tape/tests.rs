use rand::RngExt;

use super::*;
use crate::testing::{TestHost, any_keys, any_workspace, for_seeds, tiny_host};

#[test]
fn any_range_reads_back() {
    for_seeds(300, |rng| {
        let host = tiny_host(rng);
        let ws = any_workspace(&host, rng);
        let mut tape = PackedTape::new(&ws, rng.random_range(0..6000)).unwrap();
        let mut keys = Vec::new();
        for _ in 0..4 {
            let more = any_keys(rng, 3000);
            tape.extend(&more, |&key| key).unwrap();
            keys.extend(more);
        }
        if rng.random() {
            tape.seal().unwrap();
        }
        assert_eq!(tape.count(), keys.len() as u64);
        assert!(tape.as_slice().is_none_or(|all| all == keys));
        for _ in 0..10 {
            let start = rng.random_range(0..=keys.len());
            let mut part = vec![0; rng.random_range(0..=keys.len() - start)];
            tape.read(start as u64, &mut part).unwrap();
            assert!(part == keys[start..][..part.len()]);
        }
    });
}

#[test]
fn a_million_ids_take_a_few_blocks() {
    let host = TestHost::new(8192);
    let ws = Workspace::new(&host, 0);
    let mut tape = PackedTape::on_disk(&ws);
    tape.extend(&(0..1 << 20).collect::<Vec<_>>(), |&key| key).unwrap();
    tape.seal().unwrap();
    assert_eq!(host.transfers.get(), 3);
}
