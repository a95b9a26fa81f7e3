//! Results that are updated as rows enter and leave a window's frame.
//!
//! If the frame's start can move, PostgreSQL uses the moving functions here. If it cannot, it
//! uses the ordinary state, and asks for a result after each row or group of peers.

mod frames;
mod items;
mod moving;

use inversions_core::RollingTau;

use crate::rows::{Form, Rows};
use frames::{CountFrame, TauFrame};

/// How far an ordinary state has been used as a growing frame.
pub enum Running<'m> {
    Unused,
    /// One count has been asked for. `OVER ()` asks for no more, and so never builds a frame.
    Once,
    Counting(&'m mut CountFrame),
    /// So many rows have been counted afresh for a tau, over all results.
    Recounted(u64),
    /// The frame holds so many rows.
    Rolling(&'m mut TauFrame, u64),
}

impl<'m> Running<'m> {
    /// The inversions of `rows`, from only those added since the last call. `None` if they are
    /// better counted afresh.
    pub fn count(&mut self, rows: &mut Rows<'m>) -> Option<u128> {
        match self {
            _ if rows.shape.form != Form::Arrival => {}
            Self::Unused => *self = Self::Once,
            Self::Once => {
                *self = Self::Counting(rows.store.pool().context.own(CountFrame::new(rows.value())));
                return self.count(rows);
            }
            Self::Counting(frame) => {
                rows.follow(frame.counts().0, |[value]| frame.push(value));
                return Some(frame.counts().1);
            }
            Self::Recounted(_) | Self::Rolling(..) => {}
        }
        None
    }

    /// The same for Kendall's tau. A frame is built only once counting afresh has cost as much, which
    /// a few large groups of peers never do, so their rows may still spill.
    pub fn tau(&mut self, rows: &mut Rows<'m>) -> Option<Option<f64>> {
        match self {
            Self::Unused => *self = Self::Recounted(rows.count),
            Self::Recounted(spent) if *spent < RollingTau::cost(rows.count, rows.count) => {
                *spent += rows.count
            }
            Self::Recounted(_) => {
                *self = Self::Rolling(rows.store.pool().context.own(TauFrame::new(rows.shape)), 0);
                return self.tau(rows);
            }
            Self::Rolling(frame, held) => {
                rows.follow(std::mem::replace(held, rows.count), |row| frame.push(row));
                return Some(frame.tau());
            }
            Self::Once | Self::Counting(_) => {}
        }
        None
    }
}
