//! The table that the caller named: its columns, and the heaps that hold its rows.

use pgrx::pg_sys::{self, FormData_pg_attribute, Oid};

use super::policy::Policy;
use super::{Class, Heap, Relation, grants};
use crate::pg::relation::{ancestors, is_within, name_text};
use crate::pg::{self, Report, Snapshot, SqlState, Type, vec};
use crate::rows::Column;

const ON_SHARDS: &str = "Measure each shard, as in SELECT * FROM \
    run_command_on_shards('my_table', $$SELECT json_agg(s) FROM table_sortedness('%s') s$$).";

/// A column that the caller may read.
#[derive(Clone)]
pub struct Attribute {
    pub name: String,
    /// `None` if its type has no order.
    pub order: Option<Column>,
    base_type: Type,
    pub(super) form: FormData_pg_attribute,
}

impl Attribute {
    fn new(form: FormData_pg_attribute) -> Self {
        Self {
            name: name_text(&form.attname),
            order: Column::if_ordered(form.atttypid, form.attcollation),
            base_type: Type::of(form.atttypid),
            form,
        }
    }

    /// Raises an error if its type has no order.
    pub fn column(&self) -> Column {
        self.order.unwrap_or_else(|| Column::new(self.form.atttypid, self.form.attcollation))
    }

    pub fn number(&self) -> i16 {
        self.form.attnum
    }

    pub fn type_oid(&self) -> Oid {
        self.form.atttypid
    }

    /// The type of its values, which for a domain is not its own.
    pub fn base_type(&self) -> Type {
        self.base_type
    }

    /// Whether a BRIN index can be built on it that its queries could use.
    pub fn can_be_indexed(&self) -> bool {
        !self.is_virtual() && !Class::all_for(self.type_oid()).is_empty()
    }

    /// Whether it is a virtual generated column, which no kind of index may have as a key.
    pub fn is_virtual(&self) -> bool {
        self.form.attgenerated as u8 == b'v'
    }

    /// The full name of its collation, if that is an index's and differs from the column's.
    pub fn other_collation(&self, table: &Relation) -> Option<String> {
        let own = table.columns().find(|it| it.attnum == self.number())?.attcollation;
        let collation = Some(self.form.attcollation).filter(|&it| it != own)?;
        pg::qualified_collation_name(collation)
    }

    pub fn collation(&self) -> Oid {
        self.form.attcollation
    }

    /// In bytes, or negative if it varies.
    pub fn length(&self) -> i16 {
        self.form.attlen
    }
}

/// A table in a schema that the caller may use, with a grant on at least one of its columns.
pub struct Table {
    pub relation: Relation,
    pub(super) heaps: Vec<Relation>,
    takes_predicate_locks: bool,
}

impl Table {
    /// Partitions and children that cannot be measured are left out, with a notice.
    pub fn open(oid: Oid) -> Self {
        Self::of(Relation::open(oid), true)
    }

    /// What an index on it would cover: its partitions, but no other children.
    pub fn indexed(oid: Oid) -> Self {
        Self::of(Relation::open(oid), false)
    }

    /// The same with only these heaps, so that no others are locked.
    pub fn part(oid: Oid, heaps: &[Oid]) -> Self {
        Self::with_heaps(Relation::open(oid), |_| {
            let open = heaps.iter().filter_map(|&heap| Relation::try_open(heap));
            open.filter(|heap| is_within(heap.oid(), oid)).collect()
        })
    }

    /// One heap, to be read only for the planner's figures.
    pub fn for_planner(heap: Oid) -> Self {
        Self { takes_predicate_locks: false, ..Self::part(heap, &[heap]) }
    }

    pub(super) fn of(relation: Relation, with_children: bool) -> Self {
        Self::with_heaps(relation, |it| {
            if with_children || it.is_partitioned() {
                it.family()
            } else {
                vec![Relation::open(it.oid())]
            }
        })
    }

    fn with_heaps(relation: Relation, heaps: impl FnOnce(&Relation) -> Vec<Relation>) -> Self {
        relation.require_schema();
        require_table(&relation);
        grants::require_columns(&relation, []);
        let mut heaps = heaps(&relation);
        heaps.retain(|heap| {
            let objection = objection(heap);
            if let Some((what, _)) = objection {
                pg::inform(pg_sys::NOTICE, || format!("skipping {}, which is {what}", heap.name()));
            }
            objection.is_none() && heap.kind() != b'p'
        });
        heaps.iter().for_each(require_contents);
        Self { relation, heaps, takes_predicate_locks: true }
    }

    /// A key's column, in the key's collation. The index's grants are checked already.
    pub(super) fn attribute(&self, number: i16, collation: Oid) -> Attribute {
        let form =
            self.relation.columns().find(|it| it.attnum == number).expect("an indexed column");
        Attribute::new(FormData_pg_attribute { attcollation: collation, ..form })
    }

    /// The columns `named`, which must have an order, or with no names, all those that have one.
    pub fn ordered_attributes(&self, named: Option<&[String]>) -> Vec<Attribute> {
        let mut found = self.attributes(named);
        found.retain(|it| named.map_or(it.order, |_| Some(it.column())).is_some());
        found
    }

