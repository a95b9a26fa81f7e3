//! Counts that are updated as rows enter and leave a window's frame.
//!
//! If the frame's start can move, PostgreSQL uses the moving functions here. If it cannot, it
//! uses the ordinary state, and asks for a result after each row or group of peers.

use inversions_core::Frame;
use pgrx::pg_sys::{self, Datum};

use super::arguments::Arguments;
use super::finals::Tally;
use super::signature::Signature;
use crate::pg::{self, Call, Context, OrRaise, OwnedContext, sql_function};
use crate::rows::{Column, Cursor, Form, Order, Rows, Stored};

/// A frame of values of any type. An item is a key, a datum, or the address of a copied value.
pub struct Window {
    frame: Frame,
    column: Column,
    ranked: Option<Ranked>,
}

/// What a frame needs for a type without keys.
struct Ranked {
    order: Order,
    /// Where the values are copied to.
    context: Context,
    /// For what comparison functions leave behind.
    scratch: OwnedContext,
    room: Vec<u64>,
}

impl Window {
    /// A new window that lasts until `context` is reset.
    fn create<'a>(context: Context, column: Column) -> &'a mut Self {
        let ranked = column.kind.is_none().then(|| Ranked {
            order: Order::new(column, context),
            context,
            scratch: OwnedContext::new(),
            room: Vec::new(),
        });
        // SAFETY: the window is new, and only the state in the same context refers to it.
        unsafe { &mut *context.own(Self { frame: Frame::default(), column, ranked }) }
    }

    /// # Safety
    /// `value` was stored from this window's column.
    unsafe fn push(&mut self, value: Stored) {
        pg::poll();
        let item = match (value, &self.ranked) {
            (Stored::Bytes(bytes), Some(ranked)) => {
                ranked.context.copy(bytes).expose_provenance() as i64
            }
            _ => value.to_word(),
        };
        match &mut self.ranked {
            None => self.frame.push(item, &|a, b| a < b),
            Some(ranked) => {
                // SAFETY: every item in the frame stands for a datum of the column's type.
                let less = unsafe { less(ranked.order) };
                ranked.scratch.scratch(|| self.frame.push(item, &less))
            }
        }
        .or_raise();
    }

    /// Removes the oldest value, given an equal one. `None` if there is no such value.
    ///
    /// # Safety
    /// `value` was stored from this window's column.
    unsafe fn pop(&mut self, value: Stored) -> Option<()> {
        let Some(ranked) = &mut self.ranked else {
            return self.frame.pop(value.to_word(), &|a, b| a < b).map(drop);
        };
        let item = value.to_datum(&mut ranked.room).value() as i64;
        // SAFETY: every item stands for a datum of the column's type. One that is passed by
        // reference was allocated by `push`, and has now left the frame.
        unsafe {
            let stored = ranked.scratch.scratch(|| self.frame.pop(item, &less(ranked.order)))?;
            if !self.column.by_value {
                pg_sys::pfree(Datum::from(stored).cast_mut_ptr());
            }
        }
        Some(())
    }

    fn tally(&self) -> Tally {
        Tally { rows: self.frame.count(), inversions: self.frame.inversions() }
    }
}

/// # Safety
/// The result is called only with items that stand for datums of the order's type.
unsafe fn less(order: Order) -> impl Fn(i64, i64) -> bool {
    // SAFETY: the caller's promise.
    move |a, b| unsafe { order.compare(a.into(), b.into()) }.is_lt()
}

/// How far an ordinary state has been used as a growing frame.
pub enum Running {
    Unused,
    /// One result has been asked for. `OVER ()` asks for no more, and so never builds a frame.
    Once,
    /// The window holds the records before this offset.
    Following(&'static mut Window, u64),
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
        }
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
            window.push(window.column.store(value));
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
            window.pop(window.column.store(value))?;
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
