//! What the heap pages under an index cost, from the scans that were measured.

#![forbid(unsafe_code)]

use super::announce;
use crate::figures::{self, Figures, RESIZED, Scans};
use crate::pg::cost;
use crate::pg::planner::{BitmapScan, IndexCost, IndexPath, TablePaths};

/// What going back to a page that is in the cache costs, in `cpu_tuple_cost`s. The planner charges
/// nothing for it, but on rows that are only roughly in order a plain index scan does it for each.
const REVISIT: f64 = 2.0;

/// What a row on a lossy page of a bitmap costs beyond one of a sequential scan, in the same unit.
/// Its visibility is checked even if the whole page is visible, which the planner does not charge.
const LOSSY_ROW: f64 = 2.0;

/// The value at `x` on the line through `points`, which ascend. It stays level beyond them.
fn interpolate(points: impl Iterator<Item = (f64, f64)>, x: f64) -> Option<f64> {
    let mut before: Option<(f64, f64)> = None;
    for (end, value) in points {
        if x <= end {
            let (start, from) = before.filter(|it| it.0 < end).unwrap_or((x - 1.0, value));
            return Some(from + (value - from) * (x - start) / (end - start));
        }
        before = Some((end, value));
    }
    before.map(|it| it.1)
}

/// The pages under a B-tree path's rows, and how many of those do not follow on from a neighbour.
/// `None` unless its entries are consecutive, or are for each value of a list.
fn btree_pages(sizes: &[[f32; 3]], path: IndexPath, rows: f64, growth: f64) -> Option<[f64; 2]> {
    let runs = path.runs_of_entries()?.min(rows).max(1.0);
    let measured = |entries: f64, field: usize| {
        let points =
            sizes.iter().map(|it| (f64::from(it[0]).ln(), f64::from(it[field]).max(1.0).ln()));
        interpolate([(0.0, 0.0)].into_iter().chain(points), entries.max(1.0).ln()).map(f64::exp)
    };
    let all = path.heap_pages().max(1.0);
    // New rows are taken to lie as the old ones do. So however much the heap has grown, that counts
    // in full only for a scan that had run out of pages to read.
    let share_read = (measured(rows / runs, 1)? * growth / all).min(1.0);
    let growth = growth.min(1.0 + RESIZED).max(growth.min(1.0 + (growth - 1.0) * share_read));
    let each = rows / runs / growth;
    let scale = if each > 1.0 { growth } else { 1.0 };
    let one = measured(each, 1)? * scale;
    // The jump to the first page is made once, however long the scan.
    let jumps = 1.0 + (measured(each, 2)? - 1.0) * scale;
    // Runs overlap as if each lay at random.
    let pages = all * (1.0 - (1.0 - (one / all).min(1.0)).powf(runs));
    Some([pages, (jumps / one * pages).min(pages)]).filter(|it| it.iter().all(|it| it.is_finite()))
}

/// How many times as large the heap is as when it was measured.
fn growth(figures: &Figures, pages: f64) -> f64 {
    pages.max(1.0) / figures.stamp.pages.max(1.0)
}

pub fn amend(path: IndexPath, amended: &mut IndexCost) -> Option<()> {
    let (pages, tuples) = (path.heap_pages(), path.heap_tuples());
    let rows = amended.selectivity * tuples;
    // One row is on one page, in any order.
    if path.is_btree() && rows < 2.0 {
        return None;
    }
    let figures = figures::for_planning(path.heap(), pages)?;
    match &figures.index(path.index())?.scans {
        Scans::Btree(sizes) => {
            let [distinct, jumps] = btree_pages(sizes, path, rows, growth(&figures, pages))?;
            let (random, sequential) = cost::of_page(path.tablespace());
            let switches = sizes.first().map_or(0.0, |it| rows * f64::from((it[1] - 1.0) / it[0]));
            let revisits = REVISIT * cost::of_cpu().0 * (switches - distinct).max(0.0);
            let measured = jumps * random + (distinct - jumps) * sequential + revisits;
            // `cost_index` charges `most + correlation^2 * (least - most)`.
            let most = random * path.pages_fetched(rows);
            let least = random + ((amended.selectivity * pages).ceil() - 1.0).max(0.0) * sequential;
            let squared = Some((most - measured) / (most - least)).filter(|_| most > least)?;
            amended.correlation = squared.clamp(0.0, 1.0).sqrt();
        }
        Scans::Brin { keys, .. } => {
            let share_for = |key: usize| {
                let points = keys
                    .get(key)
                    .filter(|it| !it.is_empty())?
                    .iter()
                    .map(|it| (it[0].into(), it[1].into()));
                let runs = path.runs_on_key(key)?;
                let one =
                    interpolate(points.chain([(1.0, 1.0)]), path.selectivity_of_key(key) / runs)?;
                Some(1.0 - (1.0 - one).powf(runs))
            };
            let share =
                path.restricted_keys().into_iter().filter_map(share_for).reduce(f64::min)?;
            // The pages that have been added since may have no summary, though `VACUUM` will have
            // come by before they are more than make the figures stale.
            let added = (1.0 - 1.0 / growth(&figures, pages).min(1.0 + RESIZED)).max(0.0);
            amended.selectivity =
                Some(added + (1.0 - added) * share).filter(|it| it.is_finite())?;
        }
    }
    announce(path.index());
    Some(())
}

/// What to add to the planner's cost of a bitmap heap scan, which takes its rows to be scattered.
pub fn bitmap_correction(figures: &Figures, table: TablePaths, scan: &BitmapScan) -> Option<f64> {
    let (all, tuples, _) = table.size();
    let rows = scan.selectivity * tuples;
    let ([pages, jumps], per_row) = match &figures.index(scan.index)?.scans {
        Scans::Btree(sizes) => (btree_pages(sizes, scan.path, rows, growth(figures, all))?, 0.0),
        Scans::Brin { pages_per_range, keys } => {
            scan.path.restricted_keys().into_iter().find(|&key| {
                keys.get(key).is_some_and(|it| !it.is_empty())
                    && scan.path.runs_on_key(key).is_some()
            })?;
            let pages = (scan.selectivity * all).max(1.0);
            let ranges = (pages / f64::from(*pages_per_range).max(1.0)).max(1.0);
            ([pages, ranges], LOSSY_ROW * cost::of_cpu().0)
        }
    };
    let (random, sequential) = cost::of_page(table.tablespace());
    // This is `cost_bitmap_heap_scan`, where the more pages are read, the more are read in sequence.
    let scattered = |pages: f64| match pages {
        2.0.. => pages * (random - (random - sequential) * (pages / all.max(1.0)).min(1.0).sqrt()),
        _ => pages * random,
    };
    let measured = scattered(pages).min(jumps * random + (pages - jumps) * sequential);
    announce(scan.index);
    Some(measured + rows * per_row - scattered(scan.pages)).filter(|it| it.is_finite())
}
