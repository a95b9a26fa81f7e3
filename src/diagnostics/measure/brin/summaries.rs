//! What each operator class would store for a range, built up from its pages.

use std::ops::Range;

use super::reads::Queries;
use crate::diagnostics::access::{Inclusion, Summary};
use crate::pg::{BLOCK_SIZE, Context, OrRaise, Value, vec};

/// The least and greatest keys of some values, and where those two lie on the type's own scale.
#[derive(Clone, Copy)]
struct Interval {
    keys: [i64; 2],
    positions: [f64; 2],
}

/// Ascending intervals that hold a range's values, with gaps between them.
#[derive(Default)]
pub struct Intervals {
    all: Vec<Interval>,
    gaps: Vec<f64>,
}

impl Intervals {
    pub fn clear(&mut self) {
        self.all.clear();
    }

    pub fn is_empty(&self) -> bool {
        self.all.is_empty()
    }

    /// They need [tidying](Self::tidy) afterwards.
    #[inline]
    pub fn push(&mut self, key: i64, position: f64) {
        vec::push(&mut self.all, Interval { keys: [key; 2], positions: [position; 2] });
    }

    pub fn absorb(&mut self, other: &Self) {
        self.all.try_reserve(other.all.len()).or_raise();
        self.all.extend_from_slice(&other.all);
    }

    /// Sorts them and joins those that overlap. Then keeps only the widest gaps, as many as
    /// `minmax_multi` does while it builds.
    pub fn tidy(&mut self, most: usize) {
        self.all.sort_unstable_by_key(|it| it.keys[0]);
        self.join(|before, after| after.keys[0] <= before.keys[1]);
        if let Some(mut keeps) = self.widest_gaps(most) {
            self.join(|before, after| !keeps(gap(before, after)));
        }
    }

    fn join(&mut self, mut joins: impl FnMut(&Interval, &Interval) -> bool) {
        self.all.dedup_by(|after, before| {
            let is_joined = joins(before, after);
            if is_joined && after.keys[1] > before.keys[1] {
                before.keys[1] = after.keys[1];
                before.positions[1] = after.positions[1];
            }
            is_joined
        });
    }

    /// A test that, given each gap in turn, passes the `count` widest. `None` if that is all.
    fn widest_gaps(&mut self, count: usize) -> Option<impl FnMut(f64) -> bool + use<>> {
        if self.all.len() <= count.saturating_add(1) {
            return None;
        }
        self.gaps.clear();
        self.gaps.try_reserve(self.all.len()).or_raise();
        self.gaps.extend(self.all.windows(2).map(|two| gap(&two[0], &two[1])));
        let (wider, &mut bound, _) = self.gaps.select_nth_unstable_by(count, |a, b| b.total_cmp(a));
        let mut ties = wider.iter().filter(|&&it| it == bound).count();
        Some(move |gap: f64| {
            let is_kept_tie = gap == bound && ties > 0;
            ties -= usize::from(is_kept_tie);
            gap > bound || is_kept_tie
        })
    }

    /// Sets `kept` to the spans of keys that a min-max or a `minmax_multi` summary of these would
    /// cover. Returns how many values it would store.
    pub fn kept_by(&mut self, summary: Summary, kept: &mut Vec<[i64; 2]>) -> usize {
        kept.clear();
        let Some(first) = self.all.first().map(|it| it.keys[0]) else { return 0 };
        let Summary::Multi(most) = summary else {
            kept.push([first, self.all[self.all.len() - 1].keys[1]]);
            return 2;
        };
        let (mut keeps, mut low) = (self.widest_gaps(most / 2 - 1), first);
        for (at, interval) in self.all.iter().enumerate() {
            let next = self.all.get(at + 1);
            if next.zip(keeps.as_mut()).is_none_or(|(next, keeps)| keeps(gap(interval, next))) {
                kept.push([low, interval.keys[1]]);
                low = next.map_or(low, |next| next.keys[0]);
            }
        }
        kept.iter().map(|span| 1 + usize::from(span[0] < span[1])).sum()
    }

