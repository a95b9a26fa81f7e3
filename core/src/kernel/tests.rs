use std::cell::Cell;

use rand::RngExt;

use super::*;
use crate::testing::{Shape, TestHost, any_keys, brute_force, for_seeds, merge_count};

/// Checks every entry point under each kernel that this CPU runs.
fn check(keys: &[i64], expected: u128) {
    let host = TestHost::new(8192);
    for instructions in [Instructions::Portable, Instructions::Avx2, Instructions::Avx512] {
        let ws = Workspace::new(&host, 1 << 30).limited_to(instructions);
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
fn counts_lists_that_are_dealt_in_pieces() {
    for_seeds(2, |rng| {
        let len = quick::PIECES_FROM + rng.random_range(0..2 * STRIDE);
        for shape in [Shape::Random, Shape::Jitter(20_000), Shape::Distinct(1000)] {
            let keys = shape.keys(len, rng);
            check(&keys, merge_count(&keys));
        }
        // Each bucket holds one value.
        let mut keys: Vec<i64> = (0..len).map(|_| rng.random_range(-100..100)).collect();
        check(&keys, merge_count(&keys));
        // The sample misses that one bucket holds nearly all the keys.
        let step = len / quick::LARGE_SAMPLE;
        keys.iter_mut().skip(step / 2).step_by(step).for_each(|key| *key = rng.random());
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
fn counts_labels_up_to_a_whole_chunk() {
    for_seeds(40, |rng| {
        let len = [STRIDE, STRIDE - 1, rng.random_range(0..400)][rng.random_range(0..3)];
        let least = [0, 254, 255][rng.random_range(0..3)];
        let mut labels: Vec<u8> = (0..len).map(|_| rng.random_range(least..=255)).collect();
        if rng.random() {
            labels.sort_unstable_by_key(|&label| !label);
        }
        let keys: Vec<i64> = labels.iter().map(|&label| label.into()).collect();
        let up_to = |bucket| labels.iter().filter(|&&it| usize::from(it) <= bucket).count() as u32;
        let host = TestHost::new(8192);
        for instructions in [Instructions::Portable, Instructions::Avx2, Instructions::Avx512] {
            let (ws, mut ends) = (Workspace::new(&host, 0).limited_to(instructions), [0; 256]);
            let count = with_cpu!(&ws, |cpu| cpu.count_labels(&labels, 256, &mut ends));
            assert_eq!((count.into(), ends), (merge_count(&keys), std::array::from_fn(up_to)));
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

/// Portable primitives that add up the keys that they move, with or without radix steps.
#[derive(Clone, Copy)]
struct Metered<'a, const RADIX: bool>(&'a Cell<usize>);

impl<K: Key, const RADIX: bool> Lanes<K> for Metered<'_, RADIX> {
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

impl<const RADIX: bool> Cpu for Metered<'_, RADIX> {
    const RADIX_FROM: usize = if RADIX { Portable::RADIX_FROM } else { usize::MAX };
    const PREFERS_NARROW: bool = false;

    fn label(self, keys: &[i64], digits: radix::Digits, labels: &mut [u8]) {
        self.0.set(self.0.get() + keys.len());
        Portable.label(keys, digits, labels);
    }

    fn count_labels(self, labels: &[u8], buckets: usize, ends: &mut radix::Ends) -> u32 {
        Portable.count_labels(labels, buckets, ends)
    }

    fn near_pairs(self, keys: &[i64], reach: usize) -> u64 {
        Portable.near_pairs(keys, reach)
    }
}

/// A list on which each step splits off only keys that were sampled: those get the greatest
/// values left, and everything else goes, in order, to the lowest part.
fn sample_killer(ws: &Workspace, len: usize, radix: bool) -> Vec<i64> {
    let mut keys = vec![0; len];
    let mut lowest: Vec<usize> = (0..len).collect();
    let mut next = len as i64;
    for _ in 0..4 * len.ilog2() {
        let step = lowest.len() / quick::LARGE_SAMPLE;
        let mut sampled: Vec<usize> =
            (0..quick::LARGE_SAMPLE).map(|index| lowest[index * step + step / 2]).collect();
        for &at in &sampled {
            if keys[at] == 0 {
                (keys[at], next) = (next << 40, next - 1);
            }
        }
        sampled.sort_by_key(|&at| keys[at]);
        let list: Vec<i64> = lowest.iter().map(|&at| keys[at]).collect();
        match quick::Sublist::whole(ws, &list).unwrap().digits::<Portable>(&list).filter(|_| radix)
        {
            Some(digits) => lowest.retain(|&at| digits.of(keys[at]) == 0),
            None => lowest.retain(|&at| keys[at] <= keys[sampled[sampled.len() / 2]]),
        }
    }
    keys
}

fn stays_n_log_n<const RADIX: bool>() {
    let (host, moved) = (TestHost::new(8192), Cell::new(0));
    let ws = Workspace::new(&host, 1 << 30);
    let keys = sample_killer(&ws, 40_000, RADIX);
    let count = quick::count(&ws, Metered::<RADIX>(&moved), &keys, &mut Scratch::default());
    assert_eq!(u128::from(count.unwrap()), merge_count(&keys));
    let (passes, log) = (moved.get() / keys.len(), keys.len().ilog2() as usize);
    assert!(passes > 3 * log / 2, "the input did not defeat the samples: {passes} passes");
    assert!(passes < 4 * log, "{passes} passes");
    check(&keys, merge_count(&keys));
}

#[test]
fn input_built_against_the_samples_stays_n_log_n() {
    stays_n_log_n::<false>();
    stays_n_log_n::<true>();
}

#[test]
fn radix_steps_cover_every_range() {
    for_seeds(300, |rng| {
        let (len, bits) = (rng.random_range(40..6000), rng.random_range(0..64));
        let origin = [0, i64::MIN, i64::MAX, rng.random()][rng.random_range(0..4)];
        let keys: Vec<i64> =
            (0..len).map(|_| origin.saturating_add(rng.random::<i64>() >> bits)).collect();
        check(&keys, merge_count(&keys));
    });
}
