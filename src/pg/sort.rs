//! A type's own order, as `ORDER BY` has it: comparing, abbreviating and sorting.

use std::cell::OnceCell;
use std::cmp::Ordering;
use std::ffi::{c_int, c_void};
use std::ptr::{null, null_mut};

use pgrx::pg_sys::ffi::pg_guard_ffi_boundary;
use pgrx::pg_sys::{self, Datum, Oid, SortSupportData, TupleTableSlot, Tuplesortstate};

use super::{Image, OwnedContext, Type, Value, Within, vec};

unsafe extern "C-unwind" {
    /// Declared here for its address, which pgrx's binding hides.
    fn ssup_datum_unsigned_cmp(a: Datum, b: Datum, support: pg_sys::SortSupport) -> c_int;
}

fn less_than(of: Type) -> Oid {
    super::default_order(of.oid()).map_or(Oid::INVALID, |order| order.less)
}

/// A `SortSupport`, with the memory that holds it.
pub struct Order {
    of: Type,
    support: *mut SortSupportData,
    is_bytewise: OnceCell<bool>,
    _memory: OwnedContext,
}

impl Order {
    /// Raises an error if the type has no order.
    pub fn new(of: Type, collation: Oid) -> Self {
        Self::prepare(of, collation, false)
    }

    fn prepare(of: Type, ssup_collation: Oid, abbreviate: bool) -> Self {
        let memory = OwnedContext::new();
        let ssup_cxt = memory.get().raw();
        let settings =
            SortSupportData { ssup_cxt, ssup_collation, abbreviate, ..Default::default() };
        let support = std::ptr::from_mut(memory.get().alloc(settings));
        // SAFETY: `support` is zeroed but for the fields that the caller is to set.
        memory
            .get()
            .enter(|| unsafe { pg_sys::PrepareSortSupportFromOrderingOp(less_than(of), support) });
        Self { of, support, is_bytewise: OnceCell::new(), _memory: memory }
    }

    /// Whether values are strings that compare byte by byte, with a prefix first.
    pub fn is_bytewise(&self) -> bool {
        // SAFETY: the support has been prepared, and the order holds its memory.
        let comparator = |it: &Self| unsafe { (*it.support).comparator }.map(|it| it as usize);
        *self.is_bytewise.get_or_init(|| match self.of.oid() {
            pg_sys::BYTEAOID => true,
            // PostgreSQL picks the same function for every collation that it knows to order as "C".
            pg_sys::TEXTOID | pg_sys::VARCHAROID => {
                let in_c = Self::new(Type::of(pg_sys::TEXTOID), pg_sys::C_COLLATION_OID);
                comparator(self) == comparator(&in_c)
            }
            _ => false,
        })
    }

    /// Panics unless both are of its type. It may allocate in the current context.
    #[inline]
    pub fn compare(&self, a: Value, b: Value) -> Ordering {
        assert!(a.type_oid() == self.of.oid() && b.type_oid() == self.of.oid());
        // SAFETY: the comparator is that of the values' type. It may raise an error, so it runs
        // behind the boundary, in a closure that owns nothing.
        unsafe {
            let comparator = (*self.support).comparator.expect("preparing sets a comparator");
            pg_guard_ffi_boundary(|| comparator(a.datum(), b.datum(), self.support)).cmp(&0)
        }
    }

