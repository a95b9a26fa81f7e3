use rand::RngExt;

use super::*;
use crate::testing::{any_keys, brute_force, for_seeds, merge_count};

/// Slides a window whose length drifts. Items are positions, so that equal keys can be told apart.
fn slide(
    most: usize,
    check_every: usize,
    oracle: fn(&[i64]) -> u128,
) -> impl Fn(&mut crate::testing::Rng) {
    move |rng| {
        let keys = any_keys(rng, most);
        let less = |a: i64, b: i64| keys[a as usize] < keys[b as usize];
        let mut frame = Frame::default();
        let (mut start, mut end, mut growth) = (0, 0, 1.0);
        while start < keys.len() {
            if rng.random_range(0..most) < 4 {
                growth = rng.random();
            }
            if start == end || (end < keys.len() && rng.random_bool(growth)) {
                frame.push(end as i64, &less).unwrap();
                end += 1;
            } else {
                assert_eq!(frame.pop(start as i64, &less), Some(start as i64));
                start += 1;
            }
            if (start + end) % check_every == 0 {
                assert_eq!(
                    (frame.count(), frame.inversions()),
                    ((end - start) as u64, oracle(&keys[start..end]))
                );
            }
        }
        assert_eq!((frame.count(), frame.inversions()), (0, 0));
    }
}

#[test]
fn agrees_with_recounting() {
    for_seeds(60, slide(500, 3, brute_force));
    for_seeds(15, slide(60_000, 19_997, merge_count));
}

#[test]
fn an_absent_item_changes_nothing() {
    let less = |a, b| a < b;
    let mut frame = Frame::default();
    for item in [4, 2] {
        frame.push(item, &less).unwrap();
    }
    assert_eq!([1, 3, 5].map(|item| frame.pop(item, &less)), [None; 3]);
    assert_eq!((frame.count(), frame.inversions()), (2, 1));
}
