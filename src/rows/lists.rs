//! The rows as the lists that the core reads.

use bytemuck::Pod;
use inversions_core::{Coloured, List, Pair, Result, Source, Tape, Workspace};

use super::ranking::{Dictionary, Sequence, in_sequence};
use super::records::{Field, Form, Rows, point};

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
            Form::Arrival => Box::new(Field::value(self).keys(ws, dictionary)?),
            _ if self.is_fixed() && self.in_order => Box::new(Values(self.spool.records())),
            _ => Box::new(in_sequence(ws, &*self.pairs(ws, dictionary)?, |pair| pair.value)?),
        })
    }

    fn points<'a>(&'a self, ws: &'a Workspace) -> Result<Box<dyn Source<Coloured> + 'a>> {
        self.records(ws, None, |value, is_red| point(value, is_red != 0))
    }

    /// The rows of the keyed form, in order of arrival.
    pub fn pairs<'a>(
        &'a self,
        ws: &'a Workspace,
        dictionary: Option<&mut Dictionary>,
    ) -> Result<Box<dyn Source<Pair> + 'a>> {
        self.records(ws, dictionary, |value, key| Pair { key, value })
    }

    /// The records as they are if both columns are fixed, and otherwise what `join` makes of
    /// their keys and ranks.
    fn records<'a, T: Pod>(
        &'a self,
        ws: &'a Workspace,
        dictionary: Option<&mut Dictionary>,
        join: impl Fn(i64, i64) -> T,
    ) -> Result<Box<dyn Source<T> + 'a>> {
        if self.is_fixed() {
            return Ok(Box::new(self.spool.records()));
        }
        let (values, keys) =
            (Field::value(self).keys(ws, dictionary)?, Field::key(self).keys(ws, None)?);
        let (mut values, mut keys) = (Sequence::new(&values), Sequence::new(&keys));
        let mut joined = Tape::new(ws, self.count)?;
        while let (Some(value), Some(key)) = (values.next()?, keys.next()?) {
            joined.push(join(value, key))?;
        }
        Ok(Box::new(joined))
    }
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
