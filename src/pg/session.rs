//! The session's role and settings.

use std::ffi::CStr;

use pgrx::pg_sys::{self, Oid};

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
        // SAFETY: the name is a C string, since checking a function that is gone is an error.
        unsafe {
            let name = pg_sys::get_func_name(function);
            pg_sys::aclcheck_error(
                verdict,
                kind,
                if name.is_null() { c"?".as_ptr() } else { name },
            );
        }
    }
}
