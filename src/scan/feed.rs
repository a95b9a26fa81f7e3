//! Gathers the rows of pages into blocks for one state.

use inversions_core::PACKED_KEYS;
use pgrx::pg_sys;

use super::fixed_column;
use super::page::{MOST_ROWS, Page, compact};
use crate::aggregate::Target;
use crate::pg::{Expr, vec};
use crate::rows::Nulls;

const CAPACITY: usize = PACKED_KEYS + MOST_ROWS;

pub struct Feed<'a> {
    target: Target<'a>,
    /// For each field but the place, its index among the page's columns.
    columns: Vec<usize>,
    /// Each word of the rows that are waiting to fill a block.
    words: Vec<[i64; CAPACITY]>,
    len: usize,
    /// The place to give the next row, if the rows have places. Within a run of pages, counting
    /// on from its first row's keeps the order of true places, and packs into nothing.
    place: Option<i64>,
}

impl<'a> Feed<'a> {
    /// `None` unless every field is a column among the scan's `outputs` that `page` can read.
    pub fn new(mut target: Target<'a>, outputs: &[Expr], page: &mut Page) -> Option<Self> {
        let (shape, width) = (target.rows().shape, target.rows().width);
        let inputs = &target.inputs[..shape.fields.len() - usize::from(shape.has_place)];
        // An aggregate's variables refer to the outputs of the node that it reads, which an
        // `Append` passes on unchanged.
        let column = |&input: &Expr| {
            let output = outputs.get(usize::try_from(fixed_column(input)?.varattno - 1).ok()?)?;
            page.want(fixed_column(*output)?.varattno)
        };
        let columns = inputs.iter().map(column).collect::<Option<_>>()?;
        let words = vec::collect((0..width).map(|_| [0; _]));
        Some(Self { target, columns, words, len: 0, place: None })
    }

    /// The plan node whose rows the state's aggregate reads.
    pub fn source(&self) -> *mut pg_sys::PlanState {
        self.target.source
    }

    /// Takes the rows of `page` from the `first` on.
    pub fn add(&mut self, page: &Page, first: usize) {
        let (rows, len) = (self.target.rows(), page.len - first);
        let (fields, new) = (rows.shape.fields, self.len..self.len + len);
        let (own, nulls) = self.words.split_at_mut(fields.len());
        let mut nulls = nulls.first_mut().map(|words| &mut words[new.clone()]);
        nulls.iter_mut().for_each(|nulls| nulls.fill(0));
        let mut kept = None;
        for (at, (&index, field)) in self.columns.iter().zip(fields).enumerate() {
            let (column, words) = (&page.columns[index], &mut own[at][new.clone()]);
            words.iter_mut().zip(&column.keys[first..]).for_each(|(word, key)| *word = field.oriented(*key));
            for row in
                (0..len).take_while(|_| column.has_nulls).filter(|row| column.nulls[first + row])
            {
                match &mut nulls {
                    Some(nulls) if field.nulls != Nulls::SkipRow => {
                        nulls[row] |= 1 << at;
                        words[row] = 0;
                        rows.nulls_seen |= 1 << at;
                    }
                    _ => kept.get_or_insert([true; MOST_ROWS])[row] = false,
                }
            }
        }
        let mut added = len;
        for words in self.words.iter_mut().take_while(|_| kept.is_some()) {
            kept.inspect(|kept| added = compact(&mut words[new.clone()], &kept[..len]));
        }
        if rows.shape.has_place && len > 0 {
            let start = self.target.base | i64::from(page.block) << 16 | i64::from(page.numbers[first]);
            let next = self.place.get_or_insert(start);
            let words = &mut self.words[fields.len() - 1][self.len..][..added];
            words.iter_mut().zip(*next..).for_each(|(word, place)| *word = place);
            *next += added as i64;
        }
        self.target.skip((len - added) as u64);
        self.len += added;
        if self.len >= PACKED_KEYS {
            self.send(PACKED_KEYS);
        }
    }

    /// Says that the next rows, if there are any, are from another part of the table.
    pub fn end_run(&mut self) {
        if self.len > 0 {
            self.send(self.len);
        }
        self.target.rows().store.start_run();
        self.place = None;
    }

    fn send(&mut self, len: usize) {
        let rows = self.target.rows();
        rows.store.push_block(|at| &self.words[at][..len]);
        rows.count += len as u64;
        self.words.iter_mut().for_each(|words| words.copy_within(len..self.len, 0));
        self.len -= len;
    }
}
