//! What can be known of a table and its indexes without locking any of them.
//!
//! It comes from the catalogs and the file system, and DDL may outdate it at once. So it serves to
//! decide whether a table is worth locking, and a relation that vanishes meanwhile is no error.

use std::ptr::null_mut;

use pgrx::pg_sys::{self, Datum, FormData_pg_class, Oid, SysCacheIdentifier};

use super::relation::{ACCESS_SHARE, name_text, schema_name};
use super::{BLOCK_SIZE, OwnedContext, catalog, text, vec};

/// `InheritsRelationId`, `InheritsRelidSeqnoIndexId` and `InheritsParentIndexId`.
const PG_INHERITS: u32 = 2611;
const PG_INHERITS_BY_CHILD: u32 = 2680;
const PG_INHERITS_BY_PARENT: u32 = 2187;

/// A valid index.
pub struct ListedIndex {
    pub oid: Oid,
    pub method: Oid,
    pub file: u32,
    /// Its method, its keys, its predicate and what sizes its ranges, but no name. So an index that
    /// `REINDEX CONCURRENTLY` builds has the text of the one that it replaces.
    pub definition: String,
}

/// A relation's row in `pg_class`.
pub fn class_of(oid: Oid) -> Option<FormData_pg_class> {
    let cache = SysCacheIdentifier::RELOID as i32;
    // SAFETY: the cache's key is an OID, and its rows have this form.
    unsafe { catalog::cached(cache, oid, |class: &FormData_pg_class| *class) }
}

/// Quoted, with its schema.
pub fn name_of(oid: Oid) -> String {
    let Some(class) = class_of(oid) else { return format!("relation {}", oid.to_u32()) };
    let (schema, name) = (schema_name(class.relnamespace), name_text(&class.relname));
    format!("{}.{}", text::quoted(&schema), text::quoted(&name))
}

pub fn is_others_temporary(table: Oid) -> bool {
    // SAFETY: the function looks up any OID.
    class_of(table).is_some_and(|class| unsafe { pg_sys::isOtherTempNamespace(class.relnamespace) })
}

/// A row of `pg_inherits`, for which pgrx has no binding, starts with these.
#[derive(Clone, Copy)]
#[repr(C)]
struct Inherits {
    child: Oid,
    parent: Oid,
}

/// The partitions or inheritance children directly below a table.
pub fn children_of(table: Oid) -> Vec<Oid> {
    let lookup = Lookup { catalog: PG_INHERITS, index: PG_INHERITS_BY_PARENT, column: 2 };
    // SAFETY: the index is on the second column, and the rows start with those of the struct.
    unsafe { lookup.rows(table, |row: &Inherits| row.child) }
}

/// The tables that a table inherits from or is a partition of, at any height.
pub fn ancestors_of(table: Oid) -> Vec<Oid> {
    let lookup = Lookup { catalog: PG_INHERITS, index: PG_INHERITS_BY_CHILD, column: 1 };
    let (mut waiting, mut found) = (vec![table], Vec::new());
    while let Some(table) = waiting.pop() {
        super::poll();
        // SAFETY: the index is on the first column, and the rows start with those of the struct.
        for parent in unsafe { lookup.rows(table, |row: &Inherits| row.parent) } {
            if !found.contains(&parent) {
                vec::push(&mut found, parent);
                vec::push(&mut waiting, parent);
            }
        }
    }
    found
}

/// The pages in the files of a table, or 0 if it has none.
pub fn pages_of(table: Oid) -> u64 {
    let path = OwnedContext::new().scratch(|_| {
        // SAFETY: the function takes any OID, and returns a `text` or NULL.
        unsafe {
            let arguments = [Some(table.into())];
            let path =
                pgrx::direct_function_call_as_datum(pg_sys::pg_relation_filepath, &arguments);
            path.map(|path| text::from_datum(path))
        }
    });
    let Some(path) = path else { return 0 };
    let segments = (0..).map(|number| match number {
        0 => path.clone(),
        _ => format!("{path}.{number}"),
    });
    let sizes = segments.map_while(|segment| Some(std::fs::metadata(segment).ok()?.len()));
    sizes.sum::<u64>() / BLOCK_SIZE as u64
}

/// The valid indexes of a table, in the order of their OIDs.
pub fn indexes_of(table: Oid) -> Vec<ListedIndex> {
    let lookup = Lookup {
        catalog: pg_sys::IndexRelationId.to_u32(),
        index: pg_sys::IndexIndrelidIndexId,
        column: pg_sys::Anum_pg_index_indrelid as i16,
    };
    let listed = |index: &pg_sys::FormData_pg_index| {
        if index.indisvalid { describe(index.indexrelid, index.indnkeyatts) } else { None }
    };
    // SAFETY: the index is on that column, and the rows have that form.
    let mut found = vec::collect(unsafe { lookup.rows(table, listed) }.into_iter().flatten());
    found.sort_unstable_by_key(|index| index.oid.to_u32());
    found
}

