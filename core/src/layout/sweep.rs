//! Compares each block range with all the others, in one sweep over the keys in sorted order.

use super::BlockRange;
use crate::base::fenwick::FenwickTree;
use crate::base::memory;
use crate::base::source::Labelled;
use crate::base::ties::pairs_among;
use crate::{Result, Source, Workspace, sort};

/// A trimmed range leaves out one in this many of its keys at each end.
const TRIM: u64 = 100;

/// One range's sums. All but `tied` are over pairs whose other end is in another range.
#[derive(Clone, Copy, Default)]
pub(super) struct Sums {
    /// Ascending pairs less inversions.
    pub excess: i128,
    pub untied: u128,
    /// Pages of others that look-ups of its rows read, plus its own pages that look-ups of
    /// others' rows read: with whole ranges, and with trimmed ones.
    pub reads: [f64; 2],
    /// Tied pairs within it.
    pub tied: u128,
}

/// Each range's sums, and the tied pairs in all.
pub(super) fn sums(
    ws: &Workspace,
    keys: &dyn Source<i64>,
    ranges: &[BlockRange],
) -> Result<(Vec<Sums>, u128)> {
    let mut sweep = Sweep::new(ranges)?;
    let starts = sweep.starts()?;
    let label = |start: u64| {
        let (starts, mut range) = (&starts, starts.partition_point(|&first| first <= start));
        move |position: u64| {
            while starts.get(range).is_some_and(|&first| first <= position) {
                range += 1;
            }
            range as i64 - 1
        }
    };
    let mut value = None;
    sort::sorted(ws, &Labelled { keys, label }, &mut |pairs| {
        for pair in pairs {
            if value.replace(pair.key) != Some(pair.key) {
                sweep.close_group(&starts);
            }
            match sweep.group.last_mut() {
                Some((range, count)) if *range == pair.value as usize => *count += 1,
                _ => sweep.group.push((pair.value as usize, 1)),
            }
        }
        Ok(())
    })?;
    sweep.close_group(&starts);
    Ok((sweep.sums, sweep.tied))
}

struct Sweep<'a> {
    ranges: &'a [BlockRange],
    sums: Vec<Sums>,
    /// The ranges that hold the current value, in order, and how often.
    group: Vec<(usize, u64)>,
    /// Keys below the current value: in all, in each range, and as a Fenwick tree over ranges.
    smaller: u64,
    smaller_in: Vec<u64>,
    tree: FenwickTree<u64>,
    /// Pages in the ranges that enclose the current value, whole and trimmed.
    open_pages: [u64; 2],
    tied: u128,
}

impl<'a> Sweep<'a> {
    fn new(ranges: &'a [BlockRange]) -> Result<Self> {
        Ok(Self {
            ranges,
            sums: memory::collect(ranges.iter().map(|_| Sums::default()))?,
            group: memory::with_capacity(ranges.len())?,
            smaller: 0,
            smaller_in: memory::zeroed(ranges.len())?,
            tree: FenwickTree::new(ranges.len())?,
            open_pages: [0; 2],
            tied: 0,
        })
    }

    /// Where each range starts among the keys, and then where they end.
    fn starts(&self) -> Result<Vec<u64>> {
        let mut starts = memory::with_capacity(self.ranges.len() + 1)?;
        starts.push(0);
        for (at, range) in self.ranges.iter().enumerate() {
            starts.push(starts[at] + range.rows);
        }
        Ok(starts)
    }

    fn close_group(&mut self, starts: &[u64]) {
        let size: u64 = self.group.iter().map(|&(_, count)| count).sum();
        self.tied += pairs_among(size);
        self.add_pairs(starts, size);
        self.add_reads(0, |_| 0, size);
        self.add_reads(1, |rows| rows / TRIM, size);
        self.smaller += size;
        for (range, count) in self.group.drain(..) {
            self.smaller_in[range] += count;
            self.tree.add(range, count);
        }
    }

    fn add_pairs(&mut self, starts: &[u64], size: u64) {
        let mut equal_before = 0;
        for &(range, count) in &self.group {
            let smaller_before = self.tree.sum_before(range);
            let smaller_after = self.smaller - smaller_before - self.smaller_in[range];
            let greater_before = starts[range] - smaller_before - equal_before;
            let after = starts[self.ranges.len()] - starts[range + 1];
            equal_before += count;
            let greater_after = after - smaller_after - (size - equal_before);
            let ascending = smaller_before + greater_after;
            let inverted = greater_before + smaller_after;
            let sums = &mut self.sums[range];
            sums.excess += i128::from(count) * i128::from(ascending as i64 - inverted as i64);
            sums.untied += u128::from(count) * u128::from(ascending + inverted);
            sums.tied += pairs_among(count);
        }
    }

    /// A range encloses the values from its first key past the `trim` lowest to its last before
    /// the `trim` highest.
    #[inline(always)]
    fn add_reads(&mut self, which: usize, trim: impl Fn(u64) -> u64, size: u64) {
        // While a range is open, every other row that passes reads it. So opening takes off the
        // others passed so far, and closing adds those passed by then.
        let passed = |at: u64, seen: u64, count: u64| seen <= at && at < seen + count;
        for &(range, count) in &self.group {
            let (BlockRange { pages, rows }, seen) = (self.ranges[range], self.smaller_in[range]);
            if passed(trim(rows), seen, count) {
                self.open_pages[which] += pages;
                self.sums[range].reads[which] -= pages as f64 * (self.smaller - seen) as f64;
            }
        }
        let open_pages = self.open_pages[which];
        for &(range, count) in &self.group {
            let (BlockRange { pages, rows }, seen) = (self.ranges[range], self.smaller_in[range]);
            let last = rows - 1 - trim(rows);
            let is_open = trim(rows) < seen + count && seen <= last;
            let reads = &mut self.sums[range].reads[which];
            *reads +=
                (count as i64) as f64 * ((open_pages - pages * u64::from(is_open)) as i64) as f64;
            if passed(last, seen, count) {
                self.open_pages[which] -= pages;
                *reads += pages as f64 * (self.smaller + size - seen - count) as f64;
            }
        }
    }
}
