//! Changes to the session that last for one piece of work. After an error, the abort undoes them.

use std::ffi::CStr;

use pgrx::pg_sys::{self, Oid};

/// A search path on which nobody but a superuser can put anything.
pub const CATALOG_ONLY: (&CStr, &CStr) = (c"search_path", c"pg_catalog, pg_temp");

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

/// Runs `body` as a table's owner, the way `REINDEX` does: it cannot become another role or leave
/// anything behind in the session. The owner sees every row. Another caller's search path is put
/// aside, or it could choose what the owner's code calls.
pub fn as_owner<T>(owner: Oid, body: impl FnOnce() -> T) -> T {
    let (mut user, mut flags) = (Oid::INVALID, 0);
    let restricted = (pg_sys::SECURITY_RESTRICTED_OPERATION | pg_sys::SECURITY_NOFORCE_RLS) as i32;
    // SAFETY: the user is saved first and restored last.
    unsafe {
        pg_sys::GetUserIdAndSecContext(&mut user, &mut flags);
        pg_sys::SetUserIdAndSecContext(owner, flags | restricted);
        let result = with_settings(if user == owner { &[] } else { &[CATALOG_ONLY] }, body);
        pg_sys::SetUserIdAndSecContext(user, flags);
        result
    }
}
