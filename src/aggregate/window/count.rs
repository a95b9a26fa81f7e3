//! The inversions of a frame.

use inversions_core::Frame;
use pgrx::pg_sys::Datum;

use super::items::Items;
use crate::aggregate::arguments::Arguments;
use crate::aggregate::finals::Tally;
use crate::aggregate::signature::Signature;
use crate::pg::{self, Call, Context, OrRaise, sql_function};
use crate::rows::{Column, Stored};

pub struct Window {
    frame: Frame,
    items: Items<1>,
}

impl Window {
    /// A new window that lasts until `context` is reset.
    pub fn create<'a>(context: Context, column: Column) -> &'a mut Self {
        // SAFETY: the window is new, and only the state in the same context refers to it.
        unsafe {
            &mut *context
                .own(Self { frame: Frame::default(), items: Items::new([column], context) })
        }
    }

    /// # Safety
    /// `value` was stored from this window's column.
    pub unsafe fn push(&mut self, value: Stored) {
        pg::poll();
        let item = self.items.keep(value);
        if self.items.are_keys() {
            return self.frame.push(item, &|a, b| a < b).or_raise();
        }
        // SAFETY: every item in the frame was kept from the column.
        unsafe { self.items.compare(|less| self.frame.push(item, &|a, b| less(0, a, b))) }
            .or_raise();
    }

    /// Removes the oldest value, given an equal one. `None` if there is no such value.
    ///
    /// # Safety
    /// `value` was stored from this window's column.
    unsafe fn pop(&mut self, value: Stored) -> Option<()> {
        let item = self.items.lend(0, value);
        if self.items.are_keys() {
            return self.frame.pop(item, &|a, b| a < b).map(drop);
        }
        // SAFETY: every item is from the column. The one that is freed has left the frame.
        unsafe {
            let stored = self.items.compare(|less| self.frame.pop(item, &|a, b| less(0, a, b)))?;
            self.items.free([stored]);
        }
        Some(())
    }

    pub fn tally(&self) -> Tally {
        Tally { rows: self.frame.count(), inversions: self.frame.inversions() }
    }
}

sql_function!(inversions_frame_add, add);
sql_function!(inversions_frame_remove, remove);
// SAFETY: the script uses the function only where the state is a `Window`.
sql_function!(inversions_frame_count, |call| unsafe { tally(call) }.count());
// SAFETY: the script uses the function only where the state is a `Window`.
sql_function!(inversions_frame_ratio, |call| unsafe { tally(call) }.ratio());

/// # Safety
/// The arguments are a `Window` or NULL, and a value.
unsafe fn add(call: Call) -> Option<Datum> {
    // SAFETY: the caller's promise. The window's column is made from the value's type.
    unsafe {
        let window = call.state::<Window>().unwrap_or_else(|| {
            Window::create(
                call.aggregate_context(),
                Arguments::of(call, Some(&Signature::VALUE)).shape().fields[0].column,
            )
        });
        if let Some(value) = call.arg(1) {
            window.push(window.items.columns[0].store(value));
        }
        Some(std::ptr::from_mut(window).into())
    }
}

/// Returns NULL if the value is absent, which makes PostgreSQL rebuild the frame.
///
/// # Safety
/// The arguments are a `Window` or NULL, and a value of its column's type.
unsafe fn remove(call: Call) -> Option<Datum> {
    // SAFETY: the caller's promise.
    unsafe {
        let window = call.state::<Window>()?;
        if let Some(value) = call.arg(1) {
            window.pop(window.items.columns[0].store(value))?;
        }
    }
    call.arg(0)
}

/// # Safety
/// The argument is a `Window` or NULL.
unsafe fn tally(call: Call) -> Tally {
    // SAFETY: the caller's promise.
    unsafe { call.state::<Window>() }.map(|window| window.tally()).unwrap_or_default()
}
