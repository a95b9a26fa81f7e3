//! Which stored figures still describe a heap, and when a refresh is due.
//!
//! As with `pg_statistic`, those are two questions. Figures stay in use until they are replaced or
//! the heap is rewritten, since old figures are nearer the truth than none. Only the second
//! question looks at the cumulative statistics, so planning never does. Neither locks the heap.

use pgrx::pg_sys::{self, Oid};

use super::{Figures, IndexFigures, Scans, Stamp};
use crate::pg::maintenance::{self, checksum};
use crate::pg::unlocked::{self, ListedIndex};
use crate::pg::vec;

/// The most indexes of a heap that are measured.
const MOST_INDEXES: usize = 32;

/// A refresh is due once the heap has grown or shrunk by this share, or this share of its rows has
/// changed. A small heap is allowed some pages and rows more.
pub const RESIZED: f64 = 1.0 / 3.0;
const CHANGED: f64 = 0.25;
const SLACK: f64 = 50.0;

/// A session reports its changes to the cumulative statistics within this many microseconds:
/// `PGSTAT_MAX_INTERVAL`.
const REPORTED_WITHIN: i64 = 60_000_000;

/// The indexes of a heap that get figures.
pub fn measurable(heap: Oid) -> Vec<ListedIndex> {
    let mut indexes = unlocked::indexes_of(heap);
    indexes.retain(|index| [pg_sys::BTREE_AM_OID, pg_sys::BRIN_AM_OID].contains(&index.method));
    indexes.truncate(MOST_INDEXES);
    indexes
}

/// What the figures of an index keep of its definition.
pub fn digest_of(index: &ListedIndex) -> u32 {
    checksum(index.definition.as_bytes())
}

/// How one index of a heap stands.
pub struct IndexState<'f> {
    pub oid: Oid,
    /// What was last measured of it, even if the heap has been rewritten since.
    pub figures: Option<&'f IndexFigures>,
    pub is_stale: bool,
}

/// The state of each measurable index of a heap that has these figures.
pub fn index_states(heap: Oid, figures: Option<&Figures>) -> Vec<IndexState<'_>> {
    let indexes = measurable(heap);
    let is_heap_stale = !indexes.is_empty() && figures.is_none_or(|all| all.stamp.is_stale(heap));
    let state = |index: &ListedIndex| {
        let own = figures.and_then(|all| all.describing(index));
        let is_stale = is_heap_stale || own.is_none_or(|own| own.has_new_summaries(index));
        IndexState { oid: index.oid, figures: own, is_stale }
    };
    vec::collect(indexes.iter().map(state))
}

impl Figures {
    /// Those that describe the heap as it is now, each under the OID that its index has now.
    pub(super) fn in_use(&self, heap: Oid) -> Option<Self> {
        if self.indexes.is_empty() || !self.stamp.is_of(heap) {
            return None;
        }
        let current = |index: &ListedIndex| {
            Some(IndexFigures { oid: index.oid, ..self.describing(index)?.clone() })
        };
        let indexes = vec::collect(measurable(heap).iter().filter_map(current));
        (!indexes.is_empty()).then_some(Self { stamp: self.stamp, indexes })
    }

    /// The figures of this index, or else of one that it has taken the place of.
    fn describing(&self, index: &ListedIndex) -> Option<&IndexFigures> {
        let digest = Some(digest_of(index));
        let is_own = |stored: &&IndexFigures| {
            // `ALTER INDEX` changes a definition at once, and the index only when it is rebuilt.
            stored.oid == index.oid && (stored.file == index.file || stored.digest.is_none())
        };
        let own = self.indexes.iter().find(is_own);
        own.or_else(|| self.indexes.iter().find(|stored| stored.digest == digest))
    }
}

impl IndexFigures {
    /// Rebuilding a BRIN index narrows its summaries. A B-tree leads to the same pages as before.
    fn has_new_summaries(&self, index: &ListedIndex) -> bool {
        matches!(self.scans, Scans::Brin { .. }) && self.file != index.file
    }
}

impl Stamp {
    /// Of a table as it is now, which has this many rows of its own.
    pub fn of(table: Oid, rows: f64) -> Self {
        Self {
            cluster: maintenance::system_identifier(),
            file: unlocked::class_of(table).map_or(0, |class| class.relfilenode.to_u32()),
            pages: unlocked::pages_of(table) as f64,
            rows,
            changes: maintenance::changed_rows(table),
            measured_at: maintenance::now(),
        }
    }

    /// Whether it is of the file that the heap has now.
    fn is_of(&self, heap: Oid) -> bool {
        unlocked::class_of(heap).is_some_and(|class| class.relfilenode.to_u32() == self.file)
    }

    fn is_stale(&self, heap: Oid) -> bool {
        !self.is_of(heap)
            || self.is_resized(unlocked::pages_of(heap) as f64)
            || self.has_changed(heap)
    }

    /// Whether the heap was all but empty, and so told nothing of how it lies at this many pages.
    pub fn is_outgrown(&self, pages: f64) -> bool {
        self.pages < SLACK && self.is_resized(pages)
    }

    fn is_resized(&self, pages: f64) -> bool {
        (pages - self.pages).abs() > RESIZED * self.pages + SLACK
    }

    /// If the count of changes has been lost, any number of rows may have changed.
    fn has_changed(&self, heap: Oid) -> bool {
        if maintenance::is_standby() {
            return false;
        }
        if maintenance::counters_reset_at().is_some_and(|reset| reset > self.measured_at) {
            return true;
        }
        match maintenance::changed_rows(heap).checked_sub(self.changes) {
            Some(changes) => changes as f64 > CHANGED * self.rows + SLACK,
            // A crash or a failover has lost the count, unless the measuring session's own changes
            // are still to come.
            None => maintenance::now() - self.measured_at > REPORTED_WITHIN,
        }
    }
}