    /// The columns `named`, or with no names, all that the caller may read.
    pub fn attributes(&self, named: Option<&[String]>) -> Vec<Attribute> {
        let readable = |form: FormData_pg_attribute| {
            (!form.attisdropped && self.relation.may_read(form.attnum))
                .then(|| Attribute::new(form))
        };
        let find = |name: &String| {
            let form = self.relation.column(name).unwrap_or_else(|| {
                let message =
                    format!("column \"{name}\" of {} does not exist", self.relation.name());
                Report::new(SqlState::ERRCODE_UNDEFINED_COLUMN, message)
                    .hint("Give the name as it is stored, with capitals but no double quotes.")
                    .raise()
            });
            Attribute::new(form)
        };
        let found = match named {
            Some(names) => vec::collect(names.iter().map(find)),
            None => vec::collect(self.relation.columns().filter_map(readable)),
        };
        grants::require_columns(&self.relation, found.iter().map(|it| it.form.attnum));
        found
    }

    /// Raises an error if row security applies to the caller. No policy is planned.
    pub fn refuse_policies(&self) {
        if self.relation.has_row_security(false) {
            let message = format!("row-level security on {} applies to you", self.relation.name());
            Report::new(SqlState::ERRCODE_INSUFFICIENT_PRIVILEGE, message)
                .hint("Use the table's owner, or a role with BYPASSRLS.")
                .raise();
        }
    }

    /// Whether its owner may change it with a statement. PostgreSQL keeps its own tables, and
    /// Citus expects all the shards of a table to be alike.
    pub fn may_be_advised(&self) -> bool {
        let class = self.relation.class();
        class.oid.to_u32() >= pg_sys::FirstNormalObjectId
            && !pg::is_shard(class.relnamespace, &name_text(&class.relname))
    }

    /// Whether a query on this column reads only the partitions that can hold its values.
    pub fn is_pruned_by(&self, attribute: &Attribute, is_range: bool) -> bool {
        let [first, _, ..] = &self.heaps[..] else { return false };
        let above = ancestors(first.oid()).into_iter();
        let keys = above.filter(|&it| is_within(it, self.relation.oid()));
        keys.filter_map(pg::partition_column)
            .any(|(name, is_hash)| name == attribute.name && !(is_hash && is_range))
    }

    /// Its rows, as `ANALYZE` or `VACUUM` last counted them.
    pub fn rows(&self) -> f64 {
        self.heaps.iter().map(|it| f64::from(it.class().reltuples.max(0.0))).sum()
    }

    pub fn index_pages(&self) -> u64 {
        let indexes = self.heaps.iter().flat_map(Relation::indexes).filter_map(Relation::try_open);
        indexes.map(|it| it.pages()).sum()
    }

    pub fn pages(&self) -> u64 {
        self.heaps.iter().map(Relation::pages).sum()
    }

    /// Calls `read` with the heaps, all under one snapshot. Every lock is to be taken by now.
    pub fn read<T>(&self, read: impl FnOnce(&[Heap]) -> T) -> T {
        let policy = Policy::of(&self.relation);
        let read_heaps = |snapshot: &Snapshot| {
            let heaps = self.heaps.iter().map(|it| Heap::new(self, it, snapshot, policy.as_ref()));
            read(&vec::collect(heaps))
        };
        // A `SELECT` takes its snapshot after its locks. The calling statement's is from before
        // ours, and would see a table that was rewritten meanwhile as empty.
        if self.takes_predicate_locks {
            Snapshot::with(read_heaps)
        } else {
            Snapshot::without_predicate_locks(read_heaps)
        }
    }
}

/// Why it has no pages to look at, and what to do instead.
fn objection(relation: &Relation) -> Option<(&'static str, &'static str)> {
    let class = relation.class();
    Some(match relation.kind() {
        b'r' | b'p' if relation.is_others_temporary() => {
            ("a temporary table of another session", "Call this from that session.")
        }
        b'r' | b'p' if pg::is_distributed(class.oid) => ("a Citus table", ON_SHARDS),
        b'r' | b'm' if relation.is_heap() => return None,
        b'p' => return None,
        b'r' | b'm' => (
            "not stored in the heap",
            "To measure its rows in some order, use sortedness(value, key).",
        ),
        b'v' => {
            ("a view", "Pass a table that it reads, or use sortedness(value, key) on its rows.")
        }
        b'f' => (
            "a foreign table",
            "Call this on the remote server, or use sortedness(value, key) on its rows.",
        ),
        b'i' | b'I' if class.relam == pg_sys::BTREE_AM_OID => {
            ("an index", "Pass its table, or use index_clustering.")
        }
        b'i' | b'I' => ("an index", "Pass its table, or for BRIN use brin_health."),
        _ => ("not a table", "Pass a table, a partitioned table or a materialized view."),
    })
}

fn require_table(relation: &Relation) {
    if let Some((what, hint)) = objection(relation) {
        let message =
            format!("{} is {what}, so its physical order cannot be measured", relation.name());
        Report::new(SqlState::ERRCODE_WRONG_OBJECT_TYPE, message).hint(hint).raise();
    }
}

/// Raises the error that a `SELECT` would, if the heap's file does not hold its rows.
fn require_contents(heap: &Relation) {
    if !heap.class().relispopulated {
        let message = format!("materialized view {} has not been populated", heap.name());
        Report::new(SqlState::ERRCODE_OBJECT_NOT_IN_PREREQUISITE_STATE, message)
            .hint("Use the REFRESH MATERIALIZED VIEW command.")
            .raise();
    }
    if heap.is_lost_in_recovery() {
        let message = format!("unlogged table {} cannot be read during recovery", heap.name());
        Report::new(SqlState::ERRCODE_FEATURE_NOT_SUPPORTED, message).raise();
    }
}
