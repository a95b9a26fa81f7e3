//! An open relation, and the facts that it holds.

use pgrx::pg_sys::{self, FormData_pg_attribute, Oid};

use crate::pg::{self, Report, SqlState, oids, text};

unsafe extern "C-unwind" {
    fn find_all_inheritors(
        parent: Oid,
        lock: pg_sys::LOCKMODE,
        _: *mut *mut pg_sys::List,
    ) -> *mut pg_sys::List;
    fn get_partition_ancestors(relation: Oid) -> *mut pg_sys::List;
    fn map_partition_varattnos(
        expressions: *mut pg_sys::List,
        table_number: std::ffi::c_int,
        to: pg_sys::Relation,
        from: pg_sys::Relation,
    ) -> *mut pg_sys::List;
}

pub const ACCESS_SHARE: pg_sys::LOCKMODE = pg_sys::AccessShareLock as pg_sys::LOCKMODE;

/// The lock lasts until the end of the transaction, and keeps out other sessions' changes. Being
/// open keeps out this session's, which a policy's function could attempt.
pub struct Relation(pg_sys::Relation);

/// How an index compares one of its keys.
pub struct KeyColumn {
    pub family: Oid,
    pub input_type: Oid,
    pub collation: Oid,
}

impl Relation {
    pub fn try_open(oid: Oid) -> Option<Self> {
        pg::lock(oid, ACCESS_SHARE);
        // SAFETY: the function returns an open relation, or null if there is none.
        let open = unsafe { pg_sys::try_relation_open(oid, pg_sys::NoLock as pg_sys::LOCKMODE) };
        (!open.is_null()).then(|| Self(open))
    }

    pub fn open(oid: Oid) -> Self {
        Self::try_open(oid).unwrap_or_else(|| {
            let message = format!("relation with OID {} does not exist", oid.to_u32());
            Report::new(SqlState::ERRCODE_UNDEFINED_TABLE, message).raise()
        })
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

    pub fn tablespace(&self) -> Oid {
        self.class().reltablespace
    }

    /// Quoted, without its schema.
    pub fn bare_name(&self) -> String {
        text::quoted(&name_text(&self.class().relname))
    }

    /// The quoted name of the column with this number.
    pub fn column_name(&self, number: i16) -> Option<String> {
        self.columns()
            .find(|it| it.attnum == number)
            .map(|it| text::quoted(&name_text(&it.attname)))
    }

    /// Quoted, with its schema.
    pub fn name(&self) -> String {
        let class = self.class();
        // SAFETY: both names are C strings, or the schema's is null, which is allowed.
        unsafe {
            let schema = pg_sys::get_namespace_name(class.relnamespace);
            text::from_c(pg_sys::quote_qualified_identifier(schema, class.relname.data.as_ptr()))
        }
    }

    pub fn is_heap(&self) -> bool {
        // SAFETY: the relation is open.
        unsafe { (*self.0).rd_tableam == pg_sys::GetHeapamTableAmRoutine() }
    }

    /// Whether it is a table, a materialized view or an index, and is not partitioned.
    pub fn has_storage(&self) -> bool {
        matches!(self.kind(), b'r' | b'm' | b'i')
    }

    pub fn is_others_temporary(&self) -> bool {
        // SAFETY: the relation is open.
        self.class().relpersistence as u8 == b't' && !unsafe { (*self.0).rd_islocaltemp }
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

    /// A copy of `expressions` that computes on `heap` what they compute on this table.
    ///
    /// # Safety
    /// They are a list of expressions in which this table is number 1.
    pub unsafe fn translate(
        &self,
        expressions: *mut pg_sys::List,
        heap: &Self,
    ) -> *mut pg_sys::List {
        // SAFETY: both relations are open, and the mapping gets its own copy of the expressions.
        // It raises an error if the columns do not match.
        unsafe {
            let copy = pg_sys::copyObjectImpl(expressions.cast());
            // A heap may define a virtual column otherwise, even from columns of its own.
            #[cfg(feature = "pg18")]
            let copy = pg_sys::expand_generated_columns_in_expr(copy.cast(), self.0, 1);
            pg_sys::ffi::pg_guard_ffi_boundary(|| {
                map_partition_varattnos(copy.cast(), 1, heap.0, self.0)
            })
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

/// A table and all below it.
pub fn inheritors(table: Oid, lock: pg_sys::LOCKMODE) -> Vec<Oid> {
    // SAFETY: the function returns a new list of OIDs, and may raise an error.
    pg::vec::collect(unsafe {
        oids(pg_sys::ffi::pg_guard_ffi_boundary(|| {
            find_all_inheritors(table, lock, std::ptr::null_mut())
        }))
    })
}

/// Whether a table or index is `whole`, or one of its partitions at any depth.
pub fn is_within(part: Oid, whole: Oid) -> bool {
    // SAFETY: the function returns a new list of OIDs, and may raise an error.
    part == whole
        || unsafe { oids(pg_sys::ffi::pg_guard_ffi_boundary(|| get_partition_ancestors(part))) }
            .any(|it| it == whole)
}

pub fn name_text(name: &pg_sys::NameData) -> String {
    name.data.iter().take_while(|&&byte| byte != 0).map(|&byte| char::from(byte as u8)).collect()
}

impl Drop for Relation {
    fn drop(&mut self) {
        if !std::thread::panicking() {
            // SAFETY: the relation is open, and is not used again.
            unsafe { pg_sys::relation_close(self.0, pg_sys::NoLock as pg_sys::LOCKMODE) };
        }
    }
}
