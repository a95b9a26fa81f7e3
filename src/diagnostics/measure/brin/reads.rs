//! The share of a table that typical queries read under one index, from the ranges that they hit.
//!
//! In a sample, a query's own extent is always there and the others only by chance, so hits in the
//! two are summed apart and weighed. The jackknife, by extent, gives the error.

use std::ops::Range;

use inversions_core::Estimate;

use super::sample::Quantile;
use crate::diagnostics::measure::sample::Plan;
use crate::pg::vec;

/// Student's t for 95% at 31 degrees of freedom, which is the fewest that a sample has.
const T_95: f64 = 2.04;

/// A kind of extent that `m` draws all miss makes up at most this over `m` of the table, with 95%
/// confidence.
pub const UNSEEN: f64 = 3.0;

/// Typical queries: each is from one quantile to another, a fixed number further on.
pub struct Queries {
    pub quantiles: Vec<Quantile>,
    pub span: usize,
    /// The quantiles' numbers here, by extent and then ascending.
    by_extent: Vec<(usize, usize)>,
    /// Whether every value is a quantile.
    are_all: bool,
}

impl Queries {
    pub fn new(quantiles: Vec<Quantile>, fraction: f64, values: u64) -> Self {
        let mut by_extent = vec::collect(quantiles.iter().map(|it| it.extent).zip(0..));
        by_extent.sort_unstable();
        Self {
            span: (fraction * quantiles.len() as f64).round() as usize,
            are_all: quantiles.len() as u64 == values,
            quantiles,
            by_extent,
        }
    }

    /// The queries that want some key from `low` to `high`.
    #[inline]
    pub fn wanting(&self, low: i64, high: i64) -> Range<usize> {
        let first = self.quantiles.partition_point(|quantile| quantile.key < low);
        let end = first + self.quantiles[first..].partition_point(|quantile| quantile.key <= high);
        (if first < self.quantiles.len() { first.saturating_sub(self.span) } else { first })..end
    }

    fn of_extent(&self, extent: usize) -> &[(usize, usize)] {
        let rest = &self.by_extent[self.by_extent.partition_point(|it| it.0 < extent)..];
        &rest[..rest.partition_point(|it| it.0 == extent)]
    }
}

pub struct Reads {
    /// The change in the pages read, from each query to the next.
    steps: Vec<f64>,
    /// For each extent, its pages that are read by all queries, and by its own.
    extents: Vec<[f64; 2]>,
}

impl Reads {
    pub fn new(plan: &Plan, queries: &Queries) -> Self {
        Self {
            steps: vec::zeroed(queries.quantiles.len() + 1),
            extents: vec::zeroed(plan.extents.len()),
        }
    }

    /// Notes that these queries read `pages` of `extent`. `hits` ascend, and may overlap.
    pub fn add(
        &mut self,
        queries: &Queries,
        extent: usize,
        pages: f64,
        hits: impl Iterator<Item = Range<usize>>,
    ) {
        let (own, mut done) = (queries.of_extent(extent), 0);
        for hit in hits {
            let (start, end) = (hit.start.max(done), hit.end.max(done));
            if start < end {
                self.steps[start] += pages;
                self.steps[end] -= pages;
                let own =
                    own.partition_point(|it| it.1 < end) - own.partition_point(|it| it.1 < start);
                self.extents[extent][0] += pages * (end - start) as f64;
                self.extents[extent][1] += pages * own as f64;
                done = end;
            }
        }
    }

    /// The mean share of the table that a query reads.
    pub fn share(mut self, plan: &Plan, queries: &Queries) -> Estimate {
        for at in 1..self.steps.len() {
            self.steps[at] += self.steps[at - 1];
        }
        let by_query = &self.steps[..queries.quantiles.len()];
        let (count, all_pages, read) =
            (by_query.len() as f64, plan.all_pages as f64, plan.pages_read as f64);
        let [all, own] = [0, 1].map(|at| self.extents.iter().map(|it| it[at]).sum::<f64>());
        let mean_extent = read / plan.extents.len() as f64;
        let share = |own: f64, others: f64, count: f64, read: f64| {
            let weight =
                if plan.is_whole { 1.0 } else { (all_pages - mean_extent) / (read - mean_extent) };
            ((own + weight * others) / (count * all_pages)).clamp(0.0, 1.0)
        };
        let value = share(own, all - own, count, read);

        // One part of the error comes from trying only some queries.
        let mut variance = 0.0;
        if !queries.are_all {
            let squares: f64 =
                by_query.iter().map(|pages| ((pages - all / count) / read).powi(2)).sum();
            variance += squares / count / count + (UNSEEN / T_95 / count).powi(2);
        }
        if plan.is_whole {
            return Estimate { value, error: (T_95 * variance.sqrt()).min(1.0) };
        }

        // The other comes from reading only some extents. An extent takes its queries with it.
        let mut filled = 0.0;
        for (at, (extent, [its_all, its_own])) in plan.extents.iter().zip(self.extents).enumerate()
        {
            let its = queries.of_extent(at);
            let read_by_its: f64 = its.iter().map(|it| by_query[it.1]).sum();
            let others = all - own - (its_all - its_own) - (read_by_its - its_own);
            let without =
                share(own - its_own, others, count - its.len() as f64, read - extent.size() as f64);
            let square = if without.is_nan() { 1.0 } else { (without - value).powi(2) };
            variance += (1.0 - read / all_pages) * square;
            filled += f64::from(!its.is_empty());
        }
        Estimate { value, error: (T_95 * variance.sqrt()).hypot(UNSEEN / filled).min(1.0) }
    }
}
