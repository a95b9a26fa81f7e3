//! The session's role and settings.

use std::ffi::CStr;

use pgrx::pg_sys::{self, Oid};

/// Runs `body` with these settings. After an error, the abort undoes them.
pub fn with_settings<T>(settings: &[(&CStr, &CStr)], body: impl FnOnce() -> T) -> T {
    // SAFETY: this is how a function's `SET` clause is applied and undone.
    unsafe {
        let level = pg_sys::NewGUCNestLevel();
        for (name, value) in settings {
            let (context, source) =
                (pg_sys::GucContext::PGC_USERSET, pg_sys::GucSource::PGC_S_SESSION);
            let action = pg_sys::GucAction::GUC_ACTION_SAVE;
            pg_sys::set_config_option(
                name.as_ptr(),
                value.as_ptr(),
                context,
                source,
                action,
                true,
                0,
                false,
            );
        }
        let result = body();
        pg_sys::AtEOXact_GUC(false, level);
        result
    }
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
