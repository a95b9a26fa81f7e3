//! The rows as the lists that the core reads.

use inversions_core::{Coloured, List, Pair, Result, Source, Tape, Workspace, sort_pairs};

use super::rank::Ranker;
use super::{Cursor, Dictionary, Form, Rows, Stored, point};

impl Rows {
    /// Calls `work` with the list whose pairs are to be counted.
    pub fn with_list<T>(&self, ws: &Workspace, work: impl FnOnce(List) -> Result<T>) -> Result<T> {
        match self.form {
            Form::Coloured => work(List::Coloured(&*self.points(ws)?)),
            _ => work(List::Plain(&*self.values(ws, None)?)),
        }
    }

    /// The values in sequence. Ranks refer to `dictionary`, if there is one.
    pub fn values<'a>(
        &'a self,
        ws: &'a Workspace,
        dictionary: Option<&mut Dictionary>,
    ) -> Result<Box<dyn Source<i64> + 'a>> {
        Ok(match self.form {
            Form::Arrival if self.is_fixed() => Box::new(self.spool.records()),
            Form::Keyed if self.is_fixed() && self.in_order => {
                Box::new(Values(self.spool.records()))
            }
            _ => Box::new(in_sequence(ws, &*self.pairs(ws, dictionary)?, |pair| pair.value)?),
        })
    }

    fn points<'a>(&'a self, ws: &'a Workspace) -> Result<Box<dyn Source<Coloured> + 'a>> {
        if self.is_fixed() {
            return Ok(Box::new(self.spool.records()));
        }
        let pairs = self.pairs(ws, None)?;
        Ok(Box::new(in_sequence(ws, &*pairs, |pair| point(pair.value, pair.key % 2 == 1))?))
    }

    /// The rows in any order, each with a key that sequences it. The form is keyed, or some
    /// column is not fixed.
    pub fn pairs<'a>(
        &'a self,
        ws: &'a Workspace,
        dictionary: Option<&mut Dictionary>,
    ) -> Result<Box<dyn Source<Pair> + 'a>> {
        if self.is_fixed() {
            return Ok(Box::new(self.spool.records()));
        }
        let mut pairs = Tape::new(ws, self.count)?;
        if self.value.kind.is_some() {
            self.rank_keys(|_, value| value)
                .finish(None, |key, value| pairs.push(Pair { key, value }))?;
            return Ok(Box::new(pairs));
        }
        let ranker = if self.key.kind.is_some() {
            self.rank_values(|row, key| match self.form {
                Form::Arrival => row,
                Form::Keyed => key,
                Form::Coloured => 2 * row + key,
            })
        } else {
            let mut by_rank = Tape::new(ws, self.count)?;
            let keys = self.rank_keys(|row, _| row);
            keys.finish(None, |rank, row| by_rank.push(Pair { key: row, value: rank }))?;
            let by_row = in_sequence(ws, &by_rank, |pair| pair.value)?;
            drop(by_rank);
            let by_row = Bytes(&by_row);
            let mut ranks = Cursor::new(&by_row, 0);
            self.rank_values(|_, _| ranks.key())
        };
        ranker.finish(dictionary, |value, key| pairs.push(Pair { key, value }))?;
        Ok(Box::new(pairs))
    }

    fn rank_values(&self, tag: impl FnMut(i64, i64) -> i64) -> Ranker {
        self.rank(0, tag)
    }

    fn rank_keys(&self, tag: impl FnMut(i64, i64) -> i64) -> Ranker {
        self.rank(1, tag)
    }

    /// Feeds one field of each record to a ranker. `tag` gets the row's number and, if it is
    /// fixed, the other field.
    fn rank(&self, field: usize, mut tag: impl FnMut(i64, i64) -> i64) -> Ranker {
        let columns = [self.value, self.key];
        let columns = &columns[..if self.form == Form::Arrival { 1 } else { 2 }];
        let mut ranker = Ranker::new(columns[field]);
        let records = self.spool.records();
        let mut cursor = Cursor::new(&records, 0);
        for row in 0..self.count as i64 {
            let mut other = 0;
            for (at, &column) in columns.iter().enumerate() {
                match cursor.field(column) {
                    // SAFETY: this field was stored from the ranker's column.
                    stored if at == field => unsafe { ranker.stage(stored) },
                    Stored::Key(key) => other = key,
                    _ => {}
                }
            }
            // SAFETY: the loop has staged a value.
            unsafe { ranker.put(tag(row, other)) };
        }
        ranker
    }
}

/// What `item` makes of each pair, in sorted order.
fn in_sequence<'w, T: bytemuck::Pod>(
    ws: &'w Workspace,
    pairs: &dyn Source<Pair>,
    item: impl Fn(&Pair) -> T,
) -> Result<Tape<'w, T>> {
    let mut items = Tape::new(ws, pairs.count())?;
    sort_pairs(ws, pairs, &mut |sorted| sorted.iter().try_for_each(|pair| items.push(item(pair))))?;
    Ok(items)
}

/// The values of pairs that are already in sequence.
struct Values<S>(S);

impl<S: Source<Pair>> Source<i64> for Values<S> {
    fn count(&self) -> u64 {
        self.0.count()
    }

    fn read(&self, start: u64, out: &mut [i64]) -> Result<()> {
        const STEP: usize = 64;
        let mut pairs = [Pair { key: 0, value: 0 }; STEP];
        for (at, out) in (start..).step_by(STEP).zip(out.chunks_mut(STEP)) {
            self.0.read(at, &mut pairs[..out.len()])?;
            out.iter_mut().zip(&pairs).for_each(|(out, pair)| *out = pair.value);
        }
        Ok(())
    }
}

/// Keys as bytes, for a [`Cursor`] that reads them all in turn, and so in aligned pieces.
struct Bytes<'a>(&'a dyn Source<i64>);

impl Source<u8> for Bytes<'_> {
    fn count(&self) -> u64 {
        8 * self.0.count()
    }

    fn read(&self, start: u64, out: &mut [u8]) -> Result<()> {
        self.0.read(start / 8, bytemuck::cast_slice_mut(out))
    }
}
