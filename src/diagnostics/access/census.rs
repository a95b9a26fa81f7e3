//! The tables of the database and their sizes, found without waiting for a lock or keeping one.

use std::ptr::null_mut;

use pgrx::pg_sys::{self, Oid};

use super::Relation;
use crate::pg::relation::{ACCESS_SHARE, inheritors};
use crate::pg::{self, vec};

/// Users' permanent and unlogged tables, but not their partitions.
pub fn tables() -> Vec<Oid> {
    let (catalog, mut found) = (Relation::open(pg_sys::RelationRelationId), Vec::new());
    // SAFETY: the catalog is open, and each of its rows is read before the next is fetched.
    unsafe {
        let scan = pg_sys::systable_beginscan(
            catalog.raw(),
            Oid::INVALID,
            false,
            null_mut(),
            0,
            null_mut(),
        );
        while let Some(row) = pg_sys::systable_getnext(scan).as_mut() {
            pg::poll();
            let class = &*pg_sys::heap_tuple_get_struct::<pg_sys::FormData_pg_class>(row);
            if matches!(class.relkind as u8, b'r' | b'm' | b'p')
                && class.oid.to_u32() >= pg_sys::FirstNormalObjectId
                && class.relpersistence as u8 != b't'
                && !class.relispartition
            {
                vec::push(&mut found, class.oid);
            }
        }
        pg_sys::systable_endscan(scan);
    }
    found
}

/// The pages of a table, or of each of its partitions, or `None` for one that is locked.
pub fn heap_sizes(table: Oid) -> Vec<(Oid, Option<u64>)> {
    // SAFETY: the function looks up any OID.
    let kind = |oid| unsafe { pg_sys::get_rel_relkind(oid) } as u8;
    let all =
        if kind(table) == b'p' { inheritors(table, pg_sys::NoLock as _) } else { vec![table] };
    let mut sizes = Vec::new();
    for heap in
        all.into_iter().inspect(|_| pg::poll()).filter(|&it| matches!(kind(it), b'r' | b'm'))
    {
        // SAFETY: any OID may be locked.
        if !unsafe { pg_sys::ConditionalLockRelationOid(heap, ACCESS_SHARE) } {
            vec::push(&mut sizes, (heap, None));
            continue;
        }
        if let Some(pages) = Relation::try_open(heap).map(|open| open.pages()) {
            vec::push(&mut sizes, (heap, Some(pages).filter(|_| !pg::is_distributed(heap))));
        }
        // SAFETY: the relation is closed again. The lock was taken above, and again to open it.
        (0..2).for_each(|_| unsafe { pg_sys::UnlockRelationOid(heap, ACCESS_SHARE) });
    }
    sizes
}
