//! One sample of a table for all its columns: whole extents of pages, from all over all its heaps.
//!
//! A few outliers decide what a range's summary covers, and scattered rows would miss them. An extent
//! is a whole number of ranges of each size that is to be tried.

use std::ops::Range;

use inversions_wire::Kind;
use pgrx::pg_sys::{self, Datum};
use pgrx::varlena;
use rand::rngs::Xoshiro256PlusPlus;
use rand::{RngExt, SeedableRng};

use super::classes::{Class, Summary, Support};
use crate::diagnostics::access::{Attribute, Heap, PAGE};
use crate::diagnostics::measure::sample::sample;
use crate::diagnostics::progress::Progress;
use crate::pg::{Context, OrRaise, OwnedContext};
use crate::rows::{Column, Field, Form, Order, Rows, Shape, Stored};
use crate::settings;
use crate::storage::Pool;

/// A sample is about this many pages, in no fewer and no more extents than these.
const PAGES: u64 = 16_384;
const EXTENTS: Range<u64> = 32..1024;

/// A sample that is mostly empty extents grows, to at most this many times its size.
const MAX_GROWTH: u64 = 64;

/// A value that is toasted, or longer than this, makes its column a wide one.
const WIDE: usize = 512;

/// An infinite `numeric` takes at most this many bytes, and a vast one more.
const SPECIAL_NUMERIC: usize = 6;

/// A column to sample.
pub struct Wanted<'a> {
    pub attribute: &'a Attribute,
    pub classes: Vec<Class>,
    /// Whether to keep its values though they are wide, or it has no class.
    pub even_if_wide: bool,
}

pub struct Extent {
    pub heap: usize,
    pub pages: Range<u64>,
    /// The place of its first page among those read.
    pub first: usize,
}

pub struct Sample {
    pub extents: Vec<Extent>,
    pub is_whole: bool,
    /// In the whole table, and among those read.
    pub all_pages: u64,
    pub pages_read: usize,
    pub rows_read: u64,
    pub columns: Vec<Values>,
    /// Holds the columns, so it is dropped last.
    _memory: OwnedContext,
}

/// The values of a column that are not NULL, in physical order.
pub struct Values {
    /// For a type without an order, these are the values' numbers.
    pub rows: Rows,
    /// For `minmax_multi` on a type without fixed-width keys: how far each is above the first.
    pub distances: Option<Rows>,
    ruler: Option<(Support, Order, Option<Datum>)>,
    /// How many are on each page that was read.
    pub per_page: Vec<u16>,
    pub bytes: u64,
    pub widest: usize,
    pub is_wide: bool,
    /// Whether one is too large for `minmax_multi` to be built.
    pub is_vast: bool,
}

/// A value that a typical query asks for.
#[derive(Clone, Copy)]
pub struct Quantile {
    pub key: i64,
    /// Its number among the values, and the extent that it is in.
    pub number: u64,
    pub extent: usize,
}

impl Sample {
    pub fn take(
        heaps: &[&Heap],
        wanted: &[Wanted],
        extent_pages: u64,
        exact: bool,
        progress: &mut Progress,
    ) -> Self {
        let all: u64 = heaps.iter().map(|heap| heap.pages.div_ceil(extent_pages)).sum();
        let pages: u64 = heaps.iter().map(|heap| heap.pages).sum();
        let count = (PAGES * all / pages.max(1)).clamp(EXTENTS.start, EXTENTS.end);
        let mut read = |count| {
            Self::read(
                heaps,
                wanted,
                extent_pages,
                (all, sample(all, count).filter(|_| !exact)),
                progress,
            )
        };
        let (first, filled) = read(count);
        let times = (count / filled.max(1)).min(MAX_GROWTH);
        if first.is_whole || times < 2 {
            return first;
        }
        drop(first);
        read(times * count).0
    }

    /// Also says how many extents had rows.
    fn read(
        heaps: &[&Heap],
        wanted: &[Wanted],
        size: u64,
        (all, drawn): (u64, Option<Vec<u64>>),
        progress: &mut Progress,
    ) -> (Self, u64) {
        let (mut extents, mut number, mut pages_read) = (Vec::new(), 0, 0);
        extents.try_reserve_exact(drawn.as_ref().map_or(all as usize, Vec::len)).or_raise();
        for (at, heap) in heaps.iter().enumerate() {
            for start in (0..heap.pages).step_by(size as usize) {
                if drawn.as_ref().is_none_or(|drawn| drawn.get(extents.len()) == Some(&number)) {
                    let pages = start..heap.pages.min(start + size);
                    extents.push(Extent { heap: at, first: pages_read, pages: pages.clone() });
                    pages_read += pages.count();
                }
                number += 1;
            }
        }
        let (memory, mut columns) = (OwnedContext::new(), Vec::new());
        columns.try_reserve_exact(wanted.len()).or_raise();
        columns.extend(wanted.iter().map(|it| Values::new(it, memory.get(), pages_read)));
        let attributes: Vec<Attribute> = wanted.iter().map(|it| it.attribute.clone()).collect();
        let (mut rows_read, mut filled) = (0, 0);
        for own in extents.chunk_by(|a, b| a.heap == b.heap) {
            let (heap, mut turn, mut last_filled) = (heaps[own[0].heap], 0, None);
            heap.read(&attributes, own.iter().map(|extent| extent.pages.clone()), |place, values| {
                let page = (place / PAGE) as u64;
                while !own[turn].pages.contains(&page) {
                    turn += 1;
                }
                let at = own[turn].first + (page - own[turn].pages.start) as usize;
                (rows_read, filled) =
                    (rows_read + 1, filled + u64::from(last_filled.replace(turn) != Some(turn)));
                for ((column, wanted), value) in columns.iter_mut().zip(wanted).zip(values) {
                    // SAFETY: the value is from the column's attribute.
                    value.inspect(|&value| unsafe { column.add(wanted, value, at) });
                }
                progress.row(|| {
                    format!(
                        "read {}% of the sample, in {}",
                        100 * at / pages_read,
                        heap.relation.name()
                    )
                });
            });
        }
        let all_pages = heaps.iter().map(|heap| heap.pages).sum();
        (
            Self {
                extents,
                is_whole: drawn.is_none(),
                all_pages,
                pages_read,
                rows_read,
                columns,
                _memory: memory,
            },
            filled,
        )
    }