    /// Sets `ranks` to the dense ranks of a few `values`, without a poll. Panics unless they are
    /// of its type. It may allocate in the current context.
    ///
    /// PostgreSQL's quicksort calls the comparator, so that one guard against errors serves all
    /// the comparisons. A guard for each would cost as much as they do.
    pub fn rank(&self, values: &[Value], ranks: &mut [i64]) {
        type Item = (Datum, usize);
        struct Sorting {
            support: *mut SortSupportData,
            has_ties: bool,
        }
        unsafe extern "C-unwind" fn compare(
            a: *const c_void,
            b: *const c_void,
            sorting: *mut c_void,
        ) -> c_int {
            // SAFETY: the sort passes two of its items and its argument. An error may jump out of
            // this frame, which owns nothing.
            unsafe {
                let Sorting { support, has_ties } = &mut *sorting.cast();
                let comparator = (**support).comparator.unwrap_unchecked();
                let found = comparator((*a.cast::<Item>()).0, (*b.cast::<Item>()).0, *support);
                *has_ties |= found == 0;
                found
            }
        }
        assert!(values.iter().all(|value| value.type_oid() == self.of.oid()));
        let mut items: Vec<Item> = vec::collect(values.iter().map(|it| it.datum()).zip(0..));
        let mut sorting = Sorting { support: self.support, has_ties: false };
        // SAFETY: the items are of the comparator's type, and preparing has set a comparator.
        unsafe {
            let (start, sorting) = (items.as_mut_ptr().cast(), (&raw mut sorting).cast());
            pg_sys::qsort_arg(start, items.len(), size_of::<Item>(), Some(compare), sorting);
        }
        // No sort can order equal values without finding two of them equal.
        let is_tied =
            |a: &Item, b: &Item| sorting.has_ties && self.compare(values[a.1], values[b.1]).is_eq();
        for (rank, equals) in (0..).zip(items.chunk_by(is_tied)) {
            equals.iter().for_each(|item| ranks[item.1] = rank);
        }
    }
}

/// Makes abbreviated keys: a type's own 64-bit summary of a value. Different ones order as their
/// values do. Equal ones say nothing.
pub struct Abbreviator {
    order: Order,
    /// The bits to flip for an abbreviation to order as a signed integer.
    flip: i64,
    room: Vec<u64>,
    scratch: OwnedContext,
}

impl Abbreviator {
    /// `None` unless the type has abbreviations under this collation, in an order that is known.
    pub fn new(of: Type, collation: Oid) -> Option<Self> {
        let order = Order::prepare(of, collation, true);
        // SAFETY: the support has been prepared, and `order` holds its memory.
        let comparator =
            unsafe { (*order.support).abbrev_converter.and((*order.support).comparator)? };
        let flip = match of.oid() {
            // These are signed, and negated.
            pg_sys::NUMERICOID => -1,
            _ if comparator as *const () == ssup_datum_unsigned_cmp as *const () => i64::MIN,
            _ => return None,
        };
        Some(Self { order, flip, room: Vec::new(), scratch: OwnedContext::new() })
    }

    /// Panics unless the value is of its type.
    #[inline]
    pub fn key(&mut self, value: Image) -> i64 {
        assert!(value.type_of() == self.order.of);
        let (value, support) = (value.to_value(&mut self.room).datum(), self.order.support);
        // SAFETY: the converter is that of the value's type. It may raise an error, so it runs
        // behind the boundary, in a closure that owns nothing.
        let short = self.scratch.scratch(|_| unsafe {
            let convert = (*support).abbrev_converter.expect("it was there when this was made");
            pg_guard_ffi_boundary(|| convert(value, support))
        });
        short.value() as i64 ^ self.flip
    }
}

/// PostgreSQL's sort of values, each with a tag. It spills past `work_mem`.
///
/// Only an error may end it without `finish`. Dropping it then frees the sort's memory, and the
/// abort closes its files.
pub struct Tuplesort {
    order: Order,
    sort: *mut Tuplesortstate,
    input: *mut TupleTableSlot,
    output: *mut TupleTableSlot,
    room: Vec<u64>,
    /// Holds the sort and the slots.
    _memory: OwnedContext,
    /// For what comparison functions leave behind.
    scratch: OwnedContext,
    within: Within,
}

