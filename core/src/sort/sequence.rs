//! A stable sort of one column by any number of others, which does only what their order needs.

use super::few::Few;
use super::reversed::{Backwards, by_runs};
use super::rows::{Row, Rows};
use super::trend::{FEW, is_in_order, trend};
use super::words::words;
use super::{nearly, sorted};
use crate::base::memory;
use crate::base::packed_tape::PackedTape;
use crate::{Result, Source, Workspace};

/// `values` in the order of the columns `keys`, which are all as long. Rows with equal keys keep
/// their order. Returns `None` if the rows are in that order already.
pub fn sequence<'a>(
    ws: &'a Workspace,
    mut keys: &[&dyn Source<i64>],
    values: &'a dyn Source<i64>,
) -> Result<Option<Box<dyn Source<i64> + 'a>>> {
    if values.count() <= FEW as u64 {
        return Few::sequence(ws, keys, values)?.map(boxed).transpose();
    }
    let whole = trend(ws, keys)?;
    if !whole.falls {
        return Ok(None);
    }
    if !whole.rises && !whole.ties {
        return boxed(Backwards(values)).map(Some);
    }
    let is_alone = keys.len() == 1;
    // A last key that is in order breaks ties as stability does.
    while let [before @ .., last] = keys
        && !before.is_empty()
        && is_in_order(ws, &[*last])?
    {
        keys = before;
    }
    let words = words(ws, keys)?;
    if let [word] = &words[..] {
        // With a single column, this look would be the one above again.
        let packed = if is_alone { whole } else { trend(ws, &[word])? };
        if !packed.rises && !packed.ties {
            return boxed(Backwards(values)).map(Some);
        }
        if !packed.rises {
            return boxed(by_runs(ws, word, values)?).map(Some);
        }
    }
    boxed(by_words(ws, &as_sources(&words)?, values)?).map(Some)
}

/// Sorts by any number of words. While they are too many for a row, the last ones sequence all the
/// other columns, which then no longer need them.
fn by_words<'w>(
    ws: &'w Workspace<'w>,
    words: &[&dyn Source<i64>],
    values: &dyn Source<i64>,
) -> Result<PackedTape<'w>> {
    // The smallest blocks cannot hold a row of two words and a value.
    let width = if ws.per_block::<Row<3>>() > 0 { 2 } else { 1 };
    let mut columns: Vec<PackedTape> = Vec::new();
    let mut given = memory::with_capacity(words.len() + 1)?;
    given.push(values);
    given.extend(words);
    loop {
        let sequenced = as_sources(&columns)?;
        let current = if columns.is_empty() { &given } else { &sequenced };
        let (others, last) = current.split_at(current.len().saturating_sub(width).max(1));
        let by_last = |column| match *last {
            [first, second] => by_rows(ws, &Rows([first, second, column])),
            _ => by_rows(ws, &Rows([last[0], column])),
        };
        if let [values] = *others {
            return by_last(values);
        }
        let mut next = memory::with_capacity(others.len())?;
        for &column in others {
            let mut tape = by_last(column)?;
            tape.seal()?;
            next.push(tape);
        }
        drop(sequenced);
        columns = next;
    }
}

fn by_rows<'w, const N: usize>(ws: &'w Workspace<'w>, rows: &Rows<N>) -> Result<PackedTape<'w>> {
    let len = rows.count();
    // The values stay in memory if they fit beside the rows and the room to sort them.
    let fits = len <= (ws.capacity::<i64>() / (2 * N + 1)) as u64;
    let new_tape = || if fits { PackedTape::new(ws, len) } else { Ok(PackedTape::on_disk(ws)) };
    let mut out = new_tape()?;
    if nearly::sort(ws, rows.0[0], rows, &mut |rows| out.extend(rows, Row::value))? {
        return Ok(out);
    }
    if out.count() > 0 {
        drop(out);
        out = new_tape()?;
    }
    sorted(ws, rows, &mut |rows| out.extend(rows, Row::value))?;
    Ok(out)
}

fn as_sources<S: Source<i64>>(columns: &[S]) -> Result<Vec<&dyn Source<i64>>> {
    memory::collect(columns.iter().map(|column| column as &dyn Source<i64>))
}

fn boxed<'a, S: Source<i64> + 'a>(source: S) -> Result<Box<dyn Source<i64> + 'a>> {
    Ok(memory::boxed(source)?)
}
