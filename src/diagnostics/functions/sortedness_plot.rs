//! `sortedness_plot`.

use super::arguments::int_argument;
use crate::diagnostics::access::Table;
use crate::diagnostics::measure::picture::{AppendedHeaps, Grid};
use crate::pg::{Call, Field, OwnedContext, Report, ResultSet, Value, text};
use crate::rows::Rows;
use crate::storage::{Pool, with_workspace};

/// Each shade is for cells with fewer than this many times the rows of an even spread.
const SHADES: [(f64, char); 5] =
    [(0.1, '.'), (0.5, ':'), (2.0, '+'), (4.0, '*'), (f64::INFINITY, '#')];

pub fn sortedness_plot(call: Call) -> Option<Value> {
    let mut result = ResultSet::new(call);
    let named = Table::open(call.argument(0)?);
    let name = call
        .text(1)
        .unwrap_or_else(|| Report::bad_parameter("column_name", None, "a column's name").raise());
    let size = [int_argument(call, 2, "width", 1, 1000), int_argument(call, 3, "height", 1, 1000)];
    let attributes = named.ordered_attributes(Some(std::slice::from_ref(&name)));
    named.read(|heaps| {
        let (name, column) = (text::quoted(&name), attributes[0].column());
        let table = AppendedHeaps::new(heaps, &attributes);
        let memory = OwnedContext::new();
        let mut rows = Rows::keyed(Pool::of(memory.get()), column);
        let scope = if table.read(&mut rows) { "sampled rows" } else { "rows" };
        let mut line = |line: String| result.push([Field::Text(line.trim_end_matches(' '))]);
        let (relation, count) = (named.relation.name(), rows.count);
        line(format!("{name} in {relation}: {count} {scope}, by rank of value"));
        let grid = with_workspace(|ws| Grid::new(ws, &rows.reader(ws)?.pairs()?, size));
        for (cells, least) in grid.cells.chunks(size[0] as usize).zip(&grid.least).rev() {
            let even = rows.count as f64 / grid.cells.len() as f64;
            let label = least.map(|tid| table.label(tid)).unwrap_or_default();
            let shades: String = cells.iter().map(|&count| shade(count, even)).collect();
            line(format!("|{shades}| {label}"));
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
