//! The visible tuples of each page of a heap in turn, deformed a column at a time.
//!
//! PostgreSQL's own scan reads each page and lists its visible tuples. So snapshots, pruning,
//! serializable conflicts and the sharing of blocks among workers are all as usual.

use std::ffi::CStr;
use std::marker::PhantomData;
use std::mem::offset_of;
use std::ptr::{null, null_mut};

use pgrx::pg_sys::{self, Datum, HeapScanDescData, HeapTupleHeaderData, ScanState};
use pgrx::varlena;

use super::{MOST_ROWS, Room};
use crate::pg::{self, vec};

const VARLENA: i16 = -1;
const CTID: i16 = pg_sys::SelfItemPointerAttributeNumber as i16;

/// The table of a scan node, and the columns that are wanted of it.
pub struct Table<'q> {
    pub(super) scan: *mut ScanState,
    columns: Vec<i16>,
    query: PhantomData<&'q ()>,
}

impl Table<'_> {
    /// # Safety
    /// `scan` has begun, and its query runs throughout `'q`. It has no other `Table`.
    pub unsafe fn new(scan: *mut ScanState) -> Self {
        // SAFETY: a scan that has begun has its table open.
        assert!(unsafe {
            (*(*scan).ss_currentRelation).rd_tableam == pg_sys::GetHeapamTableAmRoutine()
        });
        Self { scan, columns: Vec::new(), query: PhantomData }
    }

    pub(super) fn shape(&self) -> pg_sys::TupleDesc {
        // SAFETY: the table is open throughout the query.
        unsafe { (*(*self.scan).ss_currentRelation).rd_att }
    }

    /// The index that a column will have on each page. `None` unless it is a user's or `ctid`.
    pub(super) fn want(&mut self, number: i16) -> Option<usize> {
        if number <= 0 && number != CTID {
            return None;
        }
        if !self.columns.contains(&number) {
            vec::push(&mut self.columns, number);
        }
        self.columns.iter().position(|&it| it == number)
    }
}

/// How a column of the table lies in a tuple.
#[derive(Clone, Copy)]
struct Attribute {
    len: i16,
    align: usize,
    by_value: bool,
    /// Its value in tuples that are older than it.
    missing: Option<Datum>,
    /// Its index on the page, if it is wanted.
    wanted: Option<usize>,
}

pub struct HeapPage<'q> {
    pub(super) scan: *mut ScanState,
    /// The table's columns, as far as the last that is wanted.
    attributes: Vec<Attribute>,
    pub(super) columns: Vec<Room>,
    /// The index of `ctid`, if it is wanted, and what its datums point to.
    tids: Option<(usize, Vec<pg_sys::ItemPointerData>)>,
    block: u32,
    len: usize,
    /// The bits that are set in the `t_infomask` of any tuple.
    flags: u32,
    is_done: bool,
    tuples: [*const HeapTupleHeaderData; MOST_ROWS],
    /// How far each tuple has been deformed.
    cursors: [*const u8; MOST_ROWS],
    query: PhantomData<&'q ()>,
}

impl<'q> HeapPage<'q> {
    /// An empty page, before the first.
    ///
    /// # Safety
    /// The table has no other page, and its node is neither rescanned nor ended while this exists.
    pub unsafe fn new(table: &Table<'q>) -> Self {
        let (shape, last) = (table.shape(), table.columns.iter().copied().fold(0, i16::max));
        let wanted = |number| table.columns.iter().position(|&it| it == number);
        let attribute = |number: i16| {
            let mut is_null = true;
            // SAFETY: the first function checks that the descriptor has the column.
            let (form, missing) = unsafe {
                let form = pg::column_of(shape, number as usize - 1);
                (form, pg_sys::getmissingattr(shape, number.into(), &mut is_null))
            };
            let align = match form.attalign as u8 {
                b'c' => 1,
                b's' => 2,
                b'i' => 4,
                _ => 8,
            };
            let (missing, wanted) = ((!is_null).then_some(missing), wanted(number));
            Attribute { len: form.attlen, align, by_value: form.attbyval, missing, wanted }
        };
        Self {
            scan: table.scan,
            attributes: vec::collect((1..=last).map(attribute)),
            columns: vec::collect(table.columns.iter().map(|_| Room::new())),
            tids: wanted(CTID).map(|at| (at, vec::zeroed(MOST_ROWS))),
            block: 0,
            len: 0,
            flags: 0,
            is_done: false,
            tuples: [null(); _],
            cursors: [null(); _],
            query: PhantomData,
        }
    }

