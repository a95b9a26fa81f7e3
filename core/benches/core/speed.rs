//! Nanoseconds per key in memory, allocation included, beside the peers.

use std::hint::black_box;
use std::time::Instant;

use inversions_core::{Accuracy, List, Result, Workspace, count, estimate};

use crate::host::TestHost;
use crate::shapes::Shape;
use crate::{AMPLE, BLOCK_SIZE};

const SHAPES: [(&str, Shape); 8] = [
    ("random", Shape::Random),
    ("sorted", Shape::Sorted),
    ("reversed", Shape::Reversed),
    ("jitter 32", Shape::Jitter(32)),
    ("jitter 20000", Shape::Jitter(20_000)),
    ("outliers", Shape::Outliers(0.001)),
    ("batches", Shape::Batches(40)),
    ("10 values", Shape::Distinct(10)),
];

/// PostgreSQL's default `work_mem`.
const TIGHT: usize = 4 << 20;

const ROUNDS: usize = 9;

fn seconds<T>(work: impl FnOnce() -> T) -> f64 {
    let start = Instant::now();
    black_box(work());
    start.elapsed().as_secs_f64()
}

/// Only the exact count of random keys, to take turns with a peer in another process.
pub fn run_random(len: usize) -> Result<()> {
    let (host, keys) = (TestHost::new(BLOCK_SIZE), crate::keys(Shape::Random, len));
    let (ws, list) = (Workspace::new(&host, AMPLE), List::Plain(&&keys[..]));
    count(&ws, list)?;
    let times = (0..3).map(|_| seconds(|| count(&ws, list))).collect();
    println!("exact\n{}", median_per_key(times, len));
    Ok(())
}

fn median_per_key(mut seconds: Vec<f64>, len: usize) -> String {
    seconds.sort_by(f64::total_cmp);
    format!("{:.3}", seconds[seconds.len() / 2] * 1e9 / len as f64)
}

pub fn run(len: usize) -> Result<()> {
    let host = TestHost::new(BLOCK_SIZE);
    let (fastest, portable) =
        (Workspace::new(&host, AMPLE), Workspace::new(&host, AMPLE).portable());
    let tight = Workspace::new(&host, TIGHT);
    let accuracy = Accuracy { epsilon: 0.01, delta: (1.0 / len as f64).min(0.001) };
    let positions: Vec<i64> = (0..len as i64).collect();
    println!(
        "shape\tinversions\texact\tportable\tapprox\tsort_unstable\tkendalls\tloaded\tspilled\tregime\tkernel"
    );
    for (name, shape) in SHAPES {
        let keys = crate::keys(shape, len);
        let list = List::Plain(&&keys[..]);
        let pairs = count(&fastest, list)?.pairs;
        assert_eq!(count(&portable, list)?.pairs, pairs);
        // A source that is not a slice has to be loaded, or read in passes.
        let stored = List::Plain(&host.spilled(&keys));
        assert_eq!(count(&fastest, stored)?.pairs, pairs);
        assert_eq!(count(&tight, stored)?.pairs, pairs);
        // The contestants take turns, and each is judged by its median.
        let mut times: [Vec<f64>; 7] = Default::default();
        for round in 0..ROUNDS {
            times[0].push(seconds(|| count(&fastest, list)));
            times[1].push(seconds(|| count(&portable, list)));
            times[2].push(seconds(|| estimate(&fastest, list, accuracy, round as u64)));
            let mut copy = keys.clone();
            times[3].push(seconds(|| black_box(&mut copy).sort_unstable()));
            times[5].push(seconds(|| count(&fastest, stored)));
            times[6].push(seconds(|| count(&tight, stored)));
            if round % 3 == 0 {
                times[4].push(seconds(|| kendalls::tau_b(&positions, &keys)));
            }
        }
        let medians = times.map(|times| median_per_key(times, len));
        let regime = estimate(&fastest, list, accuracy, 0)?.method;
        println!("{name}\t{pairs}\t{}\t{regime}\t{}", medians.join("\t"), fastest.kernel_name());
    }
    Ok(())
}
