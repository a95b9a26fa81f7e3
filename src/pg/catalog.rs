//! Look-ups in the catalogs that PostgreSQL has no function for.

use std::ffi::CStr;
use std::ptr::null_mut;

use pgrx::pg_sys::{self, HeapTuple, Oid};

use super::relation::{name_text, schema_name};
use super::text;

const ACCESS_SHARE: pg_sys::LOCKMODE = pg_sys::AccessShareLock as pg_sys::LOCKMODE;

/// What `read` makes of the row of `catalog` whose first column is the OID `key`. With a null
/// snapshot, that is the newest committed row.
///
/// # Safety
/// `index` is on that column, or is invalid. `snapshot` is null or active.
pub unsafe fn find_row<T>(
    (catalog, index): (Oid, Oid),
    key: Oid,
    snapshot: pg_sys::Snapshot,
    read: impl FnOnce(HeapTuple) -> T,
) -> Option<T> {
    let (mut test, mut found) = (pg_sys::ScanKeyData::default(), None);
    // SAFETY: the index and the snapshot are fit for the scan. The column's type is checked, and the row is read before the
    // scan ends.
    unsafe {
        let table = pg_sys::try_relation_open(catalog, ACCESS_SHARE).as_mut()?;
        let first = pg_sys::SPI_gettypeid(table.rd_att, 1);
        if !table.rd_tableam.is_null() && [pg_sys::OIDOID, pg_sys::REGCLASSOID].contains(&first) {
            let equal = pg_sys::BTEqualStrategyNumber as u16;
            pg_sys::ScanKeyInit(&mut test, 1, equal, pg_sys::F_OIDEQ.into(), key.into());
            let scan = pg_sys::systable_beginscan(
                table,
                index,
                index != Oid::INVALID,
                snapshot,
                1,
                &mut test,
            );
            found = Some(pg_sys::systable_getnext(scan)).filter(|row| !row.is_null()).map(read);
            pg_sys::systable_endscan(scan);
        }
        pg_sys::relation_close(table, ACCESS_SHARE);
    }
    found
}

/// Whether Citus has moved the table's rows to shards. Its own file is then empty, or stale.
pub fn is_distributed(table: Oid) -> bool {
    let in_catalog = |name: &CStr| {
        // SAFETY: this is a catalog look-up, by a C string.
        unsafe { pg_sys::get_relname_relid(name.as_ptr(), pg_sys::PG_CATALOG_NAMESPACE.into()) }
    };
    let listing = in_catalog(c"pg_dist_partition");
    listing != Oid::INVALID && {
        let index = in_catalog(c"pg_dist_partition_logical_relid_index");
        // SAFETY: only a superuser can have made these, and Citus's index is on the first column.
        unsafe { find_row((listing, index), table, null_mut(), |_| ()) }.is_some()
    }
}

/// Whether a table with this name is a shard of a Citus table. Citus names a shard after its table
/// and its number, and shortens a name that would be too long.
pub fn is_shard(schema: Oid, name: &str) -> bool {
    let find = |name: &str, schema: Oid| {
        // SAFETY: this is a catalog look-up, by a C string.
        unsafe { pg_sys::get_relname_relid(text::to_c(name).as_ptr(), schema) }
    };
    let Some((table, number)) = name.rsplit_once('_') else { return false };
    let has_citus = find("pg_dist_partition", pg_sys::PG_CATALOG_NAMESPACE.into()) != Oid::INVALID;
    let may_be_shortened = name.chars().count() >= pg_sys::NAMEDATALEN as usize - 4;
    has_citus
        && number.parse::<u64>().is_ok()
        && (may_be_shortened || is_distributed(find(table, schema)))
}

/// The schema and the name of an operator class.
pub fn class_name(class: Oid) -> Option<(String, String)> {
    // SAFETY: the cache's key is an OID, and its rows have this form.
    unsafe {
        cached(
            pg_sys::SysCacheIdentifier::CLAOID as i32,
            class,
            |it: &pg_sys::FormData_pg_opclass| {
                (schema_name(it.opcnamespace), name_text(&it.opcname))
            },
        )
    }
}

