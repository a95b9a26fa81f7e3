//! `index_clustering`.

use pgrx::pg_sys::{self, Datum, Oid};

use super::oid_argument;
use super::packer::Packer;
use super::progress::Progress;
use super::reader::{PAGE, Reader};
use super::target::Relation;
use crate::pg::{self, Call, Field, Report, ResultSet, Spi, SqlState, sql_function};

/// What follows each key of an index in an `ORDER BY`.
const DIRECTIONS: &str = "
    SELECT format('%s USING OPERATOR(%s.%s) NULLS %s',
                  ' COLLATE ' || collnamespace::regnamespace || '.' || quote_ident(collname),
                  oprnamespace::regnamespace, oprname,
                  CASE indoption[k] & 2 WHEN 0 THEN 'LAST' ELSE 'FIRST' END)
    FROM pg_index CROSS JOIN generate_series(0, indnkeyatts - 1) AS k
    JOIN pg_opclass AS c ON c.oid = indclass[k]
    JOIN pg_amop ON (amopfamily, amoplefttype, amoprighttype) = (opcfamily, opcintype, opcintype)
                AND amopstrategy = CASE indoption[k] & 1 WHEN 0 THEN 1 ELSE 5 END
    JOIN pg_operator AS o ON o.oid = amopopr
    LEFT JOIN pg_collation AS l ON l.oid = indcollation[k]
    WHERE indexrelid = $1 ORDER BY k";

const PREDICATE: &str = "pg_catalog.pg_get_expr(indpred, indrelid) FROM pg_catalog.pg_index
    WHERE indexrelid OPERATOR(pg_catalog.=) $1";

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
        let mut through =
            |table| Spi::connect(|spi| measure(spi, table, leaf, index, &mut progress));
        // An index's expressions are the owner's code. A superuser must not run them, and has no
        // need to: for a caller who may read everything, the owner sees the same rows.
        let [rows, switches, ideal] = if named_table.is_open_to_caller() {
            pg::as_owner(leaf.owner, || through(leaf))
        } else {
            through(&named_table)
        };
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
    }
    None
}

/// The index's rows, and its page switches now and at best.
fn measure(
    spi: &Spi,
    named: &Relation,
    leaf: &Relation,
    index: &Relation,
    progress: &mut Progress,
) -> [i64; 3] {
    let oid = Field::of(index.oid);
    let condition =
        spi.deparse(PREDICATE, &[oid]).map(|it| format!("AND ({it})")).unwrap_or_default();
    let directions = spi.catalog(DIRECTIONS, &[oid], |row| row.text(0).unwrap_or_default());
    // The planner drops each CASE. Without it, a constant would be taken for a column number.
    let keys = (1..).zip(directions).map(|(number, direction): (i32, _)| {
        let key =
            spi.deparse("pg_catalog.pg_get_indexdef($1, $2, false)", &[oid, Field::of(number)]);
        format!("(CASE WHEN true THEN {} END){direction}, ", key.unwrap_or_default())
    });
    // A B-tree keeps equal keys in the order of their rows' places.
    let in_order = format!("{condition} ORDER BY {}ctid", keys.collect::<String>());

    let reader = Reader::new(spi, named, leaf, &[]);
    let (mut rows, mut switches, mut page) = (0, 0, None);
    progress.step(|| format!("ordering the rows of {}", index.name));
    reader.read_all(&in_order, &mut |place, _| {
        switches += i64::from(page.replace(place / PAGE).is_some_and(|last| last != place / PAGE));
        rows += 1;
        progress.row(|| format!("followed {rows} rows of {}", index.name));
    });
    let mut packer = Packer::new(leaf);
    reader.read_all(&condition, &mut |place, _| {
        packer.add(place);
        progress.row(|| format!("measured {}% of {}", 100 * packer.rows / rows.max(1), leaf.name));
    });
    [rows, switches, packer.switches]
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
