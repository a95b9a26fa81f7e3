use super::*;
use crate::testing::{TestHost, any_keys, any_pairs, any_workspace, for_seeds, tiny_host};

fn check<T: Sortable + std::fmt::Debug>(ws: &Workspace, mut items: Vec<T>) {
    let mut emitted = Vec::new();
    let mut emit = |chunk: &[T]| {
        emitted.extend_from_slice(chunk);
        Ok(())
    };
    sorted(ws, &&items[..], &mut emit).unwrap();
    let mut copy = items.clone();
    in_place(ws, &mut copy).unwrap();
    items.sort();
    assert!(emitted == items && copy == items);
}

#[test]
fn agrees_with_the_standard_sort() {
    for_seeds(600, |rng| {
        let host = tiny_host(rng);
        let ws = any_workspace(&host, rng);
        check(&ws, any_pairs(rng, 2000));
        check(&ws, any_keys(rng, 2000));
    });
}

#[test]
fn sorts_long_lists() {
    for_seeds(30, |rng| {
        let host = TestHost::new(8192);
        check(&Workspace::new(&host, 1 << 24), any_pairs(rng, 200_000));
        check(&Workspace::new(&host, 1 << 20), any_keys(rng, 200_000));
    });
}
