//! What `ANALYZE` asks before it starts, and what tells later whether its figures still hold.

use pgrx::pg_sys::{self, Oid};

use super::{Value, text, unlocked};

/// The lock that `ANALYZE` takes.
pub const MAINTENANCE_LOCK: pg_sys::LOCKMODE = pg_sys::ShareUpdateExclusiveLock as _;

/// Whether the current role may `ANALYZE` a table, which need not be locked.
pub fn may_analyze(table: Oid) -> bool {
    let Some(class) = unlocked::class_of(table) else { return false };
    // SAFETY: these are catalog look-ups. None of them needs the table to be there still.
    unsafe {
        let (user, database) = (pg_sys::GetUserId(), pg_sys::MyDatabaseId);
        #[cfg(feature = "pg15")]
        let owns_database = pg_sys::pg_database_ownercheck(database, user);
        #[cfg(not(feature = "pg15"))]
        let owns_database = pg_sys::object_ownercheck(pg_sys::DatabaseRelationId, database, user);
        #[cfg(any(feature = "pg17", feature = "pg18"))]
        if has_grant(table, pg_sys::ACL_MAINTAIN) {
            return true;
        }
        pg_sys::has_privs_of_role(user, class.relowner) || (owns_database && !class.relisshared)
    }
}

/// Whether the current role may select from a whole table, which need not be locked.
pub fn may_select(table: Oid) -> bool {
    has_grant(table, pg_sys::ACL_SELECT)
}

fn has_grant(table: Oid, privilege: u32) -> bool {
    let mut is_missing = false;
    // SAFETY: this is a catalog look-up, which says so if there is no such table.
    let verdict = unsafe {
        pg_sys::pg_class_aclcheck_ext(table, pg_sys::GetUserId(), privilege as _, &mut is_missing)
    };
    verdict == pg_sys::AclResult::ACLCHECK_OK
}

/// Raises the error that a command of this name would, unless this transaction may write.
pub fn require_writable(command: &std::ffi::CStr) {
    // SAFETY: each function only checks a state, and takes a C string.
    unsafe {
        pg_sys::PreventCommandDuringRecovery(command.as_ptr());
        pg_sys::PreventCommandIfReadOnly(command.as_ptr());
        pg_sys::PreventCommandIfParallelMode(command.as_ptr());
    }
}

/// The rows that have been inserted, updated or deleted in a heap: by the cumulative statistics, and
/// by this session since it last reported to those.
pub fn changed_rows(heap: Oid) -> u64 {
    let counters = [
        pg_sys::pg_stat_get_tuples_inserted,
        pg_sys::pg_stat_get_tuples_updated,
        pg_sys::pg_stat_get_tuples_deleted,
        pg_sys::pg_stat_get_xact_tuples_inserted,
        pg_sys::pg_stat_get_xact_tuples_updated,
        pg_sys::pg_stat_get_xact_tuples_deleted,
    ];
    // SAFETY: each function takes an OID, and returns a `bigint`.
    let count =
        |function| unsafe { pgrx::direct_function_call::<i64>(function, &[Some(heap.into())]) };
    counters.into_iter().filter_map(count).sum::<i64>() as u64
}

/// When any of this database's cumulative statistics were last reset, as a `timestamptz` counts it.
pub fn counters_reset_at() -> Option<i64> {
    // SAFETY: the function takes an OID, and returns NULL or a `timestamptz`, which is passed by value.
    let time = unsafe {
        let database = [Some(pg_sys::MyDatabaseId.into())];
        pgrx::direct_function_call_as_datum(pg_sys::pg_stat_get_db_stat_reset_time, &database)
    };
    time.map(|time| time.value() as i64)
}

/// A standby's cumulative statistics count none of the changes that it replays.
pub fn is_standby() -> bool {
    // SAFETY: this only reads the server's state.
    unsafe { pg_sys::RecoveryInProgress() }
}

/// A number that a cluster shares only with its standbys and its file-level copies.
pub fn system_identifier() -> u64 {
    // SAFETY: this only reads the control file's copy in shared memory.
    unsafe { pg_sys::GetSystemIdentifier() }
}

/// The time by the clock, as a `timestamptz` counts it.
pub fn now() -> i64 {
    // SAFETY: this only reads the clock.
    unsafe { pg_sys::GetCurrentTimestamp() }
}

/// The same for the start of the statement.
pub fn statement_start() -> i64 {
    // SAFETY: this only reads a variable.
    unsafe { pg_sys::GetCurrentStatementStartTimestamp() }
}

/// The same for the start of the transaction.
pub fn transaction_start() -> i64 {
    // SAFETY: this only reads a variable.
    unsafe { pg_sys::GetCurrentTransactionStartTimestamp() }
}

pub fn timestamptz(microseconds: i64) -> Value<'static> {
    // SAFETY: the type is passed by value, and its functions check the range.
    unsafe { Value::new(pg_sys::TIMESTAMPTZOID, microseconds.into()) }
}

/// Whether a setting has every session load the library.
pub fn is_preloaded() -> bool {
    [c"shared_preload_libraries", c"session_preload_libraries", c"local_preload_libraries"]
        .iter()
        .any(|name| {
            // SAFETY: each setting is there, and is a C string.
            unsafe { text::from_c(pg_sys::GetConfigOption(name.as_ptr(), false, false)) }
                .contains("inversions")
        })
}

/// A value's hash by its type's default operator class, if it has one.
pub fn hash_of(value: Value, collation: Oid) -> Option<u32> {
    // SAFETY: an entry of the type cache is never freed, and its function takes a value of the type.
    unsafe {
        let entry =
            pg_sys::lookup_type_cache(value.type_oid(), pg_sys::TYPECACHE_HASH_PROC_FINFO as i32);
        let hash =
            || pg_sys::FunctionCall1Coll(&mut (*entry).hash_proc_finfo, collation, value.datum());
        let needs_collation = (*entry).typcollation != Oid::INVALID && collation == Oid::INVALID;
        ((*entry).hash_proc != Oid::INVALID && !needs_collation).then(|| hash().value() as u32)
    }
}

/// A checksum of some bytes, by FNV-1a.
pub fn checksum(bytes: &[u8]) -> u32 {
    bytes.iter().fold(0x811c_9dc5, |sum, &it| (sum ^ u32::from(it)).wrapping_mul(0x0100_0193))
}
