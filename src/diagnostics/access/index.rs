//! An index of the named table, and its counterpart on each heap.

use pgrx::pg_sys::{self, Oid};

use super::{Attribute, Heap, Relation, Table, grants, too_old};
use crate::figures;
use crate::pg::relation::{KeyColumn, is_within, table_of};
use crate::pg::{self, Report, SqlState, text, vec};

#[derive(Clone, Copy, PartialEq)]
pub enum Method {
    BTree,
    Brin,
}

/// What the catalog says of an index. Anyone may know that.
#[derive(Clone)]
pub struct Definition {
    pub oid: Oid,
    /// Quoted, with its schema.
    pub name: String,
    pub method: Option<Method>,
    /// The number of each key's column in the table, or 0 for an expression.
    pub columns: Vec<i16>,
    pub is_unique: bool,
    pub is_partial: bool,
    pub is_valid: bool,
    pub is_clustered: bool,
}

/// A key of an index.
pub struct Key {
    /// Its column's name, or its expression.
    pub text: String,
    /// `None` for an expression.
    pub attribute: Option<Attribute>,
    pub family: Oid,
    pub(super) class: Oid,
    pub(super) input_type: Oid,
    /// The bytes of its operator class's options, if it has any.
    pub(super) options: Option<Vec<u8>>,
}

/// An index whose keys and predicate the caller could compute.
pub struct Index<'t> {
    pub table: &'t Table,
    pub relation: Relation,
    pub definition: Definition,
    /// The index on each heap, and that heap's OID.
    pub(super) heaps: Vec<(Relation, Oid)>,
}

/// A heap and a valid index on it. Only [`Index::read`] makes one, and lends it out unchangeable.
pub struct HeapIndex<'a> {
    pub heap: &'a Heap<'a>,
    pub index: &'a Relation,
    _sealed: (),
}

impl Definition {
    /// Whether it can serve a query for any of the rows.
    pub fn is_whole(&self) -> bool {
        self.is_valid && !self.is_partial
    }

    /// Those of a table or a heap.
    pub fn all_of(table: &Relation) -> Vec<Self> {
        vec::collect(definitions(table.indexes().into_iter()))
    }

    /// `None` unless `index` is one.
    pub(super) fn of(index: &Relation) -> Option<Self> {
        // SAFETY: the relation is open. An index has its row of `pg_index`, where `indkey` has a
        // number for each key.
        unsafe {
            let row = (*index.raw()).rd_index;
            let (form, numbers) = (row.as_ref()?, (&raw const (*row).indkey.values).cast::<i16>());
            Some(Self {
                oid: index.oid(),
                name: index.name(),
                method: match index.class().relam {
                    pg_sys::BTREE_AM_OID => Some(Method::BTree),
                    pg_sys::BRIN_AM_OID => Some(Method::Brin),
                    _ => None,
                },
                columns: (0..form.indnkeyatts as usize).map(|at| *numbers.add(at)).collect(),
                is_unique: form.indisunique,
                is_partial: !index.stored_expression(pg_sys::Anum_pg_index_indpred).is_null(),
                is_valid: form.indisvalid,
                is_clustered: form.indisclustered,
            })
        }
    }
}

impl Table {
    /// The table of an index, which has to be of this `method`, with its partitions.
    pub fn of_index(oid: Oid, method: Method) -> Self {
        // Tables are locked before their indexes, as everywhere in PostgreSQL.
        let table = table_of(oid).map(Relation::open);
        let index = Relation::open(oid);
        index.require_schema();
        let refuse = |what: &str, hint: &str| -> ! {
            let message = format!("{} is not {what}", index.name());
            Report::new(SqlState::ERRCODE_WRONG_OBJECT_TYPE, message).hint(hint).raise()
        };
        // The OID may have been dropped and used again before the lock was granted.
        let Some(table) = table.filter(|it| index.indexed_table() == Some(it.oid())) else {
            refuse("an index", "For a table, use brin_advice or table_sortedness.")
        };
        let (found, wanted) = (Definition::of(&index).and_then(|it| it.method), Some(method));
        let hint = match found {
            Some(Method::BTree) => "Use index_locality or index_clustering.",
            Some(Method::Brin) => "Use brin_health, or table_sortedness on the indexed columns.",
            None => "Use table_sortedness on the indexed columns.",
        };
        if found != wanted {
            refuse(if method == Method::BTree { "a B-tree index" } else { "a BRIN index" }, hint);
        }
        Self::of(table, false)
    }

    pub fn indexes(&self) -> Vec<Definition> {
        vec::collect(definitions(self.relation.indexes().into_iter()))
    }
}

/// Indexes that have been dropped meanwhile are left out.
fn definitions(indexes: impl Iterator<Item = Oid>) -> impl Iterator<Item = Definition> {
    indexes.filter_map(|oid| Definition::of(&Relation::try_open(oid)?))
}

