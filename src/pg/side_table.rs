//! The extension's one relation, which has some strings of bytes for each of some tables.
//!
//! It is read and written much as a catalog is: without SQL or grants, and as of the newest commit.
//! The planner can so read it at any time, and no role needs a right on it. It must also stay out
//! of other people's way:
//!
//! - It is a materialized view, since that is the kind of relation which reaches a standby but
//!   which no publication includes. It is marked as not populated, so no role can select from it.
//!   A database that has not been updated from 0.3.0 has a table in its place.
//! - It is read under `SnapshotSelf`, since only MVCC snapshots take predicate locks.
//! - Nothing here waits for a row, and a reader waits for no lock.

use std::ptr::null_mut;

use pgrx::pg_sys::ffi::pg_guard_ffi_boundary as guarded;
use pgrx::pg_sys::{self, Datum, ItemPointerData, LOCKMODE, Oid};

use super::relation::{ACCESS_SHARE, kind_of, schema_name};
use super::{OwnedContext, Relation, Type, Value, catalog, varlena_contents, vec};

unsafe extern "C-unwind" {
    fn SetMatViewPopulatedState(relation: pg_sys::Relation, is_populated: bool);
}

/// A function of the script that made the relation.
const WITNESS: &str = "inversions_locality_stats";

/// Another session has the relation locked.
pub struct Locked;

pub struct SideTable(Relation);

/// What came of deleting a table's rows.
#[derive(Default)]
pub struct Removal {
    pub deleted: usize,
    /// The rows that another transaction has got to first.
    pub left: usize,
}

/// A row, for as long as a scan is on it.
struct Row<'a> {
    tid: ItemPointerData,
    heap: Oid,
    bytes: &'a [u8],
}

/// Runs `body` with a relation locked for reading, unless that would take a wait, and keeps no lock.
fn with_brief_lock<T>(oid: Oid, body: impl FnOnce(Option<Relation>) -> T) -> Result<T, Locked> {
    // SAFETY: any OID may be locked.
    if !unsafe { pg_sys::ConditionalLockRelationOid(oid, ACCESS_SHARE) } {
        return Err(Locked);
    }
    let result = body(Relation::try_open(oid));
    // SAFETY: the lock was taken above and again to open the relation, which the callers in this
    // module have closed.
    unsafe {
        pg_sys::UnlockRelationOid(oid, ACCESS_SHARE);
        pg_sys::UnlockRelationOid(oid, ACCESS_SHARE);
    }
    Ok(result)
}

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

impl SideTable {
    /// Its OID, if this database has the extension in a version with the relation.
    pub fn find() -> Option<Oid> {
        let (extension, schema) = extension()?;
        // The owner of an older version could add a table of that name to the extension. But only a
        // superuser can declare a function of the library, and the script that does takes the name.
        let witness = catalog::function_in(schema, WITNESS, &[])?;
        if super::own_symbol(witness).as_deref() != Some(WITNESS) {
            return None;
        }
        // SAFETY: these are catalog look-ups.
        unsafe {
            let table = pg_sys::get_relname_relid(c"inversions_locality".as_ptr(), schema);
            let is_member = table != Oid::INVALID
                && pg_sys::getExtensionOfObject(pg_sys::RelationRelationId, table) == extension;
            is_member.then_some(table)
        }
    }

    /// The name of the extension's schema, if it has the relation.
    pub fn schema() -> Option<String> {
        Self::find()?;
        extension().map(|(_, schema)| schema_name(schema))
    }

    /// `None` if it is gone, or a superuser has changed its columns.
    pub fn open(oid: Oid) -> Option<Self> {
        Self::of(Relation::try_open(oid)?)
    }

    fn of(relation: Relation) -> Option<Self> {
        let types = relation.columns().map(|column| column.atttypid);
        let has_columns = types.eq([pg_sys::OIDOID, pg_sys::BYTEAOID]);
        let has_rows = matches!(relation.kind(), b'r' | b'm') && relation.is_heap();
        (has_columns && has_rows).then_some(Self(relation))
    }

