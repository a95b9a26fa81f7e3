//! An open relation, and the facts that it holds.

use std::ptr::null_mut;

use pgrx::pg_sys::ffi::pg_guard_ffi_boundary as guarded;
use pgrx::pg_sys::{
    self, AclMode, AclResult, FormData_pg_attribute, LOCKMODE, List, ObjectType, Oid,
};

use super::attempt::Within;
use crate::pg::{self, Page, Report, SqlState, oids, text};

unsafe extern "C-unwind" {
    fn find_all_inheritors(parent: Oid, lock: LOCKMODE, _: *mut *mut List) -> *mut List;
    fn get_partition_ancestors(relation: Oid) -> *mut List;
    fn map_partition_varattnos(
        expressions: *mut List,
        table_number: std::ffi::c_int,
        to: pg_sys::Relation,
        from: pg_sys::Relation,
    ) -> *mut List;
}

pub const ACCESS_SHARE: LOCKMODE = pg_sys::AccessShareLock as LOCKMODE;

/// The lock lasts until the end of the transaction, and keeps out other sessions' changes. Being
/// open keeps out this session's, which a policy's function could attempt.
pub struct Relation(pg_sys::Relation, #[expect(dead_code, reason = "it is only counted")] Within);

/// How an index compares one of its keys.
pub struct KeyColumn {
    pub family: Oid,
    pub input_type: Oid,
    pub collation: Oid,
}

/// A figure of the cumulative statistics.
#[derive(Clone, Copy)]
pub enum Counter {
    /// Sequential scans of a table, or scans of an index.
    Scans,
    /// The rows or entries that those scans read.
    Returned,
    /// Heap rows fetched by an index's plain scans, or by a table's bitmap scans.
    Fetched,
    HotUpdates,
}

impl Relation {
    pub fn try_open(oid: Oid) -> Option<Self> {
        pg::lock(oid, ACCESS_SHARE);
        // SAFETY: the function returns an open relation, or null if there is none.
        let open = unsafe { pg_sys::try_relation_open(oid, pg_sys::NoLock as LOCKMODE) };
        (!open.is_null()).then(|| Self(open, Within::current()))
    }

    pub fn open(oid: Oid) -> Self {
        Self::try_open(oid).unwrap_or_else(|| Self::refuse_missing(oid))
    }

    pub fn refuse_missing(oid: Oid) -> ! {
        let message = format!("relation with OID {} does not exist", oid.to_u32());
        Report::new(SqlState::ERRCODE_UNDEFINED_TABLE, message).raise()
    }

    pub fn raw(&self) -> pg_sys::Relation {
        self.0
    }

    /// A copy of its row in `pg_class`, which a lock request may refresh at any time.
    pub fn class(&self) -> pg_sys::FormData_pg_class {
        // SAFETY: the relation is open.
        unsafe { *(*self.0).rd_rel }
    }

    pub fn oid(&self) -> Oid {
        self.class().oid
    }

    pub fn kind(&self) -> u8 {
        self.class().relkind as u8
    }

    pub fn is_partitioned(&self) -> bool {
        matches!(self.kind(), b'p' | b'I')
    }

    pub fn is_partition(&self) -> bool {
        self.class().relispartition
    }

    /// Quoted, without its schema.
    pub fn bare_name(&self) -> String {
        text::quoted(&name_text(&self.class().relname))
    }

    /// The quoted name of the column with this number.
    pub fn column_name(&self, number: i16) -> Option<String> {
        let column = self.columns().find(|it| it.attnum == number)?;
        Some(text::quoted(&name_text(&column.attname)))
    }

    /// Quoted, with its schema.
    pub fn name(&self) -> String {
        format!("{}.{}", text::quoted(&schema_name(self.class().relnamespace)), self.bare_name())
    }

    pub fn is_heap(&self) -> bool {
        // SAFETY: the relation is open.
        unsafe { (*self.0).rd_tableam == pg_sys::GetHeapamTableAmRoutine() }
    }

    /// Whether it is a table, a materialized view or an index, and is not partitioned.
    fn has_storage(&self) -> bool {
        matches!(self.kind(), b'r' | b'm' | b'i')
    }

    pub fn is_others_temporary(&self) -> bool {
        // SAFETY: the relation is open.
        self.class().relpersistence as u8 == b't' && !unsafe { (*self.0).rd_islocaltemp }
    }

    /// Raises an error unless the current role may use its schema.
    pub fn require_schema(&self) {
        let schema = self.class().relnamespace;
        // SAFETY: these are catalog look-ups. The last raises an error unless the verdict is good.
        unsafe {
            let (user, mode) = (pg_sys::GetUserId(), pg_sys::ACL_USAGE as AclMode);
            #[cfg(feature = "pg15")]
            let verdict = pg_sys::pg_namespace_aclcheck(schema, user, mode);
            #[cfg(not(feature = "pg15"))]
            let verdict = pg_sys::object_aclcheck(pg_sys::NamespaceRelationId, schema, user, mode);
            let name = pg_sys::get_namespace_name(schema);
            pg_sys::aclcheck_error(verdict, ObjectType::OBJECT_SCHEMA, name);
        }
    }

    /// Whether the current role may select this column.
    pub fn may_read(&self, column: i16) -> bool {
        let (oid, mode) = (self.oid(), pg_sys::ACL_SELECT as AclMode);
        // SAFETY: these are catalog look-ups, of a table that is locked.
        unsafe {
            let user = pg_sys::GetUserId();
            pg_sys::pg_class_aclcheck(oid, user, mode) == AclResult::ACLCHECK_OK
                || pg_sys::pg_attribute_aclcheck(oid, column, user, mode) == AclResult::ACLCHECK_OK
        }
    }

    /// Whether it is unlogged and this is a standby, where its file does not hold its rows.
    pub fn is_lost_in_recovery(&self) -> bool {
        // SAFETY: this only reads the server's state.
        self.class().relpersistence as u8 != b'p' && unsafe { pg_sys::RecoveryInProgress() }
    }

    /// Whether row security applies to the current role. Where it would but for
    /// `row_security = off`, this raises an error unless `is_quiet`.
    pub fn has_row_security(&self, is_quiet: bool) -> bool {
        // SAFETY: the function looks up any OID.
        let status = unsafe { pg_sys::check_enable_rls(self.oid(), Oid::INVALID, is_quiet) };
        status == pg_sys::CheckEnableRlsResult::RLS_ENABLED as i32
    }

    /// The OIDs of its indexes.
    pub fn indexes(&self) -> Vec<Oid> {
        // SAFETY: the relation is open, and the result is a new list of OIDs.
        pg::vec::collect(unsafe { oids(pg_sys::RelationGetIndexList(self.0)) })
    }

    /// The table that it is an index of.
    pub fn indexed_table(&self) -> Option<Oid> {
        // SAFETY: the relation is open, and the field is null unless it is an index.
        unsafe { (*self.0).rd_index.as_ref() }.map(|form| form.indrelid)
    }

    /// A field of an index's row in `pg_index` as it is stored, or null. The relation cache would
    /// simplify it, which runs the functions in it that have constant arguments.
    pub fn stored_expression(&self, field: u32) -> *mut pg_sys::Node {
        let (cache, mut is_null) = (pg_sys::SysCacheIdentifier::INDEXRELID as i32, false);
        assert!([pg_sys::Anum_pg_index_indexprs, pg_sys::Anum_pg_index_indpred].contains(&field));
        assert!(self.indexed_table().is_some());
        // SAFETY: an open index has its row of `pg_index`, where the field is the text of a node.
        unsafe {
            let row = (*self.0).rd_indextuple;
            let value = pg_sys::SysCacheGetAttr(cache, row, field as i16, &mut is_null);
            if is_null {
                return null_mut();
            }
            pg_sys::stringToNode(pg_sys::text_to_cstring(value.cast_mut_ptr())).cast()
        }
    }

    /// Key number `at` of an index, counting from 0. Panics if there is none.
    pub fn key_column(&self, at: usize) -> KeyColumn {
        // SAFETY: the relation is open, and an index's arrays have an element for each key.
        unsafe {
            assert!((*self.0).rd_index.as_ref().is_some_and(|it| at < it.indnkeyatts as usize));
            KeyColumn {
                family: *(*self.0).rd_opfamily.add(at),
                input_type: *(*self.0).rd_opcintype.add(at),
                collation: *(*self.0).rd_indcollation.add(at),
            }
        }
    }

    pub fn pages(&self) -> u64 {
        if !self.has_storage() {
            return 0;
        }
        // SAFETY: the relation is open, and has storage.
        unsafe { pg_sys::RelationGetNumberOfBlocksInFork(self.0, pg_sys::ForkNumber::MAIN_FORKNUM) }
            .into()
    }

    /// One of its counters, since the statistics were last reset.
    pub fn count(&self, counter: Counter) -> u64 {
        let function = match counter {
            Counter::Scans => pg_sys::pg_stat_get_numscans,
            Counter::Returned => pg_sys::pg_stat_get_tuples_returned,
            Counter::Fetched => pg_sys::pg_stat_get_tuples_fetched,
            Counter::HotUpdates => pg_sys::pg_stat_get_tuples_hot_updated,
        };
        // SAFETY: each function takes an OID, and returns a `bigint`.
        let count: Option<i64> =
            unsafe { pgrx::direct_function_call(function, &[Some(self.oid().into())]) };
        count.map_or(0, |it| it.max(0) as u64)
    }

    /// Copies a page, under a share lock. Raises an error if there is no such block.
    pub fn read_page(&self, block: u32, page: &mut Page) {
        // The greatest number would ask PostgreSQL to extend the relation.
        assert!(self.has_storage() && block != u32::MAX);
        // SAFETY: the relation is open and has storage. The pin keeps the page in its buffer, and
        // nothing between the lock and its release can fail.
        unsafe {
            let buffer = pg_sys::ReadBuffer(self.0, block);
            pg_sys::LockBuffer(buffer, pg_sys::BUFFER_LOCK_SHARE as i32);
            pg_sys::BufferGetPage(buffer).cast::<Page>().copy_to_nonoverlapping(page, 1);
            pg_sys::UnlockReleaseBuffer(buffer);
        }
    }

    /// The bytes that a column's values take on average, by its statistics or else by its type.
    pub fn mean_width(&self, column: i16) -> usize {
        let form = self.columns().find(|it| it.attnum == column).expect("a column");
        // SAFETY: both are catalog look-ups.
        let width = unsafe {
            match pg_sys::get_attavgwidth(self.oid(), column) {
                ..=0 => pg_sys::get_typavgwidth(form.atttypid, form.atttypmod),
                known => known,
            }
        };
        width as usize
    }

    /// The share of its pages that an index-only scan has to visit.
    pub fn unvacuumed_share(&self) -> f64 {
        1.0 - (f64::from(self.class().relallvisible) / self.pages().max(1) as f64).min(1.0)
    }

    /// The percentage of each page that `CLUSTER` fills.
    pub fn fill_factor(&self) -> usize {
        assert!(self.is_heap());
        // SAFETY: a heap's options, if it has any, are the standard ones.
        let options = unsafe { (*self.0).rd_options.cast::<pg_sys::StdRdOptions>().as_ref() };
        options.map_or(100, |options| options.fillfactor as usize)
    }

    /// Its columns in order, dropped ones included.
    pub fn columns(&self) -> impl Iterator<Item = FormData_pg_attribute> {
        // SAFETY: the relation is open, so it has a descriptor, with that many attributes.
        let column = |at| unsafe { pg::column_of((*self.0).rd_att, at) };
        (0..self.class().relnatts as usize).map(column)
    }

    /// The column with this name, unless it is a system column.
    pub fn column(&self, name: &str) -> Option<FormData_pg_attribute> {
        // SAFETY: this is a catalog look-up, by a C string. The lock keeps the descriptor in
        // step with the catalog.
        let number = unsafe { pg_sys::get_attnum(self.oid(), text::to_c(name).as_ptr()) };
        // A name that is too long would match the column that it starts with.
        let found = self.columns().nth(usize::try_from(number - 1).ok()?);
        found.filter(|column| name_text(&column.attname) == name)
    }

    /// A copy of `expressions` that computes on `child` what they compute on this table.
    ///
    /// # Safety
    /// They are a list of expressions in which this table is number 1.
    pub unsafe fn translate(&self, expressions: *mut List, child: &Self) -> *mut List {
        // SAFETY: both relations are open, and the mapping gets its own copy of the expressions.
        // It raises an error if the columns do not match.
        unsafe {
            let copy = pg_sys::copyObjectImpl(expressions.cast());
            // A child may define a virtual column otherwise, even from columns of its own.
            #[cfg(feature = "pg18")]
            let copy = pg_sys::expand_generated_columns_in_expr(copy.cast(), self.0, 1);
            guarded(|| map_partition_varattnos(copy.cast(), 1, child.0, self.0))
        }
    }

    /// Itself and all below it.
    pub fn family(&self) -> Vec<Self> {
        // A child can leave while the first call waits for its lock.
        inheritors(self.oid(), ACCESS_SHARE);
        let members = inheritors(self.oid(), ACCESS_SHARE).into_iter().inspect(|_| pg::poll());
        pg::vec::collect(members.map(Self::open))
    }
}

/// The `relkind` of a relation that need not be locked, or 0 if there is none.
pub fn kind_of(oid: Oid) -> u8 {
    // SAFETY: the function looks up any OID.
    unsafe { pg_sys::get_rel_relkind(oid) as u8 }
}

/// The quoted name of a relation that need not be locked, without its schema.
pub fn name_of(oid: Oid) -> String {
    // SAFETY: the function looks up any OID, and returns a C string or null.
    unsafe {
        pg_sys::get_rel_name(oid)
            .as_ref()
            .map_or_else(String::new, |it| text::quoted(&text::from_c(it)))
    }
}

/// The table of an index that need not be locked.
pub fn table_of(index: Oid) -> Option<Oid> {
    // SAFETY: the function looks up any OID, and gives none for anything but an index.
    Some(unsafe { pg_sys::IndexGetRelation(index, true) }).filter(|&it| it != Oid::INVALID)
}

/// The size of a relation, without waiting for its lock or keeping it. `None` if it is locked or
/// has no file on this standby, and `Some(None)` if it is gone.
pub fn try_pages(oid: Oid) -> Option<Option<u64>> {
    // SAFETY: any OID may be locked. The lock is taken here and again to open the relation, which
    // is closed before both are released.
    unsafe {
        if !pg_sys::ConditionalLockRelationOid(oid, ACCESS_SHARE) {
            return None;
        }
        let pages = match Relation::try_open(oid) {
            Some(open) if open.is_lost_in_recovery() => None,
            open => Some(open.map(|it| it.pages())),
        };
        (0..2).for_each(|_| pg_sys::UnlockRelationOid(oid, ACCESS_SHARE));
        pages
    }
}

/// A table and all below it.
pub fn inheritors(table: Oid, lock: LOCKMODE) -> Vec<Oid> {
    // SAFETY: the function returns a new list of OIDs, and may raise an error.
    pg::vec::collect(unsafe { oids(guarded(|| find_all_inheritors(table, lock, null_mut()))) })
}

/// Whether a table or index is `whole`, or one of its partitions at any depth.
pub fn is_within(part: Oid, whole: Oid) -> bool {
    part == whole || ancestors(part).contains(&whole)
}

/// The tables or indexes that this one is a partition of, the nearest first.
pub fn ancestors(part: Oid) -> Vec<Oid> {
    // SAFETY: the function returns a new list of OIDs, and may raise an error.
    pg::vec::collect(unsafe { oids(guarded(|| get_partition_ancestors(part))) })
}

/// Empty if there is no such schema.
pub fn schema_name(schema: Oid) -> String {
    // SAFETY: the function looks up any OID, and returns a C string or null.
    unsafe {
        let name = pg_sys::get_namespace_name(schema);
        if name.is_null() { String::new() } else { text::from_c(name) }
    }
}

pub fn name_text(name: &pg_sys::NameData) -> String {
    name.data.iter().take_while(|&&byte| byte != 0).map(|&byte| char::from(byte as u8)).collect()
}

impl Drop for Relation {
    fn drop(&mut self) {
        if !std::thread::panicking() {
            // SAFETY: the relation is open, and is not used again.
            unsafe { pg_sys::relation_close(self.0, pg_sys::NoLock as LOCKMODE) };
        }
    }
}