fn describe(oid: Oid, key_count: i16) -> Option<ListedIndex> {
    let class = class_of(oid)?;
    let in_pg_index = CachedRow { cache: SysCacheIdentifier::INDEXRELID, oid, number: 0 };
    let mut parts = vec![class.relam.to_u32().to_string()];
    let arrays = [
        pg_sys::Anum_pg_index_indkey,
        pg_sys::Anum_pg_index_indcollation,
        pg_sys::Anum_pg_index_indclass,
        pg_sys::Anum_pg_index_indoption,
    ];
    // SAFETY: each field is a column of its catalog, of the type that is read.
    unsafe {
        for field in arrays {
            parts.push(in_pg_index.array(field)?);
        }
        for field in [pg_sys::Anum_pg_index_indexprs, pg_sys::Anum_pg_index_indpred] {
            parts.push(in_pg_index.expression(field).unwrap_or_default());
        }
        for number in 1..=key_count {
            let key = CachedRow { cache: SysCacheIdentifier::ATTNUM, oid, number };
            parts.push(key.array(pg_sys::Anum_pg_attribute_attoptions).unwrap_or_default());
        }
        let in_pg_class = CachedRow { cache: SysCacheIdentifier::RELOID, oid, number: 0 };
        let options = in_pg_class.array(pg_sys::Anum_pg_class_reloptions).unwrap_or_default();
        let mut options = options.split(['{', ',', '}']);
        parts.extend(options.find(|option| option.starts_with("pages_per_range=")).map(Into::into));
    }
    let (method, file) = (class.relam, class.relfilenode.to_u32());
    Some(ListedIndex { oid, method, file, definition: parts.join(" ") })
}

/// A way to the rows of a catalog that have some OID in one column.
struct Lookup {
    catalog: u32,
    index: u32,
    column: i16,
}

impl Lookup {
    /// What `read` makes of each row that has `oid`.
    ///
    /// # Safety
    /// The index starts with the column, which is an OID, and the rows start with an `R`.
    unsafe fn rows<R, T>(&self, oid: Oid, read: impl Fn(&R) -> T) -> Vec<T> {
        let (mut key, mut found) = (pg_sys::ScanKeyData::default(), Vec::new());
        let (index, equal) = (self.index.into(), pg_sys::BTEqualStrategyNumber as u16);
        // SAFETY: each row is read before the next is fetched.
        OwnedContext::new().scratch(|_| unsafe {
            let catalog = pg_sys::table_open(self.catalog.into(), ACCESS_SHARE);
            pg_sys::ScanKeyInit(&mut key, self.column, equal, pg_sys::F_OIDEQ.into(), oid.into());
            let scan = pg_sys::systable_beginscan(catalog, index, true, null_mut(), 1, &mut key);
            while let Some(row) = pg_sys::systable_getnext(scan).as_mut() {
                vec::push(&mut found, read(&*pg_sys::heap_tuple_get_struct::<R>(row)));
            }
            pg_sys::systable_endscan(scan);
            pg_sys::table_close(catalog, ACCESS_SHARE);
        });
        found
    }
}

/// The row of a system cache whose key is an OID, and perhaps a column's number.
struct CachedRow {
    cache: SysCacheIdentifier::Type,
    oid: Oid,
    number: i16,
}

impl CachedRow {
    /// # Safety
    /// `field` is an array or a vector.
    unsafe fn array(&self, field: u32) -> Option<String> {
        // SAFETY: the output function of arrays takes those, and returns a C string.
        unsafe {
            self.spell(field, |array| {
                pg_sys::OidOutputFunctionCall(pg_sys::F_ARRAY_OUT.into(), array)
            })
        }
    }

    /// Reading the tree and writing it again drops its positions in the statement that made it.
    ///
    /// # Safety
    /// `field` is a `pg_node_tree`.
    unsafe fn expression(&self, field: u32) -> Option<String> {
        // SAFETY: such a value is the text of a node.
        unsafe {
            self.spell(field, |tree| {
                pg_sys::nodeToString(pg_sys::stringToNode(pg_sys::text_to_cstring(
                    tree.cast_mut_ptr(),
                )))
            })
        }
    }

    /// `None` if the row is gone or the field is NULL.
    ///
    /// # Safety
    /// `field` is a column of the catalog, and `to_text` makes a C string of its value.
    unsafe fn spell(
        &self,
        field: u32,
        to_text: impl FnOnce(Datum) -> *mut std::ffi::c_char,
    ) -> Option<String> {
        let (cache, unused, mut is_null) = (self.cache as i32, Datum::null(), false);
        // SAFETY: a cache ignores the keys that it does not have. The row is read before it is
        // released.
        unsafe {
            let (oid, number) = (self.oid.into(), self.number.into());
            let row = pg_sys::SearchSysCache(cache, oid, number, unused, unused).as_mut()?;
            let value = pg_sys::SysCacheGetAttr(cache, row, field as i16, &mut is_null);
            let spelt = (!is_null).then(|| text::from_c(to_text(value)));
            pg_sys::ReleaseSysCache(row);
            spelt
        }
    }
}
