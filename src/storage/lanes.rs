//! Rows of 64-bit words, kept so that each column can be read alone.
//!
//! New rows are loose: whole rows, side by side. Each thousand or so are then sealed into a block,
//! with each column packed into a spool of its own, where ids and timestamps take a few bits a row.
//! A small group never gets that far, and neither does one whose loose rows have spilled, since
//! many groups are then sharing the budget and more spools would make each write smaller.
//!
//! Blocks come in runs. A parallel scan starts a new one wherever it jumps to another part of the
//! table, so the runs of all the workers can be read in physical order without moving a row.

use std::cell::RefCell;
use std::ops::Range;

use inversions_core::{PACKED_BYTES, PACKED_KEYS, Result, Source, pack, unpack};

use super::parcel::{Packing, Unpacking};
use super::spool::Records;
use super::{Pool, Spool};
use crate::pg::{self, ContextVec, OrRaise};

/// In a block's count of rows, this bit marks the start of a run.
const NEW_RUN: u16 = 1 << 15;

#[repr(C)]
pub struct Lanes {
    loose: Spool,
    width: usize,
    sealed: Option<&'static mut Sealed>,
    /// Whether the rows are to stay loose, for a reader that follows them as they arrive.
    stays_loose: bool,
}

struct Sealed {
    spools: &'static mut [Spool],
    /// For each block, its rows and then its bytes in each spool.
    directory: ContextVec<u16>,
    rows: u64,
    starts_run: bool,
}

impl Lanes {
    pub fn new(pool: &'static Pool, width: usize) -> Self {
        Self { width, loose: Spool::new(pool), sealed: None, stays_loose: false }
    }

    pub fn keep_loose(&mut self) {
        self.stays_loose = true;
    }

