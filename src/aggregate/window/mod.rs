//! Results that are updated as rows enter and leave a window's frame.
//!
//! If the frame's start can move, PostgreSQL uses the moving functions here. If it cannot, it
//! uses the ordinary state, and asks for a result after each row or group of peers.

mod count;
mod items;
mod tau;

use inversions_core::RollingTau;

use super::finals::Tally;
use crate::rows::{Cursor, Form, Rows, Stored};
use count::Window;
use tau::Rolling;

/// How far an ordinary state has been used as a growing frame.
pub enum Running {
    Unused,
    /// One result has been asked for. `OVER ()` asks for no more, and so never builds a frame.
    Once,
    /// The window holds the records before this offset.
    Following(&'static mut Window, u64),
    /// So many rows have been counted afresh for a tau, over all results.
    Recounted(u64),
    /// The frame holds so many rows, which end at these offsets in the words and in each field's values.
    Rolling(&'static mut Rolling, u64, [u64; 3]),
}

impl Running {
    /// The count of `rows`, from only those added since the last call. `None` if they are
    /// better counted afresh.
    pub fn catch_up(&mut self, rows: &Rows) -> Option<Tally> {
        match self {
            _ if rows.shape.form != Form::Arrival => None,
            Self::Unused => {
                *self = Self::Once;
                None
            }
            Self::Once => {
                *self = Self::Following(Window::create(rows.lanes.pool().context, rows.value()), 0);
                self.catch_up(rows)
            }
            Self::Following(window, offset) => {
                // A window's rows stay loose, so either way its values are one spool.
                let column = rows.value();
                let spool = if column.kind.is_some() {
                    rows.lanes.spools().last()?
                } else {
                    &rows.values_of(0).spool
                };
                let records = spool.records();
                let mut cursor = Cursor::new(&records, *offset);
                while cursor.at < spool.len() {
                    // SAFETY: the window was made for these rows' column.
                    unsafe { window.push(cursor.field(column)) };
                }
                *offset = cursor.at;
                Some(window.tally())
            }
            Self::Recounted(_) | Self::Rolling(..) => None,
        }
    }

    /// The same for Kendall's tau. A frame is built only once counting afresh has cost as much, which
    /// a few large groups of peers never do, so their rows may still spill.
    pub fn tau(&mut self, rows: &Rows) -> Option<Option<f64>> {
        match self {
            Self::Unused => *self = Self::Recounted(rows.count),
            Self::Recounted(spent) if *spent < RollingTau::cost(rows.count, rows.count) => {
                *spent += rows.count
            }
            Self::Recounted(_) => {
                *self = Self::Rolling(
                    Rolling::create(rows.lanes.pool().context, rows.shape),
                    0,
                    [0; 3],
                );
                return self.tau(rows);
            }
            Self::Rolling(frame, held, offsets) => {
                let columns = [0, 1].map(|at| rows.shape.fields[at].column);
                let words = rows.lanes.spools().last()?.records();
                let values = [0, 1].map(|at| {
                    columns[at].kind.is_none().then(|| rows.values_of(at).spool.records())
                });
                let mut words = Cursor::new(&words, offsets[2]);
                let [mut y, mut x] =
                    [0, 1].map(|at| values[at].as_ref().map(|it| Cursor::new(it, offsets[at])));
                for _ in *held..rows.count {
                    let keys = [words.key(), words.key()].map(Stored::Key);
                    let y = y.as_mut().map_or(keys[0], |it| it.field(columns[0]));
                    let x = x.as_mut().map_or(keys[1], |it| it.field(columns[1]));
                    // SAFETY: the frame was made for these rows' columns.
                    unsafe { frame.push([y, x]) };
                }
                (*held, *offsets) =
                    (rows.count, [y.map_or(0, |it| it.at), x.map_or(0, |it| it.at), words.at]);
                return Some(frame.tau());
            }
            Self::Once | Self::Following(..) => {}
        }
        None
    }
}
