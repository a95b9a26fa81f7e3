//! The text of each statement. Nothing here runs one.
//!
//! Whoever follows a statement does so with their own rights and their own `search_path`, where
//! other roles may have made objects. So every name has its schema, and every literal its type.

use crate::diagnostics::access::{Attribute, Class, Index, Relation, Summary};
use crate::pg::{self, SideTable, Value, text};

/// PostgreSQL cannot build or drop a partitioned index concurrently.
fn concurrently(relation: &Relation) -> &'static str {
    if relation.is_partitioned() { "" } else { " CONCURRENTLY" }
}

fn brin(table: &Relation, keys: &str, pages_per_range: u64) -> String {
    let (how, table) = (concurrently(table), table.name());
    format!(
        "CREATE INDEX{how} ON {table} USING brin ({keys}) WITH (pages_per_range = {pages_per_range}, autosummarize = on)"
    )
}

/// One key of a BRIN index. It names a collation only if that is not the column's own.
fn brin_key(table: &Relation, attribute: &Attribute, class: &Class) -> String {
    let collate =
        attribute.other_collation(table).map_or_else(String::new, |it| format!(" COLLATE {it}"));
    let options = match class.summary {
        Summary::Multi(values) if class.summary != Summary::DEFAULT_MULTI => {
            format!(" (values_per_range = {values})")
        }
        Summary::Bloom { distinct, false_positives } if class.summary != Summary::DEFAULT_BLOOM => {
            format!(" (n_distinct_per_range = {distinct}, false_positive_rate = {false_positives})")
        }
        _ => String::new(),
    };
    format!("{}{collate} {}{options}", text::quoted(&attribute.name), class.qualified_name)
}

pub fn create_brin(
    table: &Relation,
    attribute: &Attribute,
    class: &Class,
    pages_per_range: u64,
) -> String {
    brin(table, &brin_key(table, attribute, class), pages_per_range)
}

/// Builds a copy of a BRIN index that has `class` for key number `at`.
pub fn rebuild_brin(
    index: &Index,
    at: usize,
    class: &Class,
    pages_per_range: u64,
) -> Option<String> {
    copy_brin(index, |number| (number == at).then_some(class), pages_per_range)
}

/// Builds a copy of a BRIN index, with the classes that `new_class` gives for the keys' numbers.
/// All else is kept. `None` if the index has an expression, a predicate or an unknown class.
pub fn copy_brin<'c>(
    index: &Index,
    new_class: impl Fn(usize) -> Option<&'c Class>,
    pages_per_range: u64,
) -> Option<String> {
    if index.definition.is_partial {
        return None;
    }
    let (table, mut keys) = (&index.table.relation, Vec::new());
    for number in 0..index.definition.columns.len() {
        let key = index.key(number);
        let class = new_class(number).cloned().or_else(|| Class::of(&key))?;
        keys.push(brin_key(table, &key.attribute?, &class));
    }
    Some(brin(table, &keys.join(", "), pages_per_range))
}

/// A constant with its type. `None` if it is long, or settings could change how it is read.
pub fn literal(value: Value) -> Option<String> {
    const LONGEST: usize = 500;
    let spelt = text::output(value, LONGEST + 1);
    let typed =
        || format!("{}::{}", text::literal(&spelt), text::qualified_type_name(value.type_oid()));
    (spelt.len() <= LONGEST && pg::has_immutable_input(value.type_oid())).then(typed)
}

pub fn create_btree(table: &Relation, columns: &[String], predicate: Option<&str>) -> String {
    let columns: Vec<String> = columns.iter().map(|it| text::quoted(it)).collect();
    let rows = predicate.map_or(String::new(), |it| format!(" WHERE {it}"));
    format!(
        "CREATE INDEX{} ON {} ({}){rows}",
        concurrently(table),
        table.name(),
        columns.join(", ")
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

/// `None` in a database whose extension has not been updated to have the function.
pub fn locality_analyze(table: &Relation) -> Option<String> {
    let schema = SideTable::schema()?;
    let table = text::literal(&table.name());
    Some(format!("SELECT {}.locality_analyze({table}::pg_catalog.regclass)", text::quoted(&schema)))
}

pub fn analyze(table: &Relation) -> String {
    format!("ANALYZE {}", table.name())
}

pub fn vacuum_analyze(table: &Relation) -> String {
    format!("VACUUM (ANALYZE) {}", table.name())
}

/// The index takes no schema here, and is looked for only in that of the table.
pub fn cluster(table: &Relation, index: &Relation) -> String {
    format!("CLUSTER {} USING {}", table.name(), index.bare_name())
}
