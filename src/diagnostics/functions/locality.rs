//! `locality_analyze`, `locality_forget` and the rows of `locality_stats`.

use pgrx::pg_sys::{self, Oid};

use crate::diagnostics::access::{Index, Relation, Table};
use crate::diagnostics::measure::figures::{measurable, measure};
use crate::diagnostics::progress::Progress;
use crate::figures::{self, Figures, IndexFigures, Scans};
use crate::pg::maintenance::{self, MAINTENANCE_LOCK, may_analyze};
use crate::pg::relation::{inheritors, kind_of};
use crate::pg::{self, Call, Field, Report, ResultSet, SideTable, SqlState, Value, attempt, vec};

fn side_table() -> SideTable {
    SideTable::find().and_then(SideTable::open).unwrap_or_else(|| {
        Report::new(
            SqlState::ERRCODE_UNDEFINED_TABLE,
            "the table inversions_locality is missing or has been altered",
        )
        .hint("Drop the extension and create it again.")
        .raise()
    })
}

/// Locks a table and all below it as `ANALYZE` does, and returns those with storage that the caller
/// may analyze. Raises an error unless that includes the table itself.
fn lock_heaps(table: Oid) -> Vec<Oid> {
    // The right comes first, so that nobody else can hold up the table's maintenance.
    let require_right = || {
        if !may_analyze(table) {
            let message = format!("permission denied to analyze {}", Relation::open(table).name());
            Report::new(SqlState::ERRCODE_INSUFFICIENT_PRIVILEGE, message)
                .hint("Call this as the owner of the table.")
                .raise();
        }
    };
    require_right();
    pg::lock(table, MAINTENANCE_LOCK);
    require_right();
    let mut heaps = inheritors(table, pg::relation::ACCESS_SHARE);
    heaps.retain(|&it| matches!(kind_of(it), b'r' | b'm'));
    heaps.retain(|&heap| {
        let is_allowed = may_analyze(heap);
        if is_allowed {
            pg::lock(heap, MAINTENANCE_LOCK);
        } else {
            pg::inform(pg_sys::WARNING, || {
                format!("skipping {}, which you may not analyze", Relation::open(heap).name())
            });
        }
        is_allowed
    });
    heaps
}

pub fn locality_analyze(call: Call) -> Option<Value> {
    maintenance::require_writable(c"locality_analyze()");
    let (store, mut progress) = (side_table(), Progress::new("locality_analyze"));
    let heaps = match call.argument::<Oid>(0) {
        Some(table) => {
            let heaps = lock_heaps(table);
            if !Table::open(table).may_be_advised() {
                let message = format!(
                    "{} is a system table or a shard, which the planner's figures do not cover",
                    Relation::open(table).name()
                );
                Report::new(SqlState::ERRCODE_WRONG_OBJECT_TYPE, message).raise();
            }
            heaps
        }
        None => vec::collect(store.heaps().into_iter().filter(|&it| needs_measuring(&store, it))),
    };
    let heaps = vec::collect(
        heaps
            .into_iter()
            .map(Relation::open)
            .filter(|it| it.is_heap() && !it.is_others_temporary()),
    );
    let all_pages: u64 = heaps.iter().map(Relation::pages).sum();
    for heap in &heaps {
        progress.step(|| format!("measuring {}", heap.name()));
        // Stale heaps need not be of one table, so each that is no partition has a whole sample.
        let share =
            if heap.is_partition() { heap.pages() as f64 / all_pages.max(1) as f64 } else { 1.0 };
        figures::store(&store, heap.oid(), Some(&measure(heap.oid(), share)));
    }
    purge(&store);
    if !maintenance::is_preloaded() {
        pg::inform(pg_sys::WARNING, || {
            "inversions is not preloaded, so only sessions that have loaded it will plan with \
             these figures: add it to session_preload_libraries or shared_preload_libraries"
                .into()
        });
    }
    Some(Value::void())
}

/// Whether a heap is the caller's and has stale figures. It is then locked for measuring.
fn needs_measuring(store: &SideTable, oid: Oid) -> bool {
    let is_stale = || {
        Relation::try_open(oid)
            .filter(|it| matches!(it.kind(), b'r' | b'm') && !it.is_others_temporary())?;
        let (table, figures) = (Table::part(oid, &[oid]), figures::load(store, oid));
        Some(measurable(&table).into_iter().any(|it| is_stale(figures.as_ref(), it, &table)))
    };
    may_analyze(oid) && is_stale() == Some(true) && {
        pg::lock(oid, MAINTENANCE_LOCK);
        may_analyze(oid)
    }
}

/// An index that is newer than its heap's figures is stale too, as is one whose rows are damaged.
fn is_stale(figures: Option<&Figures>, index: Oid, heap: &Table) -> bool {
    figures.is_none_or(|all| {
        all.stamp.is_stale(&heap.relation)
            || all.index(index).is_none_or(|it| !it.is_current(&heap.relation))
    })
}

/// Removes the figures of tables that have been dropped. Their files' numbers keep them from being
/// taken for another's meanwhile.
fn purge(store: &SideTable) {
    for heap in store.heaps() {
        if kind_of(heap) == 0 && maintenance::try_lock_for_maintenance(heap) && kind_of(heap) == 0 {
            figures::store(store, heap, None);
        }
    }
}

pub fn locality_forget(call: Call) -> Option<Value> {
    maintenance::require_writable(c"locality_forget()");
    let store = side_table();
    lock_heaps(call.argument(0)?).into_iter().for_each(|heap| figures::store(&store, heap, None));
    Some(Value::void())
}

pub fn locality_stats(call: Call) -> Option<Value> {
    let (mut result, store) = (ResultSet::new(call), side_table());
    for heap in store.heaps() {
        // A table that is locked, or that the caller could not measure, is left out.
        let rows = attempt(None, || {
            let table = Table::part(heap, &[heap]);
            table.refuse_policies();
            let figures = figures::load(&store, heap);
            let is_shown = |&it: &Oid| attempt(None, || drop(Index::open(&table, it))).is_ok();
            let row = |index: Oid| {
                let own = figures.as_ref().and_then(|all| Some((all.stamp, all.index(index)?)));
                let summary = own.map_or("It has no figures.".into(), |it| summary(it.1));
                let is_stale = is_stale(figures.as_ref(), index, &table);
                (index, own.map(|it| it.0.measured_at), is_stale, summary)
            };
            vec::collect(measurable(&table).into_iter().filter(is_shown).map(row))
        });
        for (index, measured_at, is_stale, summary) in rows.unwrap_or_default() {
            let measured_at =
                measured_at.map_or(Field::Null, |it| Field::Value(maintenance::timestamptz(it)));
            result.push([
                Field::of(heap),
                Field::of(index),
                measured_at,
                Field::of(is_stale),
                Field::Text(&summary),
            ]);
        }
    }
    None
}

fn summary(index: &IndexFigures) -> String {
    match &index.scans {
        Scans::Btree(sizes) => match sizes.iter().rfind(|it| it[0] <= 1000.0) {
            Some([rows, pages, _]) => format!("A scan of {rows:.0} rows reads {pages:.0} pages."),
            None => "It has too few rows to measure.".into(),
        },
        Scans::Brin { keys, .. } => match keys.iter().find_map(|it| it.first()) {
            Some([_, share]) => {
                format!("A query for one value reads {:.1}% of the table.", 100.0 * share)
            }
            None => "None of its keys could be measured.".into(),
        },
    }
}