    /// Its visible tuples.
    pub fn len(&self) -> usize {
        self.len
    }

    pub fn block(&self) -> u32 {
        self.block
    }

    /// Whether any tuple has a value that is stored elsewhere, and so may be of any size.
    pub fn has_external_values(&self) -> bool {
        self.flags & pg_sys::HEAP_HASEXTERNAL != 0
    }

    /// Whether workers share the scan.
    pub fn is_shared(&self) -> bool {
        !self.heap().rs_base.rs_parallel.is_null()
    }

    /// The offset number of a row's tuple.
    pub fn offset(&self, row: u16) -> u16 {
        self.heap().rs_vistuples[..self.len][usize::from(row)]
    }

    /// Panics unless the page has rows.
    fn heap(&self) -> &HeapScanDescData {
        assert!(self.len > 0);
        // SAFETY: the rows came from the node's scan, which is of a heap.
        unsafe { &*(*self.scan).ss_currentScanDesc.cast() }
    }

    /// A row as a whole tuple, which points into the page.
    pub(super) fn tuple(&self, row: u16) -> pg_sys::HeapTupleData {
        let mut tuple = self.heap().rs_ctup;
        pgrx::itemptr::item_pointer_set_all(&mut tuple.t_self, self.block, self.offset(row));
        // SAFETY: the scan has the page pinned, and has listed that line pointer.
        let line = unsafe {
            *pg_sys::PageGetItemId(pg_sys::BufferGetPage(self.heap().rs_cbuf), self.offset(row))
        };
        (tuple.t_data, tuple.t_len) = (self.tuples[usize::from(row)].cast_mut(), line.lp_len());
        tuple
    }

    /// Moves to the next page that has visible tuples, and says whether there is one.
    pub fn advance(&mut self) -> bool {
        self.len = 0;
        pg::poll();
        // SAFETY: the table is open. With an MVCC snapshot, a heap scan that has returned a
        // page's first tuple has the page pinned, and lists its visible tuples. Marking the last
        // of them as current makes it move on.
        unsafe {
            let scan = &mut *self.scan;
            if scan.ss_currentScanDesc.is_null() {
                let snapshot = (*scan.ps.state).es_snapshot;
                scan.ss_currentScanDesc =
                    pg_sys::table_beginscan(scan.ss_currentRelation, snapshot, 0, null_mut());
            }
            let forward = pg_sys::ScanDirection::ForwardScanDirection;
            if self.is_done || pg_sys::heap_getnext(scan.ss_currentScanDesc, forward).is_null() {
                self.is_done = true;
                return false;
            }
            let heap = &mut *scan.ss_currentScanDesc.cast::<HeapScanDescData>();
            let is_by_page = heap.rs_base.rs_flags & pg_sys::ScanOptions::SO_ALLOW_PAGEMODE != 0;
            assert!(is_by_page && heap.rs_cindex == 0);
            heap.rs_cindex = heap.rs_ntuples - 1;
            count_as_read(scan.ss_currentRelation, heap.rs_cindex as i64);
            self.block = heap.rs_cblock;
            let offsets = &heap.rs_vistuples[..heap.rs_ntuples as usize];
            self.deform(pg_sys::BufferGetPage(heap.rs_cbuf).cast(), offsets);
        }
        true
    }

