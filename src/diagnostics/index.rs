//! `index_clustering`.

use pgrx::PgRelation;
use pgrx::pg_sys::{self, Datum, Oid};

use super::oid_argument;
use super::progress::Progress;
use super::reader::{PAGE, Reader};
use super::target::Relation;
use crate::pg::{self, Call, Field, Report, ResultSet, Spi, SqlState, sql_function};

/// The index's condition and order, as clauses to follow a query's `WHERE`. A B-tree keeps equal
/// keys in the order of their rows' places. The planner drops each `CASE`, which is there because
/// a bare constant in `ORDER BY` would be a column number.
const CLAUSES: &str = "
    SELECT coalesce('AND (' || pg_get_expr(indpred, indrelid) || ')', ''),
           (SELECT 'ORDER BY ' || string_agg(format('(CASE WHEN true THEN %s END)%s USING OPERATOR(%s.%s) NULLS %s, ',
                       pg_get_indexdef(indexrelid, k + 1, false),
                       ' COLLATE ' || nullif(indcollation[k], 0)::regcollation,
                       oprnamespace::regnamespace, oprname,
                       CASE indoption[k] & 2 WHEN 0 THEN 'LAST' ELSE 'FIRST' END), '' ORDER BY k) || 'ctid'
            FROM generate_series(0, indnkeyatts - 1) AS k
            JOIN pg_opclass AS c ON c.oid = indclass[k]
            JOIN pg_amop ON (amopfamily, amoplefttype, amoprighttype) = (opcfamily, opcintype, opcintype)
                        AND amopstrategy = CASE indoption[k] & 1 WHEN 0 THEN 1 ELSE 5 END
            JOIN pg_operator AS o ON o.oid = amopopr)
    FROM pg_index WHERE indexrelid = $1";

sql_function!(inversions_index_clustering, index_clustering);

fn index_clustering(call: Call) -> Option<Datum> {
    let mut result = ResultSet::new(call);
    let (named_table, named_index) = lock_index(oid_argument(call, 0)?);
    let mut progress = Progress::new("index_clustering");
    // Tables are locked before their indexes, as everywhere in PostgreSQL.
    let leaves = named_table.leaves();
    for index in named_index.family().iter().filter(|index| index.kind == b'i') {
        let Some(leaf) = leaves.iter().find(|leaf| leaf.oid == table_of(index.oid)) else {
            continue;
        };
        Spi::connect(|spi| {
            let clauses = spi.collect(CLAUSES, &[Field::of(index.oid)], |row| {
                [0, 1].map(|at| row.text(at).unwrap_or_default())
            });
            let [condition, order] = &clauses[0];
            let reader = Reader::new(spi, &named_table, leaf, &[]);
            let (mut rows, mut switches, mut page) = (0i64, 0i64, None);
            progress.step(|| format!("ordering the rows of {}", index.name));
            reader.read_all(&format!("{condition} {order}"), &mut |place, _| {
                switches +=
                    i64::from(page.replace(place / PAGE).is_some_and(|last| last != place / PAGE));
                rows += 1;
                progress.row(|| format!("followed {rows} rows of {}", index.name));
            });
            let mut packer = Packer::new(leaf);
            reader.read_all(condition, &mut |place, _| {
                packer.add(place);
                progress.row(|| {
                    format!("measured {}% of {}", 100 * packer.rows / rows.max(1), leaf.name)
                });
            });
            let ideal = packer.switches;
            let ratio = (rows > 0).then(|| switches.max(1) as f64 / ideal.max(1) as f64);
            let [index, leaf] = [index.oid, leaf.oid].map(Field::regclass);
            result.push([
                index,
                leaf,
                Field::of(rows),
                Field::of(switches),
                Field::of(ideal),
                Field::of(ratio),
            ]);
        });
    }
    None
}

fn table_of(index: Oid) -> Oid {
    // SAFETY: this is a catalog look-up, which gives no OID for anything but an index.
    unsafe { pg_sys::IndexGetRelation(index, true) }
}

/// The table and the index.
fn lock_index(oid: Oid) -> (Relation, Relation) {
    let table = Some(table_of(oid)).filter(|&table| table != Oid::INVALID).map(Relation::lock);
    let index = Relation::lock(oid);
    let refuse = |what: &str, hint: &str| -> ! {
        Report::new(SqlState::ERRCODE_WRONG_OBJECT_TYPE, format!("{} is not {what}", index.name))
            .hint(hint)
            .raise()
    };
    let Some(table) = table else {
        refuse("an index", "Pass a B-tree index, or use table_sortedness for a table.")
    };
    // SAFETY: the index is open for this statement.
    if unsafe { (*index.open().rd_rel).relam } != pg_sys::BTREE_AM_OID {
        refuse(
            "a B-tree index",
            "Only a B-tree has an order. Use table_sortedness on the indexed columns.",
        );
    }
    (table, index)
}

/// Fills pages with rows as `CLUSTER` does, so that dead rows and free space count for nothing.
struct Packer {
    table: PgRelation,
    /// Bytes that `fillfactor` keeps free on each page.
    reserve: usize,
    free: usize,
    rows: i64,
    switches: i64,
}

impl Packer {
    const BLOCK: usize = pg_sys::BLCKSZ as usize;
    const EMPTY: usize = Self::BLOCK - std::mem::offset_of!(pg_sys::PageHeaderData, pd_linp);

    fn new(leaf: &Relation) -> Self {
        let table = leaf.open();
        // SAFETY: a heap's options, if it has any, are the standard ones.
        let options = unsafe { table.rd_options.cast::<pg_sys::StdRdOptions>().as_ref() };
        let reserve = Self::BLOCK * options.map_or(0, |it| 100 - it.fillfactor as usize) / 100;
        Self { table, reserve, free: Self::EMPTY, rows: 0, switches: 0 }
    }

    fn add(&mut self, place: i64) {
        let size = self.length_of(place).next_multiple_of(pg_sys::MAXIMUM_ALIGNOF as usize)
            + size_of::<pg_sys::ItemIdData>();
        if size + self.reserve > self.free && self.rows > 0 {
            (self.switches, self.free) = (self.switches + 1, Self::EMPTY);
        }
        (self.rows, self.free) = (self.rows + 1, self.free.saturating_sub(size));
    }

    /// The stored length of a row that the caller's query has just returned. SQL has no way to
    /// ask for it.
    fn length_of(&self, place: i64) -> usize {
        pg::poll();
        let (mut tuple, mut buffer) = (pg_sys::HeapTupleData::default(), 0);
        pgrx::itemptr::item_pointer_set_all(&mut tuple.t_self, (place / PAGE) as u32, place as u16);
        // SAFETY: the table is an open heap that has this page. A successful fetch pins a buffer.
        unsafe {
            if pg_sys::heap_fetch(
                self.table.as_ptr(),
                &raw mut pg_sys::SnapshotAnyData,
                &mut tuple,
                &mut buffer,
                false,
            ) {
                pg_sys::ReleaseBuffer(buffer);
            }
        }
        tuple.t_len as usize
    }
}
