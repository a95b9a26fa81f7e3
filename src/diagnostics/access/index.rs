//! An index of the named table, and the leaf index on each of its heaps.

use pgrx::pg_sys::{self, Node, Oid};

use super::relation::is_within;
use super::snapshot::too_old;
use super::{Attribute, Heap, Relation, Table, grants};
use crate::pg::{self, OrRaise, Report, SqlState, oids, text};

#[derive(Clone, Copy, PartialEq)]
pub enum Method {
    BTree,
    Brin,
}

/// What the catalog says of an index. Anyone may know that.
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
    pub input_type: Oid,
    pub collation: Oid,
    /// Its operator class's options, or null.
    pub options: *const u8,
}

/// An index whose keys and predicate the caller could compute.
pub struct Index<'t> {
    pub table: &'t Table,
    pub relation: Relation,
    pub definition: Definition,
    /// Each leaf index, and its table's OID.
    heaps: Vec<(Relation, Oid)>,
}

impl Definition {
    /// Whether it can serve a query for any of the rows.
    pub fn is_whole(&self) -> bool {
        self.is_valid && !self.is_partial
    }

    /// `None` unless `index` is one.
    fn of(index: &Relation) -> Option<Self> {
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
                is_partial: !stored_expression(index, pg_sys::Anum_pg_index_indpred).is_null(),
                is_valid: form.indisvalid,
                is_clustered: form.indisclustered,
            })
        }
    }
}

fn index_list(table: &Relation) -> impl Iterator<Item = Oid> {
    // SAFETY: the table is open, and the list is a new copy.
    unsafe { oids(pg_sys::RelationGetIndexList(table.raw())) }
}

fn table_of(index: &Relation) -> Option<Oid> {
    // SAFETY: the relation is open, and the field is null unless it is an index.
    unsafe { (*index.raw()).rd_index.as_ref() }.map(|form| form.indrelid)
}

impl Table {
    /// The table of an index, which has to be of this `method`, with its partitions.
    pub fn of_index(oid: Oid, method: Method) -> Self {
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
        let Some(table) = table.filter(|it| table_of(&index) == Some(it.oid())) else {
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

    /// The indexes of its partitions that belong to none of its own, each with its partition.
    pub fn partitions_indexes(&self) -> Vec<(Oid, Definition)> {
        let (own, mut all) = (self.indexes(), Vec::new());
        for heap in self.heaps.iter().filter(|_| self.relation.is_partitioned()) {
            let is_apart = |&index: &Oid| !own.iter().any(|it| is_within(index, it.oid));
            for index in index_list(heap).filter(is_apart).filter_map(Relation::try_open) {
                all.try_reserve(1).or_raise();
                all.extend(Definition::of(&index).map(|it| (heap.oid(), it)));
            }
        }
        all
    }

    pub fn indexes(&self) -> Vec<Definition> {
        let mut all = Vec::new();
        for index in index_list(&self.relation).filter_map(Relation::try_open) {
            all.try_reserve(1).or_raise();
            all.extend(Definition::of(&index));
        }
        all
    }
}

impl<'t> Index<'t> {
    /// `oid` is an index of `table`. Heaps that are not valid are left out, with a warning.
    pub fn open(table: &'t Table, oid: Oid) -> Self {
        let relation = Relation::open(oid);
        let definition =
            Definition::of(&relation).filter(|_| table_of(&relation) == Some(table.relation.oid()));
        let definition = definition.expect("an index of the table, which is locked");
        // The order of an index tells of its keys, and its entries tell of its predicate.
        grants::require_columns(
            &table.relation,
            definition.columns.iter().copied().filter(|&it| it != 0),
        );
        for field in [pg_sys::Anum_pg_index_indexprs, pg_sys::Anum_pg_index_indpred] {
            // SAFETY: the stored expressions are on the table.
            unsafe {
                grants::require_expression(&table.relation, stored_expression(&relation, field))
            };
        }
        if relation.kind() == b'I' && !definition.is_valid {
            let name = &definition.name;
            pg::inform(pg_sys::WARNING, || {
                format!("{name} is not valid: some partitions have no such index")
            });
        }
        let mut heaps = Vec::new();
        heaps.try_reserve_exact(table.heaps.len()).or_raise();
        for heap in &table.heaps {
            pg::poll();
            // One that is being dropped is not listed, but may still be named.
            let own = if heap.oid() == table.relation.oid() {
                Some(oid)
            } else {
                index_list(heap).find(|&it| is_within(it, oid))
            };
            let Some(index) = own.and_then(Relation::try_open) else { continue };
            match Definition::of(&index)
                .filter(|it| it.method == definition.method && table_of(&index) == Some(heap.oid()))
            {
                Some(Definition { is_valid: true, .. }) => heaps.push((index, heap.oid())),
                _ => pg::inform(pg_sys::WARNING, || {
                    format!("skipping {}, which is not valid: REINDEX or drop it", index.name())
                }),
            }
        }
        Self { table, relation, definition, heaps }
    }

    /// Calls `read` with each heap that has the index, and the index there, under one snapshot.
    pub fn read<T>(&self, read: impl FnOnce(&[(&Heap, &Relation)]) -> T) -> T {
        self.table.read(|tables| {
            let (mut pairs, mut tables) = (Vec::new(), tables.iter());
            pairs.try_reserve_exact(self.heaps.len()).or_raise();
            for (index, own) in &self.heaps {
                let table =
                    tables.find(|it| it.relation.oid() == *own).expect("the same heaps, in order");
                if table.snapshot.predates_entries_of(index) {
                    too_old(index, "built");
                }
                pairs.push((table, index));
            }
            read(&pairs)
        })
    }

    pub fn key(&self, at: usize) -> Key {
        let (index, column) = (self.relation.raw(), self.definition.columns[at]);
        // SAFETY: the index is open, and its arrays have an element for each key. Spelling an
        // expression runs none of it, and the options are copied.
        unsafe {
            let collation = *(*index).rd_indcollation.add(at);
            let attribute = (column > 0).then(|| self.table.attribute(column, collation));
            let options = pg_sys::RelationGetIndexAttOptions(index, true);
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
                family: *(*index).rd_opfamily.add(at),
                input_type: *(*index).rd_opcintype.add(at),
                collation,
                options: if options.is_null() {
                    std::ptr::null()
                } else {
                    (*options.add(at)).cast()
                },
            }
        }
    }

    /// How often queries have scanned it, and how many entries they have read.
    pub fn uses(&self) -> [f64; 2] {
        [pg_sys::pg_stat_get_numscans, pg_sys::pg_stat_get_tuples_returned].map(|function| {
            // SAFETY: each function takes an OID, and returns a `bigint`.
            let count = |heap: &(Relation, Oid)| unsafe {
                pgrx::direct_function_call::<i64>(function, &[Some(heap.0.oid().into())])
            };
            self.heaps.iter().filter_map(count).sum::<i64>() as f64
        })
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
