//! Ranks from comparing values directly, where setting up a sort would cost more.

use std::cell::RefCell;

use inversions_core::{Error, Result, Tape, Workspace};
use pgrx::pg_sys::Datum;

use crate::pg::OwnedContext;
use crate::rows::keys::{Column, Order, Stored};
use crate::rows::records::{Cursor, Values};

/// The comparisons that a query has prepared, and memory for what they leave behind.
struct Comparisons(RefCell<(Vec<(Column, Order)>, OwnedContext)>);

impl Values {
    /// Runs `work` with this column's order, in a memory context that is freed afterwards.
    fn comparing<T>(&self, work: impl FnOnce(Order, &mut OwnedContext) -> Result<T>) -> Result<T> {
        let lasting = self.spool.pool().lasting;
        let shared =
            lasting.shared(|| Comparisons(RefCell::new((Vec::new(), OwnedContext::new()))));
        let (orders, scratch) = &mut *shared.0.borrow_mut();
        let known = orders.iter().find(|it| it.0 == self.column).map(|it| it.1);
        let order = known.unwrap_or_else(|| {
            orders.push((self.column, Order::new(self.column, lasting)));
            orders[orders.len() - 1].1
        });
        work(order, scratch)
    }

    /// The ranks of values that are few and small enough to copy.
    pub(super) fn rank_few<'w>(&self, ws: &'w Workspace) -> Result<Tape<'w, i64>> {
        let (mut room, mut rows) = (Vec::<u64>::new(), Vec::<(usize, Datum)>::new());
        // Each value is copied to a whole number of words, which is no more than its own and its length.
        room.try_reserve_exact((self.spool.len() / 8 + self.count) as usize)?;
        rows.try_reserve_exact(self.count as usize)?;
        self.each(|row, value| {
            let mut datum = Datum::from(room.as_ptr_range().end);
            if let Stored::Bytes(bytes) = value {
                let start = room.len();
                room.resize(start + bytes.len().div_ceil(8), 0);
                bytemuck::cast_slice_mut(&mut room[start..])[..bytes.len()].copy_from_slice(bytes);
            } else {
                datum = value.to_word().into();
            }
            rows.push((row as usize, datum));
            Ok(())
        })?;
        let mut ranks = bytemuck::try_zeroed_vec(rows.len()).map_err(|()| Error::OutOfMemory)?;
        self.comparing(|order, scratch| {
            // SAFETY: the datums are of the column's type, and `room` has never moved.
            let compare =
                |a: &(usize, Datum), b: &(usize, Datum)| unsafe { order.compare(a.1, b.1) };
            scratch.scratch(|| {
                rows.sort_unstable_by(compare);
                for (rank, equals) in (0..).zip(rows.chunk_by(|a, b| compare(a, b).is_eq())) {
                    equals.iter().for_each(|row| ranks[row.0] = rank);
                }
            });
            Ok(())
        })?;
        let mut tape = Tape::new(ws, self.count)?;
        tape.extend(&ranks)?;
        Ok(tape)
    }

    /// The ranks of values that arrived in order, or `None` once one turns out not to have.
    pub(super) fn rank_in_order<'w>(&self, ws: &'w Workspace) -> Result<Option<Tape<'w, i64>>> {
        let (records, mut ranks) = (self.spool.records(), Tape::new(ws, self.count)?);
        let (mut cursor, mut rooms) = (Cursor::new(&records, 0), [Vec::new(), Vec::new()]);
        self.comparing(|order, scratch| {
            let (mut last, mut rank) = (None, 0);
            for row in 0..self.count as usize {
                let value = cursor.field(self.column).to_datum(&mut rooms[row % 2]);
                if let Some(last) = last.replace(value) {
                    // SAFETY: both are of the column's type, and each has a room of its own.
                    let found = scratch.scratch(|| unsafe { order.compare(last, value) });
                    if found.is_gt() {
                        return Ok(None);
                    }
                    rank += i64::from(found.is_lt());
                }
                ranks.push(rank)?;
            }
            Ok(Some(ranks))
        })
    }
}
