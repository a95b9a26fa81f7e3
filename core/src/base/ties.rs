//! Sums over the groups of equal items in a sorted list.

/// What rank statistics need to know about ties.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Ties<T> {
    /// How many different items there are.
    pub distinct: u64,
    /// Pairs of equal items.
    pub pairs: u128,
    /// Triples of equal items.
    pub triples: u128,
    last: Option<T>,
    /// The size of the last group so far, and the pairs within it.
    group: u64,
    group_pairs: u128,
}

impl<T: Copy + PartialEq> Ties<T> {
    pub fn new() -> Self {
        Self { distinct: 0, pairs: 0, triples: 0, last: None, group: 0, group_pairs: 0 }
    }

    /// Takes the next items of the sorted list.
    #[inline]
    pub fn extend(&mut self, items: impl Iterator<Item = T>) {
        let mut ties = *self;
        for item in items {
            if ties.last == Some(item) {
                ties.triples += ties.group_pairs;
                ties.pairs += u128::from(ties.group);
                ties.group_pairs += u128::from(ties.group);
                ties.group += 1;
            } else {
                ties.last = Some(item);
                ties.group = 1;
                ties.group_pairs = 0;
                ties.distinct += 1;
            }
        }
        *self = ties;
    }
}

/// The pairs among `len` items.
pub(crate) fn pairs_among(len: u64) -> u128 {
    u128::from(len) * u128::from(len.saturating_sub(1)) / 2
}
