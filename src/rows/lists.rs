//! The rows as the lists that the core reads.

use std::ops::Range;

use inversions_core::{
    Coloured, List, Result, Sortedness, Source, Tape, Workspace, is_in_order, sequence, sortedness,
    sortedness_in_time,
};

use super::ranking::{Dictionary, Sequence};
use super::records::{Form, Nulls, Rows};
use super::views::{Mapped, Numbers, Pairs, Points, Words};

/// Groups up to this size are sorted on the stack.
const FEW: usize = 32;

/// The rows in one order: that of arrival, unless their runs can be put in a better one.
pub struct Reader<'a> {
    pub(super) ws: &'a Workspace<'a>,
    pub(super) rows: &'a Rows<'a>,
    runs: Vec<Range<usize>>,
}

impl Rows<'_> {
    pub fn reader<'a>(&'a self, ws: &'a Workspace) -> Result<Reader<'a>> {
        // Values without keys are kept apart, and only their order ties them to their rows.
        let may_reorder =
            self.values.is_empty() && (self.shape.has_position || self.shape.form == Form::Keyed);
        let runs = if may_reorder { self.store.runs() } else { Vec::new() };
        Ok(Reader { ws, rows: self, runs })
    }
}

pub(super) fn borrowed<'a>(lists: &'a [Words]) -> Vec<&'a dyn Source<i64>> {
    lists.iter().map(|list| &**list as _).collect()
}

impl<'a> Reader<'a> {
    /// Calls `work` with the list whose pairs are to be counted.
    pub fn with_list<T>(&self, work: impl FnOnce(List) -> Result<T>) -> Result<T> {
        if let Some(values) = self.few_values(&mut [0; FEW]) {
            return work(List::Plain(&values));
        }
        if self.rows.shape.form != Form::Coloured {
            return self.in_sequence(&*self.values(None)?, |values| work(List::Plain(values)));
        }
        let keys = self.sort_keys()?;
        let [blue, red] = self.colours()?;
        let in_order = |list: Words<'a>| self.in_order(&borrowed(&keys), list);
        let points = Points([in_order(blue)?, in_order(red)?]);
        if self.rows.nulls_seen & 0b11 == 0 {
            drop(keys);
            return work(List::Coloured(&points));
        }
        let (nulls, mut present) = (in_order(self.nulls())?, Tape::new(self.ws, points.count())?);
        let (mut all, mut each_nulls) =
            (Sequence::<Coloured>::new(&points), Sequence::new(&*nulls));
        while let Some(nulls) = each_nulls.next()? {
            for colour in 0..2 {
                all.next()?
                    .filter(|_| nulls >> colour & 1 == 0)
                    .map_or(Ok(()), |it| present.push(it))?;
            }
        }
        drop((all, each_nulls));
        drop((points, nulls, keys));
        work(List::Coloured(&present))
    }

