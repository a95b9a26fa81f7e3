//! The physical order of a heap's columns, from some or all of its block ranges.

use inversions_core::{BlockRange, Layout, layout};
use pgrx::pg_sys::Datum;

use super::sample::sample;
use crate::diagnostics::access::{Attribute, Heap, PAGE, places};
use crate::diagnostics::progress::Progress;
use crate::pg::{OrRaise, OwnedContext, text};
use crate::rows::Rows;
use crate::storage::{Pool, with_workspace};

/// A sample is this many ranges. Where outliers decide, one range's share of reads varies by
/// about 0.3, so their mean is good to about 0.05.
const SAMPLE_RANGES: u64 = 128;

/// Small ranges are sampled until they add up to this many pages.
const MIN_SAMPLE_PAGES: u64 = 4096;

/// Large ranges are sampled only until they add up to this many, but no fewer than 32 of them.
const MAX_SAMPLE_PAGES: u64 = 65_536;
const MIN_SAMPLE_RANGES: u64 = 32;

/// A sample that is mostly empty ranges grows, to at most this many times its size.
const MAX_GROWTH: u64 = 64;

/// One column's figures.
pub struct Order {
    /// `None` if it had no values.
    pub layout: Option<Layout>,
    pub rows_read: u64,
    pub is_sampled: bool,
    /// Block ranges in the whole heap.
    pub ranges: u64,
    /// The share of pages in ranges that have any value.
    pub occupied: f64,
}

/// Each attribute's figures.
pub fn measure(
    heap: &Heap,
    attributes: &[Attribute],
    (pages_per_range, exact): (u64, bool),
    progress: &mut Progress,
) -> Vec<Order> {
    let mut read = |times: Option<u64>| {
        let (plan, memory) = (Plan::new(heap, pages_per_range, times), OwnedContext::new());
        (plan.read(heap, attributes, Pool::of(memory.get(), None), progress), plan, memory)
    };
    let mut sample = read((!exact).then_some(1));
    if let Some(times) = sample.1.growth_for(sample.0.filled_ranges) {
        drop(sample);
        sample = read(Some(times));
    }
    let ((read, plan, _), mut orders) = (&sample, Vec::new());
    orders.try_reserve_exact(attributes.len()).or_raise();
    for (attribute, (rows, ranges)) in attributes.iter().zip(&read.columns) {
        progress.step(|| {
            format!(
                "measuring column {} of {}",
                text::quoted(&attribute.name),
                heap.relation.name()
            )
        });
        let table = (plan.all_ranges(), plan.pages);
        let layout = with_workspace(|ws| {
            let reader = rows.reader(ws)?;
            reader.in_sequence(&*reader.values(None)?, |keys| layout(ws, keys, ranges, table))
        });
        let pages_where = |keeps: fn(&&BlockRange) -> bool| {
            ranges.iter().filter(keeps).map(|it| it.pages as f64).sum::<f64>()
        };
        let order = Order {
            layout,
            rows_read: read.rows,
            is_sampled: plan.sample.is_some(),
            ranges: table.0,
            occupied: pages_where(|it| it.rows > 0) / pages_where(|_| true).max(1.0),
        };
        orders.push(order);
    }
    orders
}

/// Which block ranges of a heap to read.
struct Plan {
    pages: u64,
    pages_per_range: u64,
    /// The ranges' numbers, or `None` for all.
    sample: Option<Vec<u64>>,
}

/// What a plan read.
struct Read {
    rows: u64,
    /// Ranges that held any of them.
    filled_ranges: usize,
    /// Each column's values, and their ranges.
    columns: Vec<(Rows, Vec<BlockRange>)>,
}

impl Plan {
    /// A sample of so many `times` the usual size, or the whole heap.
    fn new(heap: &Heap, pages_per_range: u64, times: Option<u64>) -> Self {
        let mut plan = Self { pages: heap.pages, pages_per_range, sample: None };
        let most = (MAX_SAMPLE_PAGES / pages_per_range).max(MIN_SAMPLE_RANGES);
        let count = SAMPLE_RANGES.max(MIN_SAMPLE_PAGES / pages_per_range).min(most);
        plan.sample = times.and_then(|times| sample(plan.all_ranges(), times * count));
        plan
    }

    /// How many times as large the sample has to be, if too few of its ranges had rows.
    fn growth_for(&self, filled_ranges: usize) -> Option<u64> {
        let times = (self.sample.as_ref()?.len() / filled_ranges.max(1)) as u64;
        (times >= 2).then_some(times.min(MAX_GROWTH))
    }

    fn all_ranges(&self) -> u64 {
        self.pages.div_ceil(self.pages_per_range)
    }

    fn ranges_read(&self) -> usize {
        self.sample.as_ref().map_or(self.all_ranges() as usize, Vec::len)
    }

    /// The pages of the range that is read in this turn.
    fn pages_of(&self, turn: usize) -> std::ops::Range<u64> {
        let first =
            self.sample.as_ref().map_or(turn as u64, |sample| sample[turn]) * self.pages_per_range;
        first..self.pages.min(first + self.pages_per_range)
    }

    fn turn_of(&self, page: u64) -> usize {
        let range = page / self.pages_per_range;
        self.sample
            .as_ref()
            .map_or(range as usize, |sample| sample.partition_point(|&other| other < range))
    }

    fn read(
        &self,
        heap: &Heap,
        attributes: &[Attribute],
        pool: &'static Pool,
        progress: &mut Progress,
    ) -> Read {
        let mut columns = Vec::new();
        columns.try_reserve(attributes.len()).or_raise();
        for attribute in attributes {
            let mut ranges = Vec::new();
            ranges.try_reserve_exact(self.ranges_read()).or_raise();
            let sizes =
                (0..self.ranges_read()).map(|turn| self.pages_of(turn)).map(|it| it.end - it.start);
            ranges.extend(sizes.map(|pages| BlockRange { pages, rows: 0 }));
            columns.push((Rows::keyed(pool, attribute.column()), ranges));
        }
        let (mut rows_read, mut ranges_done, mut turn, mut span) = (0, 0, 0, 0..0);
        let spans = (0..self.ranges_read()).map(|turn| self.pages_of(turn));
        let visit = |place: i64, values: &[Option<Datum>]| {
            if !span.contains(&place) {
                turn = self.turn_of((place / PAGE) as u64);
                (span, ranges_done) = (places(self.pages_of(turn)), ranges_done + 1);
            }
            rows_read += 1;
            for (&value, (rows, ranges)) in values.iter().zip(&mut columns) {
                if let Some(value) = value {
                    // SAFETY: the values are those of the attributes in turn, and a place is a `bigint`.
                    unsafe { rows.push(&[Some(value), Some(place.into())], 0) };
                    ranges[turn].rows += 1;
                }
            }
            progress.row(|| {
                format!("read {}% of {}", 100 * turn / self.ranges_read(), heap.relation.name())
            });
        };
        match self.sample {
            None => heap.read(attributes, std::iter::once(0..self.pages), visit),
            Some(_) => heap.read(attributes, spans, visit),
        }
        Read { rows: rows_read, filled_ranges: ranges_done, columns }
    }
}
