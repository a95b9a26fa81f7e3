//! A sort of values by one key and then by themselves, which counts the pairs that the key ties.

use super::rows::Rows;
use super::sequence::sequence;
use super::trend::{is_in_order, trend};
use super::{nearly, sorted};
use crate::base::memory;
use crate::base::packed_tape::PackedTape;
use crate::base::source::for_each_chunk;
use crate::base::ties::Ties;
use crate::{Pair, Result, Source, Workspace};

pub(crate) struct ByKey<'a> {
    /// `None` if they were in order already.
    pub values: Option<Box<dyn Source<i64> + 'a>>,
    /// The pairs of rows that have equal keys and different values.
    pub tied_in_key_alone: u128,
}

/// The ties among the rows that have been seen, which come in order.
struct SortedRows {
    keys: Ties<i64>,
    rows: Ties<Pair>,
}

impl SortedRows {
    fn new() -> Self {
        Self { keys: Ties::new(), rows: Ties::new() }
    }

    fn extend(&mut self, rows: &[Pair]) {
        let ends;
        let may_tie = match *rows {
            // Only the ends can tie, with the chunks on either side.
            [first, .., last] if rows.windows(2).all(|two| two[0].key != two[1].key) => {
                ends = [first, last];
                &ends
            }
            _ => rows,
        };
        self.keys.extend(may_tie.iter().map(|row| row.key));
        self.rows.extend(may_tie.iter().copied());
    }

    fn tied_in_key_alone(&self) -> u128 {
        self.keys.pairs - self.rows.pairs
    }
}

pub(crate) fn by_key<'a>(
    ws: &'a Workspace,
    keys: &dyn Source<i64>,
    values: &'a dyn Source<i64>,
) -> Result<ByKey<'a>> {
    let steps = trend(ws, &[keys])?;
    let goes_both_ways = steps.rises && steps.falls;
    if !goes_both_ways && !steps.ties {
        let values = if steps.falls { sequence(ws, &[keys], values)? } else { None };
        return Ok(ByKey { values, tied_in_key_alone: 0 });
    }
    let (rows, mut seen) = (Rows([keys, values]), SortedRows::new());
    if !steps.falls && is_in_order(ws, &[keys, values])? {
        for_each_chunk(ws, &rows, |chunk| {
            seen.extend(chunk);
            Ok(())
        })?;
        return Ok(ByKey { values: None, tied_in_key_alone: seen.tied_in_key_alone() });
    }

    let mut tape = PackedTape::new(ws, values.count())?;
    let take = |tape: &mut PackedTape, seen: &mut SortedRows, chunk: &[Pair]| {
        seen.extend(chunk);
        tape.extend(chunk, |row| row.value)
    };
    if !nearly::sort(ws, keys, &rows, &mut |chunk| take(&mut tape, &mut seen, chunk))? {
        drop(tape);
        (tape, seen) = (PackedTape::new(ws, values.count())?, SortedRows::new());
        sorted(ws, &rows, &mut |chunk| take(&mut tape, &mut seen, chunk))?;
    }
    Ok(ByKey { values: Some(memory::boxed(tape)?), tied_in_key_alone: seen.tied_in_key_alone() })
}
