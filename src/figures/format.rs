//! A table's entry as rows of the extension's relation.
//!
//! A row is the format's version, a checksum of the rest, and then fields in the postcard encoding:
//! the entry's stamp, an index's OID and file, a kind, and what that kind has. There is a row for
//! each index's scans, and one for each of its walks, so that each fits on a page.
//!
//! A row that cannot be read is passed over, and so are bytes after the last field. The library of
//! 0.3.0 therefore reads these rows too, though it has neither digests nor rows without an index.

use inversions_wire::{Serialize, put, take};
use pgrx::pg_sys::Oid;

use super::{Entry, Figures, IndexFigures, Scans, Stamp, Walk};
use crate::pg::maintenance::{checksum, system_identifier};
use crate::pg::{OrRaise, SideTable, vec};

const VERSION: u8 = 1;

/// The scans of an index, and then the digest of its definition.
const BTREE: u8 = 0;
const BRIN: u8 = 1;
const WALK: u8 = 2;
/// The only row of a measured table that has no index with figures, such as a partitioned one.
const MEASURED: u8 = 3;
const FORGOTTEN: u8 = 4;

/// The fields that every row starts with.
struct Header {
    stamp: Stamp,
    index: Oid,
    index_file: u32,
    kind: u8,
}

pub fn encode(entry: &Entry) -> Vec<Vec<u8>> {
    let bare = |stamp, kind| Header { stamp, index: Oid::INVALID, index_file: 0, kind }.with(&());
    let Figures { stamp, indexes } = match entry {
        Entry::Measured(figures) if figures.indexes.is_empty() => {
            return vec![bare(figures.stamp, MEASURED)];
        }
        Entry::Forgotten(stamp) => return vec![bare(*stamp, FORGOTTEN)],
        Entry::Measured(figures) => figures,
    };
    let mut rows = Vec::new();
    for index in indexes {
        let header =
            |kind| Header { stamp: *stamp, index: index.oid, index_file: index.file, kind };
        let scans = match &index.scans {
            Scans::Btree(sizes) => header(BTREE).with(&(sizes, index.digest)),
            Scans::Brin { pages_per_range, keys } => {
                header(BRIN).with(&(pages_per_range, keys, index.digest))
            }
        };
        vec::push(&mut rows, scans);
        for Walk { column, type_oid, collation, null_share, percentiles, values } in &index.walks {
            let (type_oid, collation) = (type_oid.to_u32(), collation.to_u32());
            let fields = (column, type_oid, collation, null_share, percentiles, values);
            vec::push(&mut rows, header(WALK).with(&fields));
        }
    }
    rows
}

/// A table's entry, whether or not its figures still hold. Two transactions that wrote at the same
/// time leave two, and the later counts.
pub fn load(store: &SideTable, table: Oid) -> Option<Entry> {
    let (mut entry, mut walks) = (None::<Entry>, Vec::new());
    store.read(table, |row| {
        let Some((header, fields)) = Header::of(row) else { return };
        let stamp = header.stamp;
        if entry.as_ref().is_none_or(|entry| entry.stamp().measured_at < stamp.measured_at) {
            walks.clear();
            entry = Some(match header.kind {
                FORGOTTEN => Entry::Forgotten(stamp),
                _ => Entry::Measured(Figures { stamp, indexes: Vec::new() }),
            });
        }
        let Some(Entry::Measured(figures)) = &mut entry else { return };
        if figures.stamp != stamp {
            return;
        }
        if header.kind == WALK
            && let Some(walk) = decode_walk(fields)
        {
            vec::push(&mut walks, (header.index, walk));
        } else if let Some(index) = decode_index(&header, fields) {
            vec::push(&mut figures.indexes, index);
        }
    });
    if let Some(Entry::Measured(figures)) = &mut entry {
        for (oid, walk) in walks {
            if let Some(index) = figures.indexes.iter_mut().find(|index| index.oid == oid) {
                vec::push(&mut index.walks, walk);
            }
        }
    }
    entry
}

impl Header {
    /// A whole row, which ends with `rest`.
    fn with(&self, rest: &impl Serialize) -> Vec<u8> {
        let Stamp { cluster, file, pages, rows, changes, measured_at } = self.stamp;
        let stamp = (cluster, file, pages, rows, changes, measured_at);
        let mut fields = Vec::new();
        put(&mut fields, &(stamp, self.index.to_u32(), self.index_file, self.kind, rest))
            .or_raise();
        vec::collect([VERSION].into_iter().chain(checksum(&fields).to_le_bytes()).chain(fields))
    }

    /// That of a row, and the fields after it. `None` if the row is damaged, or is of a later
    /// version or of another cluster. `pg_upgrade` brings those, and so did a publisher of 0.3.0.
    fn of(row: &[u8]) -> Option<(Self, &[u8])> {
        let (sum, mut fields) = row.strip_prefix(&[VERSION])?.split_first_chunk()?;
        if u32::from_le_bytes(*sum) != checksum(fields) {
            return None;
        }
        let (cluster, file, pages, rows, changes, measured_at) = take(&mut fields).ok()?;
        let stamp = Stamp { cluster, file, pages, rows, changes, measured_at };
        let (index, index_file, kind): (u32, u32, u8) = take(&mut fields).ok()?;
        let header = Self { stamp, index: index.into(), index_file, kind };
        (cluster == system_identifier()).then_some((header, fields))
    }
}

fn decode_index(header: &Header, mut fields: &[u8]) -> Option<IndexFigures> {
    let scans = match header.kind {
        BTREE => Scans::Btree(take(&mut fields).ok()?),
        BRIN => {
            let (pages_per_range, keys) = take(&mut fields).ok()?;
            Scans::Brin { pages_per_range, keys }
        }
        _ => return None,
    };
    let digest = take(&mut fields).unwrap_or(None);
    Some(IndexFigures {
        oid: header.index,
        file: header.index_file,
        digest,
        scans,
        walks: Vec::new(),
    })
}

fn decode_walk(mut fields: &[u8]) -> Option<Walk> {
    let (column, type_oid, collation): (i16, u32, u32) = take(&mut fields).ok()?;
    let (null_share, percentiles, values) = take(&mut fields).ok()?;
    let (type_oid, collation) = (type_oid.into(), collation.into());
    Some(Walk { column, type_oid, collation, null_share, percentiles, values })
}
