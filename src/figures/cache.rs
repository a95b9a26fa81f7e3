//! Each session's copy of the figures that still hold.
//!
//! An entry goes when its heap's entry in the relation cache does. Measuring, a rewrite and a
//! rebuilt index all cause that, in every session and on a standby. That can happen in the middle
//! of planning, so whoever uses figures holds a counted reference to them.

use std::cell::{Cell, RefCell};
use std::rc::Rc;
use std::time::{Duration, Instant};

use hashbrown::HashMap;
use pgrx::pg_sys::{Datum, Oid};

use super::{Figures, load};
use crate::pg::{self, Relation, SideTable};

/// How long an answer from the cumulative statistics is trusted.
const RECHECK_AFTER: Duration = Duration::from_secs(1);

/// The cache starts afresh when it has this many heaps, measured or not.
const MOST_HEAPS: usize = 16_384;

struct Entry {
    figures: Rc<Figures>,
    /// When the count of changed rows was last looked at, and whether it was too high.
    checked: Option<(Instant, bool)>,
}

thread_local! {
    static ENTRIES: RefCell<HashMap<Oid, Option<Entry>>> = RefCell::default();
    /// The extension's table, once it has been found.
    static TABLE: Cell<Option<Oid>> = const { Cell::new(None) };
    static INVALIDATIONS: Cell<u64> = const { Cell::new(0) };
    /// Figures that stand in for the stored ones, while advice tries them out.
    static SUPPOSED: RefCell<Vec<(Oid, Rc<Figures>)>> = const { RefCell::new(Vec::new()) };
}

pub fn install_callback() {
    extern "C-unwind" fn forget(_: Datum, relation: Oid) {
        INVALIDATIONS.set(INVALIDATIONS.get() + 1);
        // No borrow of the cache lasts over a call of PostgreSQL.
        ENTRIES.with_borrow_mut(|entries| {
            if relation == Oid::INVALID || Some(relation) == TABLE.get() {
                TABLE.set(None);
                entries.clear();
            } else {
                entries.remove(&relation);
            }
        });
    }
    pg::on_invalidation(forget);
}

/// Runs `body` as if these heaps had these figures.
pub fn supposing<T>(figures: Vec<(Oid, Rc<Figures>)>, body: impl FnOnce() -> T) -> T {
    struct Restore(Vec<(Oid, Rc<Figures>)>);
    impl Drop for Restore {
        fn drop(&mut self) {
            SUPPOSED.set(std::mem::take(&mut self.0));
        }
    }
    let _restore = Restore(SUPPOSED.replace(figures));
    body()
}

/// The figures of a heap that is locked, if they are of its present files. It may have changed
/// too much since.
pub fn cached(heap: Oid) -> Option<Rc<Figures>> {
    if let Some(supposed) =
        SUPPOSED.with_borrow(|all| all.iter().find(|it| it.0 == heap).map(|it| it.1.clone()))
    {
        return Some(supposed);
    }
    let known = ENTRIES
        .with_borrow(|all| all.get(&heap).map(|it| it.as_ref().map(|it| it.figures.clone())));
    known.unwrap_or_else(|| read(heap)?)
}

/// The same, unless the heap has changed too much. It has this many pages.
pub fn for_planning(heap: Oid, pages: f64) -> Option<Rc<Figures>> {
    let figures = cached(heap).filter(|it| !it.stamp.is_resized(pages))?;
    let checked = ENTRIES.with_borrow(|all| {
        all.get(&heap)?.as_ref().filter(|it| Rc::ptr_eq(&it.figures, &figures))?.checked
    });
    let has_changed =
        checked.filter(|it| it.0.elapsed() < RECHECK_AFTER).map(|it| it.1).unwrap_or_else(|| {
            let has_changed = figures.stamp.has_changed(heap);
            ENTRIES.with_borrow_mut(|all| {
                if let Some(Some(entry)) = all
                    .get_mut(&heap)
                    .filter(|it| it.as_ref().is_some_and(|it| Rc::ptr_eq(&it.figures, &figures)))
                {
                    entry.checked = Some((Instant::now(), has_changed));
                }
            });
            has_changed
        });
    (!has_changed).then_some(figures)
}

/// `None` if the table cannot be read just now.
#[cold]
fn read(heap: Oid) -> Option<Option<Rc<Figures>>> {
    let before = INVALIDATIONS.get();
    let table = TABLE.get().or_else(SideTable::find);
    let mut found = match table {
        Some(table) => SideTable::peek(table, |it| load(it?, heap))?,
        None => None,
    };
    if let Some(figures) = &mut found {
        let heap = Relation::open(heap);
        let is_same_file = figures.stamp.is_of(&heap);
        figures.indexes.retain(|it| is_same_file && it.is_current(&heap));
    }
    let found = found.filter(|it| !it.indexes.is_empty()).map(Rc::new);
    // What was read may be out of date already, if anything was invalidated meanwhile.
    if INVALIDATIONS.get() == before {
        TABLE.set(table);
        ENTRIES.with_borrow_mut(|all| {
            if all.len() >= MOST_HEAPS {
                all.clear();
            }
            if all.try_reserve(1).is_ok() {
                all.insert(heap, found.clone().map(|figures| Entry { figures, checked: None }));
            }
        });
    }
    Some(found)
}
