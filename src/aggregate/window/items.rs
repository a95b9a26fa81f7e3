//! Values of any type as the items of a frame: a key, a datum, or the address of a copy.

use pgrx::pg_sys::{self, Datum};

use crate::pg::{self, Context, OwnedContext};
use crate::rows::{Column, Order, Stored};

pub struct Items<const N: usize> {
    pub columns: [Column; N],
    /// `None` for a column with keys.
    orders: [Option<Order>; N],
    /// Where values are copied to.
    context: Context,
    /// For what comparison functions leave behind.
    scratch: Option<OwnedContext>,
    rooms: [Vec<u64>; N],
}

impl<const N: usize> Items<N> {
    pub fn new(columns: [Column; N], context: Context) -> Self {
        let orders =
            columns.map(|column| column.kind.is_none().then(|| Order::new(column, context)));
        Self { columns, orders, context, scratch: None, rooms: columns.map(|_| Vec::new()) }
    }

    /// Whether all items compare as integers.
    pub fn are_keys(&self) -> bool {
        self.orders.iter().all(Option::is_none)
    }

    /// An item that lasts until it is freed.
    pub fn keep(&self, value: Stored) -> i64 {
        match value {
            Stored::Bytes(bytes) => self.context.copy(bytes).expose_provenance() as i64,
            _ => value.to_word(),
        }
    }

    /// An item that lasts as long as `value`, until the next call for this column.
    pub fn lend(&mut self, column: usize, value: Stored) -> i64 {
        match value {
            Stored::Bytes(_) => value.to_datum(&mut self.rooms[column]).value() as i64,
            _ => value.to_word(),
        }
    }

    /// # Safety
    /// Each item was kept from its column, and is not used again.
    pub unsafe fn free(&self, items: [i64; N]) {
        for (_, item) in self.columns.iter().zip(items).filter(|it| !it.0.by_value) {
            // SAFETY: the caller's promise. A value that is passed by reference was copied.
            unsafe { pg_sys::pfree(Datum::from(item).cast_mut_ptr()) };
        }
    }

    /// Calls `work` with `less(column, a, b)`.
    ///
    /// # Safety
    /// It passes only live items of that column.
    pub unsafe fn compare<T>(
        &mut self,
        work: impl FnOnce(&dyn Fn(usize, i64, i64) -> bool) -> T,
    ) -> T {
        let orders = self.orders;
        let less = |column: usize, a: i64, b: i64| {
            pg::poll();
            // SAFETY: the caller's promise.
            orders[column]
                .map_or(a < b, |order| unsafe { order.compare(a.into(), b.into()) }.is_lt())
        };
        self.scratch.get_or_insert_with(OwnedContext::new).scratch(|| work(&less))
    }
}
