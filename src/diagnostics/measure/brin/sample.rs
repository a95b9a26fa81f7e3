//! The values of some columns in a sample of whole extents, from all over all the heaps.

use std::ops::Range;

use inversions_core::Source;
use inversions_wire::Kind;
use pgrx::pg_sys;

use crate::diagnostics::access::{Attribute, Class, Distance, Heap, numeric_as_float};
use crate::diagnostics::measure::sample::{Extent, Plan, stratified, with_plan};
use crate::diagnostics::progress::Progress;
use crate::pg::{Context, OrRaise, Order, Value, vec};
use crate::rows::{Column, Field, Form, Rows, Sequence, Shape, Stored};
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

impl<'a> Wanted<'a> {
    /// The column, with the classes that its type has.
    pub fn new(attribute: &'a Attribute) -> Self {
        Self { attribute, classes: Class::all_for(attribute.type_oid()), even_if_wide: false }
    }
}

/// The sampled values of a column that are not NULL, in physical order.
pub struct Sample<'m> {
    pub plan: &'m Plan<'m>,
    pub wanted: &'m Wanted<'m>,
    pub rows_read: u64,
    /// For a type without an order, these are the values' numbers.
    pub rows: Rows<'m>,
    /// For `minmax_multi` on a type without fixed-width keys.
    pub scale: Option<Scale<'m>>,
    /// How many are on each page that was read.
    per_page: Vec<u16>,
    pub bytes: u64,
    /// The bytes of the longest value, and whether any is toasted or longer than [`WIDE`].
    pub widest: usize,
    pub is_wide: bool,
    /// Whether any value is too large for `minmax_multi` to be built.
    pub is_vast: bool,
}

/// How far each value is above its column's first.
pub struct Scale<'m> {
    pub positions: Rows<'m>,
    distance: Distance<'m>,
    order: Order,
    origin: Option<Value<'m>>,
    context: Context<'m>,
}

/// A value that a typical query asks for.
#[derive(Clone, Copy)]
pub struct Quantile {
    pub key: i64,
    /// Its number among the sample's values.
    pub number: u64,
    /// Where it lies, and how many values come before it on that page.
    pub extent: usize,
    pub page: u64,
    pub nth: u64,
}

impl<'m> Sample<'m> {
    /// Samples the columns in extents of `size` pages, and calls `measure` with the result.
    pub fn with<T>(
        heaps: &[&Heap],
        wanted: &[Wanted],
        size: u64,
        exact: bool,
        progress: &mut Progress,
        measure: impl Fn(&[Sample]) -> T,
    ) -> T {
        let all: u64 = heaps.iter().map(|heap| heap.pages.div_ceil(size)).sum();
        let pages: u64 = heaps.iter().map(|heap| heap.pages).sum();
        let count = (PAGES * all / pages.max(1)).clamp(EXTENTS.start, EXTENTS.end);
        let attributes = vec::collect(wanted.iter().map(|it| it.attribute.clone()));
        with_plan(heaps, size, (!exact).then_some(count), |plan, context| {
            let mut columns = vec::collect(wanted.iter().map(|it| Sample::new(plan, it, context)));
            let rows_read = plan.read(&attributes, |extent, row| {
                let extent = &plan.extents[extent];
                let page = extent.first + (row.tid.page() - extent.pages.start) as usize;
                for (at, column) in columns.iter_mut().enumerate() {
                    if let Some(value) = row.get(at) {
                        column.add(value, page, row.context);
                    }
                }
                progress.row(|| {
                    let (percent, heap) = (100 * page / plan.pages_read, heaps[extent.heap]);
                    format!("read {percent}% of the sample, in {}", heap.relation.name())
                });
            })?;
            columns.iter_mut().for_each(|it| it.rows_read = rows_read);
            Ok(measure(&columns))
        })
    }

    /// Up to `count` of the values, one from each equal part of them, in the order of their keys.
    pub fn quantiles(&self, keys: &dyn Source<i64>, count: u64) -> Vec<Quantile> {
        let (total, mut keys) = (self.rows.count, Sequence::new(keys));
        let mut numbers = stratified(total, count.min(total)).peekable();
        let (mut quantiles, mut before) = (Vec::new(), 0);
        for (extent, own) in self.plan.extents.iter().enumerate() {
            for (page, &count) in own.pages.clone().zip(self.on_pages_of(own)) {
                while let Some(number) = numbers.next_if(|it| it - before < count.into()) {
                    let (key, nth) = (keys.at(number).or_raise(), number - before);
                    vec::push(&mut quantiles, Quantile { key, number, extent, page, nth });
                }
                before += u64::from(count);
            }
        }
        quantiles.sort_unstable_by_key(|it| (it.key, it.number));
        quantiles
    }

    fn new(plan: &'m Plan, wanted: &'m Wanted, context: Context<'m>) -> Self {
        let rows = |column| {
            let fields = &[Field::plain(column)];
            Rows::new(Pool::of(context), Shape { form: Form::Arrival, fields, has_position: false })
        };
        let column = wanted.attribute.order.unwrap_or(Column::fixed(Kind::Int8));
        let mut classes = wanted.classes.iter().filter(|_| column.kind.is_none());
        let scale = classes.find_map(|class| class.distance(column, context)).map(|distance| {
            let positions = rows(Column::fixed(Kind::Float8));
            Scale { positions, distance, order: column.order(), origin: None, context }
        });
        Self {
            plan,
            wanted,
            rows_read: 0,
            rows: rows(column),
            scale,
            per_page: vec::zeroed(plan.pages_read),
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
    fn add<'r>(&mut self, mut value: Value<'r>, page: usize, scratch: Context<'r>) {
        let (wanted, of) = (self.wanted, self.wanted.attribute.base_type());
        let mut width = wanted.attribute.length().max(0) as usize;
        if wanted.attribute.length() == -1 {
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
        if let Some(scale) = &mut self.scale {
            let first = || value.image(of, scratch).copy_to(scale.context);
            let origin = *scale.origin.get_or_insert_with(first);
            // The class's own function raises an error for a `numeric` beyond the range of a float.
            let position = numeric_as_float(value).unwrap_or_else(|| {
                if scale.order.compare(origin, value).is_le() {
                    scale.distance.between(origin, value)
                } else {
                    -scale.distance.between(value, origin).abs()
                }
            });
            let is_numeric = value.type_oid() == pg_sys::NUMERICOID;
            self.is_vast |= is_numeric && position.is_infinite() && width > SPECIAL_NUMERIC;
            scale.positions.push(&[Some(Value::of(position))], scratch);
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
