//! The text of each statement. Nothing here runs one.
//!
//! Whoever follows a statement does so with their own rights and their own `search_path`, where
//! other roles may have made objects. So every name has its schema, and every literal its type.

use crate::diagnostics::access::Relation;
use crate::diagnostics::measure::brin::survey::Candidate;
use crate::pg::text;

/// PostgreSQL cannot build or drop a partitioned index concurrently.
fn concurrently(relation: &Relation) -> &'static str {
    if relation.is_partitioned() { "" } else { " CONCURRENTLY" }
}

pub fn create(table: &Relation, column: &str, index: &Candidate) -> String {
    let (how, table, column) = (concurrently(table), table.name(), text::quoted(column));
    let (class, size) = (&index.class.qualified_name, index.pages_per_range);
    format!(
        "CREATE INDEX{how} ON {table} USING brin ({column} {class}) WITH (pages_per_range = {size}, autosummarize = on)"
    )
}

/// A partition's index goes only with its parent.
pub fn drop(index: &Relation) -> Option<String> {
    (!index.is_partition()).then(|| format!("DROP INDEX{} {}", concurrently(index), index.name()))
}

pub fn reindex(index: &Relation) -> String {
    format!("REINDEX INDEX CONCURRENTLY {}", index.name())
}

pub fn summarize(index: &Relation) -> String {
    let name = format!("{}::pg_catalog.regclass", text::literal(&index.name()));
    let function = "pg_catalog.brin_summarize_new_values";
    if index.is_partitioned() {
        format!(
            "SELECT pg_catalog.sum({function}(relid)) FROM pg_catalog.pg_partition_tree({name}) WHERE isleaf"
        )
    } else {
        format!("SELECT {function}({name})")
    }
}

pub fn analyze(table: &Relation) -> String {
    format!("ANALYZE {}", table.name())
}

/// The index takes no schema here, and is looked for only in that of the table.
pub fn cluster(table: &Relation, index: &Relation) -> String {
    format!("CLUSTER {} USING {}", table.name(), index.bare_name())
}