/// The name of a collation, quoted and with its schema.
pub fn qualified_collation_name(collation: Oid) -> Option<String> {
    /// The first columns of `pg_collation`, for which pgrx has no binding.
    #[repr(C)]
    struct Row {
        _oid: Oid,
        name: pg_sys::NameData,
        schema: Oid,
    }
    // SAFETY: the cache's key is an OID, and its rows start with those columns.
    unsafe {
        cached(pg_sys::SysCacheIdentifier::COLLOID as i32, collation, |it: &Row| {
            let (schema, name) = (schema_name(it.schema), name_text(&it.name));
            format!("{}.{}", text::quoted(&schema), text::quoted(&name))
        })
    }
}

/// The name of the column whose value alone prunes a table's partitions, and whether it does so
/// by a hash, which serves only equality.
pub fn partition_column(table: Oid) -> Option<(String, bool)> {
    /// The first columns of `pg_partitioned_table`, for which pgrx has no binding.
    #[repr(C)]
    struct Row {
        _table: Oid,
        strategy: u8,
        keys: i16,
        _default: Oid,
        _vector_header: [i32; 6],
        first: i16,
    }
    let cache = pg_sys::SysCacheIdentifier::PARTRELID as i32;
    // SAFETY: the cache's key is an OID, and its rows start with those columns and have at least
    // one key. A name is a C string, or null for the number of an expression.
    unsafe {
        let (is_hash, keys, first) =
            cached(cache, table, |it: &Row| (it.strategy == b'h', it.keys, it.first))?;
        let name = pg_sys::get_attname(table, first, true);
        (!name.is_null() && (keys == 1 || !is_hash)).then(|| (text::from_c(name), is_hash))
    }
}

/// What `read` makes of a row of a system cache.
///
/// # Safety
/// The cache's only key is an OID, and its rows start with an `R`.
pub(super) unsafe fn cached<R, T>(cache: i32, key: Oid, read: impl FnOnce(&R) -> T) -> Option<T> {
    // SAFETY: the row is an `R`, and is read before it is released.
    unsafe {
        let row = pg_sys::SearchSysCache1(cache, key.into()).as_mut()?;
        let found = read(&*pg_sys::heap_tuple_get_struct::<R>(row));
        pg_sys::ReleaseSysCache(row);
        Some(found)
    }
}

/// An aggregate's transition function and its final function.
pub fn functions_of(aggregate: Oid) -> Option<[Oid; 2]> {
    functions_at(aggregate, [4, 5])
}

/// Its ordinary and its moving transition function.
pub fn transitions_of(aggregate: Oid) -> Option<[Oid; 2]> {
    functions_at(aggregate, [4, 9])
}

/// Its combine, serial and deserial function. Those that it lacks are invalid.
pub fn partial_functions_of(aggregate: Oid) -> Option<[Oid; 3]> {
    functions_at(aggregate, [6, 7, 8])
}

fn functions_at<const N: usize>(aggregate: Oid, columns: [i16; N]) -> Option<[Oid; N]> {
    let mut functions = [Oid::INVALID; N];
    for (function, column) in functions.iter_mut().zip(columns) {
        *function = aggregate_field(aggregate, column, |it| Oid::from(it.value() as u32))?;
    }
    Some(functions)
}

/// What `read` makes of a field of `pg_aggregate`, for which pgrx has no binding. `None` if it is
/// NULL, or there is no such aggregate.
pub(super) fn aggregate_field<T>(
    aggregate: Oid,
    column: i16,
    read: impl FnOnce(pg_sys::Datum) -> T,
) -> Option<T> {
    let (cache, mut is_null) = (pg_sys::SysCacheIdentifier::AGGFNOID as i32, false);
    // SAFETY: the row is read before it is released.
    unsafe {
        let row =
            Some(pg_sys::SearchSysCache1(cache, aggregate.into())).filter(|it| !it.is_null())?;
        let field = pg_sys::SysCacheGetAttr(cache, row, column, &mut is_null);
        let found = (!is_null).then(|| read(field));
        pg_sys::ReleaseSysCache(row);
        found
    }
}

/// The symbol of `function`, if it is in this library. Only a superuser can declare such a one.
pub fn own_symbol(function: Oid) -> Option<String> {
    if function.to_u32() < pg_sys::FirstNormalObjectId {
        return None;
    }
    let (mut library, mut symbol) = (null_mut(), null_mut());
    // SAFETY: the function sets each to a new C string, or to null.
    unsafe {
        pg_sys::fmgr_symbol(function, &mut library, &mut symbol);
        let path = text::from_c(library.as_ref()?);
        (path.rsplit('/').next() == Some("inversions")).then(|| text::from_c(symbol))
    }
}

