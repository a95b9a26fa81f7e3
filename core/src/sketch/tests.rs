use rand::RngExt;
use rand::seq::SliceRandom;

use super::buckets::{Bucketer, Run};
use super::*;
use crate::testing::{Rng, TestHost, any_pairs, any_workspace, for_seeds, merge_count, tiny_host};
use crate::{Pair, Workspace};

fn exact(rows: &[Pair]) -> u128 {
    let mut rows = rows.to_vec();
    rows.sort();
    merge_count(&rows.iter().map(|it| it.value).collect::<Vec<_>>())
}

fn of(ws: &Workspace, rows: &[Pair], epsilon: f64) -> Sketch {
    let (values, keys): (Vec<_>, Vec<_>) = rows.iter().map(|it| (it.value, it.key)).unzip();
    let columns: [&dyn Source<i64>; 2] = [&&values[..], &&keys[..]];
    Sketch::build(
        ws,
        &Part { types: [1, 2], epsilon, inversions: exact(rows), columns, is_rounded: [false; 2] },
    )
    .unwrap()
}

fn merged(ws: &Workspace, parts: &[Sketch]) -> Sketch {
    let mut merger = Merger::new(ws, 0).unwrap();
    parts.iter().for_each(|part| merger.add(part).unwrap().unwrap());
    let sketch = merger.finish().unwrap().unwrap();
    assert_eq!(Sketch::decode(&sketch.encode().unwrap()).unwrap().as_ref(), Ok(&sketch));
    sketch
}

/// Drops the two lowest bits of each value and key, as rounding would.
fn rounded(ws: &Workspace, rows: &[Pair], epsilon: f64) -> Sketch {
    let (values, keys): (Vec<_>, Vec<_>) =
        rows.iter().map(|it| (it.value >> 2, it.key >> 2)).unzip();
    let digests: Vec<_> =
        rows.iter().map(|it| Pair { key: it.value >> 2, value: it.value & 3 }).collect();
    let columns: [&dyn Source<i64>; 2] = [&&values[..], &&keys[..]];
    let is_rounded = [true, rows.iter().any(|it| it.key & 3 != 0)];
    let part = Part { types: [1, 2], epsilon, inversions: exact(rows), columns, is_rounded };
    Sketch::build_rounded(ws, &part, &&digests[..]).unwrap()
}

type Build = fn(&Workspace, &[Pair], f64) -> Sketch;

/// Splits the rows at random, to any depth.
fn nested(ws: &Workspace, mut rows: &[Pair], build: Build, rng: &mut Rng) -> Sketch {
    if rows.len() < 2 || rng.random_bool(0.6) {
        return build(ws, rows, [0.01, 0.05, 0.3, 1.0][rng.random_range(0..4)]);
    }
    let mut parts = Vec::new();
    while !rows.is_empty() {
        let most = (rows.len() >> rng.random_range(0..3)).max(1);
        parts.push(nested(ws, rows.split_off(..rng.random_range(0..=most)).unwrap(), build, rng));
    }
    let in_order = merged(ws, &parts);
    parts.shuffle(rng);
    assert_eq!(merged(ws, &parts), in_order);
    in_order
}

#[test]
fn bounds_hold_for_any_split_order_and_nesting() {
    for_seeds(900, |rng| {
        let (mut rows, way) = (any_pairs(rng, 600), rng.random_range(0..3));
        match way {
            0 => rows.iter_mut().zip(0..).for_each(|(row, key)| row.key = key),
            1 => rows.sort_by_key(|it| it.key),
            _ => {}
        }
        let host = tiny_host(rng);
        let bounds = nested(&any_workspace(&host, rng), &rows, of, rng).bounds();
        assert!((bounds.low..=bounds.high).contains(&exact(&rows)));
        assert!(bounds.rows == rows.len() as u64 && (way > 0 || bounds.estimate.is_some()));
    });
}

#[test]
fn bounds_hold_for_few_distinct_values_and_keys_whether_rounded_or_not() {
    for_seeds(3000, |rng| {
        let [values, keys] = [0; 2].map(|_| rng.random_range(1..24));
        let spacing = [1, 4][rng.random_range(0..2)];
        let mut rows: Vec<_> = (0..rng.random_range(0..40))
            .map(|_| Pair {
                key: spacing * rng.random_range(0..keys),
                value: rng.random_range(0..values),
            })
            .collect();
        let sorted_by = rng.random_range(0..5);
        rows.sort_by_key(|it| it.key >> sorted_by);
        let host = TestHost::new(256);
        for build in [of, rounded] {
            let bounds = nested(&Workspace::new(&host, 1 << 16), &rows, build, rng).bounds();
            assert!((bounds.low..=bounds.high).contains(&exact(&rows)));
        }
    });
}

