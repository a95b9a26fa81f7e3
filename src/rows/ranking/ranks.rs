//! Ranks for a column without fixed-width keys: numbers that order as its values do.
//!
//! PostgreSQL's sort can always supply them, but it is the slow part, so it gets as few rows as
//! possible: only those whose abbreviated keys are not unique, or about one copy of each value.

use std::hash::{BuildHasher, BuildHasherDefault, DefaultHasher};

use inversions_core::{Pair, Result, Source, Tape, Workspace, sort_pairs};

use super::Dictionary;
use super::sequence::{Sequence, in_sequence};
use crate::pg::{Abbreviator, Tuplesort, vec};
use crate::rows::records::Values;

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
    /// Each value's rank, in turn. Ranks refer to `dictionary`, if there is one.
    pub fn ranks<'w>(
        &self,
        ws: &'w Workspace,
        dictionary: Option<&mut Dictionary>,
    ) -> Result<Tape<'w, i64>> {
        let count = self.count();
        if dictionary.is_none() {
            if count < SHORTCUTS_FROM && self.spool().len() <= FEW_BYTES {
                return self.rank_few(ws);
            }
            if let Some(ranks) = self.rank_in_order(ws)? {
                return Ok(ranks);
            }
        }
        let shortcut = self.shortcut(dictionary.is_none());
        if let Shortcut::Repeats(distinct, width) = shortcut {
            return self.rank_by_repeats(ws, dictionary, (distinct, width));
        }
        let mut ranks = Tape::new(ws, count)?;
        let emit = |rank, row| ranks.push(Pair { key: row, value: rank });
        match shortcut {
            Shortcut::Abbreviations(abbreviator) => {
                self.rank_by_abbreviation(ws, abbreviator, emit)?
            }
            _ => rank_sorted(self.sort_of(|_| Ok(true))?, dictionary, emit)?,
        }
        in_sequence(ws, &ranks, |pair| pair.value)
    }

    /// A sort that holds the rows that are `wanted`, tagged with their numbers.
    fn sort_of(&self, mut wanted: impl FnMut(i64) -> Result<bool>) -> Result<Tuplesort> {
        let mut sort = Tuplesort::new(self.column().of, self.column().collation);
        self.each(|row, value| {
            if wanted(row)? {
                sort.put(value, row);
            }
            Ok(())
        })?;
        Ok(sort)
    }

    /// Judges from a sample of about `8 * sqrt(n)` rows whether values, or abbreviations, repeat
    /// often. If a row has one duplicate on average, such a sample holds 32 such pairs.
    fn shortcut(&self, may_abbreviate: bool) -> Shortcut {
        let (count, column) = (self.count(), self.column());
        if count < SHORTCUTS_FROM {
            return Shortcut::None;
        }
        let mut abbreviator = may_abbreviate.then(|| Abbreviator::new(column.of, column.collation)).flatten();
        let hasher = BuildHasherDefault::<DefaultHasher>::default();
        let (mut hashes, mut abbreviations, mut bytes) = (Vec::new(), Vec::new(), 0);
        self.sample(8 * count.isqrt(), |value| {
            bytes += value.bytes().len();
            vec::push(&mut hashes, hasher.hash_one(value.bytes()) as i64);
            if let Some(abbreviator) = &mut abbreviator {
                vec::push(&mut abbreviations, abbreviator.key(value));
            }
        });
        let width = bytes / hashes.len();
        // The sample is made of runs, so it sees every duplicate that is a neighbour, where it would
        // otherwise see few. A small share of those is no reason for a hash table.
        let neighbours = hashes.windows(2).filter(|two| two[0] == two[1]).count();
        if neighbours < hashes.len() / 4 {
            hashes.dedup();
            abbreviations.dedup();
        }
        if let Some(distinct) = distinct_if_repeated(hashes, count as usize) {
            return Shortcut::Repeats(distinct, width);
        }
        abbreviator
            .filter(|_| distinct_if_repeated(abbreviations, count as usize).is_none())
            .map_or(Shortcut::None, Shortcut::Abbreviations)
    }

    /// Calls `emit` with each rank and row. A run of equal abbreviations owns the ranks from its
    /// first position in their order.
    fn rank_by_abbreviation(
        &self,
        ws: &Workspace,
        mut abbreviator: Abbreviator,
        mut emit: impl FnMut(i64, i64) -> Result<()>,
    ) -> Result<()> {
        let count = self.count();
        let mut short = Tape::new(ws, count)?;
        self.each(|row, value| short.push(Pair { key: abbreviator.key(value), value: row }))?;

        // Each row that is not alone in its run, with where that run starts.
        let mut duplicates = Tape::new(ws, count)?;
        let (mut last, mut start, mut position) = (None::<Pair>, 0, 0);
        let mut advance = |next: Option<Pair>| {
            let Some(row) = std::mem::replace(&mut last, next) else { return Ok(()) };
            position += 1;
            let goes_on = next.is_some_and(|next| next.key == row.key);
            let run = if goes_on { start } else { std::mem::replace(&mut start, position) };
            if goes_on || position - run > 1 {
                duplicates.push(Pair { key: row.value, value: run })
            } else {
                emit(run, row.value)
            }
        };
        sort_pairs(ws, &short, &mut |sorted| {
            sorted.iter().try_for_each(|&row| advance(Some(row)))
        })?;
        advance(None)?;
        drop(short);
        if duplicates.count() == 0 {
            return Ok(());
        }

        let duplicate_rows = in_sequence(ws, &duplicates, |duplicate| duplicate.key)?;
        let mut duplicate_rows = Sequence::new(&duplicate_rows);
        let mut wanted = duplicate_rows.next()?;
        let sort = self.sort_of(|row| {
            let is_duplicate = wanted == Some(row);
            if is_duplicate {
                wanted = duplicate_rows.next()?;
            }
            Ok(is_duplicate)
        })?;
        // Sorted by value, the duplicates come run by run, as they did by abbreviation.
        let (mut duplicates, mut run, mut first_rank) = (Sequence::new(&duplicates), None, 0);
        rank_sorted(sort, None, |rank, row| {
            let start = duplicates.next()?.expect("a run for each duplicate").value;
            if run.replace(start) != Some(start) {
                first_rank = rank;
            }
            emit(start + rank - first_rank, row)
        })
    }
}

/// About how many different values `rows` rows have, if a good share of the rows are repeats.
fn distinct_if_repeated(mut sample: Vec<i64>, rows: usize) -> Option<usize> {
    sample.sort_unstable();
    let values = || sample.chunk_by(i64::eq);
    let [once, twice] = [1, 2].map(|times| values().filter(|run| run.len() == times).count());
    // Chao's estimator: the values seen once and twice tell how many were not seen.
    let (seen, unseen) = (values().count(), once * once / (2 * twice + 2));
    // A few common values are worth it among unique ones only if they are a quarter of the rows.
    (seen + unseen < rows || seen <= sample.len() / 4 * 3).then(|| rows.min(seen + unseen))
}