    /// # Safety
    /// `page` is a pinned page of the table, in which those are visible tuples.
    unsafe fn deform(&mut self, page: *const u8, offsets: &[u16]) {
        let (tuples, cursors) =
            (&mut self.tuples[..offsets.len()], &mut self.cursors[..offsets.len()]);
        // The last page's first tuple shows how far into each the wanted columns will reach.
        let reach = cursors[0].addr().wrapping_sub(tuples[0].addr()).wrapping_add(8);
        let (mut flags, mut fewest) = (0, u16::MAX);
        for ((tuple, cursor), &offset) in tuples.iter_mut().zip(&mut *cursors).zip(offsets) {
            // SAFETY: the pin keeps visible tuples where they are. Line pointers count from 1.
            unsafe {
                let lines = page.add(offset_of!(pg_sys::PageHeaderData, pd_linp));
                let line = *lines.cast::<pg_sys::ItemIdData>().add(usize::from(offset) - 1);
                *tuple = page.add(pg::line_target(line).0).cast();
                prefetch(tuple.cast::<u8>().wrapping_add(reach));
                *cursor = tuple.cast::<u8>().add((**tuple).t_hoff.into());
                flags |= (**tuple).t_infomask;
                fewest = fewest.min((**tuple).t_infomask2 & pg_sys::HEAP_NATTS_MASK as u16);
            }
        }
        (self.len, self.flags) = (offsets.len(), flags.into());
        if let Some((index, tids)) = &mut self.tids {
            for ((tid, value), &offset) in
                tids.iter_mut().zip(&mut self.columns[*index].values).zip(offsets)
            {
                pgrx::itemptr::item_pointer_set_all(tid, self.block, offset);
                *value = std::ptr::from_mut(tid).into();
            }
        }

        // Each tuple's next column is `ahead` bytes past its cursor, which is aligned to `aligned`.
        // So a stretch of fixed-width columns that are in every tuple moves no cursor.
        let (mut ahead, mut aligned) = (0usize, 8);
        let has_nulls = self.flags & pg_sys::HEAP_HASNULL != 0;
        for (at, &attribute) in self.attributes.iter().enumerate() {
            let room = attribute.wanted.map(|index| &mut self.columns[index]);
            // SAFETY: the tuples are pinned, and each has reached this column.
            unsafe {
                let is_everywhere = at < usize::from(fewest)
                    && (!has_nulls || tuples.iter().all(|&tuple| is_stored(tuple, at)));
                if is_everywhere && attribute.len > 0 {
                    if attribute.align > aligned {
                        cursors.iter_mut().for_each(|it| *it = attribute.aligned(it.add(ahead)));
                        (ahead, aligned) = (0, attribute.align);
                    }
                    ahead = ahead.next_multiple_of(attribute.align);
                    room.into_iter().for_each(|room| attribute.fetch_all(cursors, ahead, room));
                    ahead += attribute.len as usize;
                } else {
                    match is_everywhere && attribute.len == VARLENA {
                        true => attribute.step_varlenas(cursors, ahead, room),
                        false => attribute.step(at, tuples, cursors, ahead, room),
                    }
                    (ahead, aligned) = (0, 1);
                }
            }
        }
    }
}

/// Asks for a cache line, at any address.
#[inline(always)]
fn prefetch(_address: *const u8) {
    // SAFETY: every such CPU has the instruction, which never faults.
    #[cfg(target_arch = "x86_64")]
    unsafe {
        std::arch::x86_64::_mm_prefetch::<{ std::arch::x86_64::_MM_HINT_T0 }>(_address.cast())
    };
}

/// How many columns the table had when `tuple` was written.
///
/// # Safety
/// The tuple is pinned.
#[inline(always)]
unsafe fn width(tuple: *const HeapTupleHeaderData) -> usize {
    // SAFETY: a tuple starts with its header.
    usize::from(unsafe { (*tuple).t_infomask2 } & pg_sys::HEAP_NATTS_MASK as u16)
}

/// Whether `tuple` holds a value for the column `at`, counting from 0.
///
/// # Safety
/// The tuple is pinned.
#[inline(always)]
unsafe fn is_stored(tuple: *const HeapTupleHeaderData, at: usize) -> bool {
    // SAFETY: a tuple with NULLs has a bit for each of its columns.
    unsafe {
        let bitmap = tuple.cast::<u8>().add(offset_of!(HeapTupleHeaderData, t_bits));
        let has_bitmap = u32::from((*tuple).t_infomask) & pg_sys::HEAP_HASNULL != 0;
        at < width(tuple) && (!has_bitmap || *bitmap.add(at / 8) >> (at % 8) & 1 == 1)
    }
}

impl Attribute {
    #[inline(always)]
    fn aligned(&self, cursor: *const u8) -> *const u8 {
        cursor.map_addr(|it| (it + self.align - 1) & !(self.align - 1))
    }

    /// Reads a column that is `ahead` bytes past each cursor.
    ///
    /// # Safety
    /// A value of this column is there.
    #[inline(always)]
    unsafe fn fetch_all(&self, cursors: &[*const u8], ahead: usize, room: &mut Room) {
        room.has_nulls = false;
        // Each width gets a loop of its own.
        let mut fetch = |len| {
            for (value, cursor) in room.values.iter_mut().zip(cursors) {
                // SAFETY: the value is there.
                *value = unsafe { Self { len, ..*self }.fetch(cursor.add(ahead)) };
            }
        };
        match self.len {
            8 => fetch(8),
            4 => fetch(4),
            len => fetch(len),
        }
    }

