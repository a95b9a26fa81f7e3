use rand::RngExt;
use rand::seq::SliceRandom;

use super::*;
use crate::Pair;
use crate::testing::{Rng, TestHost, any_pairs, any_workspace, for_seeds, merge_count, tiny_host};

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

/// Splits the rows at random, to any depth.
fn nested(ws: &Workspace, mut rows: &[Pair], rng: &mut Rng) -> Sketch {
    if rows.len() < 2 || rng.random_bool(0.6) {
        return of(ws, rows, [0.01, 0.05, 0.3, 1.0][rng.random_range(0..4)]);
    }
    let mut parts = Vec::new();
    while !rows.is_empty() {
        let most = (rows.len() >> rng.random_range(0..3)).max(1);
        parts.push(nested(ws, rows.split_off(..rng.random_range(0..=most)).unwrap(), rng));
    }
    parts.shuffle(rng);
    merged(ws, &parts)
}

#[test]
fn bounds_hold_for_any_split_order_and_nesting() {
    for_seeds(600, |rng| {
        let (mut rows, way) = (any_pairs(rng, 600), rng.random_range(0..3));
        match way {
            0 => rows.iter_mut().zip(0..).for_each(|(row, key)| row.key = key),
            1 => rows.sort(),
            _ => {}
        }
        let host = tiny_host(rng);
        let bounds = nested(&any_workspace(&host, rng), &rows, rng).bounds();
        assert!((bounds.low..=bounds.high).contains(&exact(&rows)));
        assert!(bounds.rows == rows.len() as u64 && (way > 0 || bounds.estimate.is_some()));
    });
}

#[test]
fn any_number_of_rows_fits_in_sixteen_kilobytes() {
    for_seeds(40, |rng| {
        let (rows, mut value) = (MAX_ROWS >> rng.random_range(0..30), i64::MIN);
        let (mut bucketer, mut done, share) =
            (Bucketer::new(rows, 0.05), 0, rng.random_range(20..400));
        while done < rows {
            let size = (done.min(rows - done) / share).max(1);
            value += rng.random_range(1..1 << 49);
            bucketer.add(Bucket { ends: [value; 2], size }).unwrap();
            done += size;
        }
        let buckets = bucketer.finish().unwrap();
        let sketch = Sketch {
            types: [1, 2],
            epsilon: 0.05,
            rows,
            keys: [0; 2],
            low: 0,
            high: 0,
            overlapped: false,
            buckets,
        };
        assert!(sketch.encode().unwrap().len() <= 16_000);
        let host = TestHost::new(8192);
        assert_eq!(merged(&Workspace::new(&host, 1 << 20), &[sketch]).rows, rows);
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
            bucketer.add(Bucket { ends: [value; 2], size: size as u64 }).unwrap()
        });
        let buckets = bucketer.finish().unwrap();
        assert!(buckets.len() <= buckets::most_buckets(epsilon));
        assert!(buckets.windows(2).all(|two| two[0].ends[1] + 1 == two[1].ends[0]));
        assert_eq!(buckets.iter().map(|it| it.size).sum::<u64>(), rows);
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
