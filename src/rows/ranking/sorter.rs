//! Ranks values with PostgreSQL's sort, which knows collations and abbreviated keys, and spills.

use inversions_core::Result;
use pgrx::pg_sys::{self, Datum, TupleTableSlot, Tuplesortstate};

use super::Dictionary;
use crate::pg::{self, OwnedContext};
use crate::rows::keys::{Column, Order, Stored};
use crate::settings;

/// Takes values, each with a tag, and gives back each tag with its value's rank.
///
/// Only an error may end it without `finish`. Dropping it then frees the sort's memory, and the
/// abort closes its files.
pub struct Sorter {
    column: Column,
    sort: *mut Tuplesortstate,
    input: *mut TupleTableSlot,
    output: *mut TupleTableSlot,
    room: Vec<u64>,
    /// Holds the sort and the slots.
    memory: OwnedContext,
    /// For what comparison functions leave behind.
    scratch: OwnedContext,
}

impl Sorter {
    pub fn new(column: Column) -> Self {
        let memory = OwnedContext::new();
        // SAFETY: the descriptor has the two attributes that are then set, and the arrays have
        // the one sort key announced. All that is made lives in `memory`.
        let (sort, input, output) = memory.get().enter(|| unsafe {
            let shape = pg_sys::CreateTemplateTupleDesc(2);
            pg_sys::TupleDescInitEntry(shape, 1, std::ptr::null(), column.type_oid, -1, 0);
            pg_sys::TupleDescInitEntry(shape, 2, std::ptr::null(), pg_sys::INT8OID, -1, 0);
            let sort = pg_sys::tuplesort_begin_heap(
                shape,
                1,
                &mut 1,
                &mut column.less_than(),
                &mut { column.collation },
                &mut false,
                (settings::work_mem() / 1024) as i32,
                std::ptr::null_mut(),
                pg_sys::TUPLESORT_NONE as i32,
            );
            let input = pg_sys::MakeSingleTupleTableSlot(shape, &raw const pg_sys::TTSOpsVirtual);
            (*input).tts_isnull.write_bytes(0, 2);
            pg_sys::ExecStoreVirtualTuple(input);
            (
                sort,
                input,
                pg_sys::MakeSingleTupleTableSlot(shape, &raw const pg_sys::TTSOpsMinimalTuple),
            )
        });
        Self { column, sort, input, output, room: Vec::new(), memory, scratch: OwnedContext::new() }
    }

    /// # Safety
    /// `value` was stored from this sorter's column.
    #[inline]
    pub unsafe fn put(&mut self, value: Stored, tag: i64) {
        let fields = [value.to_datum(&mut self.room), tag.into()];
        // SAFETY: the virtual slot has two columns of these types, and the sort copies them.
        self.scratch.scratch(|| unsafe {
            *(*self.input).tts_values.cast() = fields;
            pg_sys::tuplesort_puttupleslot(self.sort, self.input);
        });
    }

    /// Calls `emit` with each rank and tag, lowest rank first. Equal values have equal ranks.
    /// With a dictionary, each different value is added to it, and its rank is its place there.
    pub fn finish(
        mut self,
        mut dictionary: Option<&mut Dictionary>,
        mut emit: impl FnMut(i64, i64) -> Result<()>,
    ) -> Result<()> {
        let order = Order::new(self.column, self.memory.get());
        // SAFETY: the sort is live, and has had all its input.
        self.scratch.scratch(|| unsafe { pg_sys::tuplesort_performsort(self.sort) });
        let (mut rank, mut abbreviation) = (-1, Datum::null());
        let mut last: Option<(Datum, Datum)> = None;
        // SAFETY: the sort fills the slot with two columns that are not null, which stay valid
        // until the next call. The last value is kept in `room`.
        while self.scratch.scratch(|| unsafe {
            pg::poll();
            if !pg_sys::tuplesort_gettupleslot(
                self.sort,
                true,
                false,
                self.output,
                &mut abbreviation,
            ) {
                return Ok(false);
            }
            pg_sys::slot_getsomeattrs_int(self.output, 2);
            let [value, tag] = *(*self.output).tts_values.cast::<[Datum; 2]>();
            // Different abbreviations prove a difference. Equal ones prove nothing.
            if !last
                .is_some_and(|last| last.1 == abbreviation && order.compare(last.0, value).is_eq())
            {
                let stored = self.column.store(value);
                rank = dictionary.as_mut().map_or(Ok(rank + 1), |it| it.add(stored))?;
                last = Some((stored.to_datum(&mut self.room), abbreviation));
            }
            emit(rank, tag.value() as i64).map(|()| true)
        })? {}
        // SAFETY: the sort is live, and is not used again.
        unsafe { pg_sys::tuplesort_end(self.sort) };
        Ok(())
    }
}
