//! The keys in some columns of the visible rows of one heap page.

use std::mem::offset_of;

use inversions_wire::Kind;
use pgrx::pg_sys::{self, Datum, HeapTupleHeaderData, ItemIdData, TupleDesc};
use pgrx::varlena;

use super::condition::{Filter, widened};
use crate::pg::{self, OrRaise};
use crate::rows::{kind_of, to_key};

pub const CTID: i16 = pg_sys::SelfItemPointerAttributeNumber as i16;

/// No page has more rows.
pub const MOST_ROWS: usize = pg_sys::BLCKSZ as usize / 28;

/// How a column of the table is laid out in a row.
#[derive(Clone, Copy)]
struct Attribute {
    len: i16,
    align: usize,
}

/// One column of the page's rows.
pub struct Column {
    number: i16,
    kind: Kind,
    /// Where it is in a row without NULLs, unless a column of variable length comes first.
    offset: Option<usize>,
    /// Its key in rows that are older than it.
    missing: Option<i64>,
    pub keys: [i64; MOST_ROWS],
    /// These mean nothing unless `has_nulls`.
    pub nulls: [bool; MOST_ROWS],
    pub has_nulls: bool,
}

pub struct Page {
    shape: TupleDesc,
    /// The table's columns, as far as the last that is wanted, and where each goes if it is.
    attributes: Vec<(Attribute, Option<usize>)>,
    pub columns: Vec<Column>,
    pub block: u32,
    pub len: usize,
    /// Each row's number on the page.
    pub numbers: [u16; MOST_ROWS],
    rows: [*const HeapTupleHeaderData; MOST_ROWS],
}

impl Page {
    /// # Safety
    /// `shape` is that of a table, and outlives the result.
    pub unsafe fn new(shape: TupleDesc) -> Self {
        let (numbers, rows) = ([0; _], [std::ptr::null(); _]);
        Self { shape, attributes: Vec::new(), columns: Vec::new(), block: 0, len: 0, numbers, rows }
    }

    /// Adds a column to those that are read, and returns its index. `None` unless it has keys.
    pub fn want(&mut self, number: i16) -> Option<usize> {
        if let Some(known) = self.columns.iter().position(|column| column.number == number) {
            return Some(known);
        }
        let (mut kind, mut offset, mut missing) = (Kind::Tid, Some(0usize), None);
        self.attributes.try_reserve(number.max(0) as usize).or_raise();
        for at in 0..number.max(0) as usize {
            // SAFETY: the descriptor outlives the page.
            let form = unsafe { pg::column_of(self.shape, at) };
            let align = match form.attalign as u8 {
                b'c' => 1,
                b's' => 2,
                b'i' => 4,
                _ => 8,
            };
            if at == self.attributes.len() {
                self.attributes.push((Attribute { len: form.attlen, align }, None));
            }
            offset = offset.filter(|_| form.attlen > 0).map(|it| it.next_multiple_of(align));
            if at + 1 < number as usize {
                offset = offset.map(|it| it + form.attlen as usize);
                continue;
            }
            let mut is_null = true;
            // SAFETY: the column is in the table, and its default is of its type.
            unsafe {
                kind = kind_of(pg_sys::getBaseType(form.atttypid))?;
                let value = pg_sys::getmissingattr(self.shape, number.into(), &mut is_null);
                missing = (!is_null).then(|| to_key(kind, value));
            }
            self.attributes[at].1 = Some(self.columns.len());
        }
        self.columns.try_reserve(1).or_raise();
        self.columns.push(Column {
            number,
            kind,
            offset,
            missing,
            keys: [0; _],
            nulls: [false; _],
            has_nulls: false,
        });
        Some(self.columns.len() - 1)
    }

    /// Reads the rows with these `numbers`.
    ///
    /// # Safety
    /// `page` is a pinned page of the table, in which those are visible rows.
    pub unsafe fn read(&mut self, block: u32, page: *const u8, numbers: &[u16]) {
        (self.block, self.len) = (block, numbers.len());
        self.numbers[..numbers.len()].copy_from_slice(numbers);
        let (mut flags, mut fewest) = (0, u16::MAX);
        // SAFETY: the pin keeps visible rows where they are. A row's number is that of its line pointer, from 1.
        unsafe {
            let lines = page.add(offset_of!(pg_sys::PageHeaderData, pd_linp)).cast::<ItemIdData>();
            for (row, &number) in self.rows.iter_mut().zip(numbers) {
                *row =
                    page.add(crate::pg::line_target(*lines.add(usize::from(number) - 1)).0).cast();
                flags |= (**row).t_infomask;
                fewest = fewest.min((**row).t_infomask2 & pg_sys::HEAP_NATTS_MASK as u16);
            }
            let is_regular = u32::from(flags) & pg_sys::HEAP_HASNULL == 0
                && usize::from(fewest) >= self.attributes.len()
                && self.columns.iter().all(|column| column.offset.is_some());
            let rows = &self.rows[..numbers.len()];
            for column in &mut self.columns {
                column.has_nulls = false;
                if column.number == CTID {
                    let keys = column.keys.iter_mut().zip(numbers);
                    keys.for_each(|(key, &number)| {
                        *key = i64::from(block) << 16 | i64::from(number)
                    });
                } else if let Some(offset) = column.offset.filter(|_| is_regular) {
                    read_regular(column.kind, rows, offset, &mut column.keys);
                }
            }
            if !is_regular {
                (0..numbers.len()).for_each(|at| self.read_irregular(at));
            }
        }
    }

