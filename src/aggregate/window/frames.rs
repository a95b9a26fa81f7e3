//! A frame of values of any type, with its count or its tau kept up to date.

use inversions_core::{Frame, RollingTau};

use super::items::Items;
use crate::pg::{self, OrRaise, vec};
use crate::rows::{Column, Shape, Stored};
use crate::storage::with_workspace;

pub struct CountFrame {
    frame: Frame,
    items: Items<1>,
}

impl CountFrame {
    pub fn new(column: Column) -> Self {
        Self { frame: Frame::default(), items: Items::new([column]) }
    }

    pub fn column(&self) -> Column {
        self.items.columns[0]
    }

    pub fn push(&mut self, value: Stored) {
        pg::poll();
        let item = self.items.keep(0, value);
        if self.items.are_keys() {
            return self.frame.push(item, &|a, b| a < b).or_raise();
        }
        // SAFETY: every item in the frame was kept from the column.
        unsafe { self.items.compare(|less| self.frame.push(item, &|a, b| less(0, a, b))) }.or_raise();
    }

    /// Removes the oldest value, given an equal one. `None` if there is no such value.
    pub fn pop(&mut self, value: Stored) -> Option<()> {
        let item = self.items.keep(0, value);
        if self.items.are_keys() {
            return self.frame.pop(item, &|a, b| a < b).map(drop);
        }
        // SAFETY: every item was kept from the column. Neither that is freed is in the frame.
        unsafe {
            let oldest = self.items.compare(|less| self.frame.pop(item, &|a, b| less(0, a, b)));
            oldest.into_iter().chain([item]).for_each(|it| self.items.free([it]));
            oldest.map(drop)
        }
    }

    /// Its rows, and the inversions among them.
    pub fn counts(&self) -> (u64, u128) {
        (self.frame.count(), self.frame.inversions())
    }
}

pub struct TauFrame {
    points: RollingTau,
    items: Items<2>,
}

impl TauFrame {
    pub fn new(shape: Shape) -> Self {
        Self { points: RollingTau::default(), items: Items::new([0, 1].map(|at| shape.fields[at].column)) }
    }

    pub fn columns(&self) -> [Column; 2] {
        self.items.columns
    }

    pub fn push(&mut self, row: [Stored; 2]) {
        pg::poll();
        self.points.push([0, 1].map(|at| self.items.keep(at, row[at]))).or_raise();
    }

    /// Removes the oldest row. `None` if there is none.
    pub fn pop(&mut self) -> Option<()> {
        self.points.pop()
    }

    pub fn tau(&mut self) -> Option<f64> {
        let (Self { points, items }, mut released) = (self, Vec::new());
        let keys = items.columns.map(|column| column.kind.is_some());
        with_workspace(|ws| {
            if items.are_keys() {
                return points.tau_b(ws, keys, &|_, a, b| a < b, drop);
            }
            // SAFETY: every item in the frame was kept from its column, and is freed once it has left.
            unsafe {
                let release = |point| vec::push(&mut released, point);
                let tau = items.compare(|less| points.tau_b(ws, keys, &less, release));
                released.iter().for_each(|&point| items.free(point));
                tau
            }
        })
    }
}
