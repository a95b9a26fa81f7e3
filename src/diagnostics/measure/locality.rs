//! How many different heap pages lie under so many consecutive entries of a B-tree.
//!
//! An entry adds a page to each window of entries that holds it but not the last entry before it
//! on the same page. So one pass that knows each page's last entry counts all windows of all sizes.

use inversions_core::{Source, Tape};
use rand::RngExt;

use super::costs::{PageCosts, PlannerView};
use super::sample::generator;
use crate::diagnostics::access::{HeapIndex, Index, LeafPages};
use crate::pg::{OrRaise, vec, work_mem};
use crate::rows::Sequence;
use crate::storage::with_workspace;

/// Each size of window is ten times the one before, and there are at most this many.
const SIZES: usize = 13;

/// A page is read in sequence if its neighbour was visited within this many entries.
const RECENT: u64 = 32;

/// Of many partitions, at least this many are read.
const MIN_HEAPS: u64 = 8;

/// A sample is a few long runs of entries, and many that are a sixty-fourth as long.
const LONG_RUNS: u64 = 6;
const SHORT_RUNS: u64 = 256;
const SHORTER: u64 = 64;

/// The mean figures for scans of one size.
#[derive(Clone, Copy, Default)]
pub struct Scan {
    pub rows: u64,
    pub heap_pages: f64,
    /// How many of those do not follow on from a neighbour.
    pub jumps: f64,
    pub ideal_pages: f64,
    pub planner_cost: f64,
    pub measured_cost: f64,
}

pub struct Locality {
    pub scans: Vec<Scan>,
    /// `None` if no heap has the index.
    pub planner: Option<PlannerView>,
    /// The rows for each value of the first key in the largest heap, if statistics tell.
    pub rows_per_value: Option<f64>,
}

/// `budget` is about how many pages of the index to read, or `None` for all.
pub fn measure(index: &Index, budget: Option<u64>) -> Locality {
    measure_from(index, budget, 10)
}

/// The same, for sizes of scan that end at `rows` to two digits, or at the most that the index has.
pub fn measure_up_to(index: &Index, budget: Option<u64>, rows: u64) -> Locality {
    let unit = 10u64.pow(rows.max(10).ilog10() - 1);
    let mut locality = measure_from(index, budget, rows.max(10) / unit);
    locality.scans.retain(|it| it.rows <= rows);
    locality
}

fn measure_from(index: &Index, budget: Option<u64>, least: u64) -> Locality {
    let size = |at| size(least, at);
    let key = index.key(0);
    index.read(|parts| {
        let all_pages: u64 = parts.iter().map(|it| it.index.pages()).sum();
        let most = (parts.len() as u64 / MIN_HEAPS).max(1);
        let step = budget.map_or(1, |budget| all_pages.div_ceil(budget).clamp(1, most));
        let chosen = parts.iter().skip(step as usize / 2).step_by(step as usize);
        let chosen_pages = chosen.clone().map(|it| it.index.pages()).sum::<u64>().max(1);
        let (mut scans, mut entries) = ([Scan::default(); SIZES], 0.0);
        for part in chosen {
            let HeapIndex { heap, index: own, .. } = *part;
            let curve =
                Curve::of(part, least, budget.map(|budget| budget * own.pages() / chosen_pages));
            // The planner trusts the first key's correlation less if there are more.
            let trust = if index.definition.columns.len() > 1 { 0.75 } else { 1.0 };
            let correlation = trust * part.correlation(&key, 0).unwrap_or(0.0);
            let costs = PageCosts::of(heap.relation);
            entries += curve.entries;
            for (at, scan) in scans.iter_mut().enumerate().filter(|_| curve.entries > 0.0) {
                // A scan that is longer than the heap goes on into others like it.
                let rows = (size(at) as f64).min(curve.entries);
                let [pages, jumps] = curve.at(at);
                let weight = curve.entries * size(at) as f64 / rows;
                let fetched = (rows, rows / curve.entries);
                scan.heap_pages += weight * pages;
                scan.jumps += weight * jumps;
                let ideal =
                    1.0 + (rows - 1.0) * (curve.occupied - 1.0) / (curve.entries - 1.0).max(1.0);
                scan.ideal_pages += weight * ideal.min(pages);
                scan.planner_cost +=
                    weight * costs.index_scan(heap.pages, own.pages(), fetched, correlation);
                scan.measured_cost += weight * costs.of_pages(pages, jumps);
            }
        }
        let all_entries = entries * all_pages as f64 / chosen_pages as f64;
        let mean = |(at, it): (usize, Scan)| Scan {
            rows: size(at),
            heap_pages: it.heap_pages / entries,
            jumps: it.jumps / entries,
            ideal_pages: it.ideal_pages / entries,
            planner_cost: it.planner_cost / entries,
            measured_cost: it.measured_cost / entries,
        };
        let means = scans.into_iter().enumerate().map(mean);
        let largest = parts.iter().max_by_key(|it| it.heap.pages);
        Locality {
            scans: means.take_while(|it| it.rows as f64 <= all_entries).collect(),
            rows_per_value: largest.and_then(|it| {
                Some(f64::from(it.heap.relation.class().reltuples) / it.distinct(&key, 0)?)
            }),
            planner: largest.map(|it| PlannerView::new(it.heap, it.correlation(&key, 0))),
        }
    })
}