    /// The values in sequence, if they are so few that setting up their lists would be most of the work.
    fn few_values<'r>(&self, room: &'r mut [i64; FEW]) -> Option<&'r [i64]> {
        let Rows { shape, width, store, .. } = self.rows;
        let is_plain = shape.form != Form::Coloured
            && self.rows.values.is_empty()
            && self.rows.nulls_seen == 0;
        let (all, room) =
            (store.as_slice().filter(|_| is_plain)?, room.get_mut(..self.rows.count as usize)?);
        let row = |at: i64| &all[at as usize * width..][..*width];
        let tie = |at: i64| if self.ties_go_by_value() { row(at)[0] } else { at };
        let keys = 1..shape.fields.len();
        room.iter_mut().zip(0..).for_each(|(number, at)| *number = at);
        room.sort_unstable_by_key(|&at| (&row(at)[keys.clone()], tie(at)));
        room.iter_mut().for_each(|number| *number = row(*number)[0]);
        Some(room)
    }

    /// The values, as keys or ranks. Ranks refer to `dictionary`, if there is one.
    pub fn values(&self, dictionary: Option<&mut Dictionary>) -> Result<Words<'a>> {
        self.field(0, dictionary)
    }

    /// Calls `work` with those `values` in sequence.
    pub fn in_sequence<T>(
        &self,
        values: &dyn Source<i64>,
        work: impl FnOnce(&dyn Source<i64>) -> Result<T>,
    ) -> Result<T> {
        let keys = self.sort_keys()?;
        let mut keys = borrowed(&keys);
        if self.ties_go_by_value() {
            keys.push(values);
        }
        let sorted = if keys.is_empty() { None } else { sequence(self.ws, &keys, values)? };
        work(sorted.as_deref().unwrap_or(values))
    }

    /// Measures those `values` in sequence. `on_late` is as for [`sortedness`].
    pub fn sortedness(
        &self,
        values: &dyn Source<i64>,
        on_late: &mut dyn FnMut(i64, i64),
    ) -> Result<Sortedness> {
        if !self.rows.shape.has_key_argument() {
            return self.in_sequence(values, |values| sortedness(self.ws, values, on_late));
        }
        sortedness_in_time(self.ws, &*self.field(1, None)?, values, on_late)
    }

    /// Whether rows with equal sort keys are put in the order of their values, not left as they came.
    pub(super) fn ties_go_by_value(&self) -> bool {
        self.rows.shape.form == Form::Keyed
    }

    /// The rows of the keyed form, in no promised order.
    pub fn pairs(&self) -> Result<Pairs<'a>> {
        Ok(Pairs([self.field(1, None)?, self.field(0, None)?]))
    }

    /// `list` in the order of `keys`.
    fn in_order(&self, keys: &[&dyn Source<i64>], list: Words<'a>) -> Result<Words<'a>> {
        let copy = match sequence(self.ws, keys, &*list)? {
            None => None,
            Some(sorted) => {
                let (mut copy, mut words) =
                    (Tape::new(self.ws, sorted.count())?, Sequence::new(&*sorted));
                while let Some(block) = words.next_block()? {
                    copy.extend(block)?;
                }
                Some(copy)
            }
        };
        Ok(copy.map_or(list, |copy| Box::new(copy)))
    }

    /// What sorts the rows, most significant first. A field is ranked only if it has ties to break.
    pub(super) fn sort_keys(&self) -> Result<Vec<Words<'a>>> {
        let (shape, mut keys) = (self.rows.shape, Vec::<Words>::new());
        for (at, field) in shape.fields.iter().enumerate().skip(shape.values()) {
            if field.column.kind.is_none() && !keys.is_empty() && !self.has_ties(&keys)? {
                break;
            }
            if self.rows.nulls_seen >> at & 1 == 1 {
                let side = if field.nulls == Nulls::First { -1 } else { 1 };
                keys.push(Box::new(Mapped(self.nulls(), move |nulls: i64| {
                    side * (nulls >> at & 1)
                })));
            }
            keys.push(self.field(at, None)?);
        }
        Ok(keys)
    }

    /// Whether two rows are equal in all of `keys`.
    pub(super) fn has_ties(&self, keys: &[Words]) -> Result<bool> {
        let keys = borrowed(keys);
        let sorted = keys.iter().map(|&key| sequence(self.ws, &keys, key));
        let sorted = sorted.collect::<Result<Vec<_>>>()?;
        let mut sorted: Vec<_> = sorted
            .iter()
            .zip(&keys)
            .map(|(sorted, &key)| sorted.as_deref().unwrap_or(key))
            .collect();
        // A last key that falls from each row to the next is looked at only where the others tie.
        let falling = Mapped(Box::new(Numbers(self.rows.count)), |number: i64| -number);
        sorted.push(&falling);
        Ok(!is_in_order(self.ws, &sorted)?)
    }

    pub(super) fn words(&self, at: usize) -> Words<'a> {
        Box::new(self.rows.store.column(at, &self.runs))
    }

    fn nulls(&self) -> Words<'a> {
        self.words(self.rows.shape.fields.len())
    }

    /// Each row's key or rank in a field that is not a colour.
    fn field(&self, at: usize, dictionary: Option<&mut Dictionary>) -> Result<Words<'a>> {
        let field = self.rows.shape.fields[at];
        if field.column.kind.is_some() {
            return Ok(self.words(at));
        }
        let mut ranks = self.rows.values_of(at).ranks(self.ws, dictionary)?;
        if self.rows.nulls_seen >> at & 1 == 1 {
            [ranks] = self.spread(&*ranks, [at])?;
        }
        Ok(if field.descending { Box::new(Mapped(ranks, |rank: i64| !rank)) } else { ranks })
    }

    /// Each row's blue and red key or rank.
    fn colours(&self) -> Result<[Words<'a>; 2]> {
        if self.rows.value().kind.is_some() {
            return Ok([self.words(0), self.words(1)]);
        }
        self.spread(&*self.rows.values_of(0).ranks(self.ws, None)?, [0, 1])
    }

    /// Deals `ranks` to these fields of each row in turn, passing over those that are NULL.
    fn spread<const N: usize>(
        &self,
        ranks: &dyn Source<i64>,
        fields: [usize; N],
    ) -> Result<[Words<'a>; N]> {
        let (nulls, mut lists) = (self.nulls(), Vec::new());
        for _ in fields {
            lists.push(Tape::new(self.ws, self.rows.count)?);
        }
        let (mut ranks, mut nulls) = (Sequence::new(ranks), Sequence::new(&*nulls));
        while let Some(nulls) = nulls.next()? {
            for (list, at) in lists.iter_mut().zip(fields) {
                list.push(if nulls >> at & 1 == 1 {
                    0
                } else {
                    ranks.next()?.expect("a rank for each value")
                })?;
            }
        }
        let mut lists = lists.into_iter();
        Ok(fields.map(|_| Box::new(lists.next().expect("a list for each field")) as Words))
    }
}
