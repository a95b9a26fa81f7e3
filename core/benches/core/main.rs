//! Measurements of the core alone, as tab-separated tables for `bench/` to report.
//!
//! Usage: `cargo bench -p inversions-core -- speed|random|transfers|calibration [ROWS]`

mod calibration;
#[path = "../../src/testing/host.rs"]
mod host;
#[path = "../../src/testing/shapes.rs"]
mod shapes;
mod speed;
mod transfers;

use inversions_core::{Host, Result, Source};
use rand::SeedableRng;
use rand::rngs::Xoshiro256PlusPlus as Rng;

const BLOCK_SIZE: usize = 8192;
const AMPLE: usize = 1 << 30;

fn keys(shape: shapes::Shape, len: usize) -> Vec<i64> {
    shape.keys(len, &mut Rng::seed_from_u64(1))
}

fn main() -> Result<()> {
    let args: Vec<String> = std::env::args().skip(1).filter(|arg| arg != "--bench").collect();
    let len = args.get(1).map_or(10_000_000, |rows| rows.parse().expect("ROWS is a number"));
    match args.first().map(String::as_str) {
        Some("random") => speed::run_random(len),
        Some("transfers") => transfers::run(len),
        Some("calibration") => calibration::run(len),
        _ => speed::run(len),
    }
}
