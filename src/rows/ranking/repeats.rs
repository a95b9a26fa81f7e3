//! Ranks for a column whose values repeat: PostgreSQL's sort gets about one copy of each.
//!
//! A hash table numbers the different values, and only a new one goes to the sort. If they are too
//! many for one table, the rows are first dealt into parts by hash, and each part has its turn. A
//! table that fills up anyway starts afresh. That is safe, since equal values get equal ranks from
//! the sort however many copies it has.

use std::hash::BuildHasher;

use hashbrown::{DefaultHashBuilder, HashTable};
use inversions_core::{Error, Pair, Result, Tape, Workspace};

use super::Dictionary;
use super::sequence::{Sequence, in_sequence};
use super::ranks::rank_sorted;
use crate::pg::{self, BLOCK_SIZE, Image, Tuplesort, vec};
use crate::rows::keys::Column;
use crate::rows::records::{ValueTape, Values};

/// What a value takes in the table beside its bytes, at the worst moment of the table's growth.
const ENTRY_BYTES: usize = 28;

/// A larger table would miss the cache, and take too long to grow without a poll.
const LARGEST_TABLE: usize = 8 << 20;

/// Among the rows' numbers, this marks where the table started afresh.
const AFRESH: u32 = u32::MAX;

fn table_bytes() -> usize {
    (pg::work_mem() / 2).min(LARGEST_TABLE)
}

impl Values<'_> {
    /// `distinct` is a guess at the number of different values, and `width` at their size.
    pub(super) fn rank_by_repeats<'w>(
        &self,
        ws: &'w Workspace,
        dictionary: Option<&mut Dictionary>,
        (distinct, width): (usize, usize),
    ) -> Result<Tape<'w, i64>> {
        // A quarter more allows for a low guess. Each part needs a block of memory.
        let wanted = (distinct + distinct / 4).saturating_mul(width + ENTRY_BYTES);
        let most = (pg::work_mem() / 4 / BLOCK_SIZE).min(1 << u8::BITS);
        let parts = wanted.div_ceil(table_bytes()).min(most);
        let mut numbering = Numbering::new(ws, self.column(), self.count())?;
        if parts <= 1 {
            self.each(|_, value| numbering.add(value))?;
            return numbering.into_ranks(ws, dictionary);
        }

        let (routes, parts) = self.deal(ws, parts)?;
        let mut starts = Vec::new();
        for part in parts {
            starts.push(numbering.rows);
            let mut cursor = part.cursor();
            while !cursor.is_done() {
                numbering.add(cursor.next())?;
            }
            numbering.start_afresh()?;
        }
        let by_part = numbering.into_ranks(ws, dictionary)?;

        let mut readers = vec::collect(starts.into_iter().map(|start| Sequence::starting_at(&by_part, start)));
        let (mut routes, mut ranks) = (Sequence::new(&routes), Tape::new(ws, self.count())?);
        while let Some(part) = routes.next()? {
            ranks.push(readers[usize::from(part)].next()?.expect("a rank for each row"))?;
        }
        Ok(ranks)
    }

    /// The part that each row went to, and the fields in each part. Copies go to the same part.
    fn deal<'w>(
        &self,
        ws: &'w Workspace,
        count: usize,
    ) -> Result<(Tape<'w, u8>, Vec<ValueTape<'w>>)> {
        // The parts stay in memory only if all of them can, with room for some to be larger.
        let bytes = self.spool().len() / 4 * 5;
        let share = if bytes <= pg::work_mem() as u64 / 4 { bytes / count as u64 } else { 0 };
        let mut parts = vec::with_capacity(count);
        for _ in 0..count {
            parts.push(ValueTape::new(ws, self.column().of, share)?);
        }
        let (mut routes, hasher) = (Tape::new(ws, self.count())?, DefaultHashBuilder::default());
        self.each(|_, value| {
            let part = ((hasher.hash_one(value.bytes()) >> 32) * count as u64) >> 32;
            routes.push(part as u8)?;
            parts[part as usize].push(value)
        })?;
        Ok((routes, parts))
    }
}

/// Gives each row the number of its value, and the sort each value that is new.
struct Numbering<'w> {
    table: Table,
    /// Its tags count the values that it has been given.
    sort: Tuplesort,
    sorted: u64,
    numbers: Tape<'w, u32>,
    rows: u64,
}

