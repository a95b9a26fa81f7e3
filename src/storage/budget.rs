//! The memory that all the states of one plan node may take together.
//!
//! An aggregate is expected to keep within `work_mem`, but PostgreSQL does not hold it to that.
//! Hash aggregation looks at its memory only when it makes a group, and never evicts one. If each
//! state spilled at `work_mem`, a thousand groups could take a thousand times as much.
//!
//! So the buffers of all states draw on one budget. A buffer grows while there is some to spare,
//! and otherwise is written out and used again. Nothing is taken back from another state, so the
//! groups that come first keep their rows in memory, and later ones spill in small pieces. Each
//! buffer is granted a few hundred bytes even when the budget is spent.
//!
//! The budget belongs to the plan node, and not to a memory context, because each sorted grouping
//! set has a context of its own. A [`Pool`](super::Pool) gives its share back when it ends.

use std::cell::Cell;

use crate::pg::Context;

pub struct Budget {
    limit: usize,
    /// Bytes in the buffers of all states.
    used: Cell<usize>,
}

impl Budget {
    /// The budget with this `key` in `context`. A new one has that `limit`.
    pub fn of(context: Context<'_>, key: usize, limit: usize) -> &Self {
        context.shared(key, || Self { limit, used: Cell::new(0) })
    }

    pub(super) fn spare(&self) -> usize {
        self.limit.saturating_sub(self.used.get())
    }

    /// Records that buffers changed size.
    pub(super) fn resized(&self, from: usize, to: usize) {
        self.used.set(self.used.get() - from + to);
    }
}
