//! One sample of a table for all its columns: whole extents of pages, from all over all its heaps.
//!
//! A few outliers decide what a range's summary covers, and scattered rows would miss them. An extent
//! is a whole number of ranges of each size that is to be tried.

use std::ops::Range;

use inversions_wire::Kind;
use pgrx::pg_sys;

use crate::diagnostics::access::{Attribute, Class, Distance, Heap, numeric_as_float};
use crate::diagnostics::measure::sample::{Extent, Plan, stratified, with_plan};
use crate::diagnostics::progress::Progress;
use crate::pg::{Context, Order, Type, Value, vec};
use crate::rows::{Column, Field, Form, Rows, Shape, Stored};
use crate::storage::Pool;

/// A sample is about this many pages, in no fewer and no more extents than these.
const PAGES: u64 = 16_384;
const EXTENTS: Range<u64> = 32..1024;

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

pub struct Sample<'m> {
    pub plan: &'m Plan<'m>,
    pub rows_read: u64,
    pub columns: Vec<Values<'m>>,
}

/// The values of a column that are not NULL, in physical order.
pub struct Values<'m> {
    /// For a type without an order, these are the values' numbers.
    pub rows: Rows<'m>,
    /// For `minmax_multi` on a type without fixed-width keys: how far each is above the first.
    pub distances: Option<Rows<'m>>,
    scale: Option<Scale<'m>>,
    /// How many are on each page that was read.
    pub per_page: Vec<u16>,
    pub bytes: u64,
    pub widest: usize,
    pub is_wide: bool,
    /// Whether one is too large for `minmax_multi` to be built.
    pub is_vast: bool,
}

/// What it takes to say how far a value is from its column's first.
struct Scale<'m> {
    distance: Distance<'m>,
    order: Order,
    origin: Option<Value<'m>>,
    of: Type,
    context: Context<'m>,
}

/// A value that a typical query asks for.
#[derive(Clone, Copy)]
pub struct Quantile {
    pub key: i64,
    /// Its number among the values, and the extent that it is in.
    pub number: u64,
    pub extent: usize,
}

impl Sample<'_> {
    /// Samples the columns in extents of `size` pages, and calls `measure` with the result.
    pub fn with<T>(
        heaps: &[&Heap],
        wanted: &[Wanted],
        size: u64,
        exact: bool,
        progress: &mut Progress,
        measure: impl Fn(&Sample) -> T,
    ) -> T {
        let all: u64 = heaps.iter().map(|heap| heap.pages.div_ceil(size)).sum();
        let pages: u64 = heaps.iter().map(|heap| heap.pages).sum();
        let count = (PAGES * all / pages.max(1)).clamp(EXTENTS.start, EXTENTS.end);
        let attributes = vec::collect(wanted.iter().map(|it| it.attribute.clone()));
        with_plan(heaps, size, (!exact).then_some(count), |plan, context| {
            let mut columns =
                vec::collect(wanted.iter().map(|it| Values::new(it, context, plan.pages_read)));
            let rows_read = plan.read(&attributes, |extent, row| {
                let extent = &plan.extents[extent];
                let page = extent.first + (row.tid.page() - extent.pages.start) as usize;
                for (at, (column, wanted)) in columns.iter_mut().zip(wanted).enumerate() {
                    if let Some(value) = row.get(at) {
                        column.add(wanted, value, page, row.context);
                    }
                }
                progress.row(|| {
                    let (percent, heap) = (100 * page / plan.pages_read, heaps[extent.heap]);
                    format!("read {percent}% of the sample, in {}", heap.relation.name())
                });
            })?;
            Ok(measure(&Sample { plan, rows_read, columns }))
        })
    }

    /// Up to `count` of the values, one from each equal part of them, in the order of their keys.
    pub fn quantiles(
        &self,
        values: &Values,
        count: u64,
        mut key: impl FnMut(u64) -> i64,
    ) -> Vec<Quantile> {
        let total = values.rows.count;
        let (mut next_extent, mut end) = (0, 0);
        let mut quantiles = vec::collect(stratified(total, count.min(total)).map(|number| {
            while end <= number {
                let counts = values.on_pages_of(&self.plan.extents[next_extent]);
                end += counts.iter().map(|&it| u64::from(it)).sum::<u64>();
                next_extent += 1;
            }
            Quantile { key: key(number), number, extent: next_extent - 1 }
        }));
        quantiles.sort_unstable_by_key(|it| (it.key, it.number));
        quantiles
    }
}