impl<'w> Numbering<'w> {
    fn new(ws: &'w Workspace, column: Column, rows: u64) -> Result<Self> {
        let numbers = Tape::new(ws, rows)?;
        Ok(Self { table: Table::new(), sort: Tuplesort::new(column.of, column.collation), sorted: 0, numbers, rows: 0 })
    }

    #[inline]
    fn add(&mut self, value: Image) -> Result<()> {
        self.rows += 1;
        let hash = self.table.hasher.hash_one(value.bytes());
        if let Some(number) = self.table.find(hash, value.bytes()) {
            return self.numbers.push(number);
        }
        if self.table.is_full() {
            self.start_afresh()?;
        }
        self.sort.put(value, self.sorted as i64);
        self.sorted += 1;
        self.numbers.push(self.table.insert(hash, value.bytes())?)
    }

    fn start_afresh(&mut self) -> Result<()> {
        self.table.clear();
        self.numbers.push(AFRESH)
    }

    /// The rank of each row, in the order that they were added.
    fn into_ranks(
        self,
        ws: &'w Workspace,
        dictionary: Option<&mut Dictionary>,
    ) -> Result<Tape<'w, i64>> {
        drop(self.table);
        let mut tagged = Tape::new(ws, self.sorted)?;
        rank_sorted(self.sort, dictionary, |rank, tag| tagged.push(Pair { key: tag, value: rank }))?;
        let of_new_values = in_sequence(ws, &tagged, |pair| pair.value)?;
        drop(tagged);

        // Numbers were given out in order, so one past those known is the next new value.
        let (mut numbers, mut new) = (Sequence::new(&self.numbers), Sequence::new(&of_new_values));
        let (mut known, mut ranks) = (Vec::new(), Tape::new(ws, self.rows)?);
        while let Some(number) = numbers.next()? {
            if number == AFRESH {
                known.clear();
                continue;
            }
            if number as usize == known.len() {
                vec::push(&mut known, new.next()?.expect("a rank for each new value"));
            }
            ranks.push(known[number as usize])?;
        }
        Ok(ranks)
    }
}

/// Different strings of bytes, numbered from 0.
struct Table {
    numbers: HashTable<u32>,
    /// The strings, end to end. The one with number `n` is from `bounds[n]` to `bounds[n + 1]`.
    bytes: Vec<u8>,
    bounds: Vec<u32>,
    hasher: DefaultHashBuilder,
    budget: usize,
}

impl Table {
    fn new() -> Self {
        Self {
            numbers: HashTable::new(),
            bytes: Vec::new(),
            bounds: vec![0],
            hasher: DefaultHashBuilder::default(),
            budget: table_bytes(),
        }
    }

    #[inline]
    fn find(&self, hash: u64, string: &[u8]) -> Option<u32> {
        let is_same = |&number: &u32| string_at(&self.bytes, &self.bounds, number) == string;
        self.numbers.find(hash, is_same).copied()
    }

    fn is_full(&self) -> bool {
        self.bytes.len() + self.numbers.len() * ENTRY_BYTES >= self.budget
    }

    /// Adds a new string to a table that is not full. A datum is under 1 GB, so `u32` holds its end.
    fn insert(&mut self, hash: u64, string: &[u8]) -> Result<u32> {
        let Self { numbers, bytes, bounds, hasher, budget } = self;
        if bytes.capacity() - bytes.len() < string.len() {
            bytes.try_reserve_exact(bytes.len().min(*budget - bytes.len()).max(string.len()))?;
        }
        bounds.try_reserve(1)?;
        bytes.extend_from_slice(string);
        bounds.push(bytes.len() as u32);
        let rehash = |&number: &u32| hasher.hash_one(string_at(bytes, bounds, number));
        let number = numbers.len() as u32;
        numbers.try_reserve(1, rehash).map_err(|_| Error::OutOfMemory)?;
        numbers.insert_unique(hash, number, rehash);
        Ok(number)
    }

    fn clear(&mut self) {
        self.numbers.clear();
        self.bytes.clear();
        self.bounds.truncate(1);
    }
}

#[inline]
fn string_at<'a>(bytes: &'a [u8], bounds: &[u32], number: u32) -> &'a [u8] {
    &bytes[bounds[number as usize] as usize..bounds[number as usize + 1] as usize]
}
