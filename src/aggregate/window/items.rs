//! Values of any type as the items of a frame: a key, a datum, or the address of a copy.

use pgrx::pg_sys::{self, Datum};

use crate::pg::{self, Order, OwnedContext, Value};
use crate::rows::{Column, Stored};

pub struct Items<const N: usize> {
    pub columns: [Column; N],
    /// `None` for a column with keys.
    orders: [Option<Order>; N],
    /// Where values are copied to.
    copies: Option<OwnedContext>,
    /// For what comparison functions leave behind.
    scratch: Option<OwnedContext>,
}

impl<const N: usize> Items<N> {
    pub fn new(columns: [Column; N]) -> Self {
        let orders = columns.map(|column| column.kind.is_none().then(|| column.order()));
        Self { columns, orders, copies: None, scratch: None }
    }

    /// Whether all items compare as integers.
    pub fn are_keys(&self) -> bool {
        self.orders.iter().all(Option::is_none)
    }

    /// An item that lasts until it is freed. Panics unless `value` is of that column.
    pub fn keep(&mut self, column: usize, value: Stored) -> i64 {
        match (value, self.columns[column]) {
            (Stored::Key(key), Column { kind: Some(_), .. }) => key,
            (Stored::Image(image), Column { kind: None, of, .. }) if image.type_of() == of => {
                let copies = self.copies.get_or_insert_with(OwnedContext::new);
                image.copy_to(copies.get()).datum().value() as i64
            }
            _ => panic!("a value of another type"),
        }
    }

    /// # Safety
    /// Each item was kept from its column, and is not used again.
    pub unsafe fn free(&self, items: [i64; N]) {
        for (_, item) in self.columns.iter().zip(items).filter(|it| !it.0.of.is_by_value()) {
            // SAFETY: an item of a type that is passed by reference is the address of a copy.
            unsafe { pg_sys::pfree(Datum::from(item).cast_mut_ptr()) };
        }
    }

    /// Calls `work` with `less(column, a, b)`.
    ///
    /// # Safety
    /// It passes only live items of that column.
    pub unsafe fn compare<T>(&mut self, work: impl FnOnce(&dyn Fn(usize, i64, i64) -> bool) -> T) -> T {
        let less = |column: usize, a: i64, b: i64| {
            pg::poll();
            let Some(order) = &self.orders[column] else { return a < b };
            // SAFETY: a live item is a datum of its column's type.
            let [a, b] = [a, b].map(|it| unsafe { Value::new(self.columns[column].of.oid(), it.into()) });
            order.compare(a, b).is_lt()
        };
        self.scratch.get_or_insert_with(OwnedContext::new).scratch(|_| work(&less))
    }
}