pub fn function_name(function: Oid) -> Option<String> {
    // SAFETY: the function returns a C string, or null.
    unsafe { pg_sys::get_func_name(function).as_ref().map(|name| text::from_c(name)) }
}

/// Whether the text of a type's values, or of its elements, means the same under any settings.
pub fn has_immutable_input(type_oid: Oid) -> bool {
    let (mut input, mut parameter) = (Oid::INVALID, Oid::INVALID);
    // SAFETY: these are catalog look-ups.
    unsafe {
        let element = Some(pg_sys::get_element_type(type_oid)).filter(|&it| it != Oid::INVALID);
        let own = element.unwrap_or(type_oid);
        pg_sys::getTypeInputInfo(own, &mut input, &mut parameter);
        pg_sys::type_is_enum(own)
            || pg_sys::func_volatile(input) as u8 == pg_sys::PROVOLATILE_IMMUTABLE
    }
}

pub fn function_of_operator(operator: Oid) -> Oid {
    // SAFETY: the function looks up any OID.
    unsafe { pg_sys::get_opcode(operator) }
}

pub fn argument_types(function: Oid) -> Vec<Oid> {
    let (mut types, mut len) = (null_mut(), 0);
    // SAFETY: the look-up gives a new array of `len` types, or raises an error.
    unsafe {
        pg_sys::get_func_signature(function, &mut types, &mut len);
        std::slice::from_raw_parts(types, len as usize).to_vec()
    }
}

/// The type itself, unless it is a domain.
pub fn base_type(type_oid: Oid) -> Oid {
    // SAFETY: this is a catalog look-up, which raises an error for an unknown type.
    unsafe { pg_sys::getBaseType(type_oid) }
}

/// The function with this name and these arguments in the schema of the function `neighbour`.
pub fn find_function(neighbour: Oid, name: &str, types: &[Oid]) -> Option<Oid> {
    // SAFETY: the function looks up any OID.
    function_in(unsafe { pg_sys::get_func_namespace(neighbour) }, name, types)
}

pub(super) fn function_in(schema: Oid, name: &str, types: &[Oid]) -> Option<Oid> {
    // SAFETY: the key of the cache is a name, a vector of types and a schema.
    let found = unsafe {
        pg_sys::GetSysCacheOid(
            pg_sys::SysCacheIdentifier::PROCNAMEARGSNSP as i32,
            pg_sys::Anum_pg_proc_oid as i16,
            text::to_c(name).as_ptr().into(),
            pg_sys::buildoidvector(types.as_ptr(), types.len() as i32).into(),
            schema.into(),
            pg_sys::Datum::null(),
        )
    };
    (found != Oid::INVALID).then_some(found)
}

/// The operators of a type's default B-tree operator class.
pub struct DefaultOrder {
    pub less: Oid,
    pub equal: Oid,
    pub greater: Oid,
}

pub fn default_order(type_oid: Oid) -> Option<DefaultOrder> {
    let wanted = pg_sys::TYPECACHE_LT_OPR | pg_sys::TYPECACHE_EQ_OPR | pg_sys::TYPECACHE_GT_OPR;
    // SAFETY: the function returns an entry that is never freed, or raises an error.
    let entry = unsafe { &*pg_sys::lookup_type_cache(type_oid, wanted as i32) };
    let order = DefaultOrder { less: entry.lt_opr, equal: entry.eq_opr, greater: entry.gt_opr };
    (order.less != Oid::INVALID).then_some(order)
}

/// The strategy number of a built-in operator in the default B-tree family of a type, and whether
/// that is of the operator's negator. With `is_commuted`, its operands are taken the other way round.
pub fn comparison(operator: Oid, is_commuted: bool, type_oid: Oid) -> Option<(u32, bool)> {
    // SAFETY: these are catalog look-ups, and an entry of the type cache is never freed.
    unsafe {
        let operator = if is_commuted { pg_sys::get_commutator(operator) } else { operator };
        let family =
            (*pg_sys::lookup_type_cache(type_oid, pg_sys::TYPECACHE_BTREE_OPFAMILY as i32))
                .btree_opf;
        let strategy = |operator| pg_sys::get_op_opfamily_strategy(operator, family) as u32;
        let equal = pg_sys::BTEqualStrategyNumber;
        match strategy(operator) {
            _ if operator.to_u32() >= pg_sys::FirstNormalObjectId => None,
            0 => (strategy(pg_sys::get_negator(operator)) == equal).then_some((equal, true)),
            found => Some((found, false)),
        }
    }
}
