//! From keys that may tie for different values to keys that do not.
//!
//! Random UUIDs and hashes do not fit 64 bits, yet their keys hardly ever repeat. Sorting the keys
//! would prove that, but would cost as much as the count. A Bloom filter proves it for nearly all
//! rows in a fraction of the time, and only the rest are sorted. Rows that do share an inexact key
//! go to PostgreSQL's sort, and the keys above theirs move up to make room for them.

use inversions_core::{PACKED_KEYS, PackedTape, Pair, Result, Source, Tape, Workspace, sort_pairs};

use super::codes::is_inexact;
use super::ranks::rank_sorted;
use super::sequence::{Sequence, each_block, in_sequence};
use crate::pg::{self, vec};
use crate::rows::records::{SpoolCursor, Values};
use crate::rows::views::{Numbers, Pairs, Words};

impl Values<'_> {
    /// Exact keys, given a function that does as [`Code::convert`](super::codes::Code::convert).
    pub(super) fn rank_by_keys<'w>(
        &self,
        ws: &'w Workspace,
        convert: &mut dyn FnMut(&mut SpoolCursor, &mut [i64]),
    ) -> Result<Words<'w>> {
        let (mut keys, mut values) = (PackedTape::new(ws, self.count())?, self.cursor_for_all());
        let (mut inexact, mut rises, mut last) = (0, true, i64::MIN);
        let room = &mut [0; PACKED_KEYS];
        for start in (0..self.count()).step_by(PACKED_KEYS) {
            let block = &mut room[..(self.count() - start).min(PACKED_KEYS as u64) as usize];
            convert(&mut values, block);
            pg::poll();
            inexact += block.iter().map(|&key| u64::from(is_inexact(key))).sum::<u64>();
            rises = rises && last < block[0] && block.is_sorted_by(|a, b| a < b);
            last = block[block.len() - 1];
            keys.extend(block, |&key| key)?;
        }
        drop(values);
        if inexact < 2 || rises {
            return Ok(Box::new(keys));
        }
        let tied = tied_rows(ws, &keys, inexact)?;
        if tied.count() == 0 {
            return Ok(Box::new(keys));
        }
        self.break_ties(ws, Box::new(keys), tied)
    }

    /// `tied` is what [`tied_rows`] found among `keys`.
    fn break_ties<'w>(
        &self,
        ws: &'w Workspace,
        keys: Words<'w>,
        tied: Tape<Pair>,
    ) -> Result<Words<'w>> {
        let sort = {
            let rows = in_sequence(ws, &tied, |row| row.key)?;
            let mut rows = Sequence::new(&rows);
            let mut wanted = rows.next()?;
            self.sort_of(|row| {
                let is_tied = wanted == Some(row);
                if is_tied {
                    wanted = rows.next()?;
                }
                Ok(is_tied)
            })?
        };
        // `splits` has a key once for each of its values but the least. `raised` has the rows with
        // those values, and how many values of the same key are below theirs.
        let (mut splits, mut raised) = (Tape::new(ws, tied.count())?, Tape::new(ws, tied.count())?);
        let (mut in_order, mut run, mut first_rank, mut last_rank) =
            (Sequence::new(&tied), None, 0, 0);
        // Sorted by value, the rows come key by key, as they did when sorted by key.
        rank_sorted(sort, None, |rank, row| {
            let key = in_order.next()?.expect("a key for each tied row").value;
            if run.replace(key) != Some(key) {
                first_rank = rank;
            } else if rank > last_rank {
                splits.push(key)?;
            }
            last_rank = rank;
            if rank > first_rank {
                raised.push(Pair { key: row, value: rank - first_rank })?;
            }
            Ok(())
        })?;
        drop(in_order);
        drop(tied);
        if splits.count() == 0 {
            return Ok(keys);
        }
        let by_row = in_sequence(ws, &raised, |&row| row)?;
        drop(raised);
        make_room(ws, keys, &splits, &by_row)
    }
}