impl Tuplesort {
    pub fn new(of: Type, mut collation: Oid) -> Self {
        let (order, memory) = (Order::new(of, collation), OwnedContext::new());
        let (kb, options) = ((super::work_mem() / 1024) as i32, pg_sys::TUPLESORT_NONE as i32);
        // SAFETY: the descriptor has the two attributes that are then set, and each array has
        // the one sort key announced. All that is made lives in `memory`.
        let (sort, input, output) = memory.get().enter(|| unsafe {
            let shape = pg_sys::CreateTemplateTupleDesc(2);
            pg_sys::TupleDescInitEntry(shape, 1, null(), of.oid(), -1, 0);
            pg_sys::TupleDescInitEntry(shape, 2, null(), pg_sys::INT8OID, -1, 0);
            let (less, first) = (&mut less_than(of), &mut false);
            let sort = pg_sys::tuplesort_begin_heap(
                shape,
                1,
                &mut 1,
                less,
                &mut collation,
                first,
                kb,
                null_mut(),
                options,
            );
            let input = pg_sys::MakeSingleTupleTableSlot(shape, &raw const pg_sys::TTSOpsVirtual);
            (*input).tts_isnull.write_bytes(0, 2);
            pg_sys::ExecStoreVirtualTuple(input);
            let output =
                pg_sys::MakeSingleTupleTableSlot(shape, &raw const pg_sys::TTSOpsMinimalTuple);
            (sort, input, output)
        });
        Self {
            order,
            sort,
            input,
            output,
            room: Vec::new(),
            _memory: memory,
            scratch: OwnedContext::new(),
            within: Within::current(),
        }
    }

    /// Panics unless the value is of the sort's type.
    #[inline]
    pub fn put(&mut self, value: Image, tag: i64) {
        assert!(value.type_of() == self.order.of);
        self.within.assert_current();
        let fields = [value.to_value(&mut self.room).datum(), tag.into()];
        // SAFETY: the virtual slot has two columns of these types, and the sort copies them.
        self.scratch.scratch(|_| unsafe {
            *(*self.input).tts_values.cast() = fields;
            pg_sys::tuplesort_puttupleslot(self.sort, self.input);
        });
    }

    /// Calls `emit` with each tag in the order of the values, and with the value too unless it
    /// equals the one before.
    pub fn finish<E>(
        mut self,
        mut emit: impl FnMut(Option<Image>, i64) -> Result<(), E>,
    ) -> Result<(), E> {
        self.within.assert_current();
        let (of, sort, output) = (self.order.of, self.sort, self.output);
        // SAFETY: the sort is live, and has had all its input.
        self.scratch.scratch(|_| unsafe { pg_sys::tuplesort_performsort(sort) });
        let mut last: Option<(Datum, Datum)> = None;
        let mut next = |memory: super::Context| {
            super::poll();
            let mut abbreviation = Datum::null();
            // SAFETY: the sort fills the slot with a value and a tag, which stay valid until the
            // next call. The last value is in `room`, which nothing has touched since.
            let (value, tag, before) = unsafe {
                if !pg_sys::tuplesort_gettupleslot(sort, true, false, output, &mut abbreviation) {
                    return Ok(false);
                }
                pg_sys::slot_getsomeattrs_int(output, 2);
                let [value, tag] = *(*output).tts_values.cast::<[Datum; 2]>();
                // Different abbreviations prove a difference. Equal ones prove nothing.
                let before =
                    last.filter(|it| it.1 == abbreviation).map(|it| Value::new(of.oid(), it.0));
                (Value::new(of.oid(), value), tag.value() as i64, before)
            };
            let is_new = before.is_none_or(|before| self.order.compare(before, value).is_ne());
            let image = is_new.then(|| value.image(of, memory));
            if let Some(image) = image {
                last = Some((image.to_value(&mut self.room).datum(), abbreviation));
            }
            emit(image, tag).map(|()| true)
        };
        while self.scratch.scratch(&mut next)? {}
        // SAFETY: the sort is live, and is not used again.
        unsafe { pg_sys::tuplesort_end(sort) };
        Ok(())
    }
}
