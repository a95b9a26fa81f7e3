//! The snapshot that a call reads under, and the changes that an old one cannot see through.

use pgrx::pg_sys;

use super::Relation;
use crate::pg::{self, Report, SqlState};

/// The active snapshot, until it is dropped.
pub(super) struct Snapshot(pg_sys::Snapshot);

impl Snapshot {
    /// A `SELECT` takes its snapshot after its locks. The calling statement's is from before
    /// ours, and would see a table that was rewritten meanwhile as empty.
    pub fn take() -> Self {
        // SAFETY: a function runs under an active snapshot. In parallel mode no other may be taken.
        unsafe {
            pg_sys::PushActiveSnapshot(if pg_sys::IsInParallelMode() {
                pg_sys::GetActiveSnapshot()
            } else {
                pg_sys::GetTransactionSnapshot()
            });
            Self(pg_sys::GetActiveSnapshot())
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
        // SAFETY: an open index has its row of `pg_index`.
        unsafe {
            let writer = pg_sys::submodules::htup::HeapTupleHeaderGetXmin(
                (*(*index.raw()).rd_indextuple).t_data,
            );
            (*(*index.raw()).rd_index).indcheckxmin
                && !pg_sys::TransactionIdIsCurrentTransactionId(writer)
                && pg_sys::XidInMVCCSnapshot(writer, self.0)
        }
    }
}

impl Drop for Snapshot {
    fn drop(&mut self) {
        if !std::thread::panicking() {
            // SAFETY: whatever was pushed since has been popped.
            unsafe { pg_sys::PopActiveSnapshot() };
        }
    }
}

pub(super) fn too_old(relation: &Relation, change: &str) -> ! {
    let message = format!("{} was {change} after this transaction's snapshot", relation.name());
    Report::new(SqlState::ERRCODE_T_R_SERIALIZATION_FAILURE, message)
        .hint("Retry in a new transaction.")
        .raise()
}
