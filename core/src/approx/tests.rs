use rand::SeedableRng;

use super::*;
use crate::Coloured;
use crate::testing::{Shape, TestHost, any_keys, brute_force, for_seeds, merge_count};

const LEN: usize = 120_000;
const ACCURACY: Accuracy = Accuracy { epsilon: 0.1, delta: 0.05 };
const SEEDS: u64 = 100;
const AMPLE: usize = 1 << 24;

/// The regime runs for nearly every seed, misses no more than delta allows, and has no bias.
fn calibrate(list: List, memory: usize, truth: u128, method: Method) {
    let host = TestHost::new(512);
    let ws = Workspace::new(&host, memory);
    let counts: Vec<Count> =
        (0..SEEDS).map(|seed| estimate(&ws, list, ACCURACY, seed).unwrap()).collect();
    let ran = counts.iter().filter(|count| count.method == method).count() as u64;
    assert!(ran >= SEEDS * 9 / 10, "{method} ran {ran} times; the first was {}", counts[0].method);
    let errors: Vec<f64> =
        counts.iter().map(|count| count.pairs as f64 / truth as f64 - 1.0).collect();
    let misses = errors.iter().filter(|error| error.abs() > ACCURACY.epsilon).count();
    assert!(misses as f64 <= ACCURACY.delta * SEEDS as f64, "{misses} misses");
    let bias = errors.iter().sum::<f64>() / SEEDS as f64;
    assert!(bias.abs() < ACCURACY.epsilon / 8.0, "bias {bias}");
}

#[test]
fn the_data_picks_the_regime() {
    for (shape, memory, method) in [
        (Shape::Random, AMPLE, Method::SampledPairs),
        (Shape::Random, 32 << 10, Method::SampledPairs),
        (Shape::Random, 8 << 10, Method::SampledPairs),
        (Shape::Distinct(3), AMPLE, Method::SampledPairs),
        (Shape::Batches(100), 64 << 10, Method::SampledPairs),
        (Shape::Jitter(2000), AMPLE, Method::SampledCells),
        (Shape::TiedJitter(500), AMPLE, Method::SampledCells),
        (Shape::Jitter(10), AMPLE, Method::Kernel),
        (Shape::Outliers(0.0005), 32 << 10, Method::Capped { round: 1 }),
    ] {
        let keys = shape.keys(LEN, &mut Rng::seed_from_u64(1));
        calibrate(List::Plain(&&keys[..]), memory, merge_count(&keys), method);
    }
}

#[test]
fn coloured_lists_are_sampled_too() {
    for (shape, memory, method) in [
        (Shape::Random, AMPLE, Method::SampledPairs),
        (Shape::Random, 64 << 10, Method::SampledPairs),
        (Shape::Jitter(6000), AMPLE, Method::SampledCells),
    ] {
        let keys = shape.keys(LEN, &mut Rng::seed_from_u64(1));
        let points: Vec<_> = keys
            .chunks(2)
            .flat_map(|row| [Coloured::blue(row[0]), Coloured::red(row[1])])
            .collect();
        calibrate(List::Coloured(&&points[..]), memory, merge_count(&points), method);
    }
}

#[test]
fn sampling_cells_is_unbiased_when_points_are_deep() {
    let keys = Shape::Outliers(0.05).keys(3000, &mut Rng::seed_from_u64(1));
    for memory in [1024, AMPLE] {
        let host = TestHost::new(64);
        let ws = Workspace::new(&host, memory);
        let rng = &mut Rng::seed_from_u64(2);
        let mut sampler = Sampler { ws: &ws, rate: 2.0, rng, hits: 0, trials: 0, exact: 0 };
        assert_eq!(
            cells::build(&ws, &&keys[..], Guess::for_depth(70, 3000), &mut sampler).unwrap(),
            Outcome::Complete
        );
        let estimate = sampler.exact as f64 + sampler.hits as f64 / sampler.rate;
        assert!((estimate / brute_force(&keys) as f64 - 1.0).abs() < 0.01);
    }
}

#[test]
fn cheap_cases_are_exact() {
    let host = TestHost::new(512);
    let ws = Workspace::new(&host, AMPLE);
    for_seeds(100, |rng| {
        let keys = any_keys(rng, 1000);
        for epsilon in [0.01, 1e-300] {
            let count =
                estimate(&ws, List::Plain(&&keys[..]), Accuracy { epsilon, delta: 1e-3 }, 1);
            assert_eq!(count.unwrap().pairs, brute_force(&keys));
        }
    });
    let sorted = Shape::Sorted.keys(LEN, &mut Rng::seed_from_u64(1));
    for ws in [ws, Workspace::new(&host, 0)] {
        assert_eq!(estimate(&ws, List::Plain(&&sorted[..]), ACCURACY, 1).unwrap().pairs, 0);
    }
}

#[test]
fn the_estimate_does_not_depend_on_where_the_list_is() {
    let keys = Shape::Random.keys(LEN, &mut Rng::seed_from_u64(1));
    let host = TestHost::new(512);
    for memory in [32 << 10, AMPLE] {
        let ws = Workspace::new(&host, memory);
        let from = |list: &dyn Source<i64>, seed| {
            estimate(&ws, List::Plain(list), ACCURACY, seed).unwrap()
        };
        assert_eq!(from(&&keys[..], 1), from(&host.spilled(&keys), 1));
        assert_ne!(from(&&keys[..], 1), from(&&keys[..], 2));
    }
}

/// Sums the binomial distribution exactly, whatever number of trials a pilot might have chosen.
#[test]
fn accepting_a_wrong_estimate_is_rarer_than_delta() {
    let space = 1e9;
    for rate in [0.01f64, 0.1, 0.5, 0.9, 0.99] {
        for trials in (2..60).map(|step| 1.2f64.powi(step) as u64) {
            let mut wrong = 0.0;
            for hits in 0..=trials {
                let estimate =
                    ACCURACY.accept(Trials { hits: hits as f64, trials, space, exact: 0 });
                if estimate.is_some_and(|pairs| {
                    (pairs as f64 / (rate * space) - 1.0).abs() > ACCURACY.epsilon
                }) {
                    let (h, m) = (hits as f64, (trials - hits) as f64);
                    let ways =
                        libm::lgamma(h + m + 1.0) - libm::lgamma(h + 1.0) - libm::lgamma(m + 1.0);
                    wrong += (ways + h * rate.ln() + m * (1.0 - rate).ln()).exp();
                }
            }
            assert!(wrong <= ACCURACY.delta, "{trials} trials at {rate}: {wrong}");
        }
    }
}