impl<'m> Values<'m> {
    fn new(wanted: &Wanted, context: Context<'m>, pages: usize) -> Self {
        let rows = |column| {
            Rows::new(
                Pool::of(context),
                Shape { form: Form::Arrival, fields: &[Field::plain(column)], has_place: false },
            )
        };
        let column = wanted.attribute.order.unwrap_or(Column::fixed(Kind::Int8));
        let mut classes = wanted.classes.iter().filter(|_| column.kind.is_none());
        let distance = classes.find_map(|class| class.distance(column, context));
        Self {
            rows: rows(column),
            distances: distance.map(|_| rows(Column::fixed(Kind::Float8))),
            scale: distance.map(|distance| Scale {
                distance,
                order: column.order(),
                origin: None,
                of: column.of,
                context,
            }),
            per_page: vec::zeroed(pages),
            bytes: 0,
            widest: 0,
            is_wide: false,
            is_vast: false,
        }
    }

    /// The number of values on each page of an extent.
    pub fn on_pages_of(&self, extent: &Extent) -> &[u16] {
        &self.per_page[extent.first..][..extent.size() as usize]
    }

    #[inline]
    fn add<'r>(
        &mut self,
        wanted: &Wanted,
        mut value: Value<'r>,
        page: usize,
        scratch: Context<'r>,
    ) {
        let mut width = wanted.attribute.length().max(0) as usize;
        if wanted.attribute.length() == -1 {
            let of = wanted.attribute.base_type();
            let in_place = value.image_in_place(of);
            self.is_wide |= in_place.is_none_or(|it| it.bytes().len() > WIDE);
            if self.is_wide && !wanted.even_if_wide {
                return;
            }
            let image = value.image(of, scratch);
            width = image.bytes().len();
            if in_place.is_none() {
                // Each later step would otherwise detoast it again.
                value = image.copy_to(scratch);
            }
        }
        if wanted.classes.is_empty() && !wanted.even_if_wide {
            return;
        }
        self.bytes += width as u64;
        self.widest = self.widest.max(width);
        self.per_page[page] += 1;
        if let Some((scale, distances)) = self.scale.as_mut().zip(self.distances.as_mut()) {
            let position = scale.position_of(value, scratch);
            let is_numeric = value.type_oid() == pg_sys::NUMERICOID;
            self.is_vast |= is_numeric && position.is_infinite() && width > SPECIAL_NUMERIC;
            distances.push(&[Some(Value::of(position))], scratch);
        }
        if wanted.attribute.order.is_none() {
            value = Value::of(self.rows.count as i64);
        }
        match self.rows.value().store(value, scratch) {
            Stored::Key(key) => self.rows.push_words(&[key]),
            Stored::Image(_) => _ = self.rows.push(&[Some(value)], scratch),
        }
    }
}

impl Scale<'_> {
    fn position_of(&mut self, value: Value, scratch: Context) -> f64 {
        // The class's own function raises an error for a `numeric` beyond the range of a float.
        if let Some(number) = numeric_as_float(value) {
            return number;
        }
        let origin =
            *self.origin.get_or_insert_with(|| value.image(self.of, scratch).copy_to(self.context));
        if self.order.compare(origin, value).is_le() {
            self.distance.between(origin, value)
        } else {
            -self.distance.between(value, origin).abs()
        }
    }
}
