//! How long a row would be after `CLUSTER`.

use std::ffi::c_char;

use pgrx::pg_sys::{self, Datum};
use pgrx::varlena;

use super::Relation;
use super::heap_scan::Slot;
use crate::pg::{self, BLOCK_SIZE, vec};

unsafe extern "C-unwind" {
    fn toast_compress_datum(value: Datum, method: c_char) -> Datum;
}

pub const ALIGN: usize = pg_sys::MAXIMUM_ALIGNOF as usize;
pub const EMPTY_PAGE: usize = BLOCK_SIZE - std::mem::offset_of!(pg_sys::PageHeaderData, pd_linp);

/// A longer row is toasted as it is written. This leaves room for four to a page.
const TOAST_THRESHOLD: usize = (EMPTY_PAGE / 4 - size_of::<pg_sys::ItemIdData>()) / ALIGN * ALIGN;
const TOAST_POINTER: usize = 18;

/// The length that `CLUSTER` gives a row. It empties dropped columns, and fills in added ones.
pub struct Lengths {
    heap: pg_sys::Oid,
    dropped: Vec<bool>,
    has_dropped: bool,
    /// What toasting takes off each column's default, once that has been worked out.
    savings: Vec<Option<usize>>,
    nulls: Vec<bool>,
}

impl Lengths {
    pub fn new(heap: &Relation) -> Self {
        let dropped: Vec<bool> = heap.columns().map(|column| column.attisdropped).collect();
        Self {
            heap: heap.oid(),
            has_dropped: dropped.contains(&true),
            savings: vec::collect(dropped.iter().map(|_| None)),
            nulls: dropped.clone(),
            dropped,
        }
    }

    #[inline]
    pub fn of(&mut self, row: &Slot) -> u16 {
        assert!(row.heap == self.heap);
        let slot = row.raw();
        // SAFETY: a slot is lent out only while it holds a heap tuple. It is of our heap, so its
        // arrays are as long as ours.
        unsafe {
            let row = (*slot.cast::<pg_sys::HeapTupleTableSlot>()).tuple;
            let stored =
                usize::from((*(*row).t_data).t_infomask2) & pg_sys::HEAP_NATTS_MASK as usize;
            if stored == self.dropped.len() && !self.has_dropped {
                return (*row).t_len as u16;
            }
            pg_sys::slot_getallattrs(slot);
            for (at, is_null) in self.nulls.iter_mut().enumerate() {
                *is_null = self.dropped[at] || *(*slot).tts_isnull.add(at);
            }
            let bitmap = if self.nulls.contains(&true) { self.nulls.len().div_ceil(8) } else { 0 };
            let header = std::mem::offset_of!(pg_sys::HeapTupleHeaderData, t_bits) + bitmap;
            let (shape, values) = ((*slot).tts_tupleDescriptor, (*slot).tts_values);
            let mut length = header.next_multiple_of(ALIGN)
                + pg_sys::heap_compute_data_size(shape, values, self.nulls.as_mut_ptr());
            for at in stored..self.nulls.len() {
                let column = &pg::column_of(shape, at);
                if length > TOAST_THRESHOLD && !self.nulls[at] && column.attlen == -1 {
                    let saving =
                        self.savings[at].get_or_insert_with(|| saving(column, *values.add(at)));
                    length = length.saturating_sub(*saving);
                }
            }
            length.min(EMPTY_PAGE) as u16
        }
    }
}

/// About how many bytes of its row a value gives up when it is toasted.
///
/// # Safety
/// `value` is a varlena from `column`.
unsafe fn saving(column: &pg_sys::FormData_pg_attribute, value: Datum) -> usize {
    // SAFETY: a varlena's header gives its length and form. Only a plain
    // value is compressed, which may give null.
    unsafe {
        let length = varlena::varsize_any(value.cast_mut_ptr());
        let is_plain = varlena::varatt_is_4b_u(value.cast_mut_ptr());
        let compress = || toast_compress_datum(value, column.attcompression);
        let compressed = (is_plain && matches!(column.attstorage as u8, b'x' | b'm'))
            .then(|| pg_sys::ffi::pg_guard_ffi_boundary(compress))
            .filter(|it| !it.is_null())
            .map_or(length, |it| varlena::varsize_any(it.cast_mut_ptr()));
        let moves_out =
            matches!(column.attstorage as u8, b'x' | b'e') && compressed > TOAST_THRESHOLD / 2;
        length.saturating_sub(if moves_out { TOAST_POINTER } else { compressed })
    }
}
