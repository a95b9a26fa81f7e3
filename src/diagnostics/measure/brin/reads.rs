//! The share of a table that typical queries read under one index, from the ranges that they hit.
//!
//! In a sample, a query's own tract is always there and the others only by chance, so hits in the
//! two are summed apart and weighed. Leaving out each tract in turn (the jackknife) gives the error.

use std::ops::Range;

use inversions_core::Estimate;

use super::sample::{Probe, Sample};
use crate::pg::OrRaise;

/// Student's t for 95% at 31 degrees of freedom, which is the fewest that a sample has.
const T_95: f64 = 2.04;

/// A kind of tract that `m` draws all miss makes up at most this over `m` of the table, with 95%
/// confidence.
pub const UNSEEN: f64 = 3.0;

/// Typical queries: each is from one probe to another, a fixed number further on.
pub struct Queries {
    pub probes: Vec<Probe>,
    pub span: usize,
    /// The probes' numbers here, by tract and then ascending.
    by_tract: Vec<(usize, usize)>,
    /// Whether every value is a probe.
    are_all: bool,
}

impl Queries {
    pub fn new(probes: Vec<Probe>, fraction: f64, values: u64) -> Self {
        let mut by_tract = Vec::new();
        by_tract.try_reserve_exact(probes.len()).or_raise();
        by_tract.extend(probes.iter().map(|probe| probe.tract).zip(0..));
        by_tract.sort_unstable();
        Self {
            span: (fraction * probes.len() as f64).round() as usize,
            are_all: probes.len() as u64 == values,
            probes,
            by_tract,
        }
    }

    /// The queries that want some key from `low` to `high`.
    #[inline]
    pub fn wanting(&self, low: i64, high: i64) -> Range<usize> {
        let first = self.probes.partition_point(|probe| probe.key < low);
        let end = first + self.probes[first..].partition_point(|probe| probe.key <= high);
        (if first < self.probes.len() { first.saturating_sub(self.span) } else { first })..end
    }

    fn of_tract(&self, tract: usize) -> &[(usize, usize)] {
        let rest = &self.by_tract[self.by_tract.partition_point(|it| it.0 < tract)..];
        &rest[..rest.partition_point(|it| it.0 == tract)]
    }
}

pub struct Reads {
    /// The change in the pages read, from each query to the next.
    steps: Vec<f64>,
    /// For each tract, its pages that are read by all queries, and by its own.
    tracts: Vec<[f64; 2]>,
}

impl Reads {
    pub fn new(sample: &Sample, queries: &Queries) -> Self {
        let mut reads = Self { steps: Vec::new(), tracts: Vec::new() };
        reads.steps.try_reserve_exact(queries.probes.len() + 1).or_raise();
        reads.steps.resize(queries.probes.len() + 1, 0.0);
        reads.tracts.try_reserve_exact(sample.tracts.len()).or_raise();
        reads.tracts.resize(sample.tracts.len(), [0.0; 2]);
        reads
    }

    /// Notes that these queries read `pages` of `tract`. `hits` ascend, and may overlap.
    pub fn add(
        &mut self,
        queries: &Queries,
        tract: usize,
        pages: f64,
        hits: impl Iterator<Item = Range<usize>>,
    ) {
        let (own, mut done) = (queries.of_tract(tract), 0);
        for hit in hits {
            let (start, end) = (hit.start.max(done), hit.end.max(done));
            if start < end {
                self.steps[start] += pages;
                self.steps[end] -= pages;
                let own =
                    own.partition_point(|it| it.1 < end) - own.partition_point(|it| it.1 < start);
                self.tracts[tract][0] += pages * (end - start) as f64;
                self.tracts[tract][1] += pages * own as f64;
                done = end;
            }
        }
    }

    pub fn share(mut self, sample: &Sample, queries: &Queries) -> Estimate {
        let (count, all_pages) = (queries.probes.len() as f64, sample.all_pages as f64);
        let mut sum = 0.0;
        self.steps.iter_mut().for_each(|step| *step = (sum += *step, sum).1);
        let by_query = &self.steps[..queries.probes.len()];
        let [all, own] = [0, 1].map(|at| self.tracts.iter().map(|it| it[at]).sum::<f64>());
        let (read, mean_tract) =
            (sample.pages_read as f64, sample.pages_read as f64 / sample.tracts.len() as f64);
        let share = |own: f64, others: f64, count: f64, read: f64| {
            let weight =
                if sample.is_whole { 1.0 } else { (all_pages - mean_tract) / (read - mean_tract) };
            ((own + weight * others) / (count * all_pages)).clamp(0.0, 1.0)
        };
        let value = share(own, all - own, count, read);
        let mut variance = 0.0;
        if !queries.are_all {
            let squares: f64 =
                by_query.iter().map(|pages| ((pages - all / count) / read).powi(2)).sum();
            variance += squares / count / count + (UNSEEN / T_95 / count).powi(2);
        }
        let mut filled = 0.0;
        for (at, (tract, [its_all, its_own])) in
            sample.tracts.iter().zip(self.tracts).enumerate().filter(|_| !sample.is_whole)
        {
            let its = queries.of_tract(at);
            let others = all
                - own
                - (its_all - its_own)
                - (its.iter().map(|it| by_query[it.1]).sum::<f64>() - its_own);
            let without = share(
                own - its_own,
                others,
                count - its.len() as f64,
                read - tract.pages.clone().count() as f64,
            );
            variance += (1.0 - read / all_pages)
                * if without.is_nan() { 1.0 } else { (without - value).powi(2) };
            filled += f64::from(!its.is_empty());
        }
        let unseen = if sample.is_whole { 0.0 } else { UNSEEN / filled };
        Estimate { value, error: (T_95 * variance.sqrt()).hypot(unseen).min(1.0) }
    }
}
