//! Rows of 64-bit words, kept so that each column can be read alone.
//!
//! New rows are row-major: whole rows, side by side. Each thousand or so are then packed as a block,
//! with each column in a spool of its own, where ids and timestamps take a few bits a row.
//! A small group never gets that far, and neither does one whose row-major part has spilled, since
//! many groups are then sharing the budget and more spools would make each write smaller.
//!
//! Blocks come in runs, one for each partial state that was received. Each run has an origin, which
//! says where in the table its rows began. So the runs of all the workers can be read in physical
//! order without moving a row.

use std::cell::RefCell;
use std::ops::Range;

use inversions_core::{PACKED_BYTES, PACKED_KEYS, Result, Source, pack, unpack};

use super::{Deserializer, Pool, Records, Serializer, Spool};
use crate::pg::{self, ContextBox, ContextVec, OrRaise, vec};

#[repr(C)]
pub struct ColumnStore<'m> {
    row_major: Spool<'m>,
    width: usize,
    packed: Option<ContextBox<'m, Packed<'m>>>,
    /// Whether the rows are to stay row-major, for a reader that follows them as they arrive.
    stays_row_major: bool,
}

struct Packed<'m> {
    spools: ContextBox<'m, [Spool<'m>]>,
    /// For each block, its rows and then its bytes in each spool.
    directory: ContextVec<'m, u16>,
    rows: u64,
    /// The origin of each run, and its first block.
    runs: ContextVec<'m, [i64; 2]>,
}

impl<'m> ColumnStore<'m> {
    pub fn new(pool: &'m Pool<'m>, width: usize) -> Self {
        Self { width, row_major: Spool::new(pool), packed: None, stays_row_major: false }
    }

    pub fn keep_row_major(&mut self) {
        self.stays_row_major = true;
    }

    pub fn pool(&self) -> &'m Pool<'m> {
        self.row_major.pool()
    }

    pub fn spools(&self) -> impl Iterator<Item = &Spool<'m>> {
        self.packed.iter().flat_map(|it| it.spools.iter()).chain([&self.row_major])
    }

    /// All the rows, if they are row-major and in memory.
    pub fn as_slice(&self) -> Option<&[i64]> {
        self.row_major.in_memory().filter(|_| self.packed.is_none()).map(bytemuck::cast_slice)
    }

    fn row_major_rows(&self) -> u64 {
        self.row_major.len() / (8 * self.width as u64)
    }

    /// Appends a row if there is room, and says whether there was. Calls nothing.
    #[inline(always)]
    pub fn try_push(&mut self, row: &[i64]) -> bool {
        self.row_major.try_append(bytemuck::cast_slice(row))
    }

    #[inline]
    pub fn push(&mut self, row: &[i64]) {
        if !self.try_push(row) {
            self.pack_if_due();
            self.row_major.append(&[bytemuck::cast_slice(row)]);
        }
    }

    fn pack_if_due(&mut self) {
        if !self.stays_row_major
            && self.row_major.spilled() == 0
            && self.row_major_rows() >= PACKED_KEYS as u64
        {
            self.pack_rows();
        }
    }

    /// Appends up to [`PACKED_KEYS`] rows, given a column at a time.
    pub fn push_block<'a>(&mut self, column: impl Fn(usize) -> &'a [i64]) {
        self.pack_rows();
        let (pool, width) = (self.pool(), self.width);
        Self::packed(&mut self.packed, pool, width).push(column);
    }

    pub fn has_blocks(&self) -> bool {
        self.packed.as_ref().is_some_and(|packed| packed.rows > 0)
    }

    /// Forgets the rows, and keeps the buffers.
    pub fn clear(&mut self) {
        self.row_major.clear();
        if let Some(packed) = &mut self.packed {
            packed.spools.iter_mut().for_each(Spool::clear);
            packed.directory.clear();
            packed.runs.clear();
            packed.rows = 0;
        }
    }

    fn packed<'a>(
        packed: &'a mut Option<ContextBox<'m, Packed<'m>>>,
        pool: &'m Pool<'m>,
        width: usize,
    ) -> &'a mut Packed<'m> {
        packed.get_or_insert_with(|| {
            let spools = pool.context.boxed_slice(width, |_| Spool::new(pool));
            pool.context.boxed(Packed {
                spools,
                directory: ContextVec::new(),
                rows: 0,
                runs: ContextVec::new(),
            })
        })
    }

    fn pack_rows(&mut self) {
        let (rows, pool, width) = (self.row_major_rows(), self.pool(), self.width);
        if rows == 0 {
            return;
        }
        let records = self.row_major.records::<i64>();
        let most = rows.min(PACKED_KEYS as u64) as usize * width;
        let (mut loaded, mut by_column) = (Vec::new(), vec::with_capacity(most));
        for start in (0..rows).step_by(PACKED_KEYS) {
            pg::poll();
            let (first, len) =
                (start as usize * width, (rows - start).min(PACKED_KEYS as u64) as usize);
            let by_row = match records.as_slice() {
                Some(all) => &all[first..][..len * width],
                None => {
                    vec::grow(&mut loaded, most);
                    records.read(first as u64, &mut loaded[..len * width]).or_raise();
                    &loaded[..len * width]
                }
            };
            by_column.clear();
            for at in 0..width {
                by_column.extend(by_row.chunks_exact(width).map(|row| row[at]));
            }
            Self::packed(&mut self.packed, pool, width).push(|at| &by_column[at * len..][..len]);
        }
        drop(records);
        self.row_major.clear();
    }

    pub fn send<'a>(&'a mut self, origin: i64, serial: &mut Serializer<'a>) {
        if !self.has_blocks() {
            serial.put(&0u64);
            return serial.put_spool(&mut self.row_major);
        }
        self.pack_rows();
        let packed = self.packed.as_mut().expect("blocks");
        serial.put(&(packed.rows, origin, bytemuck::cast_slice::<_, u8>(&packed.directory)));
        packed.spools.iter_mut().for_each(|spool| serial.put_spool(spool));
    }

    /// Appends what a store of the same width has sent.
    pub fn receive(&mut self, serial: &mut Deserializer) {
        let rows: u64 = serial.take();
        if rows == 0 {
            self.pack_if_due();
            return serial.take_spool(&mut self.row_major);
        }
        self.pack_rows();
        let (origin, directory): (i64, &[u8]) = serial.take();
        let (pool, width) = (self.pool(), self.width);
        let packed = Self::packed(&mut self.packed, pool, width);
        let first_block = packed.blocks().len() as i64;
        packed.runs.push(pool.context, [origin, first_block]);
        for &entry in directory.as_chunks().0 {
            packed.directory.push(pool.context, u16::from_ne_bytes(entry));
        }
        packed.spools.iter_mut().for_each(|spool| serial.take_spool(spool));
        packed.rows += rows;
    }

    /// The blocks of each run, with the runs sorted by their origins. It is empty if that is the
    /// order that they are in.
    pub fn runs(&self) -> Vec<Range<usize>> {
        let Some(packed) = self.packed.as_deref().filter(|it| !it.runs.is_sorted()) else {
            return Vec::new();
        };
        // Blocks before the first run were packed here, and count as part of it.
        let start = |at: usize| match packed.runs.get(at) {
            _ if at == 0 => 0,
            Some(run) => run[1] as usize,
            None => packed.blocks().len(),
        };
        let mut order = vec::collect(0..packed.runs.len());
        order.sort_unstable_by_key(|&at| packed.runs[at]);
        vec::collect(order.into_iter().map(|at| start(at)..start(at + 1)))
    }

    /// One column, with its blocks in the order of `runs` unless that is empty.
    pub fn column(&self, column: usize, runs: &[Range<usize>]) -> StoredColumn<'_> {
        let mut list = StoredColumn {
            store: self,
            column,
            blocks: Vec::new(),
            spool: None,
            row_major: self.row_major.records(),
            cache: RefCell::default(),
        };
        let Some(packed) = self.packed.as_deref() else { return list };
        let (mut stored, mut offset) = (vec::with_capacity(packed.blocks().len()), 0);
        for block in packed.blocks() {
            let (rows, bytes) = (block[0], block[1 + column]);
            stored.push(Block { row: 0, offset, rows, bytes });
            offset += u64::from(bytes);
        }
        if runs.is_empty() {
            list.blocks = stored;
        } else {
            list.blocks = vec::with_capacity(stored.len());
            runs.iter().for_each(|run| list.blocks.extend(&stored[run.clone()]));
        }
        let mut row = 0;
        for block in &mut list.blocks {
            block.row = row;
            row += u64::from(block.rows);
        }
        list.spool = Some(packed.spools[column].records());
        list
    }
}

