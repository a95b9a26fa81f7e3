//! The statements of a step, each with a sentence on what it does and what it costs.

use pgrx::pg_sys::Oid;

use crate::diagnostics::access::{Class, Index, Method, Relation, Table};
use crate::diagnostics::advice::statements;
use crate::diagnostics::advice::upkeep::lost_hot_updates;
use crate::diagnostics::measure::workload::{Change, Step, Workload};
use crate::pg::relation::is_within;
use crate::pg::{BLOCK_SIZE, attempt, text, vec};

pub struct Statement {
    pub sentence: String,
    pub ddl: String,
}

/// `None` if the step cannot be written, or the caller may not know what it would take.
pub fn statements(workload: &Workload, step: &Step) -> Option<Vec<Statement>> {
    let write = || {
        let table = Some(Table::indexed(step.table)).filter(Table::may_be_advised)?;
        if step.indexes.is_empty() {
            return Some(vec![build(&table, &step.change)?]);
        }
        let mut all = Vec::new();
        for &(owner, index) in &step.indexes {
            let owner = Table::indexed(owner);
            all.extend(change(workload, &Index::open(&owner, index), &step.change)?);
        }
        Some(all)
    };
    attempt(None, write).ok()?
}

fn size(pages: f64) -> String {
    match pages * BLOCK_SIZE as f64 / 1024.0 {
        kb @ ..1024.0 => format!("{kb:.0} kB"),
        kb @ ..10_485_760.0 => format!("{:.0} MB", kb / 1024.0),
        kb => format!("{:.0} GB", kb / 1_048_576.0),
    }
}

/// A sentence on what building an index of this size costs.
fn cost_of_building(table: &Table, method: Method, pages: f64) -> String {
    let lock = match table.relation.is_partitioned() {
        true => "blocks writes while it is built, as the table is partitioned",
        false => "blocks neither reads nor writes",
    };
    let hot = lost_hot_updates(table, method).map_or(String::new(), |it| format!(", and {it}"));
    format!("It takes about {} of disk and {lock}{hot}.", size(pages.max(3.0)))
}

fn cost_of_brin(table: &Table, class: &Class, pages_per_range: u64) -> String {
    let entry_bytes = if class.is_multi() { 300.0 } else { 34.0 };
    let ranges = table.pages() as f64 / pages_per_range as f64;
    cost_of_building(table, Method::Brin, ranges * entry_bytes / BLOCK_SIZE as f64)
}

fn build(table: &Table, change: &Change) -> Option<Statement> {
    match change {
        Change::Brin { column, class, pages_per_range } => {
            let attribute = table
                .attributes(Some(std::slice::from_ref(column)))
                .pop()
                .filter(|it| it.can_be_indexed())?;
            let cost = cost_of_brin(table, class, *pages_per_range);
            Some(Statement {
                sentence: format!(
                    "Build a BRIN index on {}, whose like values lie together. {cost}",
                    text::quoted(column)
                ),
                ddl: statements::create_brin(&table.relation, &attribute, class, *pages_per_range),
            })
        }
        Change::Measure(_) => Some(Statement {
sentence: "Give the planner the table's measured physical order. That blocks neither reads nor writes, and takes a few kB of disk. It serves the sessions that have the library loaded, and is to be run again when locality_stats shows it stale.".into(),
ddl: statements::locality_analyze(&table.relation)?,
}),
Change::Analyze => Some(Statement {
sentence: "Gather statistics, without which the planner cannot tell that its indexes would serve. That blocks neither reads nor writes.".into(),
ddl: statements::analyze(&table.relation),
}),
Change::Btree { columns, predicate } => {
            let attributes = table.attributes(Some(columns));
            if attributes.is_empty()
                || attributes.iter().any(|it| it.order.is_none() || it.is_virtual())
            {
                return None;
            }
            let width: usize =
                attributes.iter().map(|it| table.relation.mean_width(it.number())).sum();
            let pages = predicate.as_ref().map_or(1.0, |it| it.1) * table.rows() * (12 + width.next_multiple_of(8)) as f64 / 0.9 / BLOCK_SIZE as f64;
            let names = vec::collect(columns.iter().map(|it| text::quoted(it))).join(", ");
            let cost = cost_of_building(table, Method::BTree, pages);
            Some(Statement {
                sentence: format!(
                    "Build a B-tree on ({names}), which leads straight to the first rows in order. {cost}"
                ),
                ddl: statements::create_btree(&table.relation, columns, predicate.as_ref().map(|it| &*it.0)),
            })
        }
        _ => None,
    }
}

fn change(workload: &Workload, index: &Index, change: &Change) -> Option<Vec<Statement>> {
    let (table, name) = (index.table, index.relation.bare_name());
    Some(match change {
        Change::Summarize => vec![Statement {
            sentence: format!(
                "Summarize the new pages of {name}, which blocks neither reads nor writes and takes next to no disk. Turn on its autosummarize to keep it so."
            ),
            ddl: statements::summarize(&index.relation),
        }],
        Change::Reindex => vec![Statement {
            sentence: format!(
                "Rebuild {name}, whose summaries cover values that are gone. That blocks neither reads nor writes, and needs disk for a second copy of the index."
            ),
            ddl: statements::reindex(&index.relation),
        }],
        Change::Rebuild { column, class, pages_per_range } => {
            let at =
                (0..index.definition.columns.len()).find(|&at| index.key(at).text == *column)?;
            let cost = cost_of_brin(table, class, *pages_per_range);
            vec![
                Statement {
                    sentence: format!(
                        "Build a copy of {name} with {} and pages_per_range = {pages_per_range}. {cost}",
                        class.name
                    ),
                    ddl: statements::rebuild_brin(index, at, class, *pages_per_range)?,
                },
                Statement {
                    sentence: format!(
                        "Drop {name}, or the planner may go on using it. That waits for the queries that use the table."
                    ),
                    ddl: statements::drop(&index.relation)?,
                },
            ]
        }
        Change::Cluster => {
            let space = size((table.pages() + table.index_pages()) as f64);
            let others = match &uncovered_indexes(workload, table, index.definition.oid)[..] {
                [] => String::new(),
                names => format!(
                    " It may slow the users of {}, which these queries do not cover.",
                    names.join(" and ")
                ),
            };
            vec![Statement {
                sentence: format!(
                    "Put the table in the order of {name}. CLUSTER blocks reads and writes while it runs and needs {space} of free disk, where pg_repack does the same with only brief locks. The order will decay as rows are added and updated.{others}"
                ),
                ddl: statements::cluster(&table.relation, &index.relation), }, Statement {
sentence: "Bring the statistics and the visibility map up to date, which blocks neither reads nor writes.".into(),
ddl: statements::vacuum_analyze(&table.relation),
}]
        }
        Change::Analyze | Change::Measure(_) | Change::Brin { .. } | Change::Btree { .. } => {
            return None;
        }
    })
}

/// The names of the table's other indexes that have been scanned, but not by the workload.
fn uncovered_indexes(workload: &Workload, table: &Table, own: Oid) -> Vec<String> {
    let used = vec::collect(workload.scans.iter().filter_map(|it| it.node.access.index()));
    let mut others = table.indexes();
    others.retain(|other| {
        other.oid != own
            && !used.iter().any(|&it| is_within(it, other.oid))
            && attempt(None, || Index::open(table, other.oid).usage().scans > 0.0).unwrap_or(true)
    });
    vec::collect(others.iter().map(|it| Relation::open(it.oid).bare_name()))
}
