use rand::RngExt;

use super::*;
use crate::testing::{Shape, TestHost, any_keys, brute_force, for_seeds, merge_count};

/// Checks every entry point under both kernels.
fn check(keys: &[i64], expected: u128) {
    let host = TestHost::new(8192);
    for ws in [Workspace::new(&host, 1 << 30), Workspace::new(&host, 1 << 30).portable()] {
        let expected = expected as u64;
        assert_eq!(count(&ws, keys, &mut Scratch::default()).unwrap(), expected);
        assert_eq!(count_in_place(&ws, &mut keys.to_vec(), &mut keys.to_vec()).unwrap(), expected);
        assert_eq!(count_if_easy(&ws, keys).unwrap().unwrap_or(expected), expected);
    }
}

#[test]
fn agrees_with_brute_force() {
    for_seeds(1500, |rng| {
        let keys = any_keys(rng, 1500);
        check(&keys, brute_force(&keys));
    });
}

#[test]
fn agrees_with_the_merge_count_on_long_lists() {
    for_seeds(60, |rng| {
        let keys = any_keys(rng, 70_000);
        check(&keys, merge_count(&keys));
    });
}

#[test]
fn counts_every_short_length() {
    for_seeds(3, |rng| {
        for len in 0..700 {
            let keys: Vec<i64> = (0..len).map(|_| rng.random::<i64>() >> (len % 2 * 32)).collect();
            check(&keys, brute_force(&keys));
        }
    });
}

#[test]
fn orderly_lists_are_easy() {
    for_seeds(30, |rng| {
        let mut interleaved = Shape::Distinct(rng.random_range(2..50_000)).keys(40_000, rng);
        for run in interleaved.chunks_mut(rng.random_range(1000..30_000)) {
            run.sort_unstable();
            if rng.random() {
                run.reverse();
            }
        }
        let shapes = [Shape::Sorted, Shape::Reversed, Shape::Jitter(32), Shape::Batches(40)];
        let other = shapes[rng.random_range(0..4)].keys(40_000, rng);
        for keys in [interleaved, other] {
            let host = TestHost::new(8192);
            let count = count_if_easy(&Workspace::new(&host, 1 << 30), &keys).unwrap();
            assert_eq!(count, Some(merge_count(&keys) as u64));
        }
    });
}

/// Portable primitives that add up the keys that they partition.
#[derive(Clone, Copy)]
struct Metered<'a>(&'a std::cell::Cell<usize>);

impl<K: Key> Lanes<K> for Metered<'_> {
    const LEAF: usize = <Portable as Lanes<K>>::LEAF;

    fn partition(self, src: &[K], dst: &mut [K], pivot: K) -> Split {
        self.0.set(self.0.get() + src.len());
        Portable.partition(src, dst, pivot)
    }

    fn last_block_pairs(self, keys: &[K]) -> u64 {
        Portable.last_block_pairs(keys)
    }

    fn all_pairs(self, keys: &[K]) -> u64 {
        Portable.all_pairs(keys)
    }
}

/// A list on which each sampled pivot splits off only the keys that were sampled: those get the
/// greatest values left, and everything else goes, in order, to the low side.
fn pivot_killer(len: usize) -> Vec<i64> {
    let mut keys = vec![0; len];
    let mut low_side: Vec<usize> = (0..len).collect();
    let mut next = len as i64;
    while low_side.len() > 200 {
        let samples = if low_side.len() < quick::LARGE { 9 } else { quick::LARGE_SAMPLE };
        let step = low_side.len() / samples;
        let mut sampled: Vec<usize> =
            (0..samples).map(|index| low_side[index * step + step / 2]).collect();
        for &at in &sampled {
            if keys[at] == 0 {
                keys[at] = next << 40;
                next -= 1;
            }
        }
        sampled.sort_by_key(|&at| keys[at]);
        let pivot = match samples {
            9 => quick::ninther(&low_side.iter().map(|&at| keys[at]).collect::<Vec<_>>()),
            _ => keys[sampled[samples / 2]],
        };
        let before = low_side.len();
        low_side.retain(|&at| keys[at] <= pivot);
        if low_side.len() == before {
            break;
        }
    }
    keys
}

#[test]
fn input_built_against_the_pivots_stays_n_log_n() {
    let keys = pivot_killer(40_000);
    let moved = std::cell::Cell::new(0);
    let host = TestHost::new(8192);
    let count = quick::count(
        &Workspace::new(&host, 1 << 30),
        Metered(&moved),
        &keys,
        &mut Scratch::default(),
    );
    assert_eq!(u128::from(count.unwrap()), merge_count(&keys));
    let (passes, log) = (moved.get() / keys.len(), keys.len().ilog2() as usize);
    assert!(passes > 3 * log / 2, "the input did not defeat the samples: {passes} passes");
    assert!(passes < 4 * log, "{passes} passes");
    check(&keys, merge_count(&keys));
}
