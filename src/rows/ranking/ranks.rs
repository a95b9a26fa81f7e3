//! Ranks for a column without fixed-width keys: numbers that order as its values do.
//!
//! PostgreSQL's sort can always supply them, but it is the slow part, so it gets as few rows as
//! possible: only those that a code or an abbreviation cannot tell apart, or about one copy of each
//! value.

use std::hash::{BuildHasher, BuildHasherDefault, DefaultHasher};

use inversions_core::{Pair, Result, Tape, Workspace};

use super::Dictionary;
use super::codes::{Code, from_abbreviation, is_inexact};
use super::sequence::in_sequence;
use crate::pg::{Abbreviator, Tuplesort, vec};
use crate::rows::records::Values;
use crate::rows::views::Words;

/// Fewer rows are not worth a sample, and are compared in memory if they take few bytes too.
const SHORTCUTS_FROM: u64 = 256;
const FEW_BYTES: u64 = 32 << 10;

enum Shortcut {
    /// About how many different values there are, and their mean size.
    Repeats(usize, usize),
    Abbreviations(Abbreviator),
    None,
}

/// Calls `emit` with each rank and tag of `sort`, lowest rank first. Equal values have equal ranks.
/// With a dictionary, each different value is added to it, and that gives its rank.
pub(super) fn rank_sorted(
    sort: Tuplesort,
    mut dictionary: Option<&mut Dictionary>,
    mut emit: impl FnMut(i64, i64) -> Result<()>,
) -> Result<()> {
    let mut rank = -1;
    sort.finish(|new_value, tag| {
        if let Some(value) = new_value {
            rank = dictionary.as_mut().map_or(Ok(rank + 1), |it| it.add(value))?;
        }
        emit(rank, tag)
    })
}

impl Values<'_> {
    /// Each value's rank, in turn. Ranks have the order and the equalities of the values, and may
    /// lie far apart. They refer to `dictionary`, if there is one.
    pub fn ranks<'w>(
        &self,
        ws: &'w Workspace,
        dictionary: Option<&mut Dictionary>,
    ) -> Result<Words<'w>> {
        let count = self.count();
        if dictionary.is_none() {
            if count < SHORTCUTS_FROM && self.spool().len() <= FEW_BYTES {
                return Ok(Box::new(self.rank_few(ws)?));
            }
            if let Some(code) = self.useful_code() {
                return self.rank_by_keys(ws, &mut |values, keys| code.convert(values, keys));
            }
            if let Some(ranks) = self.rank_in_order(ws)? {
                return Ok(Box::new(ranks));
            }
        }
        match self.shortcut(dictionary.is_none()) {
            Shortcut::Repeats(distinct, width) => {
                Ok(Box::new(self.rank_by_repeats(ws, dictionary, (distinct, width))?))
            }
            Shortcut::Abbreviations(mut abbreviator) => {
                self.rank_by_keys(ws, &mut |values, keys| {
                    values.convert(keys, |value| from_abbreviation(abbreviator.key(value)))
                })
            }
            Shortcut::None => {
                let mut ranks = Tape::new(ws, count)?;
                let emit = |rank, row| ranks.push(Pair { key: row, value: rank });
                rank_sorted(self.sort_of(|_| Ok(true))?, dictionary, emit)?;
                Ok(Box::new(in_sequence(ws, &ranks, |pair| pair.value)?))
            }
        }
    }

    /// If a row has one duplicate on average, a sample of this size holds 32 such pairs.
    fn sample_size(&self) -> u64 {
        8 * self.count().isqrt()
    }

    /// The type's code, unless a sample shows that it would leave many rows tied.
    fn useful_code(&self) -> Option<Code> {
        let sample = |visit: &mut dyn FnMut(&[u8])| {
            self.sample(self.sample_size(), |value| visit(value.bytes()));
        };
        let code = self.comparing(|order, _| Code::fit(self.column(), order, &sample))?;
        let (mut inexact, mut sampled) = (Vec::new(), 0);
        sample(&mut |bytes| {
            sampled += 1;
            let key = code.key(bytes);
            if is_inexact(key) {
                vec::push(&mut inexact, key);
            }
        });
        let rows = self.count() as usize / sampled * inexact.len();
        (inexact.len() <= sampled / 16 || distinct_if_repeated(inexact, rows).is_none())
            .then_some(code)
    }

    /// A sort that holds the rows that are `wanted`, tagged with their numbers.
    pub(super) fn sort_of(&self, mut wanted: impl FnMut(i64) -> Result<bool>) -> Result<Tuplesort> {
        let mut sort = Tuplesort::new(self.column().of, self.column().collation);
        self.each(|row, value| {
            if wanted(row)? {
                sort.put(value, row);
            }
            Ok(())
        })?;
        Ok(sort)
    }

    /// Judges from a sample whether values, or abbreviations, repeat often.
    fn shortcut(&self, may_abbreviate: bool) -> Shortcut {
        let (count, column) = (self.count(), self.column());
        if count < SHORTCUTS_FROM {
            return Shortcut::None;
        }
        let mut abbreviator =
            may_abbreviate.then(|| Abbreviator::new(column.of, column.collation)).flatten();
        let hasher = BuildHasherDefault::<DefaultHasher>::default();
        let (mut hashes, mut abbreviations, mut bytes) = (Vec::new(), Vec::new(), 0);
        self.sample(self.sample_size(), |value| {
            bytes += value.bytes().len();
            vec::push(&mut hashes, hasher.hash_one(value.bytes()) as i64);
            if let Some(abbreviator) = &mut abbreviator {
                vec::push(&mut abbreviations, abbreviator.key(value));
            }
        });
        let width = bytes / hashes.len();
        if let Some(distinct) = distinct_if_repeated(hashes, count as usize) {
            return Shortcut::Repeats(distinct, width);
        }
        abbreviator
            .filter(|_| distinct_if_repeated(abbreviations, count as usize).is_none())
            .map_or(Shortcut::None, Shortcut::Abbreviations)
    }
}

/// About how many different values `rows` rows have, if a good share of the rows are repeats.
fn distinct_if_repeated(mut sample: Vec<i64>, rows: usize) -> Option<usize> {
    // The sample is made of runs, so it sees every duplicate that is a neighbour, where it would
    // otherwise see few. A small share of those is no reason for a hash table.
    if sample.windows(2).filter(|two| two[0] == two[1]).count() < sample.len() / 4 {
        sample.dedup();
    }
    sample.sort_unstable();
    let values = || sample.chunk_by(i64::eq);
    let [once, twice] = [1, 2].map(|times| values().filter(|run| run.len() == times).count());
    // Chao's estimator: the values seen once and twice tell how many were not seen.
    let (seen, unseen) = (values().count(), once * once / (2 * twice + 2));
    // A few common values are worth it among unique ones only if they are a quarter of the rows.
    (seen + unseen < rows || seen <= sample.len() / 4 * 3).then(|| rows.min(seen + unseen))
}
