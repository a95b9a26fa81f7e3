//! The `inversions.*` settings, and PostgreSQL's own that matter here.

use std::ffi::c_void;
use std::time::Duration;

use pgrx::{GucContext, GucFlags, GucRegistry, GucSetting, pg_sys};

use crate::pg;

static SEED: GucSetting<i32> = GucSetting::<i32>::new(0);
static REWRITE_ORDER_BY: GucSetting<bool> = GucSetting::<bool>::new(true);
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
    // SAFETY: the hook has the signature of an assign hook and raises no error, and the prefix
    // is a C string.
    unsafe {
        GucRegistry::define_bool_guc_with_hooks(
            c"inversions.rewrite_order_by",
            c"Plans f(value ORDER BY key) as f(value, key) where the answer is the same.",
            c"The key must be unique and not null in the one table scanned.",
            &REWRITE_ORDER_BY,
            GucContext::Userset,
            GucFlags::EXPLAIN,
            None,
            Some(replan_on_change),
            None,
        );
        pg_sys::MarkGUCPrefixReserved(c"inversions".as_ptr());
    }
}

/// Makes the setting apply to statements that are already prepared.
extern "C-unwind" fn replan_on_change(new: bool, _: *mut c_void) {
    if new != rewrite_order_by() {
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