    /// What `read` finds in it, if it is still there. This keeps no lock, and waits for none.
    pub fn peek<T>(oid: Oid, read: impl FnOnce(&Self) -> Option<T>) -> Result<Option<T>, Locked> {
        with_brief_lock(oid, |relation| read(&Self::of(relation?)?))
    }

    /// Whether the current role has the rights of its owner.
    pub fn is_owned(&self) -> bool {
        // SAFETY: this is a catalog look-up.
        unsafe { pg_sys::has_privs_of_role(pg_sys::GetUserId(), self.0.class().relowner) }
    }

    /// Whether a publication includes it, as one can the table of 0.3.0.
    pub fn is_published(&self) -> bool {
        let mut found = pg_sys::PublicationDesc::default();
        // SAFETY: the relation is open, and the function fills in the struct.
        unsafe { pg_sys::RelationBuildPublicationDesc(self.0.raw(), &mut found) };
        found.pubactions.pubinsert || found.pubactions.pubdelete
    }

    /// Takes away the mark by which `REFRESH MATERIALIZED VIEW` lets SQL read it.
    pub fn keep_unpopulated(&self) {
        if self.0.kind() == b'm' && self.0.class().relispopulated {
            // SAFETY: it is an open materialized view, and the function may raise an error.
            unsafe { guarded(|| SetMatViewPopulatedState(self.0.raw(), false)) };
        }
    }

    /// Calls `visit` with the bytes of each row of a table.
    pub fn read(&self, heap: Oid, mut visit: impl FnMut(&[u8])) {
        self.scan_one(heap, |row| visit(row.bytes));
    }

    /// Calls `visit` with the table and the bytes of every row.
    pub fn read_all(&self, mut visit: impl FnMut(Oid, &[u8])) {
        self.scan(None, None, &mut |row| visit(row.heap, row.bytes));
    }

    /// The tables that have rows, in the order of their OIDs.
    pub fn heaps(&self) -> Vec<Oid> {
        let mut all = Vec::new();
        self.read_all(|heap, _| vec::push(&mut all, heap));
        all.sort_unstable_by_key(|heap| heap.to_u32());
        all.dedup();
        // SAFETY: this only has the next look-up take a new snapshot, which then sees every table
        // whose rows were seen here.
        unsafe { pg_sys::InvalidateCatalogSnapshot() };
        all
    }

    /// Locks it for writing until the transaction ends. That holds up no reader or other writer.
    pub fn lock_for_writing(&self) {
        super::lock(self.0.oid(), pg_sys::RowExclusiveLock as LOCKMODE);
    }

    /// Deletes the rows of a table.
    pub fn remove(&self, heap: Oid) -> Removal {
        self.lock_for_writing();
        let mut removal = Removal::default();
        self.scan_one(heap, |mut row| {
            let (mut failure, wait) = (Default::default(), false);
            // SAFETY: the relation is locked for writing, and the row is of an earlier command.
            let outcome = unsafe {
                let (table, command) = (self.0.raw(), pg_sys::GetCurrentCommandId(true));
                pg_sys::heap_delete(
                    table,
                    &mut row.tid,
                    command,
                    null_mut(),
                    wait,
                    &mut failure,
                    false,
                )
            };
            match outcome {
                pg_sys::TM_Result::TM_Ok => removal.deleted += 1,
                _ => removal.left += 1,
            }
        });
        announce_change(heap);
        removal
    }

    /// Gives a table these rows, beside any that it has.
    pub fn insert(&self, heap: Oid, rows: &[Vec<u8>]) {
        self.lock_for_writing();
        let table = self.0.raw();
        OwnedContext::new().scratch(|memory| {
            for row in rows {
                let bytes = Value::bytea(memory, row.len(), |room| room.copy_from_slice(row));
                let (mut values, mut nulls) = ([heap.into(), bytes.datum()], [false; 2]);
                // SAFETY: the relation is locked for writing, and has those two types.
                unsafe {
                    let shape = (*table).rd_att;
                    let tuple =
                        pg_sys::heap_form_tuple(shape, values.as_mut_ptr(), nulls.as_mut_ptr());
                    pg_sys::CatalogTupleInsert(table, tuple);
                }
            }
        });
        announce_change(heap);
    }

