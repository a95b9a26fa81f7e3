//! The figures as rows of the extension's table.
//!
//! A row is the format's version, a checksum of the rest, and then fields in the postcard encoding.
//! They are the heap's stamp, an index's OID and file, a kind, and what that kind has. There is a
//! row for each index's scans, and one for each of its walks, so that each fits on a page.
//!
//! A row that cannot be read is passed over. That includes one of a later version.

use inversions_wire::{Serialize, put, take};
use pgrx::pg_sys::Oid;

use super::{Figures, IndexFigures, Scans, Stamp, Walk};
use crate::pg::maintenance::checksum;
use crate::pg::{OrRaise, SideTable, vec};

const VERSION: u8 = 1;

const BTREE: u8 = 0;
const BRIN: u8 = 1;
const WALK: u8 = 2;

/// Replaces a heap's figures, or removes them. The caller has the lock of `ANALYZE` on it.
pub fn store(table: &SideTable, heap: Oid, figures: Option<&Figures>) {
    let mut rows = Vec::new();
    for (stamp, index) in
        figures.iter().flat_map(|all| all.indexes.iter().map(|it| (&all.stamp, it)))
    {
        let scans = match &index.scans {
            Scans::Btree(sizes) => encode(stamp, index, BTREE, sizes),
            Scans::Brin { pages_per_range, keys } => {
                encode(stamp, index, BRIN, &(pages_per_range, keys))
            }
        };
        vec::push(&mut rows, scans);
        for Walk { column, type_oid, collation, null_share, percentiles, values } in &index.walks {
            let fields =
                (column, type_oid.to_u32(), collation.to_u32(), null_share, percentiles, values);
            vec::push(&mut rows, encode(stamp, index, WALK, &fields));
        }
    }
    table.replace(heap, &rows);
}

fn encode(stamp: &Stamp, index: &IndexFigures, kind: u8, rest: &impl Serialize) -> Vec<u8> {
    let Stamp { cluster, file, pages, rows, changes, measured_at } = stamp;
    let mut row = vec![VERSION, 0, 0, 0, 0];
    put(
        &mut row,
        &(
            (cluster, file, pages, rows, changes, measured_at),
            index.oid.to_u32(),
            index.file,
            kind,
            rest,
        ),
    )
    .or_raise();
    let sum = checksum(&row[5..]);
    row[1..5].copy_from_slice(&sum.to_le_bytes());
    row
}

/// A heap's figures, whether or not they still hold.
pub fn load(table: &SideTable, heap: Oid) -> Option<Figures> {
    let (mut figures, mut walks) = (None, Vec::new());
    table.read(heap, |row| _ = decode(row, &mut figures, &mut walks));
    let mut figures: Figures = figures?;
    for (oid, walk) in walks {
        if let Some(index) = figures.indexes.iter_mut().find(|it| it.oid == oid) {
            vec::push(&mut index.walks, walk);
        }
    }
    Some(figures)
}

fn decode(row: &[u8], figures: &mut Option<Figures>, walks: &mut Vec<(Oid, Walk)>) -> Option<()> {
    let (sum, mut fields) = row.strip_prefix(&[VERSION])?.split_first_chunk()?;
    if u32::from_le_bytes(*sum) != checksum(fields) {
        return None;
    }
    let (stamp, oid, index_file, kind): (_, u32, _, u8) = take(&mut fields).ok()?;
    let (cluster, file, pages, rows, changes, measured_at) = stamp;
    let (stamp, oid) = (Stamp { cluster, file, pages, rows, changes, measured_at }, Oid::from(oid));
    // A subscriber has the rows of its publisher too.
    if cluster != crate::pg::maintenance::system_identifier() {
        return None;
    }
    let figures = Some(figures.get_or_insert(Figures { stamp, indexes: Vec::new() }))
        .filter(|it| it.stamp == stamp)?;
    let scans = match kind {
        BTREE => Scans::Btree(take(&mut fields).ok()?),
        BRIN => take(&mut fields)
            .ok()
            .map(|(pages_per_range, keys)| Scans::Brin { pages_per_range, keys })?,
        WALK => {
            let (column, type_oid, collation, null_share, percentiles, values): (
                _,
                u32,
                u32,
                _,
                _,
                _,
            ) = take(&mut fields).ok()?;
            let (type_oid, collation) = (type_oid.into(), collation.into());
            vec::push(
                walks,
                (oid, Walk { column, type_oid, collation, null_share, percentiles, values }),
            );
            return Some(());
        }
        _ => return None,
    };
    vec::push(
        &mut figures.indexes,
        IndexFigures { oid, file: index_file, scans, walks: Vec::new() },
    );
    Some(())
}
