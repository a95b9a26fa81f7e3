//! Finds the `(value, key)` form of one of this extension's aggregates.

use std::ffi::CStr;

use pgrx::pg_sys::{self, Datum, Oid};

use crate::pg::may_call;

const NAMES: [&CStr; 4] =
    [c"inversion_count", c"inversion_ratio", c"approx_inversion_count", c"sortedness"];

/// The aggregate that is `aggregate` with a key as its second argument, if the user may call both.
pub fn keyed_twin(aggregate: Oid) -> Option<Oid> {
    // SAFETY: these are catalog look-ups of a function that the query refers to. The key of the
    // cache is a name, a vector of types and a schema.
    unsafe {
        let name = pg_sys::get_func_name(aggregate);
        if name.is_null() || !NAMES.contains(&CStr::from_ptr(name)) {
            return None;
        }
        let types = [pg_sys::ANYELEMENTOID, pg_sys::ANYOID, pg_sys::FLOAT8OID, pg_sys::FLOAT8OID];
        let count = pg_sys::get_func_nargs(aggregate) + 1;
        if count != 2 && count != 4 {
            return None;
        }
        let twin = pg_sys::GetSysCacheOid(
            pg_sys::SysCacheIdentifier::PROCNAMEARGSNSP as i32,
            pg_sys::Anum_pg_proc_oid as i16,
            name.into(),
            pg_sys::buildoidvector(types.as_ptr(), count).into(),
            pg_sys::get_func_namespace(aggregate).into(),
            Datum::null(),
        );
        let ours = pg_sys::get_extension_oid(c"inversions".as_ptr(), true);
        let is_usable = |function| {
            pg_sys::getExtensionOfObject(pg_sys::ProcedureRelationId, function) == ours
                && may_call(function)
        };
        (ours != Oid::INVALID && is_usable(aggregate) && is_usable(twin)).then_some(twin)
    }
}
