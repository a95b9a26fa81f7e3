use rand::{RngExt, SeedableRng};

use super::*;
use crate::testing::{Rng, Shape, TestHost, any_keys, any_workspace, for_seeds, tiny_host};

fn read_share(chunks: &[&[i64]], ranges: &[BlockRange], trim: usize) -> f64 {
    let keys = chunks.concat();
    let mut pages_read = 0;
    for (chunk, range) in chunks.iter().zip(ranges).filter(|(chunk, _)| !chunk.is_empty()) {
        let mut sorted = chunk.to_vec();
        sorted.sort_unstable();
        let trim = sorted.len() / trim;
        let encloses = |key: &&i64| (sorted[trim]..=sorted[sorted.len() - 1 - trim]).contains(key);
        let others = keys.iter().filter(encloses).count() - chunk.iter().filter(encloses).count();
        pages_read += range.pages * (others + chunk.len()) as u64;
    }
    pages_read as f64
        / (keys.len() as f64 * ranges.iter().map(|range| range.pages).sum::<u64>() as f64)
}

#[test]
fn a_whole_table_gives_the_definitions() {
    for_seeds(500, |rng| {
        let keys = any_keys(rng, 600);
        let mut cuts: Vec<_> =
            (0..rng.random_range(0..9)).map(|_| rng.random_range(0..=keys.len())).collect();
        cuts.extend([0, keys.len()]);
        cuts.sort_unstable();
        let chunks: Vec<_> = cuts.windows(2).map(|cut| &keys[cut[0]..cut[1]]).collect();
        let ranges: Vec<_> = chunks
            .iter()
            .map(|chunk| BlockRange { pages: rng.random_range(1..5), rows: chunk.len() as u64 })
            .collect();
        let host = tiny_host(rng);
        let ws = any_workspace(&host, rng);
        let table = (ranges.len() as u64, ranges.iter().map(|range| range.pages).sum());
        let Some(found) = layout(&ws, &host.spilled(&keys), &ranges, table).unwrap() else {
            return assert!(keys.is_empty());
        };
        let score = crate::sortedness(&ws, &&keys[..], &mut |_, _| {}).unwrap().score;
        assert_eq!(found.score, score.map(|value| Estimate { value, error: 0.0 }));
        assert_eq!(
            found.read_share,
            Estimate { value: read_share(&chunks, &ranges, usize::MAX), error: 0.0 }
        );
        assert_eq!(found.trimmed_read_share, read_share(&chunks, &ranges, 100));
    });
}

#[test]
fn intervals_cover_the_truth() {
    const ROWS: usize = 40;
    const RANGES: usize = 1280;
    const SAMPLE: usize = 128;
    let shapes = [
        Shape::Sorted,
        Shape::Random,
        Shape::Jitter(2000),
        Shape::Outliers(0.02),
        Shape::Outliers(0.0005),
        Shape::Batches(40),
        Shape::Distinct(3),
        Shape::Displaced(300),
    ];
    let host = TestHost::new(8192);
    let ws = Workspace::new(&host, 1 << 24);
    let measure = |keys: &[i64]| {
        let ranges = vec![BlockRange { pages: 1, rows: ROWS as u64 }; keys.len() / ROWS];
        let found = layout(&ws, &keys, &ranges, (RANGES as u64, RANGES as u64)).unwrap().unwrap();
        [found.score.unwrap(), found.read_share]
    };
    let mut rng = Rng::seed_from_u64(1);
    for shape in shapes {
        let keys = shape.keys(ROWS * RANGES, &mut rng);
        let truth = measure(&keys);
        let mut misses = [0; 2];
        for _ in 0..200 {
            let strata = keys.chunks(ROWS * RANGES / SAMPLE);
            let sample =
                strata.map(|keys| &keys[ROWS * rng.random_range(0..RANGES / SAMPLE)..][..ROWS]);
            for (at, found) in measure(&sample.collect::<Vec<_>>().concat()).into_iter().enumerate()
            {
                misses[at] += u32::from((found.value - truth[at].value).abs() > found.error);
                assert!(found.error < 0.2, "{shape:?}: {found:?}");
            }
        }
        assert!(misses.iter().all(|&misses| misses <= 10), "{shape:?}: {misses:?}");
    }
}