    pub fn pool(&self) -> &'static Pool {
        self.loose.pool()
    }

    pub fn spools(&self) -> impl Iterator<Item = &Spool> {
        self.sealed.iter().flat_map(|it| it.spools.iter()).chain([&self.loose])
    }

    /// All the rows, if they are loose and in memory.
    pub fn as_slice(&self) -> Option<&[i64]> {
        self.loose.in_memory().filter(|_| self.sealed.is_none()).map(bytemuck::cast_slice)
    }

    fn loose_rows(&self) -> u64 {
        self.loose.len() / (8 * self.width as u64)
    }

    /// Appends a row if there is room, and says whether there was. Calls nothing.
    #[inline(always)]
    pub fn try_push(&mut self, row: &[i64]) -> bool {
        self.loose.try_append(bytemuck::cast_slice(row))
    }

    #[inline]
    pub fn push(&mut self, row: &[i64]) {
        if self.try_push(row) {
            return;
        }
        if !self.stays_loose && self.loose.spilled() == 0 && self.loose_rows() >= PACKED_KEYS as u64
        {
            self.seal();
        }
        self.loose.append(&[bytemuck::cast_slice(row)]);
    }

    /// Appends up to [`PACKED_KEYS`] rows, given a column at a time.
    pub fn push_block<'a>(&mut self, column: impl Fn(usize) -> &'a [i64]) {
        self.seal();
        let (pool, width) = (self.pool(), self.width);
        Self::sealed(&mut self.sealed, pool, width).push(column);
    }

    /// Says that the next rows are from somewhere else than the last.
    pub fn start_run(&mut self) {
        self.seal();
        self.sealed.iter_mut().for_each(|sealed| sealed.starts_run = true);
    }

    fn sealed<'a>(
        sealed: &'a mut Option<&'static mut Sealed>,
        pool: &'static Pool,
        width: usize,
    ) -> &'a mut Sealed {
        sealed.get_or_insert_with(|| {
            // SAFETY: both are new, and are held only by something else in the pool's context.
            unsafe {
                let spools = &mut *pool.context.place_all((0..width).map(|_| Spool::new(pool)));
                let directory = ContextVec::new();
                &mut *pool.context.place(Sealed { spools, directory, rows: 0, starts_run: true })
            }
        })
    }

    fn seal(&mut self) {
        let (rows, pool, width) = (self.loose_rows(), self.pool(), self.width);
        if rows == 0 {
            return;
        }
        let (mut words, records) = (Vec::new(), self.loose.records::<i64>());
        let most = rows.min(PACKED_KEYS as u64) as usize * width;
        words.try_reserve_exact(2 * most).or_raise();
        words.resize(2 * most, 0);
        let (by_row, by_column) = words.split_at_mut(most);
        for start in (0..rows).step_by(PACKED_KEYS) {
            pg::poll();
            let len = (rows - start).min(PACKED_KEYS as u64) as usize;
            records.read(start * width as u64, &mut by_row[..len * width]).or_raise();
            for (at, column) in by_column.chunks_mut(len).take(width).enumerate() {
                let rows = by_row.chunks_exact(width);
                column.iter_mut().zip(rows).for_each(|(word, row)| *word = row[at]);
            }
            Self::sealed(&mut self.sealed, pool, width).push(|at| &by_column[at * len..][..len]);
        }
        drop(records);
        self.loose.clear();
    }

    pub fn send<'a>(&'a mut self, parcel: &mut Packing<'a>) {
        if self.sealed.is_some() {
            self.seal();
        }
        let Some(sealed) = &mut self.sealed else {
            parcel.put(&(0u64, &[0u8; 0][..]));
            return parcel.put_spool(&mut self.loose);
        };
        parcel.put(&(sealed.rows, bytemuck::cast_slice::<_, u8>(&sealed.directory)));
        sealed.spools.iter_mut().for_each(|spool| parcel.put_spool(spool));
    }

    /// Appends what lanes of the same width have sent.
    pub fn receive(&mut self, parcel: &mut Unpacking) {
        let (rows, directory): (u64, &[u8]) = parcel.take();
        if rows == 0 && self.sealed.is_none() {
            return parcel.take_spool(&mut self.loose);
        }
        self.start_run();
        if rows == 0 {
            parcel.take_spool(&mut self.loose);
            return self.seal();
        }
        let (pool, width) = (self.pool(), self.width);
        let sealed = Self::sealed(&mut self.sealed, pool, width);
        for &entry in directory.as_chunks().0 {
            sealed.directory.push(pool.context, u16::from_ne_bytes(entry));
        }
        sealed.spools.iter_mut().for_each(|spool| parcel.take_spool(spool));
        sealed.rows += rows;
    }

    /// The blocks of each run, with the runs sorted by their first word in `column`. It is empty
    /// if that is the order that they are in.
    pub fn runs_by(&self, column: usize) -> Result<Vec<Range<usize>>> {
        let mut runs: Vec<(i64, Range<usize>)> = Vec::new();
        let Some(sealed) = self.sealed.as_deref().filter(|it| it.blocks().skip(1).any(starts_run))
        else {
            return Ok(Vec::new());
        };
        let lane = self.lane(column, &[])?;
        for (at, block) in sealed.blocks().enumerate() {
            if starts_run(block) {
                pg::poll();
                let mut first = [0];
                lane.read(lane.blocks[at].row, &mut first)?;
                runs.try_reserve(1)?;
                runs.push((first[0], at..at));
            }
            runs.last_mut().expect("the first block starts a run").1.end = at + 1;
        }
        runs.sort_unstable_by_key(|run| (run.0, run.1.start));
        let mut order = Vec::new();
        order.try_reserve_exact(runs.len())?;
        order.extend(runs.into_iter().map(|run| run.1));
        Ok(order)
    }

    /// One column, with its blocks in the order of `runs` unless that is empty.
    pub fn lane(&self, column: usize, runs: &[Range<usize>]) -> Result<Lane<'_>> {
        let mut lane = Lane {
            lanes: self,
            column,
            blocks: Vec::new(),
            packed: None,
            loose: self.loose.records(),
            cache: RefCell::default(),
        };
        let Some(sealed) = self.sealed.as_deref() else { return Ok(lane) };
        let (mut stored, mut offset) = (Vec::new(), 0);
        stored.try_reserve_exact(sealed.blocks().len())?;
        for block in sealed.blocks() {
            let (rows, bytes) = (block[0] & !NEW_RUN, block[1 + column]);
            stored.push(Block { row: 0, offset, rows, bytes });
            offset += u64::from(bytes);
        }
        if runs.is_empty() {
            lane.blocks = stored;
        } else {
            lane.blocks.try_reserve_exact(stored.len())?;
            runs.iter().for_each(|run| lane.blocks.extend(&stored[run.clone()]));
        }
        let mut row = 0;
        for block in &mut lane.blocks {
            (block.row, row) = (row, row + u64::from(block.rows));
        }
        lane.packed = Some(sealed.spools[column].records());
        Ok(lane)
    }
}

fn starts_run(block: &[u16]) -> bool {
    block[0] & NEW_RUN != 0
}

