//! What the scans of real queries would read under each BRIN index that one column could have.
//!
//! This simulates ranges as the survey does, but for the queries' own bounds. The ranges that hold
//! a scan's rows are known from its trace, so only the others are estimated from the sample.

use inversions_core::Source;
use inversions_wire::Kind;

use super::simulation::gaps_kept;
use super::summaries::{Intervals, entry_bytes};
use super::survey::{LARGEST_SIZE, SIZES};
use crate::aggregate::widening;
use crate::diagnostics::access::{Attribute, Class, Heap, Summary};
use crate::diagnostics::measure::sample::{Plan, with_plan};
use crate::pg::statement::{Bound, Visits};
use crate::pg::{self, BLOCK_SIZE, Context, OrRaise, Value, vec};
use crate::rows::{
    Column, Field, Form, Rows, Sequence, Shape, float_key, key_of, kind_of, real_key, to_number,
};
use crate::storage::{Pool, with_workspace};

/// The conditions of one scan on the column, and the rows that it returned.
pub struct Request<'a> {
    pub bounds: Vec<(Bound, Vec<Value<'a>>)>,
    pub returned: &'a Visits,
}

#[derive(Clone)]
pub struct Outlook {
    pub class: Class,
    pub pages_per_range: u64,
    pub heap_pages: f64,
    pub index_pages: f64,
}

impl Outlook {
    pub fn pages(&self) -> f64 {
        self.heap_pages + self.index_pages
    }
}

#[derive(Default)]
pub struct Forecast {
    /// The rows that meet the conditions on this column alone, and the pages that hold them.
    pub rows: f64,
    pub pages: f64,
    pub outlooks: Vec<Outlook>,
}

/// A forecast for each request whose bounds can be compared with the column. About `pages` are read.
pub fn forecast(
    heap: &Heap,
    attribute: &Attribute,
    classes: &[Class],
    requests: &[Request],
    pages: u64,
) -> Vec<Option<Forecast>> {
    let Some(column) = attribute.order else { return vec::collect(requests.iter().map(|_| None)) };
    let mut classes = classes.to_vec();
    classes.retain(|it| matches!(it.summary, Summary::MinMax | Summary::Multi(_)));
    with_plan(&[heap], LARGEST_SIZE, Some((pages / LARGEST_SIZE).max(2)), |plan, memory| {
        let shape =
            Shape { form: Form::Arrival, fields: &[Field::plain(column)], has_position: false };
        let (mut rows, mut per_page) =
            (Rows::new(Pool::of(memory), shape), vec::zeroed(plan.pages_read));
        plan.read(std::slice::from_ref(attribute), |extent, row| {
            let extent = &plan.extents[extent];
            if rows.push(&[row.get(0)], row.context) {
                per_page[extent.first + (row.tid.page() - extent.pages.start) as usize] += 1u16;
            }
        })?;
        // The bounds go after the sample's values, so that they are ranked with them.
        let sampled = rows.count;
        let bytes: u64 =
            rows.spools().skip_while(|_| column.kind.is_some()).map(|it| it.len()).sum();
        let width = f64::from(attribute.length()).max(bytes as f64 / sampled.max(1) as f64 - 4.0);
        let is_usable =
            vec::collect(requests.iter().map(|it| it.add_to(&mut rows, attribute, memory)));
        Ok(with_workspace(|ws| {
            let keys = rows.reader(ws)?.values(None)?;
            let (mut bounds, mut next) = (Sequence::new(&*keys), sampled);
            let mut take = || (bounds.at(next).or_raise(), next += 1).0;
            let usable = requests.iter().zip(&is_usable).filter(|it| *it.1).map(|it| it.0);
            let mut tallies =
                vec::collect(usable.map(|it| Tally::new(it, it.spans(&mut take), classes.len())));
            drop(bounds);
            let sizes = simulate(plan, &per_page, &*keys, column, &classes, width, &mut tallies);
            let mut tallies = tallies.into_iter();
            let finish = |&is_usable: &bool| {
                Some(
                    tallies
                        .by_ref()
                        .take(usize::from(is_usable))
                        .next()?
                        .finish(plan, &classes, &sizes),
                )
            };
            Ok(vec::collect(is_usable.iter().map(finish)))
        }))
    })
}