#[test]
fn a_running_total_stays_tight_from_either_end() {
    let (parts, size) = (400, 500);
    type Shape = fn(i64, i64, &mut Rng) -> i64;
    let shapes: [(&str, Shape); 11] = [
        ("random", |_, _, rng| rng.random()),
        ("sorted", |at, _, _| at),
        ("reversed", |at, _, _| -at),
        ("jitter", |at, _, rng| at + rng.random_range(0..32)),
        ("wide jitter", |at, rows, rng| at + rng.random_range(0..rows / 50)),
        (
            "outliers",
            |at, rows, rng| if rng.random_bool(0.001) { rng.random_range(0..rows) } else { at },
        ),
        ("batches", |at, rows, _| at * 40 / rows * 17 % 40 * rows + at),
        ("ten values", |_, _, rng| rng.random_range(0..10)),
        ("mostly zero", |_, _, rng| if rng.random_bool(0.02) { rng.random() } else { 0 }),
        ("daily cycle", |at, rows, rng| at * 365 % rows + rng.random_range(0..rows / 10)),
        ("narrowing", |at, rows, rng| rng.random_range(at - rows..rows - at)),
    ];
    for_seeds(1, |rng| {
        let host = TestHost::new(8192);
        let ws = Workspace::new(&host, 1 << 22);
        for (name, shape) in shapes {
            let rows: Vec<_> = (0..parts * size)
                .map(|key| Pair { key, value: shape(key, parts * size, rng) })
                .collect();
            let count = exact(&rows);
            let mut sketches: Vec<_> =
                rows.chunks(size as usize).map(|it| of(&ws, it, 0.05)).collect();
            for _ in 0..2 {
                let empty = of(&ws, &[], 0.05);
                let total =
                    sketches.iter().fold(empty, |total, it| merged(&ws, &[total, it.clone()]));
                let Bounds { low, high, estimate, .. } = total.bounds();
                let estimate = estimate.unwrap();
                assert!((low..=high).contains(&count), "{name}");
                assert!(100 * estimate.abs_diff(count) <= count, "{name}: {estimate} for {count}");
                assert!(10 * (high - estimate) <= estimate, "{name}: {low} to {high}");
                assert!(total.encode().unwrap().len() <= 16_000);
                sketches.reverse();
            }
        }
    });
}

#[test]
fn any_number_of_rows_fits_in_sixteen_kilobytes() {
    for_seeds(40, |rng| {
        let (rows, mut value) = (MAX_ROWS >> rng.random_range(1..30), i64::MIN);
        let (mut bucketer, mut done, share) =
            (Bucketer::new(rows, 0.05), 0, rng.random_range(20..400));
        while done < rows {
            let size = (done.min(rows - done) / share).max(1);
            value += rng.random_range(1..1 << 49);
            bucketer.add(Run { ends: [value; 2], size }).unwrap();
            done += size;
        }
        let buckets = bucketer.finish().unwrap();
        let repeat =
            |at| Repeat { value: i64::MIN + at, digest: Sketch::DIGESTS - 1, count: rows / 40 };
        let repeats = (0..repeats::most_repeats(0.05) as i64).map(repeat).collect();
        let sketch = Sketch { rows, buckets, repeats, ..Sketch::empty([1, 2], 0.05) };
        assert!(sketch.encode().unwrap().len() <= 16_000);
        let host = TestHost::new(8192);
        let mut shifted = sketch.clone();
        shifted.widen([1, 2], |_, item| [item + (1 << 48); 2]);
        let both = merged(&Workspace::new(&host, 1 << 20), &[sketch, shifted]);
        assert!(both.rows == 2 * rows && both.encode().unwrap().len() <= 16_000);
    });
}

#[test]
fn damage_is_refused_and_forgeries_merge_into_sound_sketches() {
    for_seeds(300, |rng| {
        let host = TestHost::new(8192);
        let ws = Workspace::new(&host, 1 << 20);
        let good = of(&ws, &any_pairs(rng, 20), 0.05);
        for _ in 0..20 {
            let mut bytes = good.encode().unwrap();
            let (at, end) = (rng.random_range(0..bytes.len()), bytes.len() - 4);
            bytes[at] ^= rng.random_range(1..=255);
            assert!(Sketch::decode(&bytes).unwrap().is_err());
            let checksum = crc32fast::hash(&bytes[..end]).to_le_bytes();
            bytes[end..].copy_from_slice(&checksum);
            if let Ok(forged) = Sketch::decode(&bytes).unwrap() {
                assert_eq!(merged(&ws, &[forged.clone(), forged]).rows, 2 * good.rows);
            }
        }
    });
}

#[test]
fn runs_of_geometric_sizes_fit_too() {
    for (epsilon, growth) in [(1.0, 1.4), (0.5, 1.35), (0.2, 1.15), (0.05, 1.03)] {
        let sizes =
            std::iter::successors(Some(1e12), |size| Some(size / growth).filter(|&it| it > 2.0));
        let rows = sizes.clone().map(|size: f64| size as u64).sum();
        let mut bucketer = Bucketer::new(rows, epsilon);
        sizes.zip(0..).for_each(|(size, value)| {
            bucketer.add(Run { ends: [value; 2], size: size as u64 }).unwrap()
        });
        let buckets = bucketer.finish().unwrap();
        assert!(buckets.len() <= buckets::most_buckets(epsilon));
        assert!(buckets.windows(2).all(|two| two[0].ends[1] + 1 == two[1].ends[0]));
        assert_eq!(buckets.iter().map(|it| it.starting).sum::<u64>(), rows);
    }
}

#[test]
fn an_empty_part_changes_nothing() {
    let host = TestHost::new(8192);
    let ws = Workspace::new(&host, 1 << 20);
    let rows: Vec<_> = (0..5000).map(|key| Pair { key, value: key * 7 % 5003 }).collect();
    let (empty, fine) = (of(&ws, &[], 0.05), of(&ws, &rows, 0.002));
    assert_eq!(merged(&ws, &[empty.clone(), fine.clone(), empty]), merged(&ws, &[fine]));
}
