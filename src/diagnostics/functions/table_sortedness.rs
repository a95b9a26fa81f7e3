//! `table_sortedness`.

use inversions_core::{BlockRange, Layout, layout};
use inversions_wire::Kind;
use pgrx::pg_sys::{self, Datum};

use super::access::{Attribute, Leaf, PAGE, Table, places};
use super::progress::Progress;
use super::sample::sample;
use super::{advice, int_argument, oid_argument};
use crate::pg::{
    Call, Field, OrRaise, OwnedContext, Report, ResultSet, SqlState, sql_function, text,
};
use crate::rows::{Column, Form, Rows};
use crate::storage::{Pool, with_workspace};

/// BRIN's own limit.
const MAX_PAGES_PER_RANGE: u64 = 131_072;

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

sql_function!(inversions_table_sortedness, table_sortedness);

/// # Safety
/// The arguments are a `regclass`, a `text[]`, a `boolean` and an `int`.
unsafe fn table_sortedness(call: Call) -> Option<Datum> {
    let mut result = ResultSet::new(call);
    let named = Table::open(oid_argument(call, 0)?);
    // SAFETY: the caller's promise.
    let names = call.arg(1).map(|array| unsafe { column_names(array) });
    let exact = call
        .arg(2)
        .unwrap_or_else(|| Report::bad_parameter("exact", None, "true or false").raise());
    let pages_per_range = int_argument(call, 3, "pages_per_range", 1, MAX_PAGES_PER_RANGE);
    let attributes = named.attributes(names.as_deref());
    let (exact, mut progress) = (exact.value() as u8 != 0, Progress::new("table_sortedness"));
    named.read(|leaves| {
        for leaf in leaves.iter().filter(|_| !attributes.is_empty()) {
            let mut growth = Some(1);
            while let Some(times) = growth {
                let plan = Plan::new(leaf, pages_per_range, (!exact).then_some(times));
                let memory = OwnedContext::new();
                let read =
                    plan.read(leaf, &attributes, Pool::of(memory.get(), None), &mut progress);
                growth = plan.growth_for(read.filled_ranges).filter(|_| times == 1);
                for (attribute, (rows, ranges)) in
                    attributes.iter().zip(read.columns).filter(|_| growth.is_none())
                {
                    progress.step(|| {
                        format!(
                            "measuring column {} of {}",
                            text::quoted(&attribute.name),
                            leaf.relation.name()
                        )
                    });
                    let table = (plan.all_ranges(), plan.pages);
                    let found =
                        with_workspace(|ws| layout(ws, &*rows.values(ws, None)?, &ranges, table));
                    memory
                        .get()
                        .enter(|| result.push(plan.report(leaf, attribute, read.rows, found)));
                }
            }
        }
    });
    None
}

/// # Safety
/// `array` is a `text[]`.
unsafe fn column_names(array: Datum) -> Vec<String> {
    let (mut datums, mut nulls, mut count) = (std::ptr::null_mut(), std::ptr::null_mut(), 0);
    // SAFETY: the caller's promise. The function fills in two arrays of `count` elements.
    unsafe {
        let array = pg_sys::pg_detoast_datum(array.cast_mut_ptr()).cast();
        let align = pg_sys::TYPALIGN_INT as _;
        pg_sys::deconstruct_array(
            array,
            pg_sys::TEXTOID,
            -1,
            false,
            align,
            &mut datums,
            &mut nulls,
            &mut count,
        );
        if count as u32 > pg_sys::MaxHeapAttributeNumber
            || (0..count as usize).any(|at| *nulls.add(at))
        {
            let message = format!(
                "columns must be at most {} names, none of them NULL",
                pg_sys::MaxHeapAttributeNumber
            );
            Report::new(SqlState::ERRCODE_INVALID_PARAMETER_VALUE, message).raise();
        }
        (0..count as usize).map(|at| text::from_datum(*datums.add(at))).collect()
    }
}

/// Which block ranges of a leaf to read.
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
    /// A sample of so many `times` the usual size, or the whole leaf.
    fn new(leaf: &Leaf, pages_per_range: u64, times: Option<u64>) -> Self {
        let mut plan = Self { pages: leaf.pages, pages_per_range, sample: None };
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
        leaf: &Leaf,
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
            columns.push((
                Rows::new(pool, Form::Keyed, attribute.column, Some(Column::fixed(Kind::Int8))),
                ranges,
            ));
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
                    unsafe { rows.push(value, place.into()) };
                    ranges[turn].rows += 1;
                }
            }
            progress.row(|| {
                format!("read {}% of {}", 100 * turn / self.ranges_read(), leaf.relation.name())
            });
        };
        match self.sample {
            None => leaf.read(attributes, std::iter::once(0..self.pages), visit),
            Some(_) => leaf.read(attributes, spans, visit),
        }
        Read { rows: rows_read, filled_ranges: ranges_done, columns }
    }

    fn report(
        &self,
        leaf: &Leaf,
        attribute: &Attribute,
        rows_read: u64,
        found: Option<Layout>,
    ) -> [Field; 10] {
        let (score, share) = (found.and_then(|it| it.score), found.map(|it| it.read_share));
        [
            Field::regclass(leaf.relation.oid()),
            Field::text(&attribute.name),
            Field::of(rows_read as i64),
            Field::of(self.sample.is_some()),
            Field::of(leaf.correlation(attribute)),
            Field::of(score.map(|it| it.value)),
            Field::of(score.map(|it| it.error)),
            Field::of(share.map(|it| it.value)),
            Field::of(share.map(|it| it.error)),
            Field::text(&advice::sentence(found, self.all_ranges(), self.sample.is_some())),
        ]
    }
}
