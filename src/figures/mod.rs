//! What `locality_analyze` measures of a heap, and the planner reads.
//!
//! `format` turns the figures into rows of the extension's table, and `cache` keeps each session's
//! copy. They are shares and counts of pages, and hashes of frequent values. They hold no value.

#![forbid(unsafe_code)]

mod cache;
mod format;

use pgrx::pg_sys::Oid;

use crate::pg::{Relation, maintenance};
pub use cache::{cached, for_planning, install_callback, supposing};
pub use format::{load, store};

/// Figures are stale once the heap has grown or shrunk by this share, or this share of its rows
/// has changed. A small heap is allowed some pages and rows more.
const RESIZED: f64 = 1.0 / 3.0;
const CHANGED: f64 = 0.25;
const SLACK: f64 = 50.0;

/// The shares of some rows that a [`Spread`] has the positions of.
pub const LEVELS: [f64; 9] = [0.0, 0.02, 0.1, 0.25, 0.5, 0.75, 0.9, 0.98, 1.0];

/// Where along a B-tree some rows lie: at each level, the share of the index that holds that share
/// of them, in 65,535ths.
pub type Spread = [u16; LEVELS.len()];

/// A heap as it was when it was measured.
#[derive(Clone, Copy, PartialEq)]
pub struct Stamp {
    pub cluster: u64,
    pub file: u32,
    pub pages: f64,
    pub rows: f64,
    /// The count of changed rows in the cumulative statistics.
    pub changes: u64,
    pub measured_at: i64,
}

pub struct Figures {
    pub stamp: Stamp,
    pub indexes: Vec<IndexFigures>,
}

pub struct IndexFigures {
    pub oid: Oid,
    pub file: u32,
    pub scans: Scans,
    pub walks: Vec<Walk>,
}

pub enum Scans {
    /// For scans of growing sizes: the entries, their distinct heap pages, and how many of those do
    /// not follow on from a neighbour.
    Btree(Vec<[f32; 3]>),
    /// For each key, and queries of growing sizes: the share of the rows that they want, and the
    /// share of the pages that the index gives.
    Brin { pages_per_range: u32, keys: Vec<Vec<[f32; 2]>> },
}

/// Where along a B-tree the values of another column lie.
pub struct Walk {
    pub column: i16,
    pub type_oid: Oid,
    pub collation: Oid,
    pub null_share: f32,
    /// For each of equal parts of the column's order, in which NULLs come last.
    pub percentiles: Vec<Spread>,
    /// For frequent values, by their hashes in ascending order.
    pub values: Vec<(u32, Spread)>,
}

impl Stamp {
    pub fn of(heap: &Relation, rows: f64) -> Self {
        Self {
            cluster: maintenance::system_identifier(),
            file: heap.class().relfilenode.to_u32(),
            pages: heap.pages() as f64,
            rows,
            changes: maintenance::changed_rows(heap.oid()) + maintenance::unreported_changes(heap),
            measured_at: maintenance::now(),
        }
    }

    /// Whether it is of the file that the heap has now, in this cluster.
    fn is_of(&self, heap: &Relation) -> bool {
        (self.cluster, self.file)
            == (maintenance::system_identifier(), heap.class().relfilenode.to_u32())
    }

    fn is_resized(&self, pages: f64) -> bool {
        (pages - self.pages).abs() > RESIZED * self.pages + SLACK
    }

    /// A count that has been reset shows no changes until it has caught up.
    fn has_changed(&self, heap: Oid) -> bool {
        maintenance::changed_rows(heap).saturating_sub(self.changes) as f64
            > CHANGED * self.rows + SLACK
    }

    pub fn is_stale(&self, heap: &Relation) -> bool {
        !self.is_of(heap) || self.is_resized(heap.pages() as f64) || self.has_changed(heap.oid())
    }
}

impl IndexFigures {
    /// Whether the heap still has this index, in the same file.
    pub fn is_current(&self, heap: &Relation) -> bool {
        heap.indexes().contains(&self.oid)
            && crate::pg::relation::file_of(self.oid) == Some(self.file)
    }
}

impl Figures {
    pub fn index(&self, oid: Oid) -> Option<&IndexFigures> {
        self.indexes.iter().find(|it| it.oid == oid)
    }
}
