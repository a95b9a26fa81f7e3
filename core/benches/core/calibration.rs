//! The error of the estimate, seed by seed, over the whole range of counts.

use inversions_core::{Accuracy, List, Method, Result, Workspace, count, estimate};

use crate::host::TestHost;
use crate::shapes::Shape;
use crate::{AMPLE, BLOCK_SIZE};

const SEEDS: u64 = 200;

/// Large enough that 200 seeds can show a miss. The default would allow none in a million.
const DELTA: f64 = 0.05;

pub fn run(len: usize) -> Result<()> {
    let root = len.isqrt();
    let cases = [
        ("sorted", Shape::Sorted, AMPLE),
        ("jitter, about N", Shape::Jitter(9), AMPLE),
        ("jitter, about 200 N", Shape::Jitter(1200), AMPLE),
        ("jitter, about N^1.5", Shape::Jitter(6 * root), AMPLE),
        ("jitter, a hundredth of the list", Shape::Jitter(len / 100), AMPLE),
        ("20 far outliers", Shape::Outliers(20.0 / len as f64), AMPLE),
        ("5% outliers", Shape::Outliers(0.05), AMPLE),
        ("displaced block", Shape::Displaced(len / 10), AMPLE),
        ("displaced block, spilled", Shape::Displaced(len / 10), 4 << 20),
        ("heavy ties, jitter", Shape::TiedJitter(root), AMPLE),
        ("heavy ties, 3 values", Shape::Distinct(3), AMPLE),
        ("random", Shape::Random, AMPLE),
        ("random, spilled", Shape::Random, 4 << 20),
        ("reversed, spilled", Shape::Reversed, 4 << 20),
    ];
    println!("shape\tinversions\tepsilon\tdelta\tregime\terror");
    for (name, shape, memory) in cases {
        let keys = crate::keys(shape, len);
        let host = TestHost::new(BLOCK_SIZE);
        let (ws, list) = (Workspace::new(&host, memory), List::Plain(&&keys[..]));
        let truth = count(&ws, list)?.pairs;
        for epsilon in [0.1, 0.01] {
            for seed in 0..SEEDS {
                let found = estimate(&ws, list, Accuracy { epsilon, delta: DELTA }, seed)?;
                let regime = match found.method {
                    Method::SampledCells => "cells",
                    Method::SampledPairs => "pairs",
                    _ => "exact",
                };
                let error = (found.pairs as f64 - truth as f64) / truth.max(1) as f64;
                println!("{name}\t{truth}\t{epsilon}\t{DELTA}\t{regime}\t{error:e}");
            }
        }
    }
    Ok(())
}
