//! What an existing BRIN index reads, by asking it, and what it would read if it were rebuilt.

use inversions_core::Estimate;
use pgrx::pg_sys::{self, Datum, Oid};

use super::classes::Class;
use super::reads::UNSEEN;
use super::survey::{SIZES, Sample, Survey, Wanted};
use crate::diagnostics::access::{Index, Key, Heap, Relation};
use crate::diagnostics::measure::costs::PlannerView;
use crate::diagnostics::progress::Progress;
use crate::pg::{Context, OrRaise};
use crate::rows::Sequence;
use crate::storage::with_workspace;

/// Each query scans the whole index, so a large one gets fewer: about this many ranges in all.
const RANGES: u64 = 8_000_000;
const QUERIES: std::ops::Range<u64> = 24..256;

/// The queries are evenly spaced among this many values.
const VALUES: u64 = 4096;

/// The figures for one key.
pub struct Health {
    pub key: Key,
    /// Whether its class has operators for such queries.
    pub serves: bool,
    /// `None` if there is no value to ask for.
    pub read: Option<Estimate>,
    /// `None` for an expression, a partial index, or an unknown class.
    pub rebuilt: Option<Estimate>,
    /// Other indexes on the key, on the same terms.
    pub others: Option<Survey>,
    pub unsummarized: f64,
    pub pages_per_range: u64,
    pub pages: f64,
    pub planner: PlannerView,
    /// Whether `ANALYZE` has seen the index, if it has an expression.
    pub is_analysed: bool,
}

/// A query from one value to another, and the share of all queries that it stands for.
type Query = ([Datum; 2], f64);

/// The values last as long as the current memory context.
pub fn measure(index: &Index, fraction: f64, progress: &mut Progress) -> Vec<Health> {
    // The index's answers would tell of hidden rows.
    index.table.refuse_policies();
    index.read(|pairs| {
        let Some(&(largest, its_index)) = pairs.iter().max_by_key(|pair| pair.0.pages) else {
            return Vec::new();
        };
        let heaps: Vec<&Heap> = pairs.iter().map(|pair| pair.0).collect();
        let pages = heaps.iter().map(|heap| heap.pages).sum::<u64>().max(1);
        let unsummarized: u64 =
            pairs.iter().map(|(heap, index)| heap.coverage(index).unsummarized).sum();
        let size = largest.coverage(its_index).pages_per_range;
        let count = (RANGES * size / pages).clamp(QUERIES.start, QUERIES.end) as usize;
        let is_predictable = !index.definition.is_partial;
        let health = |at: usize| {
            let (key, mut rebuilt, mut others, mut unseen) = (index.key(at), None, None, 0.0);
            let (queries, correlation) = match &key.attribute {
                None => (
                    from_statistics(pairs, (at, &key), fraction, count),
                    largest.expression_correlation(its_index, at),
                ),
                Some(attribute) => {
                    let (own, classes) = (Class::of(&key), Class::all_for(attribute.type_oid()));
                    let wanted = [Wanted {
                        attribute,
                        classes: classes.iter().chain(&own).cloned().collect(),
                        even_if_wide: true,
                    }];
                    let mut take = |extent| Sample::take(&heaps, &wanted, extent, false, progress);
                    let extent = size * (SIZES[SIZES.len() - 1] / size).max(1);
                    let sample = take(extent);
                    if is_predictable && attribute.order.is_some() {
                        rebuilt = Survey::new(&sample, 0, own.as_slice(), &[size], fraction)
                            .best()
                            .map(|it| it.read);
                        let apart = (!extent.is_multiple_of(SIZES[SIZES.len() - 1]))
                            .then(|| take(SIZES[SIZES.len() - 1]));
                        others = Some(Survey::new(
                            apart.as_ref().unwrap_or(&sample),
                            0,
                            &classes,
                            &SIZES,
                            fraction,
                        ));
                    }
                    unseen =
                        if sample.is_whole { 0.0 } else { UNSEEN / sample.extents.len() as f64 };
                    (
                        from_sample(&heaps, &sample, &wanted[0], fraction, count),
                        largest.correlation(attribute),
                    )
                }
            };
            let read = ask(pairs, (at, &key), &queries, fraction > 0.0, pages);
            let read = read.map(|it| Estimate { error: it.error.hypot(unseen).min(1.0), ..it });
            let unsummarized = unsummarized as f64 / pages as f64;
            Health {
                serves: operators(&key, fraction > 0.0).is_some(),
                key,
                read,
                rebuilt,
                others,
                unsummarized,
                pages_per_range: size,
                pages: pages as f64,
                is_analysed: its_index.is_analysed(),
                planner: PlannerView::new(largest, correlation),
            }
        };
        (0..index.definition.columns.len()).map(health).collect()
    })
}