impl Sealed {
    fn blocks(&self) -> impl ExactSizeIterator<Item = &[u16]> {
        self.directory.chunks_exact(1 + self.spools.len())
    }

    fn push<'a>(&mut self, column: impl Fn(usize) -> &'a [i64]) {
        let (context, rows) = (self.spools[0].pool().context, column(0).len());
        let flag = if std::mem::take(&mut self.starts_run) { NEW_RUN } else { 0 };
        self.directory.push(context, rows as u16 | flag);
        let room = &mut [0; PACKED_BYTES];
        for (at, spool) in self.spools.iter_mut().enumerate() {
            let bytes = pack(column(at), room);
            self.directory.push(context, bytes.len() as u16);
            spool.append(&[bytes]);
        }
        self.rows += rows as u64;
    }
}

/// One column of a block.
#[derive(Clone, Copy)]
struct Block {
    /// Its first row's place in the lane, and its own in the spool.
    row: u64,
    offset: u64,
    rows: u16,
    bytes: u16,
}

/// One column, as a list.
pub struct Lane<'a> {
    lanes: &'a Lanes,
    column: usize,
    blocks: Vec<Block>,
    packed: Option<Records<'a, u8>>,
    loose: Records<'a, i64>,
    /// The last block that was only partly wanted, and its words.
    cache: RefCell<(usize, Vec<i64>)>,
}

impl Lane<'_> {
    fn sealed_rows(&self) -> u64 {
        self.lanes.sealed.as_ref().map_or(0, |sealed| sealed.rows)
    }

    /// `out` has the block's length.
    fn read_block(&self, block: Block, out: &mut [i64]) -> Result<()> {
        let packed = self.packed.as_ref().expect("blocks are in a spool");
        if usize::from(block.bytes) == size_of_val(out) {
            return packed.read(block.offset, bytemuck::cast_slice_mut(out));
        }
        let within = block.offset as usize..block.offset as usize + usize::from(block.bytes);
        if let Some(all) = packed.as_slice() {
            unpack(&all[within], out);
        } else {
            let bytes = &mut [0; PACKED_BYTES][..within.len()];
            packed.read(block.offset, bytes)?;
            unpack(bytes, out);
        }
        Ok(())
    }

    fn read_loose(&self, start: u64, out: &mut [i64]) -> Result<()> {
        /// Words read at a time from rows that have spilled.
        const STEP: usize = 1024;
        let (width, column) = (self.lanes.width, self.column);
        let pick = |out: &mut [i64], rows: &[i64]| {
            out.iter_mut().zip(rows.chunks_exact(width)).for_each(|(out, row)| *out = row[column]);
        };
        if let Some(all) = self.loose.as_slice() {
            pick(out, &all[start as usize * width..]);
            return Ok(());
        }
        let words = &mut [0; STEP];
        for (row, out) in (start..).step_by(STEP / width).zip(out.chunks_mut(STEP / width)) {
            let rows = &mut words[..out.len() * width];
            self.loose.read(row * width as u64, rows)?;
            pick(out, rows);
        }
        Ok(())
    }
}

impl Source<i64> for Lane<'_> {
    fn count(&self) -> u64 {
        self.sealed_rows() + self.lanes.loose_rows()
    }

    fn read(&self, mut start: u64, mut out: &mut [i64]) -> Result<()> {
        let first = self.blocks.partition_point(|block| block.row + u64::from(block.rows) <= start);
        for (at, &block) in self.blocks.iter().enumerate().skip(first) {
            if out.is_empty() {
                break;
            }
            let (rows, skipped) = (usize::from(block.rows), (start - block.row) as usize);
            let (now, later) = out.split_at_mut(out.len().min(rows - skipped));
            if now.len() == rows {
                self.read_block(block, now)?;
            } else {
                let (cached, words) = &mut *self.cache.borrow_mut();
                if *cached != at || words.is_empty() {
                    words.clear();
                    words.try_reserve_exact(rows)?;
                    words.resize(rows, 0);
                    self.read_block(block, words)?;
                    *cached = at;
                }
                now.copy_from_slice(&words[skipped..][..now.len()]);
            }
            (start, out) = (start + now.len() as u64, later);
        }
        if out.is_empty() { Ok(()) } else { self.read_loose(start - self.sealed_rows(), out) }
    }

    fn as_slice(&self) -> Option<&[i64]> {
        self.lanes.as_slice().filter(|_| self.lanes.width == 1)
    }
}
