//! What building an index costs the table's writers.

use crate::diagnostics::access::{Method, Table};

/// A clause on the HOT updates that a new index puts at risk, or `None` if there are none.
pub fn lost_hot_updates(table: &Table, method: Method) -> Option<String> {
    // Since PostgreSQL 16, an update that changes only the keys of BRIN indexes can be HOT.
    if method == Method::Brin && !cfg!(feature = "pg15") {
        return None;
    }
    let count = table.hot_updates();
    (count > 0).then(|| {
        format!(
            "ends HOT updates that change the column, and {count} of this table's updates were HOT"
        )
    })
}

/// A sentence on the lock that building an index takes, with a space before it, or nothing.
pub fn build_lock(table: &Table) -> &'static str {
    if table.relation.is_partitioned() {
        " Building it blocks writes to every partition until it is done."
    } else {
        ""
    }
}