    /// Walks a row column by column, as `heap_deform_tuple` does.
    ///
    /// # Safety
    /// Row `at` is in a pinned page of the table.
    #[inline(always)]
    unsafe fn read_irregular(&mut self, at: usize) {
        let row = self.rows[at];
        // SAFETY: the row is pinned, and its header says which columns the row holds.
        unsafe {
            let stored = usize::from((*row).t_infomask2 & pg_sys::HEAP_NATTS_MASK as u16);
            let has_bitmap = u32::from((*row).t_infomask) & pg_sys::HEAP_HASNULL != 0;
            let bitmap = row.cast::<u8>().add(offset_of!(HeapTupleHeaderData, t_bits));
            let (data, mut offset) = (row.cast::<u8>().add((*row).t_hoff.into()), 0usize);
            for (number, &(Attribute { len, align }, wanted)) in self.attributes.iter().enumerate()
            {
                let is_present = number < stored
                    && (!has_bitmap || *bitmap.add(number / 8) >> (number % 8) & 1 == 1);
                // A short value of variable length is not aligned, and never starts with a zero.
                if is_present && (len != -1 || *data.add(offset) == 0) {
                    offset = (offset + align - 1) & !(align - 1);
                }
                if let Some(column) = wanted.map(|index| &mut self.columns[index]) {
                    let key = if is_present {
                        Some(load(column.kind, data.add(offset)))
                    } else {
                        column.missing.filter(|_| number >= stored)
                    };
                    (column.keys[at], column.nulls[at]) = (key.unwrap_or(0), key.is_none());
                    column.has_nulls |= key.is_none();
                }
                offset += match len {
                    _ if !is_present => 0,
                    -1 => varlena::varsize_any(data.add(offset).cast()),
                    -2 => std::ffi::CStr::from_ptr(data.add(offset).cast()).count_bytes() + 1,
                    len => len as usize,
                };
            }
        }
    }

    /// Keeps only the rows that pass every filter, each of which is on a column's index. Like a
    /// condition in any scan, a filter is not asked for once no row is left.
    pub fn retain(&mut self, mut filters: impl Iterator<Item = (usize, Filter)>) {
        let passes = &mut [true; MOST_ROWS][..self.len];
        while passes.contains(&true)
            && let Some((index, filter)) = filters.next()
        {
            let (column, least) = (&self.columns[index], *filter.keys.start());
            let width = filter.keys.end().wrapping_sub(least) as u64;
            let holds = |key: i64| (key.wrapping_sub(least) as u64 <= width) != filter.is_negated;
            if column.has_nulls || filter.widens {
                for ((passes, &key), &is_null) in
                    passes.iter_mut().zip(&column.keys).zip(&column.nulls)
                {
                    let is_null = is_null && column.has_nulls;
                    *passes &= if is_null {
                        filter.passes_null
                    } else {
                        holds(if filter.widens { widened(key) } else { key })
                    };
                }
            } else {
                passes
                    .iter_mut()
                    .zip(&column.keys)
                    .for_each(|(passes, &key)| *passes &= holds(key));
            }
        }
        if passes.contains(&false) {
            self.len = compact(&mut self.numbers, passes);
            for column in &mut self.columns {
                compact(&mut column.keys, passes);
                if column.has_nulls {
                    compact(&mut column.nulls, passes);
                }
            }
        }
    }
}

/// Moves the items that are `wanted` to the front, and returns how many there are.
#[inline]
pub fn compact<T: Copy>(items: &mut [T], wanted: &[bool]) -> usize {
    let mut len = 0;
    for (at, &is_wanted) in wanted.iter().enumerate() {
        items[len] = items[at];
        len += usize::from(is_wanted);
    }
    len
}

/// # Safety
/// `at` points to a value of this `kind`, in a row.
#[inline(always)]
unsafe fn load(kind: Kind, at: *const u8) -> i64 {
    // SAFETY: each kind is read at its own width, and a row aligns its values.
    unsafe {
        let datum: Datum = match kind {
            Kind::Float8 | Kind::Int8 | Kind::Time => (*at.cast::<i64>()).into(),
            Kind::Int4 | Kind::Float4 | Kind::Oid | Kind::Date => (*at.cast::<i32>()).into(),
            Kind::Int2 => (*at.cast::<i16>()).into(),
            Kind::Bool => (*at).into(),
            Kind::Tid => at.into(),
        };
        to_key(kind, datum)
    }
}

/// # Safety
/// Each row has a value of this `kind` at `offset` in its data.
unsafe fn read_regular(
    kind: Kind,
    rows: &[*const HeapTupleHeaderData],
    offset: usize,
    keys: &mut [i64],
) {
    // Each kind gets a loop of its own.
    macro_rules! for_kinds {
        ($($kind:ident)*) => {
            match kind {
                $(Kind::$kind => {
                    for (key, &row) in keys.iter_mut().zip(rows) {
                        // SAFETY: the offset is from the end of the header, to a value of this kind.
                        *key = unsafe { load(Kind::$kind, row.cast::<u8>().add(usize::from((*row).t_hoff) + offset)) };
                    }
                })*
            }
        };
    }
    for_kinds!(Float8 Int8 Int4 Int2 Float4 Bool Oid Date Time Tid);
}
