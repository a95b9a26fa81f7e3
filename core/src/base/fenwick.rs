//! A Fenwick tree: an array of counts, with sums of its prefixes in logarithmic time.

use std::ops::AddAssign;

use bytemuck::Pod;

use crate::Result;
use crate::base::memory;

/// Node `n` holds the sum of the `1 << n.trailing_zeros()` counts before index `n`.
pub(crate) struct FenwickTree<T> {
    pub nodes: Vec<T>,
}

impl<T: Pod + AddAssign> FenwickTree<T> {
    /// A tree of `len` counts that are all zero.
    pub fn new(len: usize) -> Result<Self> {
        Ok(Self { nodes: memory::zeroed(len + 1)? })
    }

    #[inline]
    pub fn add(&mut self, index: usize, amount: T) {
        let mut node = index + 1;
        while let Some(sum) = self.nodes.get_mut(node) {
            *sum += amount;
            node += 1 << node.trailing_zeros();
        }
    }

    /// The sum of the counts before `index`.
    #[inline]
    pub fn sum_before(&self, mut index: usize) -> T {
        let mut sum = T::zeroed();
        while index > 0 {
            sum += self.nodes[index];
            index &= index - 1;
        }
        sum
    }
}