/// The key in `attribute`'s own type that is nearest to `value`.
fn key_for(attribute: &Attribute, value: Value) -> Option<i64> {
    let (own, other) = (attribute.base_type().oid(), value.type_oid());
    let kinds = (kind_of(own)?, kind_of(other)?);
    if let Some(widen) = widening(other, own) {
        return Some(widen(value.datum()));
    }
    let is_integer = |kind| matches!(kind, Kind::Int2 | Kind::Int4 | Kind::Int8);
    Some(match kinds {
        (Kind::Float8, Kind::Float4) => float_key(to_number(Kind::Float4, key_of(value))),
        (Kind::Float4, Kind::Float8) => real_key(to_number(Kind::Float8, key_of(value)) as f32),
        // A time zone moves these by less than a day.
        (Kind::Date, Kind::Time) => key_of(value).div_euclid(86_400_000_000),
        (own, other) if own == other || (is_integer(own) && is_integer(other)) => key_of(value),
        _ => return None,
    })
}

impl Request<'_> {
    /// Adds its values to `rows`, if all can be, and says whether they could.
    fn add_to(&self, rows: &mut Rows, attribute: &Attribute, memory: Context) -> bool {
        let mut values = self.bounds.iter().flat_map(|it| &it.1);
        if rows.value().kind.is_some() {
            let keys: Option<Vec<i64>> = values.map(|&it| key_for(attribute, it)).collect();
            return keys
                .inspect(|keys| keys.iter().for_each(|&key| rows.push_words(&[key])))
                .is_some();
        }
        values.clone().all(|it| it.type_oid() == attribute.base_type().oid())
            && values.all(|&it| rows.push(&[Some(it)], memory))
    }

    /// The ascending spans of keys that it wants, given the key of each of its values in turn.
    fn spans(&self, next_key: &mut impl FnMut() -> i64) -> Vec<[i64; 2]> {
        let (mut low, mut high, mut points) = (i64::MIN, i64::MAX, None);
        for (bound, values) in &self.bounds {
            let keys = vec::collect(values.iter().map(|_| next_key()));
            match *bound {
                Bound::Lower { is_strict } => {
                    low = low.max(keys[0].saturating_add(is_strict.into()))
                }
                Bound::Upper { is_strict } => {
                    high = high.min(keys[0].saturating_sub(is_strict.into()))
                }
                Bound::Equal | Bound::Among => points = Some(keys),
                Bound::Unequal => {}
            }
        }
        let Some(mut points) = points else { return vec![[low, high]] };
        points.sort_unstable();
        vec::collect(points.into_iter().filter(|it| (low..=high).contains(it)).map(|it| [it, it]))
    }
}

/// What the sample shows of one request, apart from the ranges that hold its returned rows.
struct Tally<'a> {
    returned: &'a Visits,
    spans: Vec<[i64; 2]>,
    rows: u64,
    pages: u64,
    /// For each size, the pages in the other ranges, and for each class those of them that match.
    others: [(u64, Vec<u64>); SIZES.len()],
}

impl<'a> Tally<'a> {
    fn new(request: &Request<'a>, spans: Vec<[i64; 2]>, classes: usize) -> Self {
        let others = SIZES.map(|_| (0, vec::zeroed(classes)));
        Self { returned: request.returned, spans, rows: 0, pages: 0, others }
    }

    #[inline]
    fn wants(&self, [low, high]: [i64; 2]) -> bool {
        self.spans.get(self.spans.partition_point(|it| it[1] < low)).is_some_and(|it| it[0] <= high)
    }

