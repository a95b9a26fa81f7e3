//! Recognises a table that Citus has moved to shards. Its own file is empty, or holds stale rows.

use pgrx::pg_sys::{self, Oid};

use super::Relation;
use super::snapshot::find_row;

pub(super) const HINT: &str = "Measure each shard, as in SELECT * FROM \
    run_command_on_shards('my_table', $$SELECT json_agg(s) FROM table_sortedness('%s') s$$).";

/// Whether the table is listed in Citus's catalog, which only a superuser can have made.
pub(super) fn holds_rows_elsewhere(table: &Relation) -> bool {
    let in_catalog = |name: &std::ffi::CStr| {
        // SAFETY: this is a catalog look-up, by a C string.
        unsafe { pg_sys::get_relname_relid(name.as_ptr(), pg_sys::PG_CATALOG_NAMESPACE.into()) }
    };
    let listing = Some(in_catalog(c"pg_dist_partition")).filter(|&oid| oid != Oid::INVALID);
    let Some(listing) = listing.and_then(Relation::try_open) else { return false };
    let index = in_catalog(c"pg_dist_partition_logical_relid_index");
    listing.is_heap()
        && listing.columns().next().is_some_and(|first| first.atttypid == pg_sys::REGCLASSOID)
        // SAFETY: the first column holds an OID, and is what the index is on, if there is one.
        && unsafe { find_row(&listing, index, table.oid(), None, |_| ()) }.is_some()
}
