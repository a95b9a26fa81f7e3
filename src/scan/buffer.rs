//! The rows of one of our aggregates, from all groups, until they are emitted as partial states.
//!
//! Rows are appended as they come, a column at a time. A flush sorts their numbers by group, and
//! each group's rows are then gathered into messages. A buffer for each group would spare that
//! step, but would cost an allocation for each group and a cache miss for each row.

#![forbid(unsafe_code)]

use inversions_core::PACKED_KEYS;

use super::condition::compact;
use crate::aggregate::Sender;
use crate::pg::batch::{Datums, Images, MOST_ROWS};
use crate::pg::{self, Context, OrRaise, Value, vec};
use crate::rows::{Field, Form, MAX_WORDS, Nulls, Rows, to_keys};

/// The most rows in a message. It then fits in a worker's queue, and in the cache.
pub const MESSAGE_ROWS: usize = 4 * PACKED_KEYS;

/// A message ends once its values without keys take this much.
const MESSAGE_BYTES: usize = 256 << 10;

/// With this many rows for each group, the cost of a message hardly shows.
pub const ROWS_PER_GROUP: usize = PACKED_KEYS;

/// Fewer rows than this are not worth packing.
const PACK_FROM: usize = 64;

pub struct Buffer {
    sender: Sender,
    rows: Pending,
    /// Each row's group.
    groups: Vec<u32>,
    tallies: Vec<Tally>,
    /// During a flush, the rows' numbers by group. It is empty if all are of one.
    order: Vec<u32>,
    /// Room for the words of a block.
    block: Vec<i64>,
}

/// A group's part of the buffer.
#[derive(Clone, Copy, Default)]
struct Tally {
    /// During a flush, the part of the order that is still to be sent.
    start: u32,
    end: u32,
    /// Rows left out for a NULL.
    skipped: u64,
}

struct Pending {
    /// One for each field but the position.
    columns: Vec<Column>,
    /// Each row's bits for its NULLs. This ends early if the later rows have none.
    nulls: Vec<i64>,
    /// The first row of each run of consecutive pages, and its position. Counting on from that keeps
    /// the order of the true positions, and packs into nothing.
    runs: Vec<(u32, i64)>,
    starts_run: bool,
    /// Set if the call gives every row of the table this position.
    same_position: Option<i64>,
}

enum Column {
    Words(Vec<i64>),
    Images(Images),
}

impl Buffer {
    /// `inputs` is the number of fields, without the position. If the position is the same for all
    /// rows, it is given.
    pub fn new(sender: Sender, inputs: usize, same_position: Option<i64>) -> Self {
        let column = |field: &Field| match field.column.kind {
            Some(_) => Column::Words(Vec::new()),
            None => Column::Images(Images::new(field.column.of)),
        };
        let columns = vec::collect(sender.fields()[..inputs].iter().map(column));
        let rows = Pending {
            columns,
            nulls: Vec::new(),
            runs: Vec::new(),
            starts_run: true,
            same_position,
        };
        let (groups, tallies, order, block) = Default::default();
        Self { sender, rows, groups, tallies, order, block }
    }

    pub fn len(&self) -> usize {
        self.groups.len()
    }

    /// The memory that the rows take, with what a flush will need for them.
    pub fn size(&self) -> usize {
        let size = |column: &Column| match column {
            Column::Words(words) => size_of_val(&words[..]),
            Column::Images(images) => images.size(),
        };
        let columns: usize = self.rows.columns.iter().map(size).sum();
        let rest = size_of_val(&self.rows.nulls[..]) + size_of_val(&self.rows.runs[..]);
        columns + rest + 2 * size_of_val(&self.groups[..])
    }

    /// The memory that it takes for each group.
    pub const GROUP_SIZE: usize = size_of::<Tally>();

    /// Says that the next rows are from another part of the table.
    pub fn end_run(&mut self) {
        self.rows.starts_run = true;
    }

    /// Adds a row to each of `groups`, which are below `group_count`. The first has that `position`.
    pub fn add(
        &mut self,
        groups: &[u32],
        group_count: usize,
        fields: &[Datums],
        position: i64,
        memory: Context,
    ) {
        vec::grow(&mut self.tallies, group_count);
        let (old, rows) = (self.groups.len(), &mut self.rows);
        if std::mem::take(&mut rows.starts_run) {
            vec::push(&mut rows.runs, (old as u32, position));
        }
        let mut kept: Option<[bool; MOST_ROWS]> = None;
        for (at, (values, field)) in fields.iter().zip(self.sender.fields()).enumerate() {
            let Some(nulls) = values.nulls().filter(|it| it.contains(&true)) else { continue };
            if field.nulls == Nulls::SkipRow {
                let kept = kept.get_or_insert([true; _]);
                kept.iter_mut().zip(nulls).for_each(|(is_kept, is_null)| *is_kept &= !is_null);
            } else {
                vec::grow(&mut rows.nulls, old + groups.len());
                let bits = rows.nulls[old..].iter_mut().zip(nulls);
                bits.for_each(|(bits, &is_null)| *bits |= i64::from(is_null) << at);
            }
        }
        let kept = kept.as_ref().map(|kept| &kept[..groups.len()]);

        for ((column, &values), field) in
            rows.columns.iter_mut().zip(fields).zip(self.sender.fields())
        {
            column.add(values, field, kept, memory);
        }
        self.groups.try_reserve(groups.len()).or_raise();
        self.groups.extend_from_slice(groups);
        if let Some(kept) = kept {
            for (&group, is_kept) in groups.iter().zip(kept) {
                self.tallies[group as usize].skipped += u64::from(!is_kept);
            }
            retain_last(&mut self.groups, kept);
            if rows.nulls.len() > old {
                retain_last(&mut rows.nulls, kept);
            }
        }
    }