    /// `bytes` is the size of the sample's part of each index, by size and class.
    fn finish(self, plan: &Plan, classes: &[Class], bytes: &[Vec<f64>]) -> Forecast {
        let (all, scale) = (plan.all_pages, plan.all_pages as f64 / plan.pages_read.max(1) as f64);
        let mut outlooks = Vec::new();
        for ((&size, (others, hits)), bytes) in SIZES.iter().zip(&self.others).zip(bytes) {
            let ranges = (0..all).step_by(size as usize).map(|start| start..all.min(start + size));
            let own: u64 = ranges
                .filter(|it| self.returned.has_any(it.clone()))
                .map(|it| it.end - it.start)
                .sum();
            for ((class, &hits), bytes) in classes.iter().zip(hits).zip(bytes) {
                outlooks.push(Outlook {
                    class: class.clone(),
                    pages_per_range: size,
                    heap_pages: own as f64
                        + (all - own) as f64 * hits as f64 / (*others).max(1) as f64,
                    // A scan reads all of the index, and its map and its entries each end in a page.
                    index_pages: (scale * bytes / BLOCK_SIZE as f64 + 1.0).max(2.0),
                });
            }
        }
        let rows = (scale * self.rows as f64).max(self.returned.rows as f64);
        Forecast { rows, pages: self.returned.pages as f64 + scale * self.pages as f64, outlooks }
    }
}

/// Goes through the sample once, and returns the bytes of its index entries by size and class.
fn simulate(
    plan: &Plan,
    per_page: &[u16],
    keys: &dyn Source<i64>,
    column: Column,
    classes: &[Class],
    width: f64,
    tallies: &mut [Tally],
) -> Vec<Vec<f64>> {
    let gaps = classes.iter().map(|it| gaps_kept(it.summary)).max().unwrap_or(0);
    let mut open: [Intervals; SIZES.len()] = Default::default();
    let mut bytes = vec::collect(SIZES.iter().map(|_| vec::zeroed::<f64>(classes.len())));
    let (mut keys, mut number, mut on_page, mut kept) =
        (Sequence::new(keys), 0, Vec::new(), Vec::new());
    for extent in &plan.extents {
        for (page, &count) in extent.pages.clone().zip(&per_page[extent.first..]) {
            pg::poll();
            on_page.clear();
            on_page.extend((number..number + u64::from(count)).map(|at| keys.at(at).or_raise()));
            number += u64::from(count);
            for tally in tallies.iter_mut() {
                let rows = on_page.iter().filter(|&&key| tally.wants([key; 2])).count() as u64;
                tally.rows += rows;
                tally.pages += u64::from(rows > 0 && !tally.returned.has_any(page..page + 1));
            }
            let position = |key| to_number(column.kind.unwrap_or(Kind::Int8), key);
            on_page.iter().for_each(|&key| open[0].push(key, position(key)));
            for (level, &size) in SIZES.iter().enumerate() {
                if (page + 1) % size != 0 && page + 1 != extent.pages.end {
                    break;
                }
                let range = page / size * size..page + 1;
                open[level].tidy(gaps);
                for (at, class) in classes.iter().enumerate() {
                    let stored = open[level].kept_by(class.summary, &mut kept);
                    bytes[level][at] += entry_bytes(class.summary, stored, width);
                    for tally in tallies.iter_mut().filter(|it| !it.returned.has_any(range.clone()))
                    {
                        let is_hit = kept.iter().any(|&span| tally.wants(span));
                        let (others, hits) = &mut tally.others[level];
                        *others += if at == 0 { range.end - range.start } else { 0 };
                        hits[at] += if is_hit { range.end - range.start } else { 0 };
                    }
                }
                if let [own, above, ..] = &mut open[level..] {
                    above.absorb(own);
                }
                open[level].clear();
            }
        }
    }
    bytes
}