fn size(least: u64, at: usize) -> u64 {
    least * 10u64.pow(at as u32)
}

/// The windows of one heap.
#[derive(Default)]
struct Curve {
    /// The entries in its smallest window.
    least: u64,
    entries: f64,
    /// The heap pages under all of them, and how many of those are not read in sequence.
    occupied: f64,
    all_jumps: f64,
    /// For each size: the windows seen, and their pages and jumps in all.
    sums: [[f64; 3]; SIZES],
    /// For each heap page, with one to spare at each end, the last entry on it, counting from 1.
    last: Vec<u64>,
    seen: u64,
}

impl Curve {
    fn of(part: &HeapIndex, least: u64, budget: Option<u64>) -> Self {
        let HeapIndex { heap, index, .. } = *part;
        let mut curve =
            Self { least, last: vec::zeroed(heap.pages as usize + 3), ..Self::default() };
        if let Some(budget) = budget.filter(|&budget| budget < index.pages() && !heap.hides_rows())
        {
            curve.sample(part, budget);
            return curve;
        }
        with_workspace(|ws| {
            let mut pages = Tape::new(ws, (1400 * index.pages()).min(work_mem() as u64 / 16))?;
            if heap.hides_rows() {
                part.entries(|_, _| 0, |page, _| pages.push(page as u32).or_raise());
            } else {
                let mut leaves = LeafPages::new(part);
                if let Some(first) = leaves.first() {
                    leaves.follow(first, u64::MAX, |page| pages.push(page).or_raise());
                }
            }
            curve.entries = pages.count() as f64;
            [curve.occupied, curve.all_jumps] = curve.add(&pages, 0);
            Ok(())
        });
        curve
    }

    /// Estimates the curve from runs of entries that start at random leaf pages.
    fn sample(&mut self, part: &HeapIndex, budget: u64) {
        let (mut leaves, mut rng) = (LeafPages::new(part), generator());
        let index_pages = leaves.pages;
        // Fills `run` from a page in one of `strata` equal parts of the index, if that is a leaf.
        let mut draw = |run: &mut Vec<u32>, stratum: u64, strata: u64, len: u64| {
            let start =
                ((stratum * index_pages + rng.random_range(0..index_pages)) / strata) as u32;
            run.clear();
            if !leaves.is_leaf(start) {
                return 0;
            }
            leaves.follow(start, len, |page| vec::push(run, page))
        };
        // A page holds a few hundred entries. A long run has room for windows of its size to move.
        let long = 10u64.pow((budget * 32).max(1000).ilog10()) / 10 * 13;
        let (mut run, mut on_first_pages) = (Vec::new(), 0);
        for stratum in 0..SHORT_RUNS {
            on_first_pages += draw(&mut run, stratum, SHORT_RUNS, long / SHORTER);
            self.add(&&run[..], 0);
        }
        for stratum in 0..LONG_RUNS {
            // A long run is drawn again if it meets the end of the index.
            for _ in 0..8 {
                draw(&mut run, stratum, LONG_RUNS, long);
                if run.len() as u64 >= long {
                    self.add(&&run[..], long / SHORTER);
                    break;
                }
            }
        }
        self.entries = on_first_pages as f64 / SHORT_RUNS as f64 * index_pages as f64;
        // No more pages are occupied than the largest windows suggest.
        let largest = (0..SIZES).rfind(|&at| self.sums[at][0] > 0.0);
        let [pages, jumps] =
            largest.map_or([1.0; 2], |at| self.at(at).map(|it| it / size(self.least, at) as f64));
        self.occupied = (pages * self.entries).min(part.heap.pages as f64);
        self.all_jumps = self.occupied * jumps / pages;
    }