    /// Starts a flush. Every row is of one of the `touched` groups.
    pub fn sort(&mut self, touched: &[u32], group_count: usize) {
        vec::grow(&mut self.tallies, group_count);
        for &group in touched {
            let tally = &mut self.tallies[group as usize];
            (tally.start, tally.end) = (0, 0);
        }
        if let &[only] = touched {
            self.tallies[only as usize].end = self.groups.len() as u32;
            return;
        }
        for groups in self.groups.chunks(1 << 16) {
            pg::poll();
            groups.iter().for_each(|&group| self.tallies[group as usize].end += 1);
        }
        let mut total = 0;
        for &group in touched {
            let tally = &mut self.tallies[group as usize];
            (tally.start, tally.end, total) = (total, total, total + tally.end);
        }
        vec::grow(&mut self.order, self.groups.len());
        for (first, groups) in (0..).step_by(1 << 16).zip(self.groups.chunks(1 << 16)) {
            pg::poll();
            for (row, &group) in (first..).zip(groups) {
                let end = &mut self.tallies[group as usize].end;
                self.order[*end as usize] = row;
                *end += 1;
            }
        }
    }

    /// Whether a flush has anything left to send for this group.
    pub fn has_more(&self, group: u32) -> bool {
        let Tally { start, end, skipped } = self.tallies[group as usize];
        start < end || skipped > 0
    }

    /// The next partial state of this group in a flush, if it has more.
    pub fn next_message<'m>(&mut self, group: u32, memory: Context<'m>) -> Option<Value<'m>> {
        if !self.has_more(group) {
            return None;
        }
        let Self { sender, rows: pending, order, block, tallies, .. } = self;
        let Tally { start, end, skipped } = std::mem::take(&mut tallies[group as usize]);
        let numbers = Numbers { order, start: start as usize, len: (end - start) as usize };
        let numbers = numbers.part(0, pending.message_len(numbers));
        if numbers.start + numbers.len < end as usize {
            tallies[group as usize] = Tally { start: start + numbers.len as u32, end, skipped: 0 };
        }
        let origin = if numbers.len > 0 { pending.position(numbers.get(0)) } else { 0 };
        Some(sender.send(skipped, origin, memory, |rows| pending.fill(rows, numbers, block)))
    }

    /// Ends a flush that has sent everything.
    pub fn clear(&mut self, forget_groups: bool) {
        for column in &mut self.rows.columns {
            match column {
                Column::Words(words) => words.clear(),
                Column::Images(images) => images.clear(),
            }
        }
        self.rows.nulls.clear();
        self.rows.runs.clear();
        self.end_run();
        self.groups.clear();
        self.order.clear();
        if forget_groups {
            self.tallies.clear();
        }
    }
}

/// Of the last items, keeps only those that are `kept`.
fn retain_last<T: Copy>(items: &mut Vec<T>, kept: &[bool]) {
    let old = items.len() - kept.len();
    let new = compact(&mut items[old..], kept);
    items.truncate(old + new);
}

impl Column {
    fn add(&mut self, values: Datums, field: &Field, kept: Option<&[bool]>, memory: Context) {
        let len = values.bare().len();
        match self {
            Self::Words(words) => {
                let old = words.len();
                vec::grow(words, old + len);
                let new = &mut words[old..];
                to_keys(values, new);
                if field.descending {
                    new.iter_mut().for_each(|word| *word = field.oriented(*word));
                }
                for (word, &is_null) in new.iter_mut().zip(values.nulls().unwrap_or_default()) {
                    *word = if is_null { 0 } else { *word };
                }
                kept.inspect(|kept| retain_last(words, kept));
            }
            Self::Images(images) => {
                let rows = (0..len).filter(|&row| kept.is_none_or(|kept| kept[row]));
                images.extend(values, rows, memory);
            }
        }
    }
}

/// The numbers of some rows: a part of `order`, or of all the numbers if that is empty.
#[derive(Clone, Copy)]
struct Numbers<'a> {
    order: &'a [u32],
    start: usize,
    len: usize,
}