    /// # Safety
    /// A value of this column starts at `start`.
    #[inline(always)]
    unsafe fn fetch(&self, start: *const u8) -> Datum {
        // SAFETY: a tuple aligns its values, and each is read at its own width.
        unsafe {
            match self.len {
                _ if !self.by_value => start.into(),
                8 => (*start.cast::<i64>()).into(),
                4 => (*start.cast::<i32>()).into(),
                2 => (*start.cast::<i16>()).into(),
                _ => (*start.cast::<std::ffi::c_char>()).into(),
            }
        }
    }

    /// Where a value of variable length starts and ends, if the one before it ends at `cursor`.
    ///
    /// # Safety
    /// The tuple holds a value of this column there.
    #[inline(always)]
    unsafe fn find_varlena(&self, cursor: *const u8) -> (*const u8, *const u8) {
        // SAFETY: a short value is not aligned, and never starts with zero. Each gives its length.
        unsafe {
            if varlena::varatt_is_1b(cursor.cast()) && !varlena::varatt_is_1b_e(cursor.cast()) {
                return (cursor, cursor.add(varlena::varsize_1b(cursor.cast())));
            }
            let start = if *cursor == 0 { self.aligned(cursor) } else { cursor };
            (start, start.add(varlena::varsize_any(start.cast())))
        }
    }

    /// Moves each cursor past this column, which is of variable length.
    ///
    /// # Safety
    /// Each tuple has a value, `ahead` bytes past its cursor.
    #[inline(always)]
    unsafe fn step_varlenas(
        self,
        cursors: &mut [*const u8],
        ahead: usize,
        room: Option<&mut Room>,
    ) {
        // SAFETY: the value is there.
        let find = |cursor: *const u8| unsafe { self.find_varlena(cursor.add(ahead)) };
        let Some(room) = room else { return cursors.iter_mut().for_each(|it| *it = find(*it).1) };
        room.has_nulls = false;
        for (cursor, value) in cursors.iter_mut().zip(&mut room.values) {
            let (start, end) = find(*cursor);
            (*value, *cursor) = (start.into(), end);
        }
    }

    /// Moves each cursor past this column, which is number `at`, as `heap_deform_tuple` would.
    ///
    /// # Safety
    /// The column is `ahead` bytes past each tuple's cursor.
    unsafe fn step(
        self,
        at: usize,
        tuples: &[*const HeapTupleHeaderData],
        cursors: &mut [*const u8],
        ahead: usize,
        mut room: Option<&mut Room>,
    ) {
        room.iter_mut().for_each(|room| room.has_nulls = true);
        for (row, (cursor, &tuple)) in cursors.iter_mut().zip(tuples).enumerate() {
            // SAFETY: the tuple's header says whether it holds the value.
            let value = unsafe {
                *cursor = cursor.add(ahead);
                if is_stored(tuple, at) {
                    let mut start = self.aligned(*cursor);
                    (start, *cursor) = match self.len {
                        VARLENA => self.find_varlena(*cursor),
                        ..0 => (start, start.add(CStr::from_ptr(start.cast()).count_bytes() + 1)),
                        len => (start, start.add(len as usize)),
                    };
                    Some(self.fetch(start))
                } else {
                    self.missing.filter(|_| at >= width(tuple))
                }
            };
            if let Some(room) = &mut room {
                room.values[row] = value.unwrap_or(Datum::null());
                room.nulls[row] = value.is_none();
            }
        }
    }
}

/// Adds to `seq_tup_read` the tuples that the heap scan did not return itself.
///
/// # Safety
/// `table` is open.
unsafe fn count_as_read(table: pg_sys::Relation, tuples: i64) {
    // SAFETY: the table is open. The field is null if statistics are off.
    if let Some(status) = unsafe { (*table).pgstat_info.as_mut() } {
        #[cfg(feature = "pg15")]
        let count = &mut status.t_counts.t_tuples_returned;
        #[cfg(not(feature = "pg15"))]
        let count = &mut status.counts.tuples_returned;
        *count += tuples;
    }
}
