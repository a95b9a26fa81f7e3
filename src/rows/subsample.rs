//! An estimate from a sample of the rows, which spares ranking the values of the rest.
//!
//! Rows are drawn by their number in the sequence that is to be counted. So the estimate depends
//! on that sequence alone, and not on the order in which the plan delivered the rows.

use inversions_core::{
    Accuracy, Count, Pair, Result, Source, Tape, count, estimate_from_rows, sequence, sort_pairs,
};

use super::lists::{Reader, borrowed};
use super::ranking::Sequence;
use super::records::{Form, MAX_WORDS, Rows, Values};
use super::views::Numbers;
use crate::pg::{self, OwnedContext};
use crate::storage::Pool;

impl Reader<'_> {
    /// `None` if the values need no ranking, or a sample would not do.
    pub fn estimate_from_sample(&self, accuracy: Accuracy, seed: u64) -> Result<Option<Count>> {
        let (shape, all) = (self.rows.shape, Numbers(self.rows.count));
        let estimate = estimate_from_rows(self.rows.count, accuracy, seed);
        let Some(estimate) = estimate.filter(|_| self.rows.value().kind.is_none()) else {
            return Ok(None);
        };
        let mut keys = self.sort_keys()?;
        if self.ties_go_by_value() && self.has_ties(&keys)? {
            keys.push(self.values(None)?);
        }
        let numbers = sequence(self.ws, &borrowed(&keys), &all)?;
        drop(keys);
        estimate(&mut |drawn| {
            let memory = OwnedContext::new();
            let mut sample = Rows::new(Pool::of(memory.get()), shape);
            match &numbers {
                None => self.copy_rows(&mut sample, &mut || {
                    Ok(drawn.next().map(|at| Pair { key: at as i64, value: at as i64 }))
                })?,
                Some(numbers) => {
                    let rows = self.look_up(drawn, &**numbers)?;
                    let mut rows = Sequence::new(&rows);
                    self.copy_rows(&mut sample, &mut || rows.next())?;
                }
            }
            sample.reader(self.ws)?.with_list(|list| count(self.ws, list))
        })
    }

    /// The items of `numbers` at the ascending positions `drawn`, each with its position as the
    /// value, in ascending order themselves.
    fn look_up(
        &self,
        drawn: &mut dyn Iterator<Item = u64>,
        numbers: &dyn Source<i64>,
    ) -> Result<Tape<'_, Pair>> {
        let expected = drawn.size_hint().0 as u64;
        let (mut found, mut numbers) = (Tape::new(self.ws, expected)?, Sequence::new(numbers));
        for position in drawn {
            found.push(Pair { key: numbers.at(position)?, value: position as i64 })?;
        }
        let mut rows = Tape::new(self.ws, expected)?;
        sort_pairs(self.ws, &found, &mut |sorted| rows.extend(sorted))?;
        Ok(rows)
    }

    /// Adds the rows whose numbers `next` gives, in ascending order and perhaps repeated, each with
    /// its position in the sequence.
    fn copy_rows(
        &self,
        sample: &mut Rows,
        next: &mut dyn FnMut() -> Result<Option<Pair>>,
    ) -> Result<()> {
        let (rows, fields) = (self.rows, self.rows.shape.fields);
        let columns: Vec<_> = (0..rows.width).map(|at| self.words(at)).collect();
        let mut columns: Vec<_> = columns.iter().map(|words| Sequence::new(&**words)).collect();
        let mut cursors: Vec<_> = rows.values.iter().map(Values::cursor).collect();
        let wide = |nulls: i64| {
            (0..fields.len())
                .filter(move |&at| fields[at].column.kind.is_none() && nulls >> at & 1 == 0)
        };
        let homes: Vec<usize> = wide(0).map(|at| rows.home_of(at)).collect();
        let (mut wanted, mut passed, mut row) = (next()?, 0, [0; MAX_WORDS + 1]);
        while let Some(drawn) = wanted {
            pg::poll();
            let number = drawn.key as u64;
            let mut copies = 0;
            while wanted == Some(drawn) {
                wanted = next()?;
                copies += 1;
            }
            if let (&[home], 0) = (&homes[..], rows.nulls_seen) {
                (passed..number).for_each(|_| cursors[home].skip());
            } else if !homes.is_empty() {
                for skipped in passed..number {
                    let nulls =
                        if rows.nulls_seen == 0 { 0 } else { columns[fields.len()].at(skipped)? };
                    wide(nulls).for_each(|at| cursors[rows.home_of(at)].skip());
                }
            }
            passed = number + 1;
            for (word, column) in row.iter_mut().zip(&mut columns) {
                *word = column.at(number)?;
            }
            if rows.shape.has_position {
                // The copies of a row are to stay as they are added.
                row[fields.len() - 1] = drawn.value + 1;
            }
            // All the blue copies of a row go before its red ones, so that they do not pair.
            let is_split = copies > 1 && rows.shape.form == Form::Coloured;
            let nulls = row[fields.len()];
            cursors.iter_mut().for_each(|cursor| cursor.save());
            for &absent in if is_split { &[0b10, 0b01][..] } else { &[0] } {
                for _ in 0..copies {
                    cursors.iter_mut().for_each(|cursor| cursor.restore());
                    for at in wide(nulls) {
                        let value = cursors[rows.home_of(at)].next();
                        if absent >> at & 1 == 0 {
                            sample.push_value(at, value);
                        }
                    }
                    row[fields.len()] = nulls | absent;
                    sample.push_words(&row[..rows.width]);
                }
            }
        }
        Ok(())
    }
}
