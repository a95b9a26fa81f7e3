//! The `inversions.*` settings.

#![forbid(unsafe_code)]

use std::ffi::c_void;
use std::time::Duration;

use pgrx::{GucContext, GucFlags, GucRegistry, GucSetting};

use crate::pg;

static SEED: GucSetting<i32> = GucSetting::<i32>::new(0);
static REWRITE_ORDER_BY: GucSetting<bool> = GucSetting::<bool>::new(true);
static PAGE_SCAN: GucSetting<bool> = GucSetting::<bool>::new(true);
static USE_LOCALITY: GucSetting<bool> = GucSetting::<bool>::new(true);
static PROGRESS_AFTER: GucSetting<i32> = GucSetting::<i32>::new(2000);

pub fn define() {
    GucRegistry::define_int_guc(
        c"inversions.seed",
        c"Seeds approximate counts and the sampling of tables.",
        c"The same seed and rows give the same estimate.",
        &SEED,
        i32::MIN,
        i32::MAX,
        GucContext::Userset,
        GucFlags::default(),
    );
    GucRegistry::define_int_guc(
        c"inversions.progress_after",
        c"Sets how long a diagnostic function runs before it reports progress.",
        c"Later reports come at growing intervals. -1 turns them off.",
        &PROGRESS_AFTER,
        -1,
        i32::MAX,
        GucContext::Userset,
        GucFlags::UNIT_MS,
    );
    pg::define_plan_switch(
        c"inversions.rewrite_order_by",
        [
            c"Lets the aggregates do the sorting for their own ORDER BY.",
            c"Otherwise PostgreSQL sorts their input, which is slower.",
        ],
        &REWRITE_ORDER_BY,
        on_rewrite_order_by,
    );
    pg::define_plan_switch(
        c"inversions.page_scan",
        [
            c"Lets the aggregates read a table a page at a time.",
            c"Otherwise an ordinary scan gives them a row at a time.",
        ],
        &PAGE_SCAN,
        on_page_scan,
    );
    pg::define_plan_switch(
        c"inversions.use_locality",
        [
            c"Lets the planner use the figures of locality_analyze.",
            c"Otherwise every cost of a scan is PostgreSQL's own.",
        ],
        &USE_LOCALITY,
        on_use_locality,
    );
    pg::reserve_prefix(c"inversions");
}

extern "C-unwind" fn on_rewrite_order_by(new: bool, _: *mut c_void) {
    (new != rewrite_order_by()).then(pg::replan);
}

extern "C-unwind" fn on_page_scan(new: bool, _: *mut c_void) {
    (new != page_scan()).then(pg::replan);
}

extern "C-unwind" fn on_use_locality(new: bool, _: *mut c_void) {
    (new != use_locality()).then(pg::replan);
}

pub fn use_locality() -> bool {
    USE_LOCALITY.get()
}

pub fn seed() -> u64 {
    SEED.get() as u64
}

pub fn rewrite_order_by() -> bool {
    REWRITE_ORDER_BY.get()
}

pub fn page_scan() -> bool {
    PAGE_SCAN.get()
}

pub fn progress_after() -> Option<Duration> {
    u64::try_from(PROGRESS_AFTER.get()).ok().map(Duration::from_millis)
}
