use rand::RngExt;

use super::*;
use crate::testing::{Shape, any_keys, for_seeds};

/// Checks the round trip, at an odd address, and returns the packed size.
fn packed_len(keys: &[i64]) -> usize {
    let moved = [&[0], pack(keys, &mut [0xAA; PACKED_BYTES])].concat();
    let mut restored = vec![-1; keys.len()];
    unpack(&moved[1..], &mut restored);
    assert_eq!(restored, keys);
    moved.len() - 1
}

#[test]
fn any_block_comes_back() {
    for_seeds(4000, |rng| {
        let len = rng.random_range(1..=2 * PACKED_KEYS).min(PACKED_KEYS);
        let (narrowing, shift) = (rng.random_range(0..64), rng.random_range(0..64));
        let step = rng.random::<i64>() >> rng.random_range(0..64);
        let (mut line, walks) = (rng.random::<i64>(), rng.random::<bool>());
        let noisy = (0..len).map(|_| {
            let key =
                line.wrapping_add((rng.random::<i64>() >> narrowing) << (shift / 32 * shift % 64));
            line = if walks { key } else { line }.wrapping_add(step);
            key
        });
        for keys in [noisy.collect(), any_keys(rng, PACKED_KEYS)] {
            assert!(keys.is_empty() || packed_len(&keys) <= 8 * keys.len());
        }
    });
}

#[test]
fn regular_blocks_are_small() {
    for_seeds(50, |rng| {
        let (first, step) = (rng.random::<i64>(), rng.random::<i64>() >> rng.random_range(0..64));
        for step in [0, 1, -1, step] {
            let line = (0..1024).map(|at| first.wrapping_add(step.wrapping_mul(at)));
            assert_eq!(packed_len(&line.collect::<Vec<_>>()), size_of::<Header>());
        }
        let jittered: Vec<_> = (0..1024).map(|at| at + rng.random_range(0..32)).collect();
        assert!(packed_len(&jittered) <= 7 * 128);
        let wide: Vec<_> = (0..1024).map(|_| rng.random_range(0..1 << 40)).collect();
        assert_eq!(packed_len(&wide), size_of::<Header>() + 40 * 128);
        assert_eq!(packed_len(&Shape::Random.keys(1024, rng)), PACKED_BYTES);
    });
}
