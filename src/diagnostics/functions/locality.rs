//! `locality_analyze` and `locality_forget`, and the functions that keep their store.
//!
//! Each heap is measured in a subtransaction that is rolled back, which releases its locks. Its
//! figures are stored after that, in the caller's transaction.

use std::cell::Cell;

use pgrx::pg_sys::{self, Oid};

use crate::diagnostics::access::{Relation, Table};
use crate::diagnostics::measure::figures::measure;
use crate::diagnostics::progress::Progress;
use crate::figures::{self, Figures, Store};
use crate::pg::maintenance::{self, MAINTENANCE_LOCK, may_analyze, may_select};
use crate::pg::relation::kind_of;
use crate::pg::unlocked::{self, name_of};
use crate::pg::{
    self, Call, Failure, Field, OwnedContext, Report, ResultSet, SideTable, SqlState, Value, vec,
};

fn warn(message: impl FnOnce() -> String) {
    pg::inform(pg_sys::WARNING, message);
}

pub fn locality_analyze(call: Call) -> Option<Value> {
    maintenance::require_writable(c"locality_analyze()");
    let store = Store::open();
    if store.relation().is_published() {
        warn(|| {
            "nothing was measured, because a publication includes inversions_locality and its \
             subscribers may lack that table: run ALTER EXTENSION inversions UPDATE"
                .into()
        });
        return Some(Value::void());
    }
    // This comes before any table's lock, so that none is held during a wait for it.
    store.relation().lock_for_writing();
    match call.argument::<Oid>(0) {
        Some(table) => analyze(&store, table),
        None => refresh(&store),
    }
    if !maintenance::is_preloaded() {
        warn(|| {
            "inversions is not preloaded, so only sessions that have loaded it will plan with \
             these figures: add it to session_preload_libraries or shared_preload_libraries"
                .into()
        });
    }
    Some(Value::void())
}

/// Measures a table and all below it.
fn analyze(store: &Store, table: Oid) {
    thread_local! {
        static PURGED_IN: Cell<i64> = const { Cell::new(0) };
    }
    if !lock_for_maintenance(table) {
        refuse_system_table(table);
    }
    pg::read_only(&[], || {
        if !Table::part(table, &[]).may_be_advised() {
            refuse_system_table(table);
        }
    });
    let mut members = figures::family(table);
    members.retain(|&member| may_analyze_or_warn(member));
    let (sizes, mut progress) = (Sizes::of(&members), Progress::new("locality_analyze"));
    for member in members {
        progress.step(|| format!("measuring {}", name_of(member)));
        if kind_of(member) == b'p' {
            store.replace(member, Figures::none(member));
        } else if let Some(figures) = pg::read_only(&[], || measure_heap(member, &sizes)) {
            store.replace(member, figures);
        }
    }
    // A purge reads the whole store, and one transaction may measure thousands of tables.
    if PURGED_IN.replace(maintenance::transaction_start()) != maintenance::transaction_start() {
        store.purge();
    }
}

/// Measures the heaps whose figures are stale or missing. It waits for no lock on one.
fn refresh(store: &Store) {
    let (mut due, mut has_hidden) = (Vec::new(), false);
    for table in store.tables().into_iter().filter(|&table| is_due(store, table)) {
        if !may_analyze(table) && !may_select(table) {
            has_hidden = true;
        } else if may_analyze_or_warn(table) {
            vec::push(&mut due, table);
        }
    }
    if has_hidden {
        warn(|| "skipping the tables that you may neither analyze nor read".into());
    }
    let (sizes, mut progress) = (Sizes::of(&due), Progress::new("locality_analyze"));
    for heap in due {
        progress.step(|| format!("measuring {}", name_of(heap)));
        let changed_at = store.changed_at(heap);
        match pg::attempt(None, || measure_heap(heap, &sizes)) {
            Ok(Some(figures)) => store.refresh(heap, changed_at, figures),
            Ok(None) | Err(Failure::OutOfTime) => {}
            Err(Failure::Error(_, reason)) => {
                warn(|| format!("skipping {}: {reason}", name_of(heap)))
            }
        }
    }
    store.purge();
}

