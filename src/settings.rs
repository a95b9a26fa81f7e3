//! The `inversions.*` settings, and PostgreSQL's own that matter here.

use std::ffi::c_void;
use std::time::Duration;

use pgrx::{GucContext, GucFlags, GucRegistry, GucSetting, pg_sys};

use crate::pg;

static SEED: GucSetting<i32> = GucSetting::<i32>::new(0);
static REWRITE_ORDER_BY: GucSetting<bool> = GucSetting::<bool>::new(true);
static PAGE_SCAN: GucSetting<bool> = GucSetting::<bool>::new(true);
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
    // SAFETY: each hook has the signature of an assign hook and raises no error, and the prefix
    // is a C string.
    unsafe {
        GucRegistry::define_bool_guc_with_hooks(
            c"inversions.rewrite_order_by",
            c"Lets the aggregates do the sorting for their own ORDER BY.",
            c"Otherwise PostgreSQL sorts their input, which is slower.",
            &REWRITE_ORDER_BY,
            GucContext::Userset,
            GucFlags::EXPLAIN,
            None,
            Some(on_rewrite_order_by),
            None,
        );
        GucRegistry::define_bool_guc_with_hooks(
            c"inversions.page_scan",
            c"Lets the aggregates read a table a page at a time.",
            c"Otherwise an ordinary scan gives them a row at a time.",
            &PAGE_SCAN,
            GucContext::Userset,
            GucFlags::EXPLAIN,
            None,
            Some(on_page_scan),
            None,
        );
        pg_sys::MarkGUCPrefixReserved(c"inversions".as_ptr());
    }
}

extern "C-unwind" fn on_rewrite_order_by(new: bool, _: *mut c_void) {
    replan_if(new != rewrite_order_by());
}

extern "C-unwind" fn on_page_scan(new: bool, _: *mut c_void) {
    replan_if(new != page_scan());
}

/// Makes a setting apply to statements that are already prepared.
fn replan_if(has_changed: bool) {
    if has_changed {
        // SAFETY: this only marks cached plans as stale, which is allowed at any time.
        pg::guard(|| unsafe { pg_sys::ResetPlanCache() });
    }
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

/// `work_mem` in bytes.
pub fn work_mem() -> usize {
    // SAFETY: a backend has one thread, so nothing writes this meanwhile.
    unsafe { pg_sys::work_mem as usize * 1024 }
}

pub fn temp_file_limit_kb() -> Option<u64> {
    // SAFETY: a backend has one thread, so nothing writes this meanwhile.
    u64::try_from(unsafe { pg_sys::temp_file_limit }).ok()
}