impl<'t> Index<'t> {
    /// `oid` is an index of `table`. Heaps where it is not valid are left out, with a warning.
    pub fn open(table: &'t Table, oid: Oid) -> Self {
        let relation = Relation::open(oid);
        let definition = Definition::of(&relation)
            .filter(|_| relation.indexed_table() == Some(table.relation.oid()));
        let definition = definition.expect("an index of the table, which is locked");
        // The order of an index tells of its keys, and its entries tell of its predicate.
        let columns = definition.columns.iter().copied().filter(|&it| it != 0);
        grants::require_columns(&table.relation, columns);
        for field in [pg_sys::Anum_pg_index_indexprs, pg_sys::Anum_pg_index_indpred] {
            grants::require_expression(&table.relation, &relation, field);
        }
        if relation.kind() == b'I' && !definition.is_valid {
            let name = &definition.name;
            pg::inform(pg_sys::WARNING, || {
                format!("{name} is not valid: some partitions have no such index")
            });
        }
        let mut heaps = vec::with_capacity(table.heaps.len());
        for heap in &table.heaps {
            pg::poll();
            // One that is being dropped is not listed, but may still be named.
            let own = if heap.oid() == table.relation.oid() {
                Some(oid)
            } else {
                heap.indexes().into_iter().find(|&it| is_within(it, oid))
            };
            let Some(index) = own.and_then(Relation::try_open) else { continue };
            match Definition::of(&index).filter(|it| {
                it.method == definition.method && index.indexed_table() == Some(heap.oid())
            }) {
                Some(Definition { is_valid: true, .. }) => heaps.push((index, heap.oid())),
                _ => pg::inform(pg_sys::WARNING, || {
                    format!("skipping {}, which is not valid: REINDEX or drop it", index.name())
                }),
            }
        }
        Self { table, relation, definition, heaps }
    }

    /// Calls `read` with each heap that has the index, and the index there, under one snapshot.
    pub fn read<T>(&self, read: impl FnOnce(&[HeapIndex]) -> T) -> T {
        self.table.read(|heaps| {
            let mut heaps = heaps.iter();
            let parts = self.heaps.iter().map(|(index, own)| {
                let heap =
                    heaps.find(|it| it.relation.oid() == *own).expect("the same heaps, in order");
                if heap.snapshot.predates_entries_of(index) {
                    too_old(index, "built");
                }
                HeapIndex { heap, index, _sealed: () }
            });
            read(&vec::collect(parts))
        })
    }

    /// Whether each key is a column that can be asked for a range, as the figures of BRIN need.
    pub fn has_ordered_keys(&self) -> bool {
        let mut keys = (0..self.definition.columns.len()).map(|at| self.key(at));
        self.definition.is_whole()
            && keys.all(|it| it.attribute.is_some() && it.operators(true).is_some())
    }

    /// Whether the planner has figures of it on every heap, and none of them is stale.
    pub fn is_measured(&self) -> bool {
        let is_fresh = |(index, heap): &(Relation, Oid)| {
            let Ok(Some(figures)) = figures::try_in_use(*heap) else { return false };
            let states = figures::index_states(*heap, Some(&figures));
            states.iter().any(|state| state.oid == index.oid() && !state.is_stale)
        };
        crate::settings::use_locality() && self.heaps.iter().all(is_fresh)
    }

    /// Key number `at`, counting from 0.
    pub fn key(&self, at: usize) -> Key {
        let KeyColumn { family, input_type, collation } = self.relation.key_column(at);
        let column = self.definition.columns[at];
        let attribute = (column > 0).then(|| self.table.attribute(column, collation));
        // SAFETY: the index is open, and has this key. Options are a plain varlena, or null.
        // Spelling an expression runs none of it, and gives a `text`.
        unsafe {
            let all_options = pg_sys::RelationGetIndexAttOptions(self.relation.raw(), true);
            let options =
                if all_options.is_null() { all_options.cast() } else { *all_options.add(at) };
            let spelt = || {
                let arguments =
                    [self.definition.oid.into(), (at as i32 + 1).into(), true.into()].map(Some);
                let spelt =
                    pgrx::direct_function_call_as_datum(pg_sys::pg_get_indexdef_ext, &arguments);
                spelt.map_or_else(String::new, |it| text::from_datum(it))
            };
            Key {
                text: attribute.as_ref().map_or_else(spelt, |it| it.name.clone()),
                attribute,
                family,
                class: pg_sys::get_index_column_opclass(self.definition.oid, at as i32 + 1),
                input_type,
                options: (!options.is_null()).then(|| {
                    std::slice::from_raw_parts(options.cast(), pgrx::varsize_any(options)).to_vec()
                }),
            }
        }
    }
}