    /// The number of values on each page of an extent.
    pub fn per_page<'a>(&self, values: &'a Values, extent: &Extent) -> &'a [u16] {
        &values.per_page[extent.first..][..extent.pages.clone().count()]
    }

    /// Up to `count` of the values, one from each equal part of them, in the order of their keys.
    pub fn quantiles(
        &self,
        values: &Values,
        count: u64,
        mut key: impl FnMut(u64) -> i64,
    ) -> Vec<Quantile> {
        let (total, mut rng) =
            (values.rows.count, Xoshiro256PlusPlus::seed_from_u64(settings::seed()));
        let (count, mut quantiles, mut extent, mut end) = (count.min(total), Vec::new(), 0, 0);
        quantiles.try_reserve_exact(count as usize).or_raise();
        for number in (0..count)
            .map(|part| rng.random_range(part * total / count..(part + 1) * total / count))
        {
            while end <= number {
                end += self
                    .per_page(values, &self.extents[extent])
                    .iter()
                    .map(|&it| u64::from(it))
                    .sum::<u64>();
                extent += 1;
            }
            quantiles.push(Quantile { key: key(number), number, extent: extent - 1 });
        }
        quantiles.sort_unstable_by_key(|quantile| (quantile.key, quantile.number));
        quantiles
    }
}

impl Values {
    fn new(wanted: &Wanted, context: Context, pages: usize) -> Self {
        let rows = |column| {
            Rows::new(
                Pool::of(context, None),
                Shape { form: Form::Arrival, fields: &[Field::plain(column)], has_place: false },
            )
        };
        let column = wanted.attribute.order.unwrap_or(Column::fixed(Kind::Int8));
        let multi = wanted
            .classes
            .iter()
            .find(|it| matches!(it.summary, Summary::Multi(_)) && column.kind.is_none());
        let distance =
            multi.and_then(|class| context.enter(|| class.support(11, column.collation)));
        let mut per_page = Vec::new();
        per_page.try_reserve_exact(pages).or_raise();
        per_page.resize(pages, 0);
        Self {
            rows: rows(column),
            distances: distance.map(|_| rows(Column::fixed(Kind::Float8))),
            ruler: distance.map(|distance| (distance, Order::new(column, context), None)),
            per_page,
            bytes: 0,
            widest: 0,
            is_wide: false,
            is_vast: false,
        }
    }

    /// # Safety
    /// `value` is from the attribute, and lasts as long as the current context.
    #[inline]
    unsafe fn add(&mut self, wanted: &Wanted, mut value: Datum, page: usize) {
        // SAFETY: the caller's promise. A class's distance takes the lesser of its values first.
        unsafe {
            let mut width = wanted.attribute.length().max(0) as usize;
            if wanted.attribute.length() == -1 {
                let stored = value.cast_mut_ptr();
                self.is_wide |= varlena::varatt_is_1b_e(stored)
                    || varlena::varatt_is_4b_c(stored)
                    || varlena::varsize_any(stored) > WIDE;
                if self.is_wide && !wanted.even_if_wide {
                    return;
                }
                value = pg_sys::pg_detoast_datum_packed(stored).into();
                width = varlena::varsize_any(value.cast_mut_ptr());
            }
            if wanted.classes.is_empty() && !wanted.even_if_wide {
                return;
            }
            (self.bytes, self.widest) = (self.bytes + width as u64, self.widest.max(width));
            self.per_page[page] += 1;
            let is_numeric = self.rows.value().type_oid == pg_sys::NUMERICOID;
            if let Some(distances) = self.distances.as_mut().filter(|_| is_numeric) {
                // The class's own function raises an error beyond the range of a float.
                let place = pgrx::direct_function_call::<f64>(
                    pg_sys::numeric_float8_no_overflow,
                    &[Some(value)],
                )
                .unwrap_or_default();
                self.is_vast |= place.is_infinite() && width > SPECIAL_NUMERIC;
                distances.push(&[Some(place.to_bits().into())], 0);
            } else if let (Some((distance, order, origin)), Some(distances)) =
                (&mut self.ruler, &mut self.distances)
            {
                let origin = *origin.get_or_insert_with(|| match self.rows.value().store(value) {
                    Stored::Bytes(bytes) => {
                        distances.lanes.pool().context.copy(bytes).cast::<u8>().into()
                    }
                    _ => value,
                });
                let (low, high, sign) = if order.compare(origin, value).is_le() {
                    (origin, value, 0)
                } else {
                    (value, origin, 1 << 63)
                };
                distances.push(&[Some((distance.call(low, high).value() | sign).into())], 0);
            }
            let value =
                if wanted.attribute.order.is_some() { value } else { self.rows.count.into() };
            if self.rows.try_push_plain([value]).is_none() {
                self.rows.push(&[Some(value)], 0);
            }
        }
    }
}
