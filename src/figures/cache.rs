//! Each session's copy of the figures that are in use.
//!
//! An entry goes when its heap's entry in the relation cache does. Measuring, a rewrite and a
//! rebuilt index all cause that, in every session and on a standby. That can happen in the middle
//! of planning, so whoever uses figures holds a counted reference to them.

use std::cell::{Cell, RefCell};
use std::rc::Rc;

use hashbrown::HashMap;
use pgrx::pg_sys::{Datum, Oid};

use super::Figures;
use super::format::load;
use crate::pg::{self, Locked, SideTable};

/// The cache starts afresh when it has this many heaps, measured or not.
const MOST_HEAPS: usize = 16_384;

/// A heap's figures, if it has any.
type Cached = Option<Rc<Figures>>;

thread_local! {
    static ENTRIES: RefCell<HashMap<Oid, Cached>> = RefCell::default();
    /// The extension's relation, once it has been found.
    static STORE: Cell<Option<Oid>> = const { Cell::new(None) };
    static INVALIDATIONS: Cell<u64> = const { Cell::new(0) };
    /// Figures that stand in for the stored ones, while advice tries them out.
    static SUPPOSED: RefCell<Vec<(Oid, Rc<Figures>)>> = const { RefCell::new(Vec::new()) };
}

pub fn install_callback() {
    extern "C-unwind" fn forget(_: Datum, relation: Oid) {
        INVALIDATIONS.set(INVALIDATIONS.get() + 1);
        // No borrow of the cache lasts over a call of PostgreSQL.
        ENTRIES.with_borrow_mut(|entries| {
            if relation == Oid::INVALID || Some(relation) == STORE.get() {
                STORE.set(None);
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

/// The figures of a heap that is locked, unless it has been rewritten since it was measured.
pub fn try_in_use(heap: Oid) -> Result<Cached, Locked> {
    let supposed = SUPPOSED.with_borrow(|all| all.iter().find(|(oid, _)| *oid == heap).cloned());
    if let Some((_, figures)) = supposed {
        return Ok(Some(figures));
    }
    match ENTRIES.with_borrow(|all| all.get(&heap).cloned()) {
        Some(known) => Ok(known),
        None => read(heap),
    }
}

/// The same, if they can be read just now and tell anything of a heap with this many pages.
pub fn for_planning(heap: Oid, pages: f64) -> Cached {
    try_in_use(heap).ok()?.filter(|figures| !figures.stamp.is_outgrown(pages))
}

#[cold]
fn read(heap: Oid) -> Result<Cached, Locked> {
    let before = INVALIDATIONS.get();
    let store = STORE.get().or_else(SideTable::find);
    let stored = match store {
        Some(store) => SideTable::peek(store, |store| load(store, heap)?.into_figures())?,
        None => None,
    };
    let found = stored.and_then(|figures| figures.in_use(heap)).map(Rc::new);
    // What was read may be out of date already, if anything was invalidated meanwhile.
    if INVALIDATIONS.get() == before {
        STORE.set(store);
        ENTRIES.with_borrow_mut(|all| {
            if all.len() >= MOST_HEAPS {
                all.clear();
            }
            if all.try_reserve(1).is_ok() {
                all.insert(heap, found.clone());
            }
        });
    }
    Ok(found)
}