fn is_due(store: &Store, table: Oid) -> bool {
    OwnedContext::new().scratch(|_| {
        if !matches!(kind_of(table), b'r' | b'm') || unlocked::is_others_temporary(table) {
            return false;
        }
        let figures = store.figures(table);
        figures::index_states(table, figures.as_ref()).iter().any(|index| index.is_stale)
    })
}

/// `None` if it is gone, is no longer the caller's to analyze, or has no pages to measure.
fn measure_heap(oid: Oid, sizes: &Sizes) -> Option<Figures> {
    let heap = Relation::try_open(oid)?;
    if !heap.is_heap() || heap.is_others_temporary() || !may_analyze(oid) {
        return None;
    }
    Some(OwnedContext::new().scratch(|_| measure(oid, sizes.share_of(&heap))))
}

/// The pages of the heaps that are measured together, among which partitions share one sample.
struct Sizes {
    all_pages: u64,
}

impl Sizes {
    fn of(tables: &[Oid]) -> Self {
        Self { all_pages: tables.iter().map(|&table| unlocked::pages_of(table)).sum() }
    }

    fn share_of(&self, heap: &Relation) -> f64 {
        if heap.is_partition() { heap.pages() as f64 / self.all_pages.max(1) as f64 } else { 1.0 }
    }
}

fn may_analyze_or_warn(table: Oid) -> bool {
    let is_allowed = may_analyze(table);
    if !is_allowed {
        warn(|| format!("skipping {}, which you may not analyze", name_of(table)));
    }
    is_allowed
}

/// Locks a table as `ANALYZE` does, or raises an error if the caller may not analyze it. Returns
/// false for a system table, which has no figures and is not locked.
fn lock_for_maintenance(table: Oid) -> bool {
    let require_right = || {
        if unlocked::class_of(table).is_none() {
            Relation::refuse_missing(table);
        }
        if !may_analyze(table) {
            let message = format!("permission denied to analyze {}", name_of(table));
            Report::new(SqlState::ERRCODE_INSUFFICIENT_PRIVILEGE, message)
                .hint("Call this as the owner of the table.")
                .raise();
        }
    };
    // The right comes first, so that nobody else can hold up the table's maintenance.
    require_right();
    if table.to_u32() < pg_sys::FirstNormalObjectId {
        return false;
    }
    pg::lock(table, MAINTENANCE_LOCK);
    require_right();
    true
}

fn refuse_system_table(table: Oid) -> ! {
    let name = name_of(table);
    let message =
        format!("{name} is a system table or a shard, which the planner's figures do not cover");
    Report::new(SqlState::ERRCODE_WRONG_OBJECT_TYPE, message).raise()
}

pub fn locality_forget(call: Call) -> Option<Value> {
    maintenance::require_writable(c"locality_forget()");
    let (store, table) = (Store::open(), call.argument(0)?);
    store.relation().lock_for_writing();
    if lock_for_maintenance(table) {
        store.forget(table, may_analyze_or_warn);
    }
    Some(Value::void())
}

/// The store, if the caller has the rights of its owner.
fn own_store() -> Store {
    let store = Store::open();
    if !store.relation().is_owned() {
        let message = "must be owner of inversions_locality";
        Report::new(SqlState::ERRCODE_INSUFFICIENT_PRIVILEGE, message).raise();
    }
    store
}

/// The definition of the store, which gives the rows that it has. So a script that refreshes every
/// materialized view neither loses the figures nor lets SQL read them.
pub fn locality_rows(call: Call) -> Option<Value> {
    let (mut result, store) = (ResultSet::new(call), own_store());
    store.relation().keep_unpopulated();
    let mut memory = OwnedContext::new();
    store.relation().read_all(|heap, bytes| {
        memory.scratch(|memory| {
            let bytes = Value::bytea(memory, bytes.len(), |room| room.copy_from_slice(bytes));
            result.push([Field::of(heap), Field::Value(bytes)]);
        });
    });
    None
}

/// The update from 0.3.0 calls this with that version's table.
pub fn locality_adopt(call: Call) -> Option<Value> {
    if let Some(old) = SideTable::open(call.argument(0)?) {
        own_store().adopt(&old);
    }
    Some(Value::void())
}
