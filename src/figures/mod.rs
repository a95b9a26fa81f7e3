//! What `locality_analyze` measures of a heap, and the planner reads.
//!
//! The figures are shares and counts of pages, and hashes of frequent values. They hold no value.
//! `store` keeps them, as the rows of `format`. `staleness` says which still hold, and `cache` has
//! each session's copy of those.

#![forbid(unsafe_code)]

mod cache;
mod format;
mod staleness;
mod store;

use pgrx::pg_sys::Oid;

pub use cache::{for_planning, install_callback, supposing, try_in_use};
pub use staleness::{RESIZED, digest_of, index_states, measurable};
pub use store::{Store, family};

/// The shares of some rows that a [`Spread`] has the positions of.
pub const LEVELS: [f64; 9] = [0.0, 0.02, 0.1, 0.25, 0.5, 0.75, 0.9, 0.98, 1.0];

/// Where along a B-tree some rows lie: at each level, the share of the index that holds that share
/// of them, in 65,535ths.
pub type Spread = [u16; LEVELS.len()];

/// What the store has of one table.
enum Entry {
    /// A partitioned table has no figures of its own. Its entry has new partitions measured.
    Measured(Figures),
    /// It is not to be measured, though a table above it is, or a refresh of it is under way.
    Forgotten(Stamp),
}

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

#[derive(Clone)]
pub struct IndexFigures {
    pub oid: Oid,
    pub file: u32,
    /// Of the index's definition. The library of 0.3.0 stored none.
    pub digest: Option<u32>,
    pub scans: Scans,
    pub walks: Vec<Walk>,
}

#[derive(Clone)]
pub enum Scans {
    /// For scans of growing sizes: the entries, their distinct heap pages, and how many of those do
    /// not follow on from a neighbour.
    Btree(Vec<[f32; 3]>),
    /// For each key, and queries of growing sizes: the share of the rows that they want, and the
    /// share of the pages that the index gives.
    Brin { pages_per_range: u32, keys: Vec<Vec<[f32; 2]>> },
}

/// Where along a B-tree the values of another column lie.
#[derive(Clone)]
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

impl Entry {
    fn stamp(&self) -> &Stamp {
        match self {
            Self::Measured(figures) => &figures.stamp,
            Self::Forgotten(stamp) => stamp,
        }
    }

    fn into_figures(self) -> Option<Figures> {
        match self {
            Self::Measured(figures) => Some(figures),
            Self::Forgotten(_) => None,
        }
    }
}

impl Figures {
    /// Of a table that counts as measured, though no index of it has figures.
    pub fn none(table: Oid) -> Self {
        Self { stamp: Stamp::of(table, 0.0), indexes: Vec::new() }
    }

    pub fn index(&self, oid: Oid) -> Option<&IndexFigures> {
        self.indexes.iter().find(|it| it.oid == oid)
    }
}
