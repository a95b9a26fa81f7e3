//! Sequencing a handful of rows on the stack, by counting the rows below each.

use super::trend::FEW;
use crate::{Result, Source, Workspace};

/// Up to [`FEW`] values.
pub(super) struct Few {
    values: [i64; FEW],
    len: usize,
}

impl Few {
    /// As [`sequence`](super::sequence::sequence), for up to [`FEW`] rows.
    pub fn sequence(
        ws: &Workspace,
        keys: &[&dyn Source<i64>],
        values: &dyn Source<i64>,
    ) -> Result<Option<Self>> {
        ws.poll()?;
        let len = values.count() as usize;
        let column = &mut [0; FEW][..len];
        // How many rows are below each, by the keys so far. Tied rows have the same rank.
        let mut ranks = [0u8; FEW];
        for key in keys {
            // Ties lower the sum of the ranks.
            if ranks.iter().map(|&rank| usize::from(rank)).sum::<usize>() == (0..len).sum() {
                break;
            }
            key.read(0, column)?;
            let before = ranks;
            for (rank, own) in ranks.iter_mut().zip(&*column) {
                let rows = before.iter().zip(&*column);
                *rank += rows.map(|(r, key)| u8::from((r == rank) & (key < own))).sum::<u8>();
            }
        }
        if ranks[..len].is_sorted() {
            return Ok(None);
        }
        values.read(0, column)?;
        let (mut values, mut taken) = ([0; FEW], [0u8; FEW]);
        for (&rank, &value) in ranks.iter().zip(&*column) {
            values[usize::from(rank + taken[usize::from(rank)])] = value;
            taken[usize::from(rank)] += 1;
        }
        Ok(Some(Self { values, len }))
    }
}

impl Source<i64> for Few {
    fn count(&self) -> u64 {
        self.len as u64
    }

    fn read(&self, start: u64, out: &mut [i64]) -> Result<()> {
        (&self.values[..self.len]).read(start, out)
    }

    fn as_slice(&self) -> Option<&[i64]> {
        Some(&self.values[..self.len])
    }
}
