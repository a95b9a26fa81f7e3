//! The index that the caller named: its table, and the leaf index on each leaf of that.

use pgrx::pg_sys::{self, Node, Oid};

use super::snapshot::too_old;
use super::{Leaf, Relation, Table, grants};
use crate::pg::{self, Report, SqlState};

/// An index whose keys and predicate the caller could compute.
pub struct Index {
    table: Table,
    leaves: Vec<Relation>,
}

impl Index {
    /// Opens a B-tree. Leaves that are not valid are left out, with a warning.
    pub fn open(oid: Oid) -> Self {
        // Tables are locked before their indexes, as everywhere in PostgreSQL.
        // SAFETY: this is a catalog look-up, which gives no OID for anything but an index.
        let table = Some(unsafe { pg_sys::IndexGetRelation(oid, true) });
        let table = table.filter(|&table| table != Oid::INVALID).map(Relation::open);
        let index = Relation::open(oid);
        grants::require_schema(&index);
        let refuse = |what: &str, hint: &str| -> ! {
            let message = format!("{} is not {what}", index.name());
            Report::new(SqlState::ERRCODE_WRONG_OBJECT_TYPE, message).hint(hint).raise()
        };
        // The OID may have been dropped and used again before the lock was granted.
        let Some(table) =
            table.filter(|it| form(&index).is_some_and(|own| own.indrelid == it.oid()))
        else {
            refuse("an index", "Pass a B-tree index, or use table_sortedness for a table.")
        };
        if index.class().relam != pg_sys::BTREE_AM_OID {
            refuse(
                "a B-tree index",
                "Only a B-tree has an order. Use table_sortedness on the indexed columns.",
            );
        }
        let table = Table::of(table, index.kind() == b'I');
        require_keys(&table.relation, &index);
        let mut leaves = index.family();
        leaves.retain(|leaf| is_valid(leaf) && leaf.kind() == b'i');
        Self { table, leaves }
    }

    /// Calls `read` with each leaf index and its table, all under one snapshot.
    pub fn read(&self, mut read: impl FnMut(&Relation, &Leaf)) {
        self.table.read(|tables| {
            for index in &self.leaves {
                let own = form(index).map(|form| form.indrelid);
                if let Some(table) = tables.iter().find(|it| Some(it.relation.oid()) == own) {
                    if table.snapshot.predates_entries_of(index) {
                        too_old(index, "built");
                    }
                    read(index, table);
                }
            }
        });
    }
}

/// The fixed part of its row in `pg_index`, if it is an index.
fn form(index: &Relation) -> Option<&pg_sys::FormData_pg_index> {
    // SAFETY: the relation is open, and the field is null unless it is an index.
    unsafe { (*index.raw()).rd_index.as_ref() }
}

/// An invalid index may lack entries, and an invalid parent may lack leaves.
fn is_valid(index: &Relation) -> bool {
    let is_valid = form(index).is_some_and(|form| form.indisvalid);
    if !is_valid {
        pg::inform(pg_sys::WARNING, || match index.kind() {
            b'i' => format!("skipping {}, which is not valid: REINDEX or drop it", index.name()),
            _ => format!("{} is not valid: some partitions have no such index", index.name()),
        });
    }
    is_valid
}

/// The order of an index tells of its keys, and its entries tell of its predicate.
fn require_keys(table: &Relation, index: &Relation) {
    // SAFETY: the index is open, and `indkey` has a column number for each key, which is 0 for
    // an expression. The stored expressions are on `table`.
    unsafe {
        let form = (*index.raw()).rd_index;
        let numbers = (&raw const (*form).indkey.values).cast::<i16>();
        let keys = (0..(*form).indnkeyatts as usize).map(|at| *numbers.add(at));
        grants::require_columns(table, keys.filter(|&column| column != 0));
        for field in [pg_sys::Anum_pg_index_indexprs, pg_sys::Anum_pg_index_indpred] {
            grants::require_expression(table, stored_expression(index, field));
        }
    }
}

/// A field of `pg_index` as it is stored, or null. The relation cache would simplify it, which
/// runs the functions in it that have constant arguments.
fn stored_expression(index: &Relation, field: u32) -> *mut Node {
    let (cache, mut is_null) = (pg_sys::SysCacheIdentifier::INDEXRELID as i32, false);
    // SAFETY: an open index has its row of `pg_index`, where the field is the text of a node.
    unsafe {
        let value = pg_sys::SysCacheGetAttr(
            cache,
            (*index.raw()).rd_indextuple,
            field as i16,
            &mut is_null,
        );
        if is_null {
            return std::ptr::null_mut();
        }
        pg_sys::stringToNode(pg_sys::text_to_cstring(value.cast_mut_ptr())).cast()
    }
}
