//! Proves that no two rows of a source are tied. Their order of arrival then does not matter, and
//! the source keeps every plan, with all its workers.

#![forbid(unsafe_code)]

use pgrx::pg_sys::NodeTag;

use crate::pg::planner::{IndexKey, Path, Rel, SortKey};

/// Whether no two rows of `source` are equal in all of `keys`.
pub fn rules_out_ties(source: Rel, keys: &[SortKey]) -> bool {
    // Every path gives the same rows, so any one of them can prove it.
    let mut drivers = source.paths().into_iter().map(driving_rel);
    drivers.any(|rel| has_unique_index(rel, keys) || is_distinct_subquery(rel, keys))
}

/// Whether `rel` is a table whose rows a unique index on `NOT NULL` columns keeps apart in `keys`.
pub fn has_unique_index(rel: Rel, keys: &[SortKey]) -> bool {
    let is_among_keys = |indexed: &IndexKey| {
        keys.iter().any(|key| {
            column_of(rel, key) == Some(indexed.column)
                && key.expr.collation() == indexed.collation
                && indexed.agrees_with(key.equality)
        })
    };
    let keeps_apart = |indexed| is_among_keys(indexed) && rel.is_not_null(indexed.column);
    let indexes = rel.btrees();
    indexes.iter().any(|index| index.is_unique && index.keys.iter().all(keeps_apart))
}

/// Whether `rel` is a subquery that groups by some of `keys`, or the like.
fn is_distinct_subquery(rel: Rel, keys: &[SortKey]) -> bool {
    let with_equality = |key: &SortKey| Some((column_of(rel, key)?, key.equality));
    let columns: Vec<_> = keys.iter().filter_map(with_equality).collect();
    !columns.is_empty() && rel.is_distinct_for(&columns)
}

/// The relation whose rows `path` gives at most once each. Joins that only look something up for
/// each row are seen through.
fn driving_rel(mut path: Path<'_>) -> Rel<'_> {
    while path.rel().is_join() {
        let input = match path.kind() {
            NodeTag::T_Gather
            | NodeTag::T_GatherMerge
            | NodeTag::T_IncrementalSort
            | NodeTag::T_Result
            | NodeTag::T_Sort => path.inputs().pop(),
            _ => path.outer_of_lookup(),
        };
        match input {
            Some(input) => path = input,
            None => break,
        }
    }
    path.rel()
}

/// The number of the column of `rel` that a key is, if it is a plain one.
fn column_of(rel: Rel, key: &SortKey) -> Option<i16> {
    let var = key.expr.var()?;
    let is_own = i64::from(var.varno) == i64::from(rel.index()) && var.varattno > 0;
    is_own.then_some(var.varattno)
}