/// Adds to each key the number of `splits` below it, and what `raised` has for its row.
fn make_room<'w>(
    ws: &'w Workspace,
    mut keys: Words<'w>,
    splits: &Tape<i64>,
    raised: &Tape<Pair>,
) -> Result<Words<'w>> {
    let count = keys.count();
    if splits.as_slice().is_none() {
        // The splits are too many to search, so the keys are sorted and merged with them.
        let (mut moved, mut splits) = (Tape::new(ws, count)?, Sequence::new(splits));
        let (mut next, mut below) = (splits.next()?, 0);
        sort_pairs(ws, &Pairs([keys, Box::new(Numbers(count))]), &mut |sorted| {
            sorted.iter().try_for_each(|row| {
                while next.is_some_and(|split| split < row.key) {
                    next = splits.next()?;
                    below += 1;
                }
                moved.push(Pair { key: row.value, value: row.key + below })
            })
        })?;
        keys = Box::new(in_sequence(ws, &moved, |row| row.value)?);
    }
    let splits = splits.as_slice().unwrap_or_default();
    let (mut exact, mut raised) = (PackedTape::new(ws, count)?, Sequence::new(raised));
    let mut next = raised.next()?;
    each_block(&*keys, |start, block| {
        block.iter_mut().for_each(|key| *key += splits.partition_point(|it| it < key) as i64);
        while let Some(row) = next.filter(|row| row.key < start + block.len() as i64) {
            block[(row.key - start) as usize] += row.value;
            next = raised.next()?;
        }
        exact.extend(block, |&key| key)
    })?;
    Ok(Box::new(exact))
}

/// Each row that shares an inexact key with another, and that key, in the order of the keys.
/// There are so many `inexact` keys.
fn tied_rows<'w>(
    ws: &'w Workspace,
    keys: &dyn Source<i64>,
    inexact: u64,
) -> Result<Tape<'w, Pair>> {
    let (mut seen, mut again) = (Filter::new(inexact), Tape::new(ws, inexact / 16)?);
    each_block(keys, |_, block| again.extend(seen.insert(block)))?;
    drop(seen);
    if again.count() == 0 {
        return Tape::new(ws, 0);
    }

    // A second filter finds the first row with each of those keys too. It is small, so it can
    // afford more bits for each key.
    let mut repeated = Filter::new(8 * again.count());
    each_block(&again, |_, block| {
        repeated.insert(block);
        Ok(())
    })?;
    let mut suspects = Tape::new(ws, (3 * again.count()).min(inexact))?;
    drop(again);
    each_block(keys, |start, block| {
        for (at, &key) in block.iter().enumerate() {
            if repeated.contains(key) && is_inexact(key) {
                suspects.push(Pair { key, value: start + at as i64 })?;
            }
        }
        Ok(())
    })?;
    drop(repeated);

    let mut tied = Tape::new(ws, suspects.count())?;
    // The last key, and its row while that is the only one.
    let (mut last, mut alone) = (None, None);
    sort_pairs(ws, &suspects, &mut |sorted| {
        for &Pair { key, value: row } in sorted {
            if last.replace(key) != Some(key) {
                alone = Some(row);
                continue;
            }
            for row in alone.take().into_iter().chain([row]) {
                tied.push(Pair { key: row, value: key })?;
            }
        }
        Ok(())
    })?;
    Ok(tied)
}

/// A Bloom filter that keeps the bits of a key in one word, and so costs one cache miss.
struct Filter(Vec<u64>);

/// Words with up to four bits set. Looking one up is quicker than making it from a hash.
static PATTERNS: [u64; 2048] = {
    let (mut patterns, mut at, mut random) = ([0; 2048], 0, 1u64);
    while at < 4 * patterns.len() {
        random = random.wrapping_mul(6_364_136_223_846_793_005).wrapping_add(1);
        patterns[at / 4] |= 1 << (random >> 58);
        at += 1;
    }
    patterns
};

impl Filter {
    /// A larger filter would take too long to clear without a poll.
    const LARGEST: usize = 64 << 20;

    /// It has 16 bits for each of `keys` keys, if half of `work_mem` allows.
    fn new(keys: u64) -> Self {
        let most = (pg::work_mem() / 2).min(Self::LARGEST) / size_of::<u64>();
        Self(vec::zeroed(keys.div_ceil(4).min(most as u64) as usize))
    }

    /// The word and the bits of a key.
    #[inline(always)]
    fn locate(words: &[u64], key: i64) -> (usize, u64) {
        let product = u128::from(key as u64) * 0x9e37_79b9_7f4a_7c15;
        let hash = (product >> 64) as u64 ^ product as u64;
        let bits = PATTERNS[hash as usize % PATTERNS.len()];
        ((((hash >> 32) * words.len() as u64) >> 32) as usize, bits)
    }

    #[inline(always)]
    fn contains(&self, key: i64) -> bool {
        let (word, bits) = Self::locate(&self.0, key);
        self.0[word] & bits == bits
    }

    /// Adds the inexact ones among `keys`, and returns those that may have been there already.
    fn insert<'k>(&mut self, keys: &'k mut [i64]) -> &'k [i64] {
        let (words, mut kept) = (&mut self.0[..], 0);
        for at in 0..keys.len() {
            let key = keys[at];
            if is_inexact(key) {
                let (word, bits) = Self::locate(words, key);
                if words[word] & bits == bits {
                    keys[kept] = key;
                    kept += 1;
                }
                words[word] |= bits;
            }
        }
        &keys[..kept]
    }
}
