use rand::RngExt;

use super::*;
use crate::base::source::load;
use crate::testing::{Rng, TestHost, any_keys, any_pairs, any_workspace, for_seeds, tiny_host};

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

/// Up to `most` rows of up to five key columns, with the shapes that keys and tie-breaks have.
fn any_columns(rng: &mut Rng, most: usize) -> Vec<Vec<i64>> {
    let mut first = any_keys(rng, most);
    if rng.random_bool(0.2) {
        first.reverse();
    }
    let len = first.len();
    let column = |rng: &mut Rng| -> Vec<i64> {
        let shift = rng.random_range(0..64);
        match rng.random_range(0..9) {
            0 => vec![rng.random(); len],
            1 => (0..len as i64).map(|at| at >> (shift % 12)).collect(),
            2 => (0..len as i64).map(|at| -at >> (shift % 12)).collect(),
            3 => (0..len).map(|_| rng.random::<i64>() >> shift).collect(),
            4 => (0..len).map(|_| [i64::MIN, 1, i64::MAX][rng.random_range(0..3)]).collect(),
            5 => (0..len).map(|_| i64::from(rng.random_bool(0.01))).collect(),
            6 => first.iter().map(|key| key >> shift).collect(),
            _ => any_keys(rng, most).into_iter().chain([0]).cycle().take(len).collect(),
        }
    };
    let mut columns: Vec<_> = (0..rng.random_range(0..5)).map(|_| column(rng)).collect();
    columns.insert(rng.random_range(0..=columns.len()) >> rng.random_range(0..3), first);
    columns
}

fn check_sequence(ws: &Workspace, host: &TestHost, columns: &[Vec<i64>], rng: &mut Rng) {
    let len = columns[0].len();
    let values: Vec<i64> = match rng.random_range(0..4) {
        0 => columns[rng.random_range(0..columns.len())].clone(),
        1 => (0..len as i64).collect(),
        _ => (0..len).map(|_| rng.random()).collect(),
    };
    let row = |at: usize| columns.iter().map(move |column| column[at]);
    let mut order: Vec<_> = (0..len).collect();
    order.sort_by(|&a, &b| row(a).cmp(row(b)));
    let expected: Vec<_> = order.iter().map(|&at| values[at]).collect();

    let spilled: Vec<_> = columns.iter().map(|column| host.spilled(column)).collect();
    let keys: Vec<_> = spilled.iter().map(|key| key as &dyn Source<i64>).collect();
    let own = host.spilled(&values);
    let source = columns.iter().position(|key| *key == values).map_or(&own, |at| &spilled[at]);
    assert_eq!(trend::is_in_order(ws, &keys).unwrap(), order.is_sorted());
    let result = sequence::sequence(ws, &keys, source).unwrap();
    assert_eq!(result.is_none(), order.is_sorted());
    if let Some(result) = result {
        assert!(load(ws, &*result).unwrap() == expected);
        let start = rng.random_range(0..len);
        let mut part = vec![0; rng.random_range(0..=len - start)];
        result.read(start as u64, &mut part).unwrap();
        assert!(part == expected[start..][..part.len()]);
    }
}

#[test]
fn sequences_agree_with_the_standard_stable_sort() {
    for_seeds(3000, |rng| {
        let host = tiny_host(rng);
        let most = [8, 100, 2000][rng.random_range(0..3)];
        check_sequence(&any_workspace(&host, rng), &host, &any_columns(rng, most), rng);
    });
}

#[test]
fn sequences_long_lists() {
    for_seeds(120, |rng| {
        let host = TestHost::new(512 << rng.random_range(0..5));
        let ws = Workspace::new(&host, 1 << rng.random_range(16..26));
        check_sequence(&ws, &host, &any_columns(rng, 200_000), rng);
    });
}

#[test]
fn sequences_reversed_runs_of_any_length() {
    for_seeds(400, |rng| {
        let host = tiny_host(rng);
        let (share, mut key) = (0.5f64.powi(rng.random_range(0..9)), 0);
        let mut next = || {
            key -= i64::from(rng.random_bool(share));
            key
        };
        let columns = [(0..1500).map(|_| next()).collect(), (0..1500).collect()];
        check_sequence(&any_workspace(&host, rng), &host, &columns, rng);
    });
}

#[test]
fn a_strictly_monotone_first_key_is_the_only_column_read() {
    let (host, unread) = (TestHost::new(64), TestHost::new(64));
    let ws = Workspace::new(&host, 4096);
    for (len, step) in [(4, 1), (5000, 1), (5000, -1)] {
        let first: Vec<i64> = (0..len).map(|at| at * step).collect();
        let other = unread.spilled(&first);
        let result = sequence::sequence(&ws, &[&&first[..], &other], &other).unwrap();
        assert_eq!(result.is_some(), step < 0);
        assert_eq!(host.transfers.get() + unread.transfers.get(), 0);
    }
}

#[test]
fn nearly_ordered_keys_write_only_the_result() {
    for_seeds(4, |rng| {
        let (host, sign) = (TestHost::new(8192), if rng.random() { 1 } else { -1 });
        let keys: Vec<i64> = (0..200_000).map(|at| sign * at + rng.random_range(0..3000)).collect();
        let ws = Workspace::new(&host, 1 << 19);
        sequence::sequence(&ws, &[&&keys[..]], &&keys[..]).unwrap().unwrap();
        // Sorted, the keys pack to under a byte each.
        assert!(host.transfers.get() < 200_000 / 8192);
    });
}

#[test]
fn the_middle_is_that_of_the_sorted_list() {
    for_seeds(100, |rng| {
        let host = TestHost::new(1024);
        let ws = Workspace::new(&host, [0, 1 << 16, 1 << 24][rng.random_range(0..3)]);
        let mut keys = any_keys(rng, 60_000);
        keys.push(0);
        let found = middle(&ws, &&keys[..]).unwrap();
        keys.sort_unstable();
        assert_eq!(found, [keys[(keys.len() - 1) / 2], keys[keys.len() / 2]]);
    });
}