/// Queries whose values are evenly spaced in rank, in ascending order.
fn from_sample(
    heaps: &[&Heap],
    sample: &Sample,
    wanted: &Wanted,
    fraction: f64,
    count: usize,
) -> Vec<Query> {
    let (values, lasting) = (&sample.columns[0], Context::current());
    let quantiles = with_workspace(|ws| {
        let keys = values.rows.reader(ws)?.values(None)?;
        let mut keys = Sequence::new(&*keys);
        Ok(sample.quantiles(values, VALUES, |at| keys.at(at).or_raise()))
    });
    let mut ends = Vec::new();
    ends.try_reserve_exact(values.per_page.len()).or_raise();
    ends.extend(
        values.per_page.iter().scan(0, |end, &count| Some((*end += u64::from(count), *end).1)),
    );
    // The sample kept only keys, so each value is read again from its page.
    let value_of = |at: usize| {
        let quantile = quantiles[at.min(quantiles.len() - 1)];
        let (extent, read) =
            (&sample.extents[quantile.extent], ends.partition_point(|&end| end <= quantile.number));
        let (page, mut found) = (extent.pages.start + (read - extent.first) as u64, None);
        let mut number = ends[read] - u64::from(values.per_page[read]);
        heaps[extent.heap].read(
            std::slice::from_ref(wanted.attribute),
            std::iter::once(page..page + 1),
            |_, row| {
                if let Some(value) = row[0].filter(|_| (number += 1, number).1 == quantile.number + 1)
                {
                    // SAFETY: the value is from this attribute.
                    found = Some(lasting.enter(|| unsafe { wanted.attribute.copy(value) }));
                }
            },
        );
        found
    };
    let (count, span) =
        (count.min(quantiles.len()), (fraction * quantiles.len() as f64).round() as usize);
    let query = |part: usize| {
        let at = (2 * part + 1) * quantiles.len() / (2 * count);
        let start = value_of(at)?;
        Some(([start, if span == 0 { start } else { value_of(at + span)? }], 1.0))
    };
    (0..count).filter_map(query).collect()
}

/// The same for an expression, which is never evaluated here, from what `ANALYZE` has stored.
fn from_statistics(
    pairs: &[(&Heap, &Relation)],
    (at, key): (usize, &Key),
    fraction: f64,
    count: usize,
) -> Vec<Query> {
    /// Statistics are read from at most this many heaps.
    const HEAPS: usize = 16;
    let (chosen, mut queries) = (pairs.iter().step_by(pairs.len().div_ceil(HEAPS)), Vec::new());
    let each = count / chosen.len();
    for (heap, index) in chosen {
        let (found, pages) = (heap.distribution(index, at, key.input_type), heap.pages as f64);
        let (bounds, common) = (
            &found.histogram,
            found.common.iter().step_by(found.common.len().div_ceil(each.max(1)).max(1)),
        );
        let share =
            |common: &mut dyn Iterator<Item = &(Datum, f64)>| common.map(|it| it.1).sum::<f64>();
        let (all_common, drawn) = (share(&mut found.common.iter()), share(&mut common.clone()));
        queries.extend(common.map(|&(value, own)| ([value; 2], pages * own * all_common / drawn)));
        let starts = (0..bounds.len()).step_by(bounds.len().div_ceil(each.max(1)).max(1));
        let (span, weight) = (
            (fraction * bounds.len() as f64).round() as usize,
            pages * (1.0 - all_common) / starts.len() as f64,
        );
        queries.extend(
            starts.map(|at| ([bounds[at], bounds[(at + span).min(bounds.len() - 1)]], weight)),
        );
    }
    queries
}

/// The mean share of `pages` that the index gives for the queries.
fn ask(
    pairs: &[(&Heap, &Relation)],
    (at, key): (usize, &Key),
    queries: &[Query],
    is_range: bool,
    pages: u64,
) -> Option<Estimate> {
    let total: f64 = queries.iter().map(|query| query.1).sum();
    (total > 0.0).then_some(())?;
    let Some(operators) = operators(key, is_range) else {
        return Some(Estimate { value: 1.0, error: 0.0 });
    };
    let (mut value, mut variance, mut last) = (0.0, 0.0, None);
    for &(ends, weight) in queries {
        let conditions: Vec<(Oid, Datum)> = operators.iter().copied().zip(ends).collect();
        // SAFETY: the operators are of the key's family, and the values of its type.
        let read: u64 = pairs
            .iter()
            .map(|(heap, index)| unsafe { heap.pages_for(index, (at, key), &conditions) })
            .sum();
        let (share, weight) = (read as f64 / pages as f64, weight / total);
        value += weight * share;
        // Neighbours in rank differ by about as much as each may differ from what it stands for.
        variance += last.replace(share).map_or(0.0, |last| (weight * (share - last)).powi(2) / 2.0);
    }
    Some(Estimate {
        value: f64::min(value, 1.0),
        error: (2.0 * variance.sqrt()).hypot(UNSEEN / queries.len() as f64),
    })
}

/// Equality, or `>=` and `<=`. `None` if the key's class cannot serve such a query.
fn operators(key: &Key, is_range: bool) -> Option<Vec<Oid>> {
    // The kinds of class number their operators differently, so these go by name.
    let named = |names: &[&std::ffi::CStr]| {
        // SAFETY: these are catalog look-ups. An operator has a name.
        (1..=pg_sys::RTMaxStrategyNumber as i16).find_map(|strategy| unsafe {
            let operator =
                pg_sys::get_opfamily_member(key.family, key.input_type, key.input_type, strategy);
            let name =
                (operator != Oid::INVALID).then(|| pg_sys::get_opname(operator))?.as_ref()?;
            names.contains(&std::ffi::CStr::from_ptr(name)).then_some(operator)
        })
    };
    if is_range {
        Some(vec![named(&[c">="])?, named(&[c"<="])?])
    } else {
        Some(vec![named(&[c"=", c"~="])?])
    }
}
