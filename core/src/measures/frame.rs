//! The inversions of a sliding window, updated as items enter and leave.
//!
//! An item that enters adds the greater items present; the oldest, as it leaves, takes away the
//! smaller ones. A B-tree that knows the size of each subtree finds either number in one descent.

#[cfg(test)]
mod tests;

use crate::Result;
use crate::base::memory;

/// A node splits at this many entries. Neighbours merge when together they have half as many.
const FULL: usize = 128;

/// A first-in, first-out list of items, and its inversions.
///
/// The methods take the order as `less`, so an item may be a key or a handle to any value.
/// After an error, or a panic in `less`, the frame is fit only to be dropped.
#[derive(Default)]
pub struct Frame {
    root: Node,
    len: u64,
    inversions: u128,
}

impl Frame {
    /// How many items are present.
    pub fn count(&self) -> u64 {
        self.len
    }

    /// The inversions among them.
    pub fn inversions(&self) -> u128 {
        self.inversions
    }

    /// Adds `item` as the newest.
    pub fn push(&mut self, item: i64, less: &impl Fn(i64, i64) -> bool) -> Result<()> {
        self.inversions += u128::from(self.len - self.root.insert(item, less)?);
        self.len += 1;
        if self.root.items.len() == FULL {
            let old = std::mem::take(&mut self.root);
            self.root.adopt(0, old)?;
            self.root.split_child(0)?;
        }
        Ok(())
    }

    /// Removes the oldest item, given an equal one, and returns the item that was stored.
    /// Returns `None`, and changes nothing, if no item is equal.
    pub fn pop(&mut self, oldest: i64, less: &impl Fn(i64, i64) -> bool) -> Option<i64> {
        let (stored, smaller) = self.root.remove(oldest, less)?;
        self.inversions = self.inversions.saturating_sub(smaller.into());
        self.len -= 1;
        if self.root.children.len() == 1 {
            self.root = self.root.children.remove(0);
        }
        Some(stored)
    }
}

/// A leaf holds items. Any other node holds, for each child, its greatest item and its size.
/// Equal items are in order of arrival, so the first of them is the oldest.
#[derive(Default)]
struct Node {
    items: Vec<i64>,
    sizes: Vec<u64>,
    children: Vec<Node>,
}

impl Node {
    /// Returns how many items are not greater than `item`.
    fn insert(&mut self, item: i64, less: &impl Fn(i64, i64) -> bool) -> Result<u64> {
        let at = self.items.partition_point(|&other| !less(item, other));
        if self.children.is_empty() {
            memory::insert(&mut self.items, at, item)?;
            return Ok(at as u64);
        }
        let child = at.min(self.children.len() - 1);
        let rank =
            self.sizes[..child].iter().sum::<u64>() + self.children[child].insert(item, less)?;
        self.sizes[child] += 1;
        if at > child {
            self.items[child] = item;
        }
        if self.children[child].items.len() == FULL {
            self.split_child(child)?;
        }
        Ok(rank)
    }

    /// Removes the first item equal to `item`. Returns it and how many items are smaller.
    fn remove(&mut self, item: i64, less: &impl Fn(i64, i64) -> bool) -> Option<(i64, u64)> {
        let at = self.items.partition_point(|&other| less(other, item));
        let found = *self.items.get(at)?;
        if self.children.is_empty() {
            return (!less(item, found)).then(|| (self.items.remove(at), at as u64));
        }
        let (stored, rank) = self.children[at].remove(item, less)?;
        let rank = rank + self.sizes[..at].iter().sum::<u64>();
        self.sizes[at] -= 1;
        match self.children[at].items.last() {
            Some(&greatest) => {
                self.items[at] = greatest;
                self.merge_if_sparse(at.saturating_sub(1));
            }
            None => drop(self.disown(at)),
        }
        Some((stored, rank))
    }

    fn size(&self) -> u64 {
        if self.children.is_empty() { self.items.len() as u64 } else { self.sizes.iter().sum() }
    }

    fn adopt(&mut self, at: usize, child: Node) -> Result<()> {
        memory::insert(&mut self.items, at, child.items[child.items.len() - 1])?;
        memory::insert(&mut self.sizes, at, child.size())?;
        memory::insert(&mut self.children, at, child)
    }

    fn disown(&mut self, at: usize) -> Node {
        self.items.remove(at);
        self.sizes.remove(at);
        self.children.remove(at)
    }

    fn split_child(&mut self, at: usize) -> Result<()> {
        let left = &mut self.children[at];
        let right = Node {
            items: back_half(&mut left.items)?,
            sizes: back_half(&mut left.sizes)?,
            children: back_half(&mut left.children)?,
        };
        self.items[at] = left.items[left.items.len() - 1];
        self.sizes[at] = left.size();
        self.adopt(at + 1, right)
    }

    /// Merges the child after `at` into it, if both are sparse. This allocates nothing: a node
    /// with a sibling has been through a split, and so has room for half of [`FULL`].
    fn merge_if_sparse(&mut self, at: usize) {
        let Some([left, right]) = self.children[at..].first_chunk() else { return };
        if left.items.len() + right.items.len() > FULL / 2 {
            return;
        }
        self.items[at] = self.items[at + 1];
        self.sizes[at] += self.sizes[at + 1];
        let mut right = self.disown(at + 1);
        let left = &mut self.children[at];
        left.items.append(&mut right.items);
        left.sizes.append(&mut right.sizes);
        left.children.append(&mut right.children);
    }
}

fn back_half<T>(entries: &mut Vec<T>) -> Result<Vec<T>> {
    let mut back = memory::with_capacity(entries.len())?;
    back.extend(entries.drain(entries.len() / 2..));
    Ok(back)
}
