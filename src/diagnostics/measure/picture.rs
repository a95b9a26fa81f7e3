//! Value against physical position, as a grid of counts.
//!
//! The value axis is by rank, which suits every type, and which outliers cannot squash.

use std::ops::Range;

use inversions_core::{Pair, Result, Source, Tape, Workspace, sort_pairs};

use super::sample::sample;
use crate::diagnostics::access::{Attribute, Heap, Tid};
use crate::diagnostics::progress::Progress;
use crate::pg::{Value, text, vec};
use crate::rows::Rows;

/// A large table is drawn from about this many runs of pages, of this many pages each.
const SAMPLE_RUNS: u64 = 1024;
const RUN_PAGES: u64 = 8;

const LABEL_CHARS: usize = 29;

/// One column of the heaps, laid end to end. Its TIDs count pages from the start of the first.
pub struct AppendedHeaps<'a> {
    heaps: &'a [Heap<'a>],
    attributes: &'a [Attribute],
    pub pages: u64,
}

impl<'a> AppendedHeaps<'a> {
    pub fn new(heaps: &'a [Heap<'a>], attributes: &'a [Attribute]) -> Self {
        Self { heaps, attributes, pages: heaps.iter().map(|heap| heap.pages).sum() }
    }

    /// Each heap, and its pages among all.
    fn parts(&self) -> impl Iterator<Item = (&Heap<'_>, Range<u64>)> {
        self.heaps.iter().scan(0, |end, heap| {
            *end += heap.pages;
            Some((heap, *end - heap.pages..*end))
        })
    }

    /// Adds each value with its TID, and says whether they are only a sample.
    pub fn read(&self, rows: &mut Rows) -> bool {
        let runs = sample(self.pages.div_ceil(RUN_PAGES), SAMPLE_RUNS);
        let mut progress = Progress::new("sortedness_plot");
        for (heap, pages) in self.parts() {
            let within = |run: u64| (run * RUN_PAGES).clamp(pages.start, pages.end) - pages.start;
            let whole = runs.is_none().then_some(0..heap.pages);
            let some = runs.iter().flatten().map(|&run| within(run)..within(run + 1));
            heap.read(self.attributes, whole.into_iter().chain(some), |row| {
                if let Some(value) = row.get(0) {
                    let tid = Tid::new(pages.start + row.tid.page(), row.tid.offset());
                    rows.push(&[Some(value), Some(Value::of(tid.0))], row.context);
                }
                progress.row(|| format!("read {} rows", rows.count));
            });
        }
        runs.is_some()
    }

    /// The value at `tid`, on one short line.
    pub fn label(&self, tid: Tid) -> String {
        let mut label = String::new();
        for (heap, pages) in self.parts().filter(|part| part.1.contains(&tid.page())) {
            let page = tid.page() - pages.start;
            heap.read(self.attributes, std::iter::once(page..page + 1), |row| {
                if let Some(value) = row.get(0).filter(|_| row.tid.offset() == tid.offset()) {
                    label = text::output(value, LABEL_CHARS);
                }
            });
        }
        label.replace(|c: char| c.is_ascii_control(), " ")
    }
}

/// How many rows fall in each cell, lowest band first.
pub struct Grid {
    pub cells: Vec<u64>,
    /// The TID of the least value in each band.
    pub least: Vec<Option<Tid>>,
}

impl Grid {
    /// Each of `rows` is a TID and a value.
    pub fn new(ws: &Workspace, rows: &dyn Source<Pair>, [width, height]: [u64; 2]) -> Result<Self> {
        let count = rows.count();
        // A row's column goes in the low digits of its TID, and comes through the second sort.
        let mut by_value = Tape::new(ws, count)?;
        sort_pairs(ws, rows, &mut |sorted| {
            sorted.iter().try_for_each(|row| {
                let column = by_value.count() * width / count;
                by_value
                    .push(Pair { key: row.value, value: row.key * width as i64 + column as i64 })
            })
        })?;

        let cells = vec::zeroed((width * height) as usize);
        let mut grid = Self { cells, least: vec![None; height as usize] };
        // Equal values share the band of their middle rank, or ties would draw a false slope.
        let (mut tied, mut first, mut below) = (Vec::<(u64, u64)>::new(), None::<Pair>, 0);
        let mut close = |tied: &mut Vec<(u64, u64)>, first: Option<Pair>| {
            let Some(first) = first else { return };
            let size: u64 = tied.iter().map(|it| it.1).sum();
            let band = (below + size / 2) * height / count;
            grid.least[band as usize].get_or_insert(Tid(first.value / width as i64));
            tied.drain(..)
                .for_each(|(column, rows)| grid.cells[(band * width + column) as usize] += rows);
            below += size;
        };
        sort_pairs(ws, &by_value, &mut |sorted| {
            for &row in sorted {
                if first.is_none_or(|first| first.key != row.key) {
                    close(&mut tied, first.replace(row));
                }
                match tied.last_mut() {
                    Some((column, rows)) if *column == row.value as u64 % width => *rows += 1,
                    _ => tied.push((row.value as u64 % width, 1)),
                }
            }
            Ok(())
        })?;
        close(&mut tied, first);
        Ok(grid)
    }
}
