//! Kendall's tau of a frame.

use inversions_core::RollingTau;
use pgrx::IntoDatum;
use pgrx::pg_sys::Datum;

use super::items::Items;
use crate::aggregate::arguments::Arguments;
use crate::aggregate::signature::Signature;
use crate::pg::{self, Call, Context, OrRaise, sql_function};
use crate::rows::{Shape, Stored};
use crate::storage::with_workspace;

pub struct Rolling {
    points: RollingTau,
    items: Items<2>,
}

impl Rolling {
    /// A new frame for rows of this shape, which lasts until `context` is reset.
    pub fn create<'a>(context: Context, shape: Shape) -> &'a mut Self {
        let items = Items::new([0, 1].map(|at| shape.fields[at].column), context);
        // SAFETY: the frame is new, and only the state in the same context refers to it.
        unsafe { &mut *context.own(Self { points: RollingTau::default(), items }) }
    }

    /// # Safety
    /// The values were stored from this frame's columns.
    pub unsafe fn push(&mut self, row: [Stored; 2]) {
        pg::poll();
        self.points.push(row.map(|value| self.items.keep(value))).or_raise();
    }

    pub fn tau(&mut self) -> Option<f64> {
        let (Self { points, items }, mut released) = (self, Vec::new());
        let keys = items.columns.map(|column| column.kind.is_some());
        with_workspace(|ws| {
            if items.are_keys() {
                return points.tau_b(ws, keys, &|_, a, b| a < b, drop);
            }
            let release = |point| {
                released.try_reserve(1).or_raise();
                released.push(point);
            };
            // SAFETY: every item in the frame was kept from its column, and is freed once it has left.
            unsafe {
                let tau = items.compare(|less| points.tau_b(ws, keys, &less, release));
                released.iter().for_each(|&point| items.free(point));
                tau
            }
        })
    }
}

sql_function!(inversions_frame_add_xy, add);
sql_function!(inversions_frame_remove_xy, remove);
// SAFETY: the script uses the function only where the state is a `Rolling`.
sql_function!(inversions_frame_tau, |call| unsafe { call.state::<Rolling>() }?.tau().into_datum());

/// # Safety
/// The arguments are a `Rolling` or NULL, an x and a y.
unsafe fn add(call: Call) -> Option<Datum> {
    // SAFETY: the caller's promise. The frame's columns are made from the arguments' types.
    unsafe {
        let arguments = Arguments::of(call, Some(&Signature::X_Y));
        arguments.check_key(call);
        let frame = call
            .state::<Rolling>()
            .unwrap_or_else(|| Rolling::create(call.aggregate_context(), arguments.shape()));
        if let (Some(x), Some(y), [first, second]) = (call.arg(1), call.arg(2), frame.items.columns)
        {
            frame.push([first.store(y), second.store(x)]);
        }
        Some(std::ptr::from_mut(frame).into())
    }
}

/// Rows leave in the order that they came. Returns NULL if none is left, which makes PostgreSQL
/// rebuild the frame.
///
/// # Safety
/// The first argument is a `Rolling` or NULL.
unsafe fn remove(call: Call) -> Option<Datum> {
    // SAFETY: the caller's promise.
    let frame = unsafe { call.state::<Rolling>() }?;
    call.arg(1).and(call.arg(2)).map_or(Some(()), |_| frame.points.pop())?;
    call.arg(0)
}
