use std::cell::RefCell;

use rand::{RngExt, SeedableRng};

use super::*;
use crate::Coloured;
use crate::testing::{
    Rng, Shape, TestHost, any_coloured, any_keys, any_workspace, brute_force, for_seeds,
    merge_count, tiny_host,
};

/// Checks each stage by itself, and returns the method that the whole counter chose.
fn check<P: Point>(points: &[P], rng: &mut Rng) -> Method {
    let host = tiny_host(rng);
    let (ws, list) = (any_workspace(&host, rng), host.spilled(points));
    let expected = brute_force(points);
    assert_eq!(
        distribution::count(&ws, &list, i64::MAX, &mut Scratch::default()).unwrap(),
        expected
    );

    let guess = Guess::for_depth(1 << rng.random_range(0..9), points.len() as u64);
    match capped(&ws, &list, guess).unwrap() {
        Some(pairs) => assert_eq!(pairs, expected),
        None => assert!(expected > guess.cap),
    }

    assert_eq!(exact(&ws, &points).unwrap().pairs, expected);
    let count = exact(&ws, &list).unwrap();
    assert_eq!(count.pairs, expected);
    count.method
}

#[test]
fn every_stage_agrees_with_brute_force() {
    let methods = RefCell::new(Vec::new());
    for_seeds(700, |rng| {
        methods.borrow_mut().push(check(&any_keys(rng, 1500), rng));
        methods.borrow_mut().push(check(&any_coloured(rng, 1500), rng));
    });
    for method in [
        Method::Kernel,
        Method::Capped { round: 1 },
        Method::Distribution { failed_rounds: 0 },
        Method::Distribution { failed_rounds: 1 },
    ] {
        assert!(methods.borrow().contains(&method), "{method} never ran");
    }
}

#[test]
fn later_rounds_cut_on_disk() {
    let host = TestHost::new(16);
    let ws = Workspace::new(&host, 0);
    for (positions, round) in [(3, 1), (50, 2), (300, 3)] {
        let keys = Shape::Jitter(positions).keys(50_000, &mut Rng::seed_from_u64(1));
        let count = count(&ws, List::Plain(&host.spilled(&keys))).unwrap();
        assert_eq!(count, Count { pairs: merge_count(&keys), method: Method::Capped { round } });
    }
}

#[test]
fn long_coloured_lists_in_memory() {
    for_seeds(25, |rng| {
        let points: Vec<Coloured> = any_coloured(rng, 60_000);
        let host = TestHost::new(8192);
        let ws = Workspace::new(&host, 1 << rng.random_range(18..24));
        assert_eq!(count(&ws, List::Coloured(&&points[..])).unwrap().pairs, merge_count(&points));
    });
}

#[test]
fn points_of_both_colours_or_neither() {
    for_seeds(300, |rng| {
        let (reds, blues) = (rng.random(), rng.random());
        let keys = any_keys(rng, 1500).into_iter();
        let points: Vec<Coloured> = keys
            .map(|key| Coloured::new(key, rng.random_bool(reds), rng.random_bool(blues)))
            .collect();
        let host = TestHost::new(8192);
        let count = exact(&Workspace::new(&host, 1 << 20), &&points[..]).unwrap();
        assert_eq!(count.pairs, brute_force(&points));
    });
}

#[test]
fn lists_in_memory_use_cells_only_if_those_are_easy_and_no_blocks() {
    let cells = Method::Capped { round: 1 };
    for (shape, method) in [(Shape::Outliers(0.002), cells), (Shape::Jitter(3000), Method::Kernel)]
    {
        let keys = shape.keys(800_000, &mut Rng::seed_from_u64(1));
        let host = TestHost::new(8192);
        let count = count(&Workspace::new(&host, 1 << 24), List::Plain(&&keys[..])).unwrap();
        assert_eq!(count, Count { pairs: merge_count(&keys), method });
        assert_eq!(host.transfers.get(), 0);
    }
}

#[test]
fn transfers_follow_the_disorder() {
    let cases = [
        (Shape::Sorted, 1.1),
        (Shape::Jitter(2000), 1.1),
        (Shape::Outliers(0.002), 2.2),
        (Shape::Distinct(5), 1.2),
    ];
    for (shape, passes) in cases {
        let keys = shape.keys(400_000, &mut Rng::seed_from_u64(1));
        let host = TestHost::new(512);
        count(&Workspace::new(&host, 64 << 10), List::Plain(&host.spilled(&keys))).unwrap();
        let taken = host.transfers.get() as f64 / (keys.len() / 64) as f64;
        assert!(taken <= passes, "{shape:?} took {taken} passes");
    }
}
