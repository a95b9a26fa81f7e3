//! What each operator class would store for a range, built up from its pages.

use std::ops::Range;

use pgrx::pg_sys::Datum;

use super::classes::{Class, Summary, Support};
use super::reads::Queries;
use crate::pg::OrRaise;
use crate::storage::BLOCK_SIZE;

/// The least and greatest keys of some values, and where those two lie on the type's own scale.
#[derive(Clone, Copy)]
pub struct Interval {
    pub keys: [i64; 2],
    pub places: [f64; 2],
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
    pub fn extend(&mut self, more: impl ExactSizeIterator<Item = Interval>) {
        self.all.try_reserve(more.len()).or_raise();
        self.all.extend(more);
    }

    pub fn absorb(&mut self, other: &Self) {
        self.extend(other.all.iter().copied());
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
                (before.keys[1], before.places[1]) = (after.keys[1], after.places[1]);
            }
            is_joined
        });
    }

    /// A test that, given each gap in turn, passes the `count` widest. `None` if that is all.
    fn widest_gaps(&mut self, count: usize) -> Option<impl FnMut(f64) -> bool + use<>> {
        (self.all.len() > count.checked_add(1)?).then_some(())?;
        self.gaps.clear();
        self.gaps.try_reserve(self.all.len()).or_raise();
        self.gaps.extend(self.all.windows(2).map(|two| gap(&two[0], &two[1])));
        let (wider, &mut bound, _) = self.gaps.select_nth_unstable_by(count, |a, b| b.total_cmp(a));
        let mut ties = wider.iter().filter(|&&it| it == bound).count();
        Some(move |gap: f64| {
            gap > bound
                || (gap == bound && ties.checked_sub(1).inspect(|&left| ties = left).is_some())
        })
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
    let gap = after.places[0] - before.places[1];
    if gap.is_nan() { f64::INFINITY } else { gap }
}

/// The functions of an inclusion class.
pub struct Inclusion {
    merge: Support,
    mergeable: Option<Support>,
    contains: Support,
    is_empty: Option<Support>,
}

/// A value that contains all of a range's.
#[derive(Clone, Copy, Default)]
pub struct Union {
    value: Option<Datum>,
    has_empty: bool,
    is_unmergeable: bool,
}

impl Inclusion {
    pub fn new(class: &Class) -> Option<Self> {
        let support = |number| class.support(number, pgrx::pg_sys::Oid::INVALID);
        Some(Self {
            merge: support(11)?,
            mergeable: support(12),
            contains: support(13)?,
            is_empty: support(14),
        })
    }

    /// # Safety
    /// `value` is of the class's type, and outlives the result.
    pub unsafe fn union_of(&self, value: Datum) -> Union {
        // SAFETY: the caller's promise.
        let has_empty = self.is_empty.is_some_and(|it| unsafe { it.holds(value, value) });
        Union { value: (!has_empty).then_some(value), has_empty, is_unmergeable: false }
    }

    /// # Safety
    /// Both were made by this class, and are alive. The result is in the current memory context.
    pub unsafe fn merge(&self, a: Union, b: Union) -> Union {
        let mut merged = Union {
            value: a.value.or(b.value),
            has_empty: a.has_empty || b.has_empty,
            is_unmergeable: a.is_unmergeable || b.is_unmergeable,
        };
        if let Some((a, b)) = a.value.zip(b.value) {
            // SAFETY: the caller's promise.
            unsafe {
                if self.mergeable.is_some_and(|it| !it.holds(a, b)) {
                    merged.is_unmergeable = true;
                } else if !self.contains.holds(a, b) {
                    merged.value = Some(self.merge.call(a, b));
                }
            }
        }
        merged
    }

    /// Whether a query for the one value in `wanted` would read a range with this `union`.
    ///
    /// # Safety
    /// As for [`merge`](Self::merge).
    pub unsafe fn matches(&self, union: Union, wanted: Union) -> bool {
        // SAFETY: the caller's promise.
        let contains = union
            .value
            .zip(wanted.value)
            .is_some_and(|(a, b)| unsafe { self.contains.holds(a, b) });
        union.is_unmergeable || contains || (union.has_empty && wanted.has_empty)
    }
}
