//! The tables of the database and their sizes, found without waiting for a lock or keeping one.

use std::ptr::null_mut;

use pgrx::pg_sys::{self, Oid};

use super::Relation;
use super::relation::{ACCESS_SHARE, inheritors};
use crate::pg::{self, OrRaise};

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
                found.try_reserve(1).or_raise();
                found.push(class.oid);
            }
        }
        pg_sys::systable_endscan(scan);
    }
    found
}

/// The pages of a table, or of each of its partitions, or `None` for one that is locked.
pub fn heap_sizes(table: Oid) -> Vec<(Oid, Option<u64>)> {
    // SAFETY: this is a catalog look-up.
    let is_partitioned = unsafe { pg_sys::get_rel_relkind(table) } as u8 == b'p';
    let below = is_partitioned.then(|| inheritors(table, pg_sys::NoLock as _).skip(1));
    let mut sizes = Vec::new();
    for heap in below.into_iter().flatten().chain([table]) {
        pg::poll();
        sizes.try_reserve(1).or_raise();
        // SAFETY: these are catalog look-ups. The lock is taken twice, and so released twice.
        unsafe {
            if !matches!(pg_sys::get_rel_relkind(heap) as u8, b'r' | b'm') {
                continue;
            }
            if !pg_sys::ConditionalLockRelationOid(heap, ACCESS_SHARE) {
                sizes.push((heap, None));
                continue;
            }
            if let Some(pages) = Relation::try_open(heap).map(|open| open.pages()) {
                sizes.push((heap, Some(pages).filter(|_| !pg::is_distributed(heap))));
            }
            (0..2).for_each(|_| pg_sys::UnlockRelationOid(heap, ACCESS_SHARE));
        }
    }
    sizes
}
