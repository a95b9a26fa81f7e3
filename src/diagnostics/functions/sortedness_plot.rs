//! `sortedness_plot`.
//!
//! The value axis is by rank, which suits every type, and which outliers cannot squash.

use std::ops::Range;

use inversions_core::{Pair, Result, Source, Tape, Workspace, sort_pairs};
use inversions_wire::Kind;
use pgrx::pg_sys::Datum;

use super::access::{Attribute, Leaf, PAGE, Table, places};
use super::progress::Progress;
use super::sample::sample;
use super::{int_argument, oid_argument};
use crate::pg::{Call, Field, OrRaise, OwnedContext, Report, ResultSet, sql_function, text};
use crate::rows::{Column, Form, Rows};
use crate::storage::{Pool, with_workspace};

/// A large table is drawn from about this many runs of pages, of this many pages each.
const SAMPLE_RUNS: u64 = 1024;
const RUN_PAGES: u64 = 8;

/// Each shade is for cells with fewer than this many times the rows of an even spread.
const SHADES: [(f64, char); 5] =
    [(0.1, '.'), (0.5, ':'), (2.0, '+'), (4.0, '*'), (f64::INFINITY, '#')];

const LABEL_CHARS: usize = 29;

sql_function!(inversions_sortedness_plot, sortedness_plot);

/// # Safety
/// The arguments are a `regclass`, a `text` and two `int`s.
unsafe fn sortedness_plot(call: Call) -> Option<Datum> {
    let mut result = ResultSet::new(call);
    let named = Table::open(oid_argument(call, 0)?);
    let name = call
        .arg(1)
        .unwrap_or_else(|| Report::bad_parameter("column_name", None, "a column's name").raise());
    // SAFETY: the caller's promise.
    let name = unsafe { text::from_datum(name) };
    let size = [int_argument(call, 2, "width", 1, 1000), int_argument(call, 3, "height", 1, 1000)];
    let attributes = named.attributes(Some(std::slice::from_ref(&name)));
    named.read(|leaves| {
        let (name, column) = (text::quoted(&name), attributes[0].column);
        let table = Strip {
            leaves,
            attributes: &attributes,
            pages: leaves.iter().map(|it| it.pages).sum(),
        };
        let memory = OwnedContext::new();
        let mut rows = Rows::new(
            Pool::of(memory.get(), None),
            Form::Keyed,
            column,
            Some(Column::fixed(Kind::Int8)),
        );
        let scope = if table.read(&mut rows) { "sampled rows" } else { "rows" };
        let mut line = |line: String| result.push([Field::text(line.trim_end_matches(' '))]);
        line(format!(
            "{name} in {}: {} {scope}, by rank of value",
            named.relation.name(),
            rows.count
        ));
        let grid = with_workspace(|ws| Grid::new(ws, &*rows.pairs(ws, None)?, size));
        for (cells, least) in grid.cells.chunks(size[0] as usize).zip(&grid.least).rev() {
            let even = rows.count as f64 / grid.cells.len() as f64;
            let label = least.map(|place| table.label(place)).unwrap_or_default();
            line(format!(
                "|{}| {label}",
                cells.iter().map(|&count| shade(count, even)).collect::<String>()
            ));
        }
        line(format!("+{}+", "-".repeat(size[0] as usize)));
        let last = format!("page {}", table.pages.saturating_sub(1));
        line(format!("page 0 {last:>0$}", (size[0] as usize).saturating_sub(5)));
    });
    None
}

fn shade(count: u64, even: f64) -> char {
    let found = SHADES.iter().find(|shade| count > 0 && (count as f64) < shade.0 * even);
    found.map_or(' ', |shade| shade.1)
}

/// One column of the leaves, laid end to end.
struct Strip<'a> {
    leaves: &'a [Leaf<'a>],
    attributes: &'a [Attribute],
    pages: u64,
}

impl Strip<'_> {
    /// Each leaf, and its pages among all.
    fn parts(&self) -> impl Iterator<Item = (&Leaf<'_>, Range<u64>)> {
        self.leaves.iter().scan(0, |end, leaf| {
            *end += leaf.pages;
            Some((leaf, *end - leaf.pages..*end))
        })
    }

    /// Adds each value with its place, and says whether they are only a sample.
    fn read(&self, rows: &mut Rows) -> bool {
        let runs = sample(self.pages.div_ceil(RUN_PAGES), SAMPLE_RUNS);
        let mut progress = Progress::new("sortedness_plot");
        for (leaf, pages) in self.parts() {
            let start = places(pages.clone()).start;
            let visit = |place: i64, values: &[Option<Datum>]| {
                if let Some(value) = values[0] {
                    // SAFETY: the value is from the rows' column, and a place is a `bigint`.
                    unsafe { rows.push(value, (start + place).into()) };
                }
                progress.row(|| format!("read {} rows", rows.count));
            };
            let within = |run: u64| (run * RUN_PAGES).clamp(pages.start, pages.end) - pages.start;
            match &runs {
                None => leaf.read(self.attributes, std::iter::once(0..leaf.pages), visit),
                Some(runs) => leaf.read(
                    self.attributes,
                    runs.iter().map(|&run| within(run)..within(run + 1)),
                    visit,
                ),
            }
        }
        runs.is_some()
    }

    /// The value at `place`, on one short line.
    fn label(&self, place: i64) -> String {
        let mut label = String::new();
        for (leaf, pages) in self.parts().filter(|part| places(part.1.clone()).contains(&place)) {
            let place = place - places(pages).start;
            let page = (place / PAGE) as u64;
            leaf.read(self.attributes, std::iter::once(page..page + 1), |found, values| {
                if let Some(value) = values[0].filter(|_| found == place) {
                    // SAFETY: the value is from this column.
                    label =
                        unsafe { text::output(self.attributes[0].type_oid(), value, LABEL_CHARS) };
                }
            });
        }
        label.replace(|c: char| c.is_ascii_control(), " ")
    }
}

/// How many rows fall in each cell, lowest band first.
struct Grid {
    cells: Vec<u64>,
    /// The place of the least value in each band.
    least: Vec<Option<i64>>,
}

impl Grid {
    /// Each of `rows` is a place and a value.
    fn new(ws: &Workspace, rows: &dyn Source<Pair>, [width, height]: [u64; 2]) -> Result<Self> {
        let count = rows.count();
        // A row's column goes in the low digits of its place, and comes through the second sort.
        let mut by_value = Tape::new(ws, count)?;
        sort_pairs(ws, rows, &mut |sorted| {
            sorted.iter().try_for_each(|row| {
                let column = by_value.count() * width / count;
                by_value
                    .push(Pair { key: row.value, value: row.key * width as i64 + column as i64 })
            })
        })?;

        let mut grid = Self { cells: Vec::new(), least: vec![None; height as usize] };
        grid.cells.try_reserve_exact((width * height) as usize).or_raise();
        grid.cells.resize((width * height) as usize, 0);
        // Equal values share the band of their middle rank, or ties would draw a false slope.
        let (mut tied, mut first, mut below) = (Vec::<(u64, u64)>::new(), None::<Pair>, 0);
        let mut close = |tied: &mut Vec<(u64, u64)>, first: Option<Pair>| {
            let Some(first) = first else { return };
            let size: u64 = tied.iter().map(|it| it.1).sum();
            let band = (below + size / 2) * height / count;
            grid.least[band as usize].get_or_insert(first.value / width as i64);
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
