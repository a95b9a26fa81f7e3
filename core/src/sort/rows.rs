//! Columns side by side, as items to sort.

use std::cmp::Ordering;

use bytemuck::{Pod, Zeroable};

use super::Sortable;
use crate::base::source::for_each_piece;
use crate::{PACKED_KEYS, Pair, Result, Source};

/// One or two words that order a row, and then the value that it carries.
#[derive(Clone, Copy, Pod, Zeroable)]
#[repr(transparent)]
pub(crate) struct Row<const N: usize>([i64; N]);

impl<const N: usize> Row<N> {
    pub fn value(&self) -> i64 {
        self.0[N - 1]
    }
}

impl<const N: usize> Sortable for Row<N> {
    const WORDS: usize = N - 1;

    fn word(self, index: usize) -> i64 {
        if N == 2 || index == 0 { self.0[0] } else { self.0[1] }
    }
}

impl<const N: usize> Ord for Row<N> {
    #[inline]
    fn cmp(&self, other: &Self) -> Ordering {
        let pair = |row: &Self| Pair { key: row.0[0], value: row.0[1] };
        if N == 2 { self.0[0].cmp(&other.0[0]) } else { pair(self).cmp(&pair(other)) }
    }
}

impl<const N: usize> PartialOrd for Row<N> {
    #[inline]
    fn partial_cmp(&self, other: &Self) -> Option<Ordering> {
        Some(self.cmp(other))
    }
}

impl<const N: usize> PartialEq for Row<N> {
    #[inline]
    fn eq(&self, other: &Self) -> bool {
        self.cmp(other).is_eq()
    }
}

impl<const N: usize> Eq for Row<N> {}

/// The rows of equally long columns.
pub(crate) struct Rows<'a, const N: usize>(pub [&'a dyn Source<i64>; N]);

impl<const N: usize> Source<Row<N>> for Rows<'_, N> {
    fn count(&self) -> u64 {
        self.0[0].count()
    }

    fn read(&self, start: u64, out: &mut [Row<N>]) -> Result<()> {
        let mut buffers = [[0; PACKED_KEYS]; N];
        for_each_piece(start, out, |start, rows| {
            for (column, buffer) in self.0.iter().zip(&mut buffers) {
                column.read(start, &mut buffer[..rows.len()])?;
            }
            for (at, row) in (0..PACKED_KEYS).zip(rows) {
                *row = Row(std::array::from_fn(|column| buffers[column][at]));
            }
            Ok(())
        })
    }
}

/// Two columns are also the keys and the values of pairs.
impl Source<Pair> for Rows<'_, 2> {
    fn count(&self) -> u64 {
        self.0[0].count()
    }

    fn read(&self, start: u64, out: &mut [Pair]) -> Result<()> {
        self.read(start, bytemuck::cast_slice_mut::<Pair, Row<2>>(out))
    }
}
