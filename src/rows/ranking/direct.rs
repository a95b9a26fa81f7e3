//! Ranks from comparing values directly, where setting up a sort would cost more.

use std::cell::RefCell;

use inversions_core::{Result, Tape, Workspace};

use super::codes::{Code, is_inexact};
use crate::pg::{Order, OwnedContext, vec};
use crate::rows::keys::Column;
use crate::rows::records::Values;

/// The comparisons that a query has prepared, and memory for what they leave behind.
struct Comparisons(RefCell<(Vec<(Column, Order)>, OwnedContext)>);

impl Values<'_> {
    /// Runs `work` with this column's order, and a memory context for it to use.
    pub(super) fn comparing<T>(&self, work: impl FnOnce(&Order, &mut OwnedContext) -> T) -> T {
        let new = || Comparisons(RefCell::new((Vec::new(), OwnedContext::new())));
        let (orders, scratch) = &mut *self.spool().pool().lasting.shared(0, new).0.borrow_mut();
        let at = orders.iter().position(|it| it.0 == self.column()).unwrap_or_else(|| {
            vec::push(orders, (self.column(), self.column().order()));
            orders.len() - 1
        });
        work(&orders[at].1, scratch)
    }

    /// The ranks of values that are few and small enough to copy.
    pub(super) fn rank_few<'w>(&self, ws: &'w Workspace) -> Result<Tape<'w, i64>> {
        let mut ranks = vec::zeroed(self.count() as usize);
        self.comparing(|order, scratch| {
            scratch.scratch(|memory| {
                let (column, mut cursor) = (self.column(), self.cursor());
                let values = vec::collect(ranks.iter().map(|_| cursor.next().copy_to(memory)));
                let images = || values.iter().map(|value| value.image(column.of, memory));
                let all = |visit: &mut dyn FnMut(&[u8])| images().for_each(|it| visit(it.bytes()));
                if let Some(code) = Code::fit(column, order, &all) {
                    ranks
                        .iter_mut()
                        .zip(images())
                        .for_each(|(key, it)| *key = code.key(it.bytes()));
                    let mut inexact = vec::collect(ranks.iter().copied());
                    inexact.retain(|&key| is_inexact(key));
                    inexact.sort_unstable();
                    if inexact.is_sorted_by(|a, b| a < b) {
                        return;
                    }
                }
                order.rank(&values, &mut ranks);
            });
        });
        let mut tape = Tape::new(ws, self.count())?;
        tape.extend(&ranks)?;
        Ok(tape)
    }

    /// The ranks of values that arrived in order, or `None` once one turns out not to have.
    pub(super) fn rank_in_order<'w>(&self, ws: &'w Workspace) -> Result<Option<Tape<'w, i64>>> {
        let mut ranks = Tape::new(ws, self.count())?;
        // One cursor is a value behind the other.
        let (mut earlier, mut later) = (self.cursor(), self.cursor());
        let (mut first_room, mut second_room) = (Vec::new(), Vec::new());
        self.comparing(|order, scratch| {
            let mut rank = 0;
            later.skip();
            ranks.push(rank)?;
            while !later.is_done() {
                let a = earlier.next().to_value(&mut first_room);
                let b = later.next().to_value(&mut second_room);
                let found = scratch.scratch(|_| order.compare(a, b));
                if found.is_gt() {
                    return Ok(None);
                }
                rank += i64::from(found.is_lt());
                ranks.push(rank)?;
            }
            Ok(Some(ranks))
        })
    }
}