impl Packed<'_> {
    fn blocks(&self) -> impl ExactSizeIterator<Item = &[u16]> {
        self.directory.chunks_exact(1 + self.spools.len())
    }

    fn push<'a>(&mut self, column: impl Fn(usize) -> &'a [i64]) {
        let (context, rows) = (self.spools[0].pool().context, column(0).len());
        self.directory.push(context, rows as u16);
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
    /// Its first row's position in the column, and its own offset in the spool.
    row: u64,
    offset: u64,
    rows: u16,
    bytes: u16,
}

/// One column, as a list.
pub struct StoredColumn<'a> {
    store: &'a ColumnStore<'a>,
    column: usize,
    blocks: Vec<Block>,
    spool: Option<Records<'a, u8>>,
    row_major: Records<'a, i64>,
    /// The last block that was only partly wanted, and its words.
    cache: RefCell<(usize, Vec<i64>)>,
}

impl StoredColumn<'_> {
    fn packed_rows(&self) -> u64 {
        self.store.packed.as_ref().map_or(0, |packed| packed.rows)
    }

    /// `out` has the block's length.
    fn read_block(&self, block: Block, out: &mut [i64]) -> Result<()> {
        let packed = self.spool.as_ref().expect("blocks are in a spool");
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

    fn read_row_major(&self, start: u64, out: &mut [i64]) -> Result<()> {
        /// Words read at a time from rows that have spilled.
        const STEP: usize = 1024;
        let (width, column) = (self.store.width, self.column);
        let pick = |out: &mut [i64], rows: &[i64]| {
            out.iter_mut().zip(rows.chunks_exact(width)).for_each(|(out, row)| *out = row[column]);
        };
        if let Some(all) = self.row_major.as_slice() {
            pick(out, &all[start as usize * width..]);
            return Ok(());
        }
        let words = &mut [0; STEP];
        for (row, out) in (start..).step_by(STEP / width).zip(out.chunks_mut(STEP / width)) {
            let rows = &mut words[..out.len() * width];
            self.row_major.read(row * width as u64, rows)?;
            pick(out, rows);
        }
        Ok(())
    }
}

impl Source<i64> for StoredColumn<'_> {
    fn count(&self) -> u64 {
        self.packed_rows() + self.store.row_major_rows()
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
                    vec::grow(words, rows);
                    self.read_block(block, &mut words[..rows])?;
                    *cached = at;
                }
                now.copy_from_slice(&words[skipped..][..now.len()]);
            }
            start += now.len() as u64;
            out = later;
        }
        if out.is_empty() { Ok(()) } else { self.read_row_major(start - self.packed_rows(), out) }
    }

    fn as_slice(&self) -> Option<&[i64]> {
        self.store.as_slice().filter(|_| self.store.width == 1)
    }
}
