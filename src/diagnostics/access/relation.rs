//! An open relation, and the facts that it holds.

use pgrx::pg_sys::{self, FormData_pg_attribute, Oid};

use crate::pg::{self, OrRaise, Report, SqlState, oids, text};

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

pub(super) const ACCESS_SHARE: pg_sys::LOCKMODE = pg_sys::AccessShareLock as pg_sys::LOCKMODE;

/// The lock lasts until the end of the transaction, and keeps out other sessions' changes. Being
/// open keeps out this session's, which a policy's function could attempt.
pub struct Relation(pg_sys::Relation);

impl Relation {
    pub(super) fn try_open(oid: Oid) -> Option<Self> {
        pg::lock(oid, ACCESS_SHARE);
        // SAFETY: the function returns an open relation, or null if there is none.
        let open = unsafe { pg_sys::try_relation_open(oid, pg_sys::NoLock as pg_sys::LOCKMODE) };
        (!open.is_null()).then(|| Self(open))
    }

    pub(super) fn open(oid: Oid) -> Self {
        Self::try_open(oid).unwrap_or_else(|| {
            let message = format!("relation with OID {} does not exist", oid.to_u32());
            Report::new(SqlState::ERRCODE_UNDEFINED_TABLE, message).raise()
        })
    }

    pub(super) fn raw(&self) -> pg_sys::Relation {
        self.0
    }

    /// A copy of its row in `pg_class`, which a lock request may refresh at any time.
    pub(super) fn class(&self) -> pg_sys::FormData_pg_class {
        // SAFETY: the relation is open.
        unsafe { *(*self.0).rd_rel }
    }

    pub fn oid(&self) -> Oid {
        self.class().oid
    }

    pub(super) fn kind(&self) -> u8 {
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
        // SAFETY: a name ends with a zero.
        text::quoted(&unsafe { text::from_c(self.class().relname.data.as_ptr()) })
    }

    /// The quoted name of the column with this number.
    pub fn column_name(&self, number: i16) -> Option<String> {
        self.columns().find(|it| it.attnum == number).map(|it| text::quoted(&name_of(&it)))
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

    pub(super) fn is_heap(&self) -> bool {
        // SAFETY: the relation is open.
        unsafe { (*self.0).rd_tableam == pg_sys::GetHeapamTableAmRoutine() }
    }

    /// Only a heap or a leaf index has any.
    pub fn pages(&self) -> u64 {
        if !matches!(self.kind(), b'r' | b'm' | b'i') {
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
    pub(super) fn column(&self, name: &str) -> Option<FormData_pg_attribute> {
        // SAFETY: this is a catalog look-up, by a C string. The lock keeps the descriptor in
        // step with the catalog.
        let number = unsafe { pg_sys::get_attnum(self.oid(), text::to_c(name).as_ptr()) };
        // A name that is too long would match the column that it starts with.
        let found = self.columns().nth(usize::try_from(number - 1).ok()?);
        found.filter(|column| name_of(column) == name)
    }

    /// A copy of `expressions` that computes on `heap` what they compute on this table.
    ///
    /// # Safety
    /// They are a list of expressions in which this table is number 1.
    pub(super) unsafe fn translate(
        &self,
        expressions: *mut pg_sys::List,
        heap: &Self,
    ) -> *mut pg_sys::List {
        // SAFETY: the caller's promise. The mapping raises an error if the columns do not match.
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
    pub(super) fn family(&self) -> Vec<Self> {
        // A child can leave while the first call waits for its lock.
        let _ = inheritors(self.oid(), ACCESS_SHARE);
        let mut family = Vec::new();
        for oid in inheritors(self.oid(), ACCESS_SHARE) {
            pg::poll();
            family.try_reserve(1).or_raise();
            family.push(Self::open(oid));
        }
        family
    }
}

/// A table and all below it.
pub(super) fn inheritors(table: Oid, lock: pg_sys::LOCKMODE) -> impl Iterator<Item = Oid> {
    // SAFETY: the function returns a new list of OIDs, and may raise an error.
    unsafe {
        oids(pg_sys::ffi::pg_guard_ffi_boundary(|| {
            find_all_inheritors(table, lock, std::ptr::null_mut())
        }))
    }
}

/// Whether a table or index is `whole`, or one of its partitions at any depth.
pub(super) fn is_within(part: Oid, whole: Oid) -> bool {
    // SAFETY: the function returns a new list of OIDs, and may raise an error.
    part == whole
        || unsafe { oids(pg_sys::ffi::pg_guard_ffi_boundary(|| get_partition_ancestors(part))) }
            .any(|it| it == whole)
}

pub(super) fn name_of(column: &FormData_pg_attribute) -> String {
    // SAFETY: a name ends with a zero.
    unsafe { text::from_c(column.attname.data.as_ptr()) }
}

impl Drop for Relation {
    fn drop(&mut self) {
        if !std::thread::panicking() {
            // SAFETY: the relation is open, and is not used again.
            unsafe { pg_sys::relation_close(self.0, pg_sys::NoLock as pg_sys::LOCKMODE) };
        }
    }
}
