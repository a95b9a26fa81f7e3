//! Figures for a column that partitions its table.
//!
//! The planner leaves out the other partitions with or without an index. So an index on such a
//! column is judged within a partition: a few are measured, each as if it were the table, and the
//! figures are averaged.

use inversions_core::Estimate;

use super::survey::{Candidate, Survey};
use crate::diagnostics::access::{Attribute, Heap, Table};

/// The partitions that are measured have about this many pages in all, and are this many.
const PAGES: f64 = 32_768.0;
const COUNT: std::ops::Range<usize> = 3..16;

/// A query for more than this share of a partition is judged on the whole table.
const WIDEST_QUERY: f64 = 0.5;

/// A partition to measure.
pub struct Partition {
    /// Its position in the list of heaps.
    pub at: usize,
    /// The share of its rows that a query asks for.
    pub fraction: f64,
    /// The share of the table that it stands for.
    pub weight: f64,
}

pub struct Pruning {
    pub partitions: Vec<Partition>,
    /// The pages of the partition that a typical row lies in.
    pub pages: f64,
    /// The share of such a partition that a query asks for.
    pub fraction: f64,
    is_whole: bool,
}

impl Pruning {
    /// `None` unless a query for `fraction` of the rows reads only about one partition.
    pub fn of(
        table: &Table,
        heaps: &[&Heap],
        attribute: &Attribute,
        fraction: f64,
    ) -> Option<Self> {
        let total: f64 = heaps.iter().map(|it| it.pages as f64).sum();
        if total == 0.0 || !table.is_pruned_by(attribute, fraction > 0.0) {
            return None;
        }
        let pages = heaps.iter().map(|it| (it.pages as f64).powi(2)).sum::<f64>() / total;
        let within = |pages: f64| (fraction * total / pages).min(1.0);
        if within(pages) > WIDEST_QUERY {
            return None;
        }
        let count = ((PAGES / pages) as usize).clamp(COUNT.start, COUNT.end);
        let is_whole = heaps.len() <= count;
        // Of more partitions, those are taken that hold evenly spaced pages of the table.
        let share_before = |page: f64| match page / total {
            share if is_whole => share,
            share => (share * count as f64).round() / count as f64,
        };
        let (mut partitions, mut before) = (Vec::new(), 0.0);
        for (at, heap) in heaps.iter().enumerate() {
            let after = before + heap.pages as f64;
            let weight = share_before(after) - share_before(before);
            if weight > 0.0 {
                partitions.push(Partition { at, fraction: within(heap.pages as f64), weight });
            }
            before = after;
        }
        Some(Self { partitions, pages, fraction: within(pages), is_whole })
    }

    /// The mean of a figure, given for each partition that has one.
    pub fn mean(&self, each: impl Iterator<Item = Option<Estimate>>) -> Option<Estimate> {
        let known: Vec<(Estimate, f64)> =
            each.zip(&self.partitions).filter_map(|(it, own)| Some((it?, own.weight))).collect();
        let total: f64 = known.iter().map(|it| it.1).sum();
        let mean = |of: &dyn Fn(Estimate) -> f64| {
            known.iter().map(|&(it, weight)| of(it) * weight).sum::<f64>() / total
        };
        let value = mean(&|it| it.value);
        let variance = mean(&|it| (it.value - value).powi(2)) / known.len() as f64;
        let of_choice = if self.is_whole { 0.0 } else { 2.0 * variance.sqrt() };
        let error = mean(&|it| it.error).hypot(of_choice).min(1.0);
        (!known.is_empty()).then_some(Estimate { value, error })
    }

    /// The survey of a typical partition, from those of the partitions that were measured.
    pub fn survey(&self, each: &[Survey]) -> Survey {
        let has_values = |it: &&Survey| !it.candidates.is_empty();
        let mean = |of: &dyn Fn(&Survey) -> Option<f64>| {
            let exact = |value| Estimate { value, error: 0.0 };
            let figures = each.iter().map(|it| Some(it).filter(has_values).and_then(of).map(exact));
            self.mean(figures).map_or(0.0, |it| it.value)
        };
        // An index has to be possible on every partition.
        let merge = |own: &Candidate| {
            let like =
                |survey: &Survey| survey.find(own.class.family, own.pages_per_range).cloned();
            if !each.iter().filter(has_values).all(|it| like(it).is_some()) {
                return None;
            }
            Some(Candidate {
                read: self.mean(each.iter().map(|it| Some(like(it)?.read)))?,
                index_pages: self.pages * mean(&|it| Some(like(it)?.index_pages / it.pages)),
                ..own.clone()
            })
        };
        let first = each.iter().find(has_values).map_or(&[][..], |it| &it.candidates);
        Survey {
            candidates: first.iter().filter_map(merge).collect(),
            pages: self.pages,
            rows: self.pages * mean(&|it| Some(it.rows / it.pages)),
            occupied: mean(&|it| Some(it.occupied)),
            widest: each.iter().map(|it| it.widest).max().unwrap_or(0),
            is_wide: each.iter().any(|it| it.is_wide),
        }
    }
}
