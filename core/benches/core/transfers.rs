//! Blocks moved against the number of inversions, for the adaptive and non-adaptive counters.

use inversions_core::{List, Result, Workspace, count, count_by_distribution};

use crate::BLOCK_SIZE;
use crate::host::TestHost;
use crate::shapes::Shape;

pub fn run(len: usize) -> Result<()> {
    println!("memory\tshape\tinversions\tadaptive\tnon_adaptive\tmethod");
    for memory in [64 << 10, 256 << 10] {
        let jitter = (2..=26).map(|log| 1 << log).filter(|&places| places < 8 * len);
        let outliers = (1..=20).map(|log| ("outliers", Shape::Outliers(0.5f64.powi(log))));
        for (name, shape) in jitter.map(|places| ("jitter", Shape::Jitter(places))).chain(outliers)
        {
            let keys = crate::keys(shape, len);
            let host = TestHost::new(BLOCK_SIZE);
            let (ws, list) = (Workspace::new(&host, memory), host.spilled(&keys));
            // In multiples of the data's size. Spilling the input in the first place is the 1.
            let passes = || {
                1.0 + host.transfers.take() as f64 / (size_of_val(&keys[..]) / BLOCK_SIZE) as f64
            };
            let count = count(&ws, List::Plain(&list))?;
            let adaptive = passes();
            assert_eq!(count_by_distribution(&ws, &list)?, count.pairs);
            println!(
                "{memory}\t{name}\t{}\t{adaptive:.2}\t{:.2}\t{}",
                count.pairs,
                passes(),
                count.method
            );
        }
    }
    Ok(())
}
