//! The bytes in which a partial aggregate state travels between processes.
//!
//! No such state outlives its query. This crate is apart from the extension so that it can be
//! fuzzed.
//!
//! A state for another server is a version byte, a [`Header`] in postcard's encoding, and the
//! records. A record is a value and a key, with the key first if both are fixed. A field of a
//! [`Column::Fixed`] is 8 bytes; any other is a 4-byte length and that many bytes. Numbers are in
//! native order. A header may also name a file and list its extents instead, but the extension
//! refuses such a message.
//!
//! A state that stays within its query is trusted, and is made of labels: see [`put`].

#![forbid(unsafe_code)]
#![warn(missing_docs)]

#[cfg(test)]
mod tests;

use std::fmt;

pub use serde::{Deserialize, Serialize};

/// The high bit keeps machines of different byte order from reading each other's bodies.
const VERSION: u8 = 1 | (cfg!(target_endian = "big") as u8) << 7;

/// A type whose values map straight to 64-bit keys.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub enum Kind {
    /// `double precision`.
    Float8,
    /// `bigint`.
    Int8,
    /// `integer`.
    Int4,
    /// `smallint`.
    Int2,
    /// `real`.
    Float4,
    /// `boolean`.
    Bool,
    /// `oid`.
    Oid,
    /// `date`.
    Date,
    /// Microseconds: `time`, `timestamp` and `timestamptz`.
    Time,
    /// `tid`.
    Tid,
}

/// What one field of each record holds.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub enum Column<'a> {
    /// Values as their 64-bit keys.
    Fixed(Kind),
    /// Values as they lie in memory. Only for a process of the same server.
    Local {
        /// The OID of the type.
        type_oid: u32,
        /// The OID of the collation, or 0.
        collation: u32,
    },
    /// Values as their type sends them, with qualified names that any server can look up.
    Portable {
        /// The name of the type.
        type_name: &'a str,
        /// The name of the collation, if there is one.
        collation: Option<&'a str>,
    },
}

/// A file in one of PostgreSQL's file sets.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct FileName {
    /// The `FileSet`'s `creator_pid`.
    pub set_creator: i32,
    /// The `FileSet`'s `number`.
    pub set_number: u32,
    /// How many of `tablespaces` are in use.
    pub tablespace_count: u8,
    /// The OIDs of the tablespaces that the set's files are spread over.
    pub tablespaces: [u32; 8],
    /// The Gather node whose worker wrote the file.
    pub writer: i32,
    /// Tells apart the files of that node's workers.
    pub serial: u64,
}

/// All of a state but its records.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct Header<'a> {
    /// What the value and the key hold.
    #[serde(borrow)]
    pub columns: [Column<'a>; 2],
    /// The number of records.
    pub rows: u64,
    /// Rows left out for a NULL.
    pub skipped: u64,
    /// Epsilon and delta, if the query gave them.
    pub accuracy: Option<(f64, f64)>,
    /// The file that holds the records, if the body lists its extents instead of them.
    pub file: Option<FileName>,
}

/// What is wrong with a message.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Malformed(&'static str);

impl fmt::Display for Malformed {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.0)
    }
}

impl std::error::Error for Malformed {}

/// No count of rows or bytes is near this, and sums of such counts do not overflow.
const MAX_COUNT: u64 = 1 << 56;

impl<'a> Header<'a> {
    /// The start of a message. The body is to be appended.
    pub fn encode(&self) -> Vec<u8> {
        postcard::to_extend(self, vec![VERSION]).expect("every header can be encoded")
    }

