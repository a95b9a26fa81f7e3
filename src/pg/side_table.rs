//! The extension's one table, which has some strings of bytes for each of some heaps.
//!
//! It is read and written as a catalog is: without SQL, grants or policies, and as of the newest
//! commit. The planner can so read it at any time, and no role needs a right on it.

use std::ptr::null_mut;

use pgrx::pg_sys::{self, Datum, HeapTuple, LOCKMODE, Oid};

use super::relation::{ACCESS_SHARE, schema_name};
use super::{OwnedContext, Relation, Value, vec};

/// The extension, and the schema that it is in.
fn extension() -> Option<(Oid, Oid)> {
    let catalog = (pg_sys::ExtensionRelationId, pg_sys::ExtensionOidIndexId.into());
    // SAFETY: these are catalog look-ups, and the index is on the catalog's first column.
    unsafe {
        let oid = pg_sys::get_extension_oid(c"inversions".as_ptr(), true);
        let schema = |row| {
            (*pg_sys::heap_tuple_get_struct::<pg_sys::FormData_pg_extension>(row)).extnamespace
        };
        Some((oid, super::find_row(catalog, oid, null_mut(), schema)?))
    }
}

pub struct SideTable(Relation);

impl SideTable {
    /// Its OID, if this database has the extension in a version with the table.
    pub fn find() -> Option<Oid> {
        let (extension, schema) = extension()?;
        // SAFETY: these are catalog look-ups. Another role may have made a table of that name.
        unsafe {
            let table = pg_sys::get_relname_relid(c"inversions_locality".as_ptr(), schema);
            let is_ours = table != Oid::INVALID
                && pg_sys::getExtensionOfObject(pg_sys::RelationRelationId, table) == extension;
            is_ours.then_some(table)
        }
    }

    /// `None` if it is gone, or a superuser has changed its columns.
    pub fn open(oid: Oid) -> Option<Self> {
        let table = Relation::try_open(oid)?;
        let has_types =
            table.columns().map(|it| it.atttypid).eq([pg_sys::OIDOID, pg_sys::BYTEAOID]);
        let is_intact = table.kind() == b'r' && table.is_heap() && has_types;
        is_intact.then_some(Self(table))
    }

    /// Calls `read` with it, and keeps no lock. `None` if another session has it locked.
    pub fn peek<T>(oid: Oid, read: impl FnOnce(Option<&Self>) -> T) -> Option<T> {
        // SAFETY: any OID may be locked. Opening takes the lock again, and the table is closed
        // before both are released.
        unsafe {
            pg_sys::ConditionalLockRelationOid(oid, ACCESS_SHARE).then(|| {
                let found = read(Self::open(oid).as_ref());
                (0..2).for_each(|_| pg_sys::UnlockRelationOid(oid, ACCESS_SHARE));
                found
            })
        }
    }

    /// The name of the extension's schema.
    pub fn schema(&self) -> String {
        schema_name(self.0.class().relnamespace)
    }

    /// Calls `visit` with each row of one heap or of all, the row's heap, and its bytes.
    fn scan(&self, heap: Option<Oid>, mut visit: impl FnMut(HeapTuple, Oid, &[u8])) {
        let is_on_heap = |&oid: &Oid| {
            // SAFETY: an open index has its row of `pg_index`, with at least one key.
            Relation::try_open(oid).is_some_and(|it| unsafe {
                let form = (*it.raw()).rd_index;
                let is_plain = (*form).indisvalid
                    && it.stored_expression(pg_sys::Anum_pg_index_indpred).is_null();
                it.class().relam == pg_sys::BTREE_AM_OID
                    && is_plain
                    && *(&raw const (*form).indkey.values).cast::<i16>() == 1
            })
        };
        let index = heap.and_then(|_| self.0.indexes().into_iter().find(is_on_heap));
        let (table, mut key) = (self.0.raw(), pg_sys::ScanKeyData::default());
        // SAFETY: the table has an OID and a `bytea`, and the index is on the first. Each row is read
        // before the next is fetched.
        OwnedContext::new().scratch(|_| unsafe {
            let (equal, keys) = (pg_sys::BTEqualStrategyNumber as u16, i32::from(heap.is_some()));
            pg_sys::ScanKeyInit(
                &mut key,
                1,
                equal,
                pg_sys::F_OIDEQ.into(),
                heap.unwrap_or_default().into(),
            );
            let scan = pg_sys::systable_beginscan(
                table,
                index.unwrap_or_default(),
                index.is_some(),
                null_mut(),
                keys,
                &mut key,
            );
            while let Some(row) = pg_sys::systable_getnext(scan).as_mut() {
                super::poll();
                let (mut values, mut nulls) = ([Datum::null(); 2], [false; 2]);
                pg_sys::heap_deform_tuple(
                    row,
                    (*table).rd_att,
                    values.as_mut_ptr(),
                    nulls.as_mut_ptr(),
                );
                let of = super::Type::of(pg_sys::BYTEAOID);
                let image = (!nulls[1])
                    .then(|| Value::new(of.oid(), values[1]).image_in_place(of))
                    .flatten();
                let bytes = image.as_ref().and_then(|it| super::varlena_contents(it.bytes()));
                visit(row, Oid::from(values[0].value() as u32), bytes.unwrap_or_default());
            }
            pg_sys::systable_endscan(scan);
        });
        // SAFETY: the look-up above took this lock, and has closed the index.
        index.inspect(|&oid| unsafe { pg_sys::UnlockRelationOid(oid, ACCESS_SHARE) });
    }

    pub fn read(&self, heap: Oid, mut visit: impl FnMut(&[u8])) {
        self.scan(Some(heap), |_, _, bytes| visit(bytes));
    }

    /// The heaps that have rows, in the order of their OIDs.
    pub fn heaps(&self) -> Vec<Oid> {
        let mut all = Vec::new();
        self.scan(None, |_, heap, _| vec::push(&mut all, heap));
        all.sort_unstable_by_key(|it| it.to_u32());
        all.dedup();
        all
    }

    /// Gives a heap these rows in place of those that it has, and makes every plan on it stale. The
    /// caller has a lock on the heap's OID that keeps out others who do this.
    pub fn replace(&self, heap: Oid, rows: &[Vec<u8>]) {
        super::lock(self.0.oid(), pg_sys::RowExclusiveLock as LOCKMODE);
        let table = self.0.raw();
        // SAFETY: the table is locked for writing, and each new row has its two types.
        OwnedContext::new().scratch(|memory| unsafe {
            self.scan(Some(heap), |row, _, _| {
                pg_sys::CatalogTupleDelete(table, &mut (*row).t_self)
            });
            for row in rows {
                let mut values = [
                    heap.into(),
                    Value::bytea(memory, row.len(), |it| it.copy_from_slice(row)).datum(),
                ];
                let tuple = pg_sys::heap_form_tuple(
                    (*table).rd_att,
                    values.as_mut_ptr(),
                    [false; 2].as_mut_ptr(),
                );
                pg_sys::CatalogTupleInsert(table, tuple);
            }
            if super::relation::kind_of(heap) != 0 {
                pg_sys::CacheInvalidateRelcacheByRelid(heap);
            }
            pg_sys::CommandCounterIncrement();
        });
    }
}

/// Has `forget` called whenever a relation's cache entry is invalidated, or with no OID when all
/// are. It must not panic or look anything up.
pub fn on_invalidation(forget: extern "C-unwind" fn(Datum, Oid)) {
    // SAFETY: the function is static.
    unsafe { pg_sys::CacheRegisterRelcacheCallback(Some(forget), Datum::null()) };
}
