//! The tables of the database and their sizes, found without waiting for a lock or keeping one.

use std::ptr::null_mut;

use pgrx::pg_sys::{self, Oid};

use super::Relation;
use crate::pg::relation::{inheritors, kind_of, try_pages};
use crate::pg::{self, vec};

/// Users' permanent and unlogged tables, but not their partitions.
pub fn tables() -> Vec<Oid> {
    let (catalog, mut found) = (Relation::open(pg_sys::RelationRelationId), Vec::new());
    // SAFETY: the catalog is open, and each of its rows is read before the next is fetched.
    unsafe {
        let (all, none) = (catalog.raw(), null_mut());
        let scan = pg_sys::systable_beginscan(all, Oid::INVALID, false, none, 0, null_mut());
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
    let own = pg::SideTable::find();
    found.retain(|&it| Some(it) != own);
    found
}

/// The pages of a table, or of each of its partitions, or `None` for one that is locked.
pub fn heap_sizes(table: Oid) -> Vec<(Oid, Option<u64>)> {
    let is_partitioned = kind_of(table) == b'p';
    let all = if is_partitioned { inheritors(table, pg_sys::NoLock as _) } else { vec![table] };
    let heaps = all.into_iter().inspect(|_| pg::poll());
    let size = |heap| match try_pages(heap) {
        None => Some((heap, None)),
        Some(pages) => Some((heap, Some(pages?).filter(|_| !pg::is_distributed(heap)))),
    };
    vec::collect(heaps.filter(|&it| matches!(kind_of(it), b'r' | b'm')).filter_map(size))
}

/// The children of a table by inheritance, at any depth. Partitions are not among them.
pub fn children(table: Oid) -> Vec<Oid> {
    if kind_of(table) != b'r' {
        return Vec::new();
    }
    let mut family = inheritors(table, pg_sys::NoLock as _);
    family.retain(|&it| it != table);
    family
}
