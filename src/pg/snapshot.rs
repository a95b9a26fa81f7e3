//! A snapshot to read under, and the changes that an old one cannot see through.

use pgrx::pg_sys;

use super::Relation;
use crate::pg;

unsafe extern "C-unwind" {
    fn PredicateLockRelation(relation: pg_sys::Relation, snapshot: pg_sys::Snapshot);
}

/// A snapshot that is valid for as long as it is borrowed.
pub struct Snapshot(pg_sys::Snapshot);

impl Snapshot {
    /// Runs `body` under a new snapshot, as a new statement would. After an error, the abort
    /// releases it.
    pub fn with<T>(body: impl FnOnce(&Self) -> T) -> T {
        // SAFETY: a function runs under an active snapshot. In parallel mode no other may be taken.
        let snapshot = unsafe {
            pg_sys::PushActiveSnapshot(if pg_sys::IsInParallelMode() {
                pg_sys::GetActiveSnapshot()
            } else {
                pg_sys::GetTransactionSnapshot()
            });
            Self(pg_sys::GetActiveSnapshot())
        };
        let result = body(&snapshot);
        // SAFETY: whatever `body` pushed it has popped, and it has kept no reference to this one.
        unsafe { pg_sys::PopActiveSnapshot() };
        result
    }

    /// The same for a read whose result no transaction depends on, as that of `ANALYZE`. Its
    /// predicate locks would only make serializable writers fail. `SnapshotSelf` takes none.
    pub fn without_predicate_locks<T>(body: impl FnOnce(&Self) -> T) -> T {
        // SAFETY: a backend has one thread, so nothing writes this meanwhile.
        if unsafe { pg_sys::XactIsoLevel } != pg_sys::XACT_SERIALIZABLE as i32 {
            return Self::with(body);
        }
        body(&Self(&raw mut pg_sys::SnapshotSelfData))
    }

    /// Tells a serializable transaction that it reads the whole relation.
    pub fn predicate_lock(&self, relation: &Relation) {
        // SAFETY: the relation is open and the snapshot is active. The call may raise an error.
        unsafe {
            pg_sys::ffi::pg_guard_ffi_boundary(|| PredicateLockRelation(relation.raw(), self.0));
        }
    }

    pub fn raw(&self) -> pg_sys::Snapshot {
        self.0
    }

    /// Whether the table has been given a new file since this snapshot.
    pub fn predates_file_of(&self, table: &Relation) -> bool {
        let catalog = (pg_sys::RelationRelationId, pg_sys::ClassOidIndexId.into());
        // SAFETY: the first column of `pg_class` is the OID that this index is on.
        let file = unsafe {
            pg::find_row(catalog, table.oid(), self.0, |row| {
                (*pg_sys::heap_tuple_get_struct::<pg_sys::FormData_pg_class>(row)).relfilenode
            })
        };
        file.is_some_and(|file| file != table.class().relfilenode)
    }

    /// Whether the index may list rows that this snapshot sees under keys that they got later.
    pub fn predates_entries_of(&self, index: &Relation) -> bool {
        assert!(index.indexed_table().is_some());
        // SAFETY: an open index has its row of `pg_index`.
        unsafe {
            let writer = pg_sys::submodules::htup::HeapTupleHeaderGetXmin(
                (*(*index.raw()).rd_indextuple).t_data,
            );
            (*(*index.raw()).rd_index).indcheckxmin
                && (*self.0).snapshot_type == pg_sys::SnapshotType::SNAPSHOT_MVCC
                && !pg_sys::TransactionIdIsCurrentTransactionId(writer)
                && pg_sys::XidInMVCCSnapshot(writer, self.0)
        }
    }
}