impl Numbers<'_> {
    #[inline(always)]
    fn get(self, at: usize) -> usize {
        if self.order.is_empty() { self.start + at } else { self.order[self.start + at] as usize }
    }

    /// Up to `len` of them, after the first `skipped`.
    fn part(self, skipped: usize, len: usize) -> Self {
        Self { start: self.start + skipped, len: len.min(self.len - skipped), ..self }
    }

    /// Sets `out` to these rows of `words`, with zero for those past its end.
    #[inline(always)]
    fn gather(self, words: &[i64], out: &mut [i64]) {
        match words.get(self.start..self.start + self.len) {
            _ if words.is_empty() => out.fill(0),
            Some(words) if self.order.is_empty() => out.copy_from_slice(words),
            _ => {
                (0..self.len).for_each(|at| out[at] = words.get(self.get(at)).copied().unwrap_or(0))
            }
        }
    }
}

impl Pending {
    fn images(&self) -> impl Iterator<Item = (usize, &Images)> {
        self.columns.iter().enumerate().filter_map(|(at, column)| match column {
            Column::Images(images) => Some((at, images)),
            Column::Words(_) => None,
        })
    }

    /// How many of these rows go in one message.
    fn message_len(&self, numbers: Numbers) -> usize {
        let mut len = numbers.len.min(MESSAGE_ROWS);
        for (_, images) in self.images().filter(|it| it.1.size() > MESSAGE_BYTES) {
            if numbers.order.is_empty()
                && images.records(numbers.start..numbers.start + len).0.len() <= MESSAGE_BYTES
            {
                continue;
            }
            let mut bytes = 0;
            let is_full = |at| {
                bytes += images.bytes(numbers.get(at)).len();
                bytes > MESSAGE_BYTES
            };
            len = (0..len).position(is_full).map_or(len, |last| last + 1);
        }
        len
    }

    fn run_of(&self, row: usize) -> usize {
        self.runs.partition_point(|run| run.0 as usize <= row) - 1
    }

    fn position(&self, row: usize) -> i64 {
        let (first, position) = self.runs[self.run_of(row)];
        position + (row - first as usize) as i64
    }

    /// Sets `out` to the positions of these rows. They count the rows of other groups too, since
    /// the second step may find two groups equal.
    fn positions(&self, numbers: Numbers, out: &mut [i64]) {
        if let Some(position) = self.same_position {
            return out.fill(position);
        }
        let mut done = 0;
        while done < numbers.len {
            let run = self.run_of(numbers.get(done));
            let len = match self.runs.get(run + 1) {
                None => numbers.len - done,
                Some(next) => {
                    (done..numbers.len).take_while(|&at| numbers.get(at) < next.0 as usize).count()
                }
            };
            let start = self.runs[run].1 - i64::from(self.runs[run].0);
            (done..done + len).for_each(|at| out[at] = start + numbers.get(at) as i64);
            done += len;
        }
    }

    /// Adds these rows to `rows`.
    fn fill(&self, rows: &mut Rows, numbers: Numbers, block: &mut Vec<i64>) {
        let (width, nulls) = (rows.width, rows.shape.fields.len());
        vec::grow(block, width * numbers.len.min(PACKED_KEYS));
        for done in (0..numbers.len).step_by(PACKED_KEYS) {
            let part = numbers.part(done, PACKED_KEYS);
            let in_place = |at: usize| match self.columns.get(at)? {
                Column::Words(words) if part.order.is_empty() => {
                    Some(&words[part.start..][..part.len])
                }
                _ => None,
            };
            for (at, out) in block.chunks_exact_mut(part.len).take(width).enumerate() {
                match self.columns.get(at) {
                    _ if in_place(at).is_some() => {}
                    Some(Column::Words(words)) => part.gather(words, out),
                    Some(Column::Images(_)) => out.fill(0),
                    None if at == nulls => part.gather(&self.nulls, out),
                    None => self.positions(part, out),
                }
            }
            self.push_values(rows, part);
            let column = |at| in_place(at).unwrap_or(&block[at * part.len..][..part.len]);
            if numbers.len >= PACK_FROM {
                rows.push_block(column);
                continue;
            }
            let mut words = [0; MAX_WORDS];
            for row in 0..part.len {
                (0..width).for_each(|at| words[at] = column(at)[row]);
                rows.push_words(&words[..width]);
            }
        }
    }

    /// Adds the values without keys.
    fn push_values(&self, rows: &mut Rows, numbers: Numbers) {
        let one = |at| numbers.get(at)..numbers.get(at) + 1;
        if rows.shape.form == Form::Coloured {
            // Blue and red share a list, so they go a row at a time.
            for at in 0..numbers.len {
                self.images().for_each(|(field, images)| rows.push_images(field, images, one(at)));
            }
            return;
        }
        for (field, images) in self.images() {
            if numbers.order.is_empty() {
                rows.push_images(field, images, numbers.start..numbers.start + numbers.len);
            } else {
                (0..numbers.len).for_each(|at| rows.push_images(field, images, one(at)));
            }
        }
    }
}
