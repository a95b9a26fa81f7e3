//! Kendall's tau of a frame.

use inversions_core::Concordance;
use pgrx::IntoDatum;
use pgrx::pg_sys::Datum;

use super::items::Items;
use crate::aggregate::arguments::Arguments;
use crate::aggregate::signature::Signature;
use crate::pg::{self, Call, Context, OrRaise, sql_function};
use crate::rows::{Shape, Stored};

pub struct Rolling {
    pub points: Concordance,
    items: Items<2>,
}

impl Rolling {
    /// A new frame for rows of this shape, which lasts until `context` is reset.
    pub fn create<'a>(context: Context, shape: Shape) -> &'a mut Self {
        let items = Items::new([0, 1].map(|at| shape.fields[at].column), context);
        // SAFETY: the frame is new, and only the state in the same context refers to it.
        unsafe { &mut *context.own(Self { points: Concordance::default(), items }) }
    }

    /// # Safety
    /// The values were stored from this frame's columns.
    pub unsafe fn push(&mut self, row: [Stored; 2]) {
        pg::poll();
        let point = row.map(|value| self.items.keep(value));
        if self.items.are_keys() {
            return self.points.insert(point, &|_, a, b| a < b).or_raise();
        }
        // SAFETY: every item in the frame was kept from its column.
        unsafe { self.items.compare(|less| self.points.insert(point, &less)) }.or_raise();
    }

    /// `None` if there is no such row.
    ///
    /// # Safety
    /// The same.
    unsafe fn pop(&mut self, row: [Stored; 2]) -> Option<()> {
        pg::poll();
        let point = [0, 1].map(|at| self.items.lend(at, row[at]));
        if self.items.are_keys() {
            return self.points.remove(point, &|_, a, b| a < b).map(drop);
        }
        // SAFETY: every item is from its column. Those that are freed have left the frame.
        unsafe {
            let stored = self.items.compare(|less| self.points.remove(point, &less))?;
            self.items.free(stored);
        }
        Some(())
    }

    /// The call's y and x, unless one is NULL.
    ///
    /// # Safety
    /// The frame was made for the call's arguments.
    unsafe fn row<'a>(&self, call: Call) -> Option<[Stored<'a>; 2]> {
        let (x, y, [first, second]) = (call.arg(1)?, call.arg(2)?, self.items.columns);
        // SAFETY: the caller's promise.
        Some(unsafe { [first.store(y), second.store(x)] })
    }
}

sql_function!(inversions_frame_add_xy, add);
sql_function!(inversions_frame_remove_xy, remove);
// SAFETY: the script uses the function only where the state is a `Rolling`.
sql_function!(inversions_frame_tau, |call| unsafe { call.state::<Rolling>() }?
    .points
    .tau_b()
    .into_datum());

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
        frame.row(call).inspect(|&row| frame.push(row));
        Some(std::ptr::from_mut(frame).into())
    }
}

/// Returns NULL if the row is absent, which makes PostgreSQL rebuild the frame.
///
/// # Safety
/// The arguments are a `Rolling` or NULL, and an x and a y of its columns' types.
unsafe fn remove(call: Call) -> Option<Datum> {
    // SAFETY: the caller's promise.
    unsafe {
        let frame = call.state::<Rolling>()?;
        frame.row(call).map_or(Some(()), |row| frame.pop(row))?;
    }
    call.arg(0)
}