    /// Splits a message into its header and its body, and checks that they agree.
    pub fn decode(message: &'a [u8]) -> Result<(Self, &'a [u8]), Malformed> {
        let Some((&VERSION, rest)) = message.split_first() else {
            return Err(Malformed("unknown version or byte order"));
        };
        let (header, body) =
            postcard::take_from_bytes::<Self>(rest).map_err(|_| Malformed("unreadable header"))?;
        let in_range = |share: f64| share > 0.0 && share < 1.0;
        if header.accuracy.is_some_and(|(epsilon, delta)| !in_range(epsilon) || !in_range(delta)) {
            return Err(Malformed("epsilon or delta out of range"));
        }
        if header.rows > MAX_COUNT || header.skipped > MAX_COUNT {
            return Err(Malformed("row count out of range"));
        }
        match header.file {
            None if !header.has_records(body) => Err(Malformed("records do not match header")),
            Some(file) if !header.has_extents(file, body) => Err(Malformed("bad file reference")),
            _ => Ok((header, body)),
        }
    }

    /// Whether the message means anything outside the server that wrote it.
    pub fn is_portable(&self) -> bool {
        let is_local = |column: &Column| matches!(column, Column::Local { .. });
        self.file.is_none() && !self.columns.iter().any(is_local)
    }

    fn is_fixed(&self) -> bool {
        self.columns.iter().all(|column| matches!(column, Column::Fixed(_)))
    }

    /// Whether `body` is exactly the records that this header announces.
    fn has_records(&self, mut body: &[u8]) -> bool {
        if self.is_fixed() {
            return body.len() as u64 == 16 * self.rows;
        }
        for column in (0..self.rows).flat_map(|_| self.columns) {
            let Some(rest) = skip_field(column, body) else { return false };
            body = rest;
        }
        body.is_empty()
    }

    /// Whether `body` lists extents of `file` that could hold those records.
    fn has_extents(&self, file: FileName, body: &[u8]) -> bool {
        let mut total = 0u64;
        for (offset, len) in extents(body) {
            total = total.saturating_add(len);
            if total.max(offset) > MAX_COUNT {
                return false;
            }
        }
        let by_name = |column: &Column| matches!(column, Column::Portable { .. });
        body.len().is_multiple_of(16)
            && (1..=file.tablespaces.len()).contains(&file.tablespace_count.into())
            && !self.columns.iter().any(by_name)
            && (!self.is_fixed() || total == 16 * self.rows)
    }
}

/// What follows the first field of `body`, unless that field is cut short.
fn skip_field<'a>(column: Column, body: &'a [u8]) -> Option<&'a [u8]> {
    if let Column::Fixed(_) = column {
        return body.get(8..);
    }
    let (len, rest) = body.split_first_chunk()?;
    rest.get(u32::from_ne_bytes(*len) as usize..)
}

/// Appends a label to a state that stays within its query.
pub fn put(
    labels: &mut Vec<u8>,
    label: &impl Serialize,
) -> Result<(), std::collections::TryReserveError> {
    const ENCODABLE: &str = "every label can be encoded";
    let start = labels.len();
    let len = postcard::experimental::serialized_size(label).expect(ENCODABLE);
    labels.try_reserve(len)?;
    labels.resize(start + len, 0);
    postcard::to_slice(label, &mut labels[start..]).expect(ENCODABLE);
    Ok(())
}

/// Takes the next such label.
pub fn take<'a, T: Deserialize<'a>>(labels: &mut &'a [u8]) -> Result<T, Malformed> {
    let (label, rest) =
        postcard::take_from_bytes(labels).map_err(|_| Malformed("unreadable label"))?;
    *labels = rest;
    Ok(label)
}

/// One extent, as the body of a message that names a file lists it.
pub fn encode_extent(offset: u64, len: u64) -> [u8; 16] {
    (u128::from(offset) << 64 | u128::from(len)).to_ne_bytes()
}

/// The offset and length of each extent in the body of a message that names a file.
pub fn extents(body: &[u8]) -> impl Iterator<Item = (u64, u64)> {
    let both = body.as_chunks().0.iter().map(|&bytes| u128::from_ne_bytes(bytes));
    both.map(|both| ((both >> 64) as u64, both as u64))
}
