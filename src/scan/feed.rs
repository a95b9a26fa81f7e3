//! Gathers the rows of pages into blocks for one state.

use inversions_core::PACKED_KEYS;
use pgrx::pg_sys::{self, Node, TargetEntry};

use super::fixed_column;
use super::page::{MOST_ROWS, Page, compact};
use crate::aggregate::Intake;
use crate::pg::{OrRaise, pointers};
use crate::rows::Nulls;

const CAPACITY: usize = PACKED_KEYS + MOST_ROWS;

pub struct Feed {
    intake: Intake,
    /// For each field but the place, its index among the page's columns.
    columns: Vec<usize>,
    /// Each word of the rows that are waiting to fill a block.
    words: Vec<[i64; CAPACITY]>,
    len: usize,
    /// The place to give the next row, if the rows have places. Within a run of pages, counting
    /// on from its first row's keeps the order of true places, and packs into nothing.
    place: Option<i64>,
    base: i64,
}

impl Feed {
    /// `None` unless every field is a column that `scan` gives, and that `page` can read.
    pub fn new(mut intake: Intake, scan: &pg_sys::Plan, page: &mut Page) -> Option<Self> {
        let (shape, words) = (intake.rows().shape, intake.rows().words);
        let mut inputs = intake.inputs();
        inputs.truncate(shape.fields.len() - usize::from(shape.has_place));
        // SAFETY: an aggregate's variables refer to the targets of the node that it reads, which
        // an `Append` passes on unchanged.
        let mut column = |input: &Node| unsafe {
            let target = pointers::<TargetEntry>(scan.targetlist)
                .nth(usize::try_from(fixed_column(input)?.varattno - 1).ok()?)?;
            page.want(fixed_column(target.expr.cast())?.varattno)
        };
        let columns = inputs.into_iter().map(&mut column).collect::<Option<_>>()?;
        let mut feed =
            Self { base: intake.base(), intake, columns, words: Vec::new(), len: 0, place: None };
        feed.words.try_reserve_exact(words).or_raise();
        feed.words.resize(words, [0; _]);
        Some(feed)
    }

    /// The plan node whose rows the state's aggregate reads.
    pub fn source(&self) -> *mut pg_sys::PlanState {
        self.intake.source()
    }

    /// Takes the rows of `page` from the `first` on.
    pub fn add(&mut self, page: &Page, first: usize) {
        let (rows, len) = (self.intake.rows(), page.len - first);
        let (fields, new) = (rows.shape.fields, self.len..self.len + len);
        let (own, nulls) = self.words.split_at_mut(fields.len());
        let mut nulls = nulls.first_mut().map(|words| &mut words[new.clone()]);
        nulls.iter_mut().for_each(|nulls| nulls.fill(0));
        let mut kept = None;
        for (at, (&index, field)) in self.columns.iter().zip(fields).enumerate() {
            let (column, words) = (&page.columns[index], &mut own[at][new.clone()]);
            let flip = -i64::from(field.descending);
            words.iter_mut().zip(&column.keys[first..]).for_each(|(word, key)| *word = key ^ flip);
            for row in
                (0..len).take_while(|_| column.has_nulls).filter(|row| column.nulls[first + row])
            {
                match &mut nulls {
                    Some(nulls) if field.nulls != Nulls::SkipRow => {
                        (nulls[row], words[row]) = (nulls[row] | 1 << at, 0);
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
            let start = self.base | i64::from(page.block) << 16 | i64::from(page.numbers[first]);
            let next = self.place.get_or_insert(start);
            let words = &mut self.words[fields.len() - 1][self.len..][..added];
            words.iter_mut().zip(*next..).for_each(|(word, place)| *word = place);
            *next += added as i64;
        }
        self.intake.skip((len - added) as u64);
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
        self.intake.rows().lanes.start_run();
        self.place = None;
    }

    fn send(&mut self, len: usize) {
        let rows = self.intake.rows();
        rows.lanes.push_block(|at| &self.words[at][..len]);
        rows.count += len as u64;
        self.words.iter_mut().for_each(|words| words.copy_within(len..self.len, 0));
        self.len -= len;
    }
}
