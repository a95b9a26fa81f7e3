//! Two keys that travel together.

use std::cmp::Ordering;

use bytemuck::{Pod, Zeroable};

/// A value and the key that sequences it. Pairs are ordered by key, then value.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Pod, Zeroable)]
#[repr(C)]
pub struct Pair {
    /// What the pairs are ordered by first.
    pub key: i64,
    /// What orders pairs with equal keys.
    pub value: i64,
}

impl Pair {
    /// One number with the pair's order, which compares without a branch.
    #[inline]
    fn wide(self) -> i128 {
        i128::from(self.key) << 64 | i128::from((self.value ^ i64::MIN) as u64)
    }
}

impl Ord for Pair {
    #[inline]
    fn cmp(&self, other: &Self) -> Ordering {
        self.wide().cmp(&other.wide())
    }
}

impl PartialOrd for Pair {
    #[inline]
    fn partial_cmp(&self, other: &Self) -> Option<Ordering> {
        Some(self.cmp(other))
    }
}
