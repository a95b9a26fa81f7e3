//! An estimate from a sample of the rows, which spares sorting or ranking the rest.
//!
//! Rows are drawn by their number in an order that no plan changes: that of their places, or that
//! of arrival where it is also their sequence.

use inversions_core::{
    Accuracy, Count, Pair, Result, Source, Tape, count, estimate_from_rows, is_in_order, sequence,
    sort_pairs,
};

use super::lists::{Reader, borrowed};
use super::ranking::Sequence;
use super::records::{Cursor, Form, MAX_WORDS, Rows};
use super::views::Numbers;
use crate::pg::{self, OwnedContext};
use crate::storage::Pool;

impl Reader<'_> {
    /// `None` if the rows have no such order, or are better estimated in sequence.
    pub fn estimate_from_sample(&self, accuracy: Accuracy, seed: u64) -> Result<Option<Count>> {
        let (shape, all) = (self.rows.shape, Numbers(self.rows.count));
        let is_sorted = shape.fields.len() > shape.values();
        if (is_sorted && !shape.has_place) || (!is_sorted && shape.is_fixed()) {
            return Ok(None);
        }
        let Some(estimate) = estimate_from_rows(self.rows.count, accuracy, seed) else {
            return Ok(None);
        };
        let place = shape.has_place.then(|| self.words(shape.fields.len() - 1)).transpose()?;
        let place = place.as_deref();
        if shape.is_fixed() && self.is_sorted_by_place(place.as_slice())? {
            return Ok(None);
        }
        let numbers = sequence(self.ws, place.as_slice(), &all)?;
        estimate(&mut |drawn| {
            let memory = OwnedContext::new();
            let mut sample = Rows::new(Pool::of(memory.get(), None), shape);
            match &numbers {
                None => self.copy_rows(&mut sample, &mut || Ok(drawn.next()))?,
                Some(numbers) => {
                    let rows = self.look_up(drawn, &**numbers)?;
                    let mut rows = Sequence::new(&rows);
                    self.copy_rows(&mut sample, &mut || rows.next())?;
                }
            }
            sample.reader(self.ws)?.with_list(|list| count(self.ws, list))
        })
    }

    /// Whether the rows' sequence is their physical order.
    fn is_sorted_by_place(&self, place: &[&dyn Source<i64>]) -> Result<bool> {
        let mut keys = self.sort_keys()?;
        keys.pop();
        if self.rows.shape.form == Form::Keyed {
            keys.push(self.words(0)?);
        }
        if !is_in_order(self.ws, place)? {
            keys = keys.into_iter().map(|key| self.in_order(place, key)).collect::<Result<_>>()?;
        }
        is_in_order(self.ws, &borrowed(&keys))
    }

    /// The items of `numbers` at the ascending places `drawn`, in ascending order themselves.
    fn look_up(
        &self,
        drawn: &mut dyn Iterator<Item = u64>,
        numbers: &dyn Source<i64>,
    ) -> Result<Tape<'_, u64>> {
        let expected = drawn.size_hint().0 as u64;
        let (mut found, mut numbers) = (Tape::new(self.ws, expected)?, Sequence::new(numbers));
        for place in drawn {
            found.push(Pair { key: numbers.at(place)?, value: 0 })?;
        }
        let mut rows = Tape::new(self.ws, expected)?;
        sort_pairs(self.ws, &found, &mut |sorted| {
            sorted.iter().try_for_each(|it| rows.push(it.key as u64))
        })?;
        Ok(rows)
    }

    /// Adds the rows whose numbers `next` gives, in ascending order and perhaps repeated.
    fn copy_rows(
        &self,
        sample: &mut Rows,
        next: &mut dyn FnMut() -> Result<Option<u64>>,
    ) -> Result<()> {
        let (rows, fields) = (self.rows, self.rows.shape.fields);
        let lanes = (0..rows.words).map(|at| self.words(at)).collect::<Result<Vec<_>>>()?;
        let mut lanes: Vec<_> = lanes.iter().map(|lane| Sequence::new(&**lane)).collect();
        let spools: Vec<_> =
            rows.values.iter().map(|values| values.spool.records::<u8>()).collect();
        let mut cursors: Vec<_> = spools.iter().map(|spool| Cursor::new(spool, 0)).collect();
        let wide = |nulls: i64| {
            (0..fields.len())
                .filter(move |&at| fields[at].column.kind.is_none() && nulls >> at & 1 == 0)
        };
        let homes: Vec<usize> = wide(0).map(|at| rows.home_of(at)).collect();
        let (mut wanted, mut passed, mut row) = (next()?, 0, [0; MAX_WORDS + 1]);
        while let Some(number) = wanted {
            pg::poll();
            let mut copies = 0;
            while wanted == Some(number) {
                (wanted, copies) = (next()?, copies + 1);
            }
            if let (&[home], 0) = (&homes[..], rows.nulls_seen) {
                (passed..number).for_each(|_| cursors[home].skip());
            } else if !homes.is_empty() {
                for skipped in passed..number {
                    let nulls =
                        if rows.nulls_seen == 0 { 0 } else { lanes[fields.len()].at(skipped)? };
                    wide(nulls).for_each(|at| cursors[rows.home_of(at)].skip());
                }
            }
            passed = number + 1;
            for (word, lane) in row.iter_mut().zip(&mut lanes) {
                *word = lane.at(number)?;
            }
            if copies == 1 && cursors.is_empty() {
                sample.push_words(&row[..rows.words]);
                continue;
            }
            // All the blue copies of a row go before its red ones, so that they do not pair.
            let is_split = copies > 1 && rows.shape.form == Form::Coloured;
            let (nulls, starts): (_, [u64; MAX_WORDS]) = (
                row[fields.len()],
                std::array::from_fn(|at| cursors.get(at).map_or(0, |it| it.at)),
            );
            for &absent in if is_split { &[0b10, 0b01][..] } else { &[0] } {
                for _ in 0..copies {
                    cursors.iter_mut().zip(starts).for_each(|(cursor, start)| cursor.at = start);
                    for at in wide(nulls) {
                        let value = cursors[rows.home_of(at)].field(fields[at].column);
                        if absent >> at & 1 == 0 {
                            sample.push_value(at, value);
                        }
                    }
                    row[fields.len()] = nulls | absent;
                    sample.push_words(&row[..rows.words]);
                }
            }
        }
        Ok(())
    }
}
