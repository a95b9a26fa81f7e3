//! Chooses which pages of a table to read, and reads them.
//!
//! The unit of sampling is the *extent*: a run of consecutive pages of one heap, which starts at a
//! multiple of its size, as a block range does. The sample is stratified, with one extent from each
//! equal part of the table.

use std::ops::Range;

use rand::rngs::Xoshiro256PlusPlus;
use rand::{RngExt, SeedableRng};

use crate::diagnostics::access::{Attribute, Heap, Row};
use crate::pg::{Context, OwnedContext, vec};
use crate::settings;

/// A sample that is mostly empty extents grows, to at most this many times its size.
const MAX_GROWTH: u64 = 64;

pub fn generator() -> Xoshiro256PlusPlus {
    Xoshiro256PlusPlus::seed_from_u64(settings::seed())
}

/// One number from each of `count` equal parts of `0..total`.
pub fn stratified(total: u64, count: u64) -> impl Iterator<Item = u64> {
    let mut rng = generator();
    (0..count).map(move |part| rng.random_range(part * total / count..(part + 1) * total / count))
}

/// The same, or `None` if reading everything costs little more.
pub fn sample(total: u64, count: u64) -> Option<Vec<u64>> {
    (total > count + count / 2).then(|| vec::collect(stratified(total, count)))
}

pub struct Extent {
    /// Its heap's position in the list of heaps.
    pub heap: usize,
    pub pages: Range<u64>,
    /// How many pages the sample has before it.
    pub first: usize,
}

impl Extent {
    pub fn size(&self) -> u64 {
        self.pages.end - self.pages.start
    }
}

/// The extents to read.
pub struct Plan<'a> {
    pub heaps: &'a [&'a Heap<'a>],
    pub extents: Vec<Extent>,
    pub is_whole: bool,
    /// Pages in the whole table, and in the extents.
    pub all_pages: u64,
    pub pages_read: usize,
    may_grow: bool,
}

/// A sample had too few extents with rows, and has to be this many times as large.
pub struct TooSparse(u64);

/// Calls `measure` with a plan for `count` extents of `size` pages, or for all, and with memory to
/// read them into. If that proves too sparse, frees the memory and tries one larger plan.
pub fn with_plan<T>(
    heaps: &[&Heap],
    size: u64,
    mut count: Option<u64>,
    mut measure: impl FnMut(&Plan, Context) -> Result<T, TooSparse>,
) -> T {
    let mut may_grow = true;
    loop {
        let memory = OwnedContext::new();
        match measure(&Plan::new(heaps, size, count, may_grow), memory.get()) {
            Ok(result) => return result,
            Err(TooSparse(times)) => count = count.map(|count| count * times),
        }
        may_grow = false;
    }
}

impl<'a> Plan<'a> {
    fn new(heaps: &'a [&'a Heap], size: u64, count: Option<u64>, may_grow: bool) -> Self {
        let total = heaps.iter().map(|heap| heap.pages.div_ceil(size)).sum();
        let drawn = count.and_then(|count| sample(total, count));
        let (mut heap, mut in_earlier_heaps, mut pages_read) = (0, 0, 0);
        let locate = |number: u64| {
            while number - in_earlier_heaps >= heaps[heap].pages.div_ceil(size) {
                in_earlier_heaps += heaps[heap].pages.div_ceil(size);
                heap += 1;
            }
            let start = (number - in_earlier_heaps) * size;
            let extent = Extent {
                heap,
                pages: start..heaps[heap].pages.min(start + size),
                first: pages_read,
            };
            pages_read += extent.size() as usize;
            extent
        };
        let extents = match &drawn {
            Some(drawn) => vec::collect(drawn.iter().copied().map(locate)),
            None => vec::collect((0..total).map(locate)),
        };
        let all_pages = heaps.iter().map(|heap| heap.pages).sum();
        Self { heaps, extents, is_whole: drawn.is_none(), all_pages, pages_read, may_grow }
    }

    /// Calls `visit` with each row and the number of its extent. Returns how many rows there were.
    pub fn read(
        &self,
        attributes: &[Attribute],
        mut visit: impl FnMut(usize, Row),
    ) -> Result<u64, TooSparse> {
        let (mut rows, mut filled, mut before) = (0, 0, 0);
        for own in self.extents.chunk_by(|a, b| a.heap == b.heap) {
            let heap = self.heaps[own[0].heap];
            // A whole heap is read as one span, which saves restarting the scan.
            let whole = self.is_whole.then_some(0..heap.pages);
            let some = own.iter().take_while(|_| !self.is_whole).map(|it| it.pages.clone());
            let (mut at, mut end) = (0, 0);
            heap.read(attributes, whole.into_iter().chain(some), |row| {
                if row.tid.page() >= end {
                    at += own[at..].iter().take_while(|it| it.pages.end <= row.tid.page()).count();
                    end = own[at].pages.end;
                    filled += 1;
                }
                rows += 1;
                visit(before + at, row);
            });
            before += own.len();
        }
        match (self.extents.len() as u64 / filled.max(1)).min(MAX_GROWTH) {
            times @ 2.. if self.may_grow && !self.is_whole => Err(TooSparse(times)),
            _ => Ok(rows),
        }
    }
}