    /// Counts the windows of more than `smallest` entries in a run. Returns its own pages and jumps.
    fn add(&mut self, pages: &dyn Source<u32>, smallest: u64) -> [f64; 2] {
        let (len, start, mut whole) = (pages.count(), self.seen, [0.0; 2]);
        let sizes: Vec<(usize, u64)> = (0..SIZES)
            .map(|at| (at, size(self.least, at)))
            .filter(|it| it.1 > smallest && it.1 <= len)
            .collect();
        let (mut pages, mut sums, beyond) =
            (Sequence::new(pages), [[0u64; 2]; SIZES], self.last.len() - 2);
        for at in 0..len {
            // An entry may be newer than the heap's size.
            let page = (pages.at(at).or_raise() as usize + 1).min(beyond);
            // The windows that hold this entry and start at or after `from` do not hold that one.
            let from = |last: u64| last.saturating_sub(start);
            let own = from(std::mem::replace(&mut self.last[page], start + at + 1));
            let neighbour = from(self.last[page - 1].max(self.last[page + 1]));
            let starts = [own, if at - neighbour < RECENT { own.max(neighbour) } else { own }];
            for (which, first) in starts.into_iter().enumerate() {
                whole[which] += f64::from(first == 0);
                for &(index, size) in &sizes {
                    sums[index][which] += (at.min(len - size) + 1)
                        .saturating_sub(first.max((at + 1).saturating_sub(size)));
                }
            }
        }
        for (at, size) in sizes {
            let found = [len - size + 1, sums[at][0], sums[at][1]];
            self.sums[at].iter_mut().zip(found).for_each(|(sum, found)| *sum += found as f64);
        }
        self.seen += len;
        whole
    }

    /// The mean pages and jumps of a window of this size, or of the whole heap if that is smaller.
    fn at(&self, at: usize) -> [f64; 2] {
        let mean = |at: usize| {
            Some(self.sums[at]).filter(|it| it[0] > 0.0).map(|it| [it[1] / it[0], it[2] / it[0]])
        };
        let known: Vec<usize> = (0..at).rev().filter(|&it| mean(it).is_some()).take(2).collect();
        let (None, &[larger, smaller], true) =
            (mean(at), &known[..], (size(self.least, at) as f64) < self.entries)
        else {
            return mean(at).unwrap_or([self.occupied, self.all_jumps]);
        };
        // Beyond the sample. Rows in order fill pages in proportion, and scattered rows hit the
        // pages that are left at a steady rate, which the two largest sizes give.
        let share = |at: usize| size(self.least, at) as f64 / self.entries;
        let missed = |at: usize| {
            ((1.0 - mean(at).unwrap_or_default()[0] / self.occupied) / (1.0 - share(at)))
                .clamp(1e-9, 1.0)
                .ln()
        };
        let rate = ((missed(larger) - missed(smaller)) / (share(larger) - share(smaller))).min(0.0);
        let pages = self.occupied
            * (1.0
                - (1.0 - share(at)) * (missed(larger) + rate * (share(at) - share(larger))).exp());
        [pages, pages * self.all_jumps / self.occupied]
    }
}
