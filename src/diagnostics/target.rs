//! The table that a diagnostic function was given: its leaves and its columns.

use pgrx::PgRelation;
use pgrx::pg_sys::{self, Oid};

use crate::pg::{self, Field, Report, Spi, SqlState, oids, text};
use crate::rows::Column;

unsafe extern "C-unwind" {
    fn find_all_inheritors(
        parent: Oid,
        lock: pg_sys::LOCKMODE,
        _: *mut *mut pg_sys::List,
    ) -> *mut pg_sys::List;
}

const ACCESS_SHARE: pg_sys::LOCKMODE = pg_sys::AccessShareLock as pg_sys::LOCKMODE;

/// A relation, locked until the end of the transaction.
#[derive(Clone)]
pub struct Relation {
    pub oid: Oid,
    /// Quoted, with its schema.
    pub name: String,
    pub kind: u8,
    pub owner: Oid,
    is_heap: bool,
}

impl Relation {
    pub fn lock(oid: Oid) -> Self {
        // SAFETY: the relation is read while it is open. Closing it keeps the lock.
        unsafe {
            let Some(open) = pg_sys::try_relation_open(oid, ACCESS_SHARE).as_mut() else {
                let message = format!("relation with OID {} does not exist", oid.to_u32());
                Report::new(SqlState::ERRCODE_UNDEFINED_TABLE, message).raise();
            };
            let form = &*open.rd_rel;
            let schema = pg_sys::get_namespace_name(form.relnamespace);
            let name = text::from_c(pg_sys::quote_qualified_identifier(
                schema,
                form.relname.data.as_ptr(),
            ));
            let is_heap = open.rd_tableam == pg_sys::GetHeapamTableAmRoutine();
            let relation =
                Self { oid, name, kind: form.relkind as u8, owner: form.relowner, is_heap };
            pg_sys::relation_close(open, pg_sys::NoLock as pg_sys::LOCKMODE);
            relation
        }
    }

    pub fn open(&self) -> PgRelation {
        // SAFETY: the relation is locked.
        unsafe { PgRelation::open(self.oid) }
    }

    pub fn pages(&self) -> u64 {
        // SAFETY: the relation is open for the call.
        unsafe {
            pg_sys::RelationGetNumberOfBlocksInFork(
                self.open().as_ptr(),
                pg_sys::ForkNumber::MAIN_FORKNUM,
            )
        }
        .into()
    }

    /// Itself and all below it, each locked.
    pub fn family(&self) -> Vec<Self> {
        // SAFETY: the function returns a list of OIDs, and may raise an error.
        let members = unsafe {
            oids(pg_sys::ffi::pg_guard_ffi_boundary(|| {
                find_all_inheritors(self.oid, ACCESS_SHARE, std::ptr::null_mut())
            }))
        };
        members.map(Self::lock).collect()
    }

    /// Whether the caller may read every column.
    pub fn is_granted(&self) -> bool {
        let mode = pg_sys::ACL_SELECT as pg_sys::AclMode;
        // SAFETY: this is a catalog look-up.
        unsafe {
            pg_sys::pg_class_aclcheck(self.oid, pg_sys::GetUserId(), mode)
                == pg_sys::AclResult::ACLCHECK_OK
        }
    }

    /// Whether the caller may read every column of every row.
    pub fn is_open_to_caller(&self) -> bool {
        // SAFETY: this is a catalog look-up.
        let policies = unsafe { pg_sys::check_enable_rls(self.oid, Oid::INVALID, true) };
        self.is_granted() && policies != pg_sys::CheckEnableRlsResult::RLS_ENABLED as i32
    }

    fn is_other_sessions(&self) -> bool {
        // SAFETY: these are catalog look-ups.
        unsafe { pg_sys::isOtherTempNamespace(pg_sys::get_rel_namespace(self.oid)) }
    }

    /// Why it has no pages to look at, and what to do instead.
    fn objection(&self) -> Option<(&'static str, &'static str)> {
        const AGGREGATE: &str = "To measure its rows in some order, use sortedness(value, key).";
        Some(match self.kind {
            b'r' | b'm' if self.is_other_sessions() => {
                ("a temporary table of another session", "Call this from that session.")
            }
            b'r' | b'm' if self.is_heap => return None,
            b'p' => return None,
            b'r' | b'm' => ("not stored in the heap", AGGREGATE),
            b'v' => {
                ("a view", "Pass a table that it reads, or use sortedness(value, key) on its rows.")
            }
            b'f' => (
                "a foreign table",
                "Call this on the remote server, or use sortedness(value, key) on its rows.",
            ),
            b'i' | b'I' => ("an index", "Pass its table, or use index_clustering."),
            _ => ("not a table", "Pass a table, a partitioned table or a materialized view."),
        })
    }

    /// Raises an error unless it is a table whose pages, or whose partitions' pages, can be read.
    pub fn require_table(&self) {
        if let Some((what, hint)) = self.objection() {
            let message =
                format!("{} is {what}, so its physical order cannot be measured", self.name);
            Report::new(SqlState::ERRCODE_WRONG_OBJECT_TYPE, message).hint(hint).raise();
        }
    }

    /// The tables that hold its rows. Those that cannot be measured are left out, with a notice.
    pub fn leaves(&self) -> Vec<Self> {
        self.require_table();
        let mut leaves = self.family();
        leaves.retain(|leaf| {
            let objection = leaf.objection();
            if let Some((what, _)) = objection {
                pg::inform(pg_sys::NOTICE, || format!("skipping {}, which is {what}", leaf.name));
            }
            objection.is_none() && leaf.kind != b'p'
        });
        leaves
    }

    /// The columns `named`, or with no names, all that have an order and that the caller may read.
    pub fn attributes(&self, spi: &Spi, named: Option<&[String]>) -> Vec<Attribute> {
        let all = spi.catalog(
            "SELECT attname, atttypid, attcollation,
                    has_column_privilege(attrelid, attnum, 'SELECT')
             FROM pg_attribute WHERE attrelid = $1 AND attnum > 0 AND NOT attisdropped
             ORDER BY attnum",
            &[Field::of(self.oid)],
            |row| (row.text(0).unwrap_or_default(), row.oid(1), row.oid(2), row.is_true(3)),
        );
        let Some(named) = named else {
            if !all.is_empty() && !all.iter().any(|it| it.3) {
                let message = format!("permission denied for table {}", self.name);
                Report::new(SqlState::ERRCODE_INSUFFICIENT_PRIVILEGE, message).raise();
            }
            let readable = all.into_iter().filter(|it| it.3);
            return readable
                .filter_map(|it| {
                    Some(Attribute { column: Column::if_ordered(it.1, it.2)?, name: it.0 })
                })
                .collect();
        };
        let find = |name: &String| {
            let Some(found) = all.iter().find(|it| it.0 == *name) else {
                let message = format!("column \"{name}\" of {} does not exist", self.name);
                Report::new(SqlState::ERRCODE_UNDEFINED_COLUMN, message)
                    .hint("Give the name as it is stored, with capitals but no double quotes.")
                    .raise();
            };
            Attribute { name: name.clone(), column: Column::new(found.1, found.2) }
        };
        named.iter().map(find).collect()
    }
}

/// A column of a table.
pub struct Attribute {
    pub name: String,
    pub column: Column,
}
