//! The session's role and settings.

use std::ffi::{CStr, c_void};

use pgrx::pg_sys::{self, Oid};
use pgrx::{GucContext, GucFlags, GucRegistry, GucSetting};

/// Defines a switch for plans. `assign` is given each new value, and must not panic.
pub fn define_plan_switch(
    name: &'static CStr,
    descriptions: [&'static CStr; 2],
    setting: &'static GucSetting<bool>,
    assign: extern "C-unwind" fn(bool, *mut c_void),
) {
    let ([short, long], context, flags) = (descriptions, GucContext::Userset, GucFlags::EXPLAIN);
    // SAFETY: the strings and the setting are static, and the hook has the right signature.
    unsafe { GucRegistry::define_bool_guc_with_hooks(name, short, long, setting, context, flags, None, Some(assign), None) };
}

/// Makes the statements that are already prepared plan again.
pub fn replan() {
    // SAFETY: this only marks cached plans as stale, which is allowed at any time and cannot fail.
    unsafe { pg_sys::ResetPlanCache() };
}

/// Makes any other setting with this prefix an error.
pub fn reserve_prefix(prefix: &CStr) {
    // SAFETY: the function copies the string.
    unsafe { pg_sys::MarkGUCPrefixReserved(prefix.as_ptr()) };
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

/// The blocks of temp files that this process has read, and written.
pub fn temp_blocks() -> [i64; 2] {
    // SAFETY: a backend has one thread, so nothing writes these meanwhile.
    unsafe { [pg_sys::pgBufferUsage.temp_blks_read, pg_sys::pgBufferUsage.temp_blks_written] }
}

/// Settings that hold until [`leave`](Self::leave), as those of a function's `SET` clause do.
/// After an error, the abort undoes them.
#[must_use]
pub struct SettingsLevel(i32);

impl SettingsLevel {
    pub fn enter<'a>(settings: impl IntoIterator<Item = &'a (&'a CStr, &'a CStr)>) -> Self {
        // SAFETY: the function only counts a level.
        let level = unsafe { pg_sys::NewGUCNestLevel() };
        let (context, source) = (pg_sys::GucContext::PGC_USERSET, pg_sys::GucSource::PGC_S_SESSION);
        let action = pg_sys::GucAction::GUC_ACTION_SAVE;
        for (name, value) in settings {
            let (name, value) = (name.as_ptr(), value.as_ptr());
            // SAFETY: both are C strings, which the function copies.
            unsafe {
                pg_sys::set_config_option(name, value, context, source, action, true, 0, false)
            };
        }
        Self(level)
    }

    /// Restores the settings. What a `SET` changed meanwhile stays only if `keep_others`.
    pub fn leave(self, keep_others: bool) {
        // SAFETY: the level is one that `enter` began.
        unsafe { pg_sys::AtEOXact_GUC(keep_others, self.0) };
    }
}

/// Runs `body` with these settings, and undoes whatever else it sets.
pub fn with_settings<T>(settings: &[(&CStr, &CStr)], body: impl FnOnce() -> T) -> T {
    let level = SettingsLevel::enter(settings);
    let result = body();
    level.leave(false);
    result
}

/// Whether the current role has `EXECUTE` on `function`.
pub fn may_call(function: Oid) -> bool {
    // SAFETY: these are catalog look-ups.
    unsafe {
        let (user, mode) = (pg_sys::GetUserId(), pg_sys::ACL_EXECUTE as pg_sys::AclMode);
        #[cfg(feature = "pg15")]
        let verdict = pg_sys::pg_proc_aclcheck(function, user, mode);
        #[cfg(not(feature = "pg15"))]
        let verdict = pg_sys::object_aclcheck(pg_sys::ProcedureRelationId, function, user, mode);
        verdict == pg_sys::AclResult::ACLCHECK_OK
    }
}

pub fn require_execute(function: Oid) {
    if !may_call(function) {
        let (verdict, kind) =
            (pg_sys::AclResult::ACLCHECK_NO_PRIV, pg_sys::ObjectType::OBJECT_ROUTINE);
        let name = super::text::to_c(&super::function_name(function).unwrap_or_default());
        // SAFETY: the name is a C string, and the function raises an error.
        unsafe { pg_sys::aclcheck_error(verdict, kind, name.as_ptr()) };
    }
}