    /// Scans the rows of one table: by the index, unless that is locked, as it is under `REINDEX`.
    fn scan_one(&self, heap: Oid, mut visit: impl FnMut(Row)) {
        for oid in self.0.indexes() {
            let scanned = with_brief_lock(oid, |index| {
                let index = index.filter(is_on_first_column)?;
                self.scan(Some(heap), Some(&index), &mut visit);
                Some(())
            });
            if let Ok(Some(())) = scanned {
                return;
            }
        }
        self.scan(Some(heap), None, &mut visit);
    }

    /// Calls `visit` with each row of one table or of all. `index` is on the first column.
    fn scan(&self, heap: Option<Oid>, index: Option<&Relation>, visit: &mut dyn FnMut(Row)) {
        let (table, bytea) = (self.0.raw(), Type::of(pg_sys::BYTEAOID));
        let (mut key, key_count) = (pg_sys::ScanKeyData::default(), i32::from(heap.is_some()));
        // SAFETY: the relation has an OID and a `bytea`. Each row is read before the next is fetched.
        OwnedContext::new().scratch(|_| unsafe {
            let (equal, wanted) = (pg_sys::BTEqualStrategyNumber as u16, heap.unwrap_or_default());
            pg_sys::ScanKeyInit(&mut key, 1, equal, pg_sys::F_OIDEQ.into(), wanted.into());
            let scan = pg_sys::systable_beginscan(
                table,
                index.map_or(Oid::INVALID, Relation::oid),
                index.is_some(),
                &raw mut pg_sys::SnapshotSelfData,
                key_count,
                &mut key,
            );
            while let Some(tuple) = pg_sys::systable_getnext(scan).as_mut() {
                super::poll();
                let (mut values, mut nulls) = ([Datum::null(); 2], [false; 2]);
                let shape = (*table).rd_att;
                pg_sys::heap_deform_tuple(tuple, shape, values.as_mut_ptr(), nulls.as_mut_ptr());
                if nulls.contains(&true) {
                    continue;
                }
                let image = Value::new(bytea.oid(), values[1]).image_in_place(bytea);
                let bytes = image.as_ref().and_then(|image| varlena_contents(image.bytes()));
                let heap = Oid::from(values[0].value() as u32);
                visit(Row { tid: tuple.t_self, heap, bytes: bytes.unwrap_or_default() });
            }
            pg_sys::systable_endscan(scan);
        });
    }
}

/// Whether it is a valid B-tree of all the rows, by their first column.
fn is_on_first_column(index: &Relation) -> bool {
    let is_whole = index.stored_expression(pg_sys::Anum_pg_index_indpred).is_null();
    // SAFETY: an open index has its row of `pg_index`, with at least one key.
    let (is_valid, first) = unsafe {
        let form = (*index.raw()).rd_index;
        ((*form).indisvalid, *(&raw const (*form).indkey.values).cast::<i16>())
    };
    index.class().relam == pg_sys::BTREE_AM_OID && is_whole && is_valid && first == 1
}

/// Has every session read a table's rows again, and plan again for it, once this one commits.
fn announce_change(heap: Oid) {
    // SAFETY: a relation needs no lock to be invalidated, only its row in the system cache. The
    // test leaves that there, and nothing between the two takes in an invalidation.
    unsafe {
        if kind_of(heap) != 0 {
            pg_sys::CacheInvalidateRelcacheByRelid(heap);
        }
        pg_sys::CommandCounterIncrement();
    }
}

/// Has `forget` called whenever a relation's cache entry is invalidated, or with no OID when all
/// are. It must not panic or look anything up.
pub fn on_invalidation(forget: extern "C-unwind" fn(Datum, Oid)) {
    // SAFETY: the function is static.
    unsafe { pg_sys::CacheRegisterRelcacheCallback(Some(forget), Datum::null()) };
}