    /// Sets `hits` to the queries that a `summary` of these would match. Returns how many values
    /// it would store, and the chance that it matches any other query too.
    pub fn match_with(
        &mut self,
        summary: Summary,
        pages_per_range: u64,
        queries: &Queries,
        hits: &mut Vec<Range<usize>>,
    ) -> (usize, f64) {
        let values: usize =
            self.all.iter().map(|it| 1 + usize::from(it.keys[0] < it.keys[1])).sum();
        let (gaps, stored, chance) = match summary {
            Summary::MinMax | Summary::Inclusion => (0, 2, 0.0),
            // A build makes half as many intervals as it has values, even if all would fit as points.
            Summary::Multi(most) => (most / 2 - 1, values.min(most), 0.0),
            Summary::Bloom { .. } if queries.span > 0 => (usize::MAX, 0, 1.0),
            Summary::Bloom { distinct, false_positives } => {
                let rows = (pages_per_range * BLOCK_SIZE as u64 / 28) as f64;
                let planned =
                    if distinct < 0.0 { -distinct * rows } else { distinct }.max(16.0).min(rows);
                let bits = -planned * false_positives.ln() / 2f64.ln().powi(2);
                let hashes = (2f64.ln() * bits / planned).round();
                (usize::MAX, 0, (1.0 - (-hashes * values as f64 / bits).exp()).powf(hashes))
            }
        };
        hits.clear();
        hits.try_reserve(self.all.len().min(gaps.saturating_add(1))).or_raise();
        if gaps == 0 {
            hits.push(queries.wanting(self.all[0].keys[0], self.all[self.all.len() - 1].keys[1]));
            return (stored, chance);
        }
        let (mut keeps, mut low) = (self.widest_gaps(gaps), self.all[0].keys[0]);
        for (at, interval) in self.all.iter().enumerate() {
            let next = self.all.get(at + 1);
            if next.zip(keeps.as_mut()).is_none_or(|(next, keeps)| keeps(gap(interval, next))) {
                hits.push(queries.wanting(low, interval.keys[1]));
                low = next.map_or(low, |next| next.keys[0]);
            }
        }
        (stored, chance)
    }
}

/// An infinity or a NaN is further from everything than any number is.
fn gap(before: &Interval, after: &Interval) -> f64 {
    let gap = after.positions[0] - before.positions[1];
    if gap.is_nan() { f64::INFINITY } else { gap }
}

/// What a range takes in the index: its TID in the map, its line pointer, and an entry of `values`.
pub fn entry_bytes(summary: Summary, values: usize, width: f64) -> f64 {
    let data = match summary {
        _ if values == 0 => 0.0,
        Summary::Multi(_) => 20.0 + values as f64 * width,
        Summary::Inclusion => width + 2.0,
        _ => values as f64 * width,
    };
    6.0 + 4.0 + 8.0 + (data / 8.0).ceil() * 8.0
}

/// The summary of an inclusion class: a value that contains all of a range's.
#[derive(Clone, Copy, Default)]
pub struct Union<'v> {
    value: Option<Value<'v>>,
    has_empty: bool,
    is_unmergeable: bool,
}

impl<'v> Union<'v> {
    pub fn of(class: Inclusion, value: Value<'v>) -> Self {
        let has_empty = class.is_empty(value);
        Self { value: (!has_empty).then_some(value), has_empty, is_unmergeable: false }
    }

    pub fn merge(self, other: Self, class: Inclusion, context: Context<'v>) -> Self {
        let mut merged = Self {
            value: self.value.or(other.value),
            has_empty: self.has_empty || other.has_empty,
            is_unmergeable: self.is_unmergeable || other.is_unmergeable,
        };
        if let Some((a, b)) = self.value.zip(other.value) {
            if !class.are_mergeable(a, b) {
                merged.is_unmergeable = true;
            } else if !class.contains(a, b) {
                merged.value = Some(class.merge(a, b, context));
            }
        }
        merged
    }

    /// Whether a query for the one value in `wanted` would read a range with this summary.
    pub fn matches(self, wanted: Union, class: Inclusion) -> bool {
        let contains = self.value.zip(wanted.value).is_some_and(|(a, b)| class.contains(a, b));
        self.is_unmergeable || contains || (self.has_empty && wanted.has_empty)
    }
}
