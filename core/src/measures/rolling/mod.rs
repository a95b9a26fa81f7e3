//! Kendall's tau of a first-in, first-out list of points.
//!
//! Updating for one point costs about the root of their number. That beats counting afresh if few
//! change between two results, but not if a window moves by large groups of peers. So changes wait,
//! and are applied once counting afresh has cost as much as they would.

mod slabs;
#[cfg(test)]
mod tests;

use std::cmp::Ordering;
use std::collections::VecDeque;

use crate::base::memory;
use crate::{Pair, Result, Workspace, kendall};
use slabs::Slabs;

type Point = [i64; 2];

/// A count has a fixed cost of about this many points.
const OVERHEAD: u64 = 64;

/// A first-in, first-out list of points, and its Kendall's tau.
///
/// A coordinate may be a key or a handle to any value. After an error, or a panic in a comparison,
/// this is fit only to be dropped.
#[derive(Default)]
pub struct RollingTau {
    /// The oldest `gone` have left the list, but not yet the slabs, which hold the first `applied`.
    points: VecDeque<Point>,
    gone: usize,
    applied: usize,
    slabs: Slabs,
    /// Points counted afresh since the slabs were up to date.
    spent: u64,
}

impl RollingTau {
    /// What so many `changes` cost in a list of `len`, in units of counting one point afresh.
    pub fn cost(changes: u64, len: u64) -> u64 {
        changes.saturating_mul(len.isqrt()) / 4
    }

    /// Adds `point`, an x and a y, as the newest.
    pub fn push(&mut self, point: Point) -> Result<()> {
        self.points.try_reserve(1)?;
        self.points.push_back(point);
        Ok(())
    }

    /// Removes the oldest point, if there is one.
    pub fn pop(&mut self) -> Option<()> {
        (self.gone < self.points.len()).then(|| self.gone += 1)
    }

    /// `less(axis, a, b)` is the order, and `keys` says on which axes it is that of the integers.
    /// Each point that has left is passed to `release`, now or in a later call.
    pub fn tau_b(
        &mut self,
        ws: &Workspace,
        keys: [bool; 2],
        less: &impl Fn(usize, i64, i64) -> bool,
        mut release: impl FnMut(Point),
    ) -> Result<Option<f64>> {
        if self.gone > 0 && self.gone >= self.applied {
            self.slabs = Slabs::default();
            self.applied = 0;
            self.points.drain(..std::mem::take(&mut self.gone)).for_each(&mut release);
        }
        let len = self.points.len() - self.gone;
        let changes = self.gone + self.points.len() - self.applied;
        self.spent += len as u64 + OVERHEAD;
        if self.spent < Self::cost(changes as u64, len as u64) {
            return self.afresh(ws, keys, less);
        }
        for point in self.points.drain(..self.gone) {
            ws.poll()?;
            // An order that contradicts itself may hide a point, which then has to stay alive.
            if self.slabs.remove(point, less).is_some() {
                release(point);
            }
        }
        for &point in self.points.range(self.applied - self.gone..) {
            ws.poll()?;
            self.slabs.insert(point, less)?;
        }
        self.gone = 0;
        self.applied = len;
        self.spent = 0;
        Ok(self.slabs.tau_b())
    }

    fn afresh(
        &self,
        ws: &Workspace,
        keys: [bool; 2],
        less: &impl Fn(usize, i64, i64) -> bool,
    ) -> Result<Option<f64>> {
        let mut points = memory::collect(self.points.range(self.gone..).copied())?;
        for axis in (0..2).filter(|&axis| !keys[axis]) {
            points.sort_unstable_by(|a: &Point, b| order(axis, a[axis], b[axis], less));
            let (mut rank, mut last) = (0, None);
            for point in &mut points {
                let before = last.replace(point[axis]);
                rank += i64::from(before.is_some_and(|before| less(axis, before, point[axis])));
                point[axis] = rank;
            }
        }
        Ok(kendall(ws, &bytemuck::cast_slice::<Point, Pair>(&points))?.tau_b())
    }
}

fn order(axis: usize, a: i64, b: i64, less: &impl Fn(usize, i64, i64) -> bool) -> Ordering {
    if less(axis, a, b) { Ordering::Less } else { less(axis, b, a).cmp(&false) }
}
