//! One pass over the table: rows go in a batch at a time, and partial states come out in flushes.

#![forbid(unsafe_code)]

use super::buffer::{Buffer, MESSAGE_ROWS, ROWS_PER_GROUP};
use super::condition::{Scratch, compact};
use super::groups::Groups;
use super::program::{Aggregate, Kind, Program};
use crate::aggregate::Sender;
use crate::pg::batch::{Datums, HeapPage, MOST_ROWS, Operand, Room, States};
use crate::pg::{self, Context, Expr, OwnedContext, Value, vec};
use crate::rows::key_of;

/// A batch has fewer rows than a page only if evaluating them takes more memory than this.
const BATCH_BYTES: usize = 256 << 10;

/// With this many rows for each group, a flush at the end of a run is cheaper than sorting the
/// rows of several workers would be.
const RUN_ROWS_PER_GROUP: usize = 32;

/// The memory for the groups, and as much again for the buffers. More would gain nothing, and this
/// keeps the numbers of rows and groups within 32 bits.
pub fn memory_share() -> usize {
    pg::work_mem().min(512 << 20) / 2
}

pub struct Pass<'q> {
    page: HeapPage<'q>,
    /// The first row of the page that has not been dealt with.
    next: usize,
    /// The most rows in the next batch.
    step: usize,
    /// What evaluating a batch allocates.
    memory: OwnedContext,
    rooms: Vec<Room>,
    scratch: Scratch,
    groups: Groups,
    /// One for each of the program's aggregates.
    partials: Vec<Partial>,
    /// The memory that the groups may take.
    group_limit: usize,
    flush: Option<Flush>,
    is_at_end: bool,
    /// The rows that the conditions have removed and passed, since these were last taken.
    pub counts: [u64; 2],
}

enum Partial {
    BuiltIn(States),
    /// It is made at its first row.
    Ours(Option<Box<Buffer>>),
}

impl Partial {
    fn buffer(&mut self) -> Option<&mut Buffer> {
        match self {
            Self::Ours(buffer) => buffer.as_deref_mut(),
            Self::BuiltIn(_) => None,
        }
    }
}

struct Flush {
    /// A total flush emits every group with its built-in states, and then forgets the groups. Any
    /// other emits only the buffers, with NULL for the built-in states.
    is_total: bool,
    /// How many groups are done.
    done: usize,
    /// Whether a row has been emitted for the next.
    has_begun: bool,
}

impl<'q> Pass<'q> {
    pub fn new(program: &mut Program<'q>, page: HeapPage<'q>) -> Self {
        program.forget_constants();
        let partial = |aggregate: &Aggregate| match &aggregate.kind {
            Kind::BuiltIn(call) => Partial::BuiltIn(States::new(call)),
            Kind::Ours { .. } => Partial::Ours(None),
        };
        let arguments = program.aggregates.iter().map(|it| it.arguments.len());
        let rooms = arguments.fold(program.key_count.max(2), usize::max);
        Self {
            page,
            next: 0,
            step: 1,
            memory: OwnedContext::new(),
            rooms: vec::collect((0..rooms).map(|_| Room::new())),
            scratch: Scratch::new(),
            groups: Groups::new(program.columns.iter().map(Operand::type_of)),
            partials: vec::collect(program.aggregates.iter().map(partial)),
            // Emitting the groups again and again would take more memory than keeping them.
            group_limit: memory_share() * if program.combining_leaks() { 4 } else { 1 },
            flush: None,
            is_at_end: false,
            counts: [0; 2],
        }
    }

    /// Gives `put` each value of the next row with its index, and says whether there was a row.
    /// The values stay valid until the next call, and while `memory` does.
    pub fn next_row(
        &mut self,
        program: &mut Program,
        memory: Context,
        mut put: impl FnMut(usize, Option<Value>),
    ) -> bool {
        loop {
            if self.flush.is_some() {
                if let Some((group, with_states)) = self.next_group() {
                    self.emit(program, group, with_states, memory, &mut put);
                    return true;
                }
                self.end_flush();
            } else if self.is_at_end {
                return false;
            } else if self.next < self.page.len() {
                self.take_batch(program);
                self.flush_if_full();
            } else {
                self.turn_page();
            }
        }
    }

    fn buffers(&mut self) -> impl Iterator<Item = &mut Buffer> {
        self.partials.iter_mut().filter_map(Partial::buffer)
    }

    fn longest_buffer(&mut self) -> usize {
        self.buffers().map(|it| it.len()).max().unwrap_or(0)
    }

    fn turn_page(&mut self) {
        let last = self.page.block();
        self.next = 0;
        if !self.page.advance() {
            self.is_at_end = true;
            return self.start_flush(true);
        }
        // A serial scan jumps only if it began mid-table. Pages without rows are passed over.
        let gap = i64::from(self.page.block()) - i64::from(last);
        if gap < 0 || (gap > 1 && self.page.is_shared()) {
            self.buffers().for_each(Buffer::end_run);
            if self.longest_buffer() > RUN_ROWS_PER_GROUP * self.groups.touched().len() {
                self.start_flush(false);
            }
        }
    }

    /// Takes the next rows of the page.
    fn take_batch(&mut self, program: &mut Program) {
        let Self { page, rooms, scratch, groups, partials, .. } = self;
        let step = if page.has_external_values() { 1 } else { self.step };
        let all = self.next..page.len().min(self.next + step);
        let (mut rows, mut passes) = ([0u16; MOST_ROWS], [false; MOST_ROWS]);
        rows.iter_mut().zip(all.clone()).for_each(|(row, number)| *row = number as u16);
        let mut len = all.len();

        let used = self.memory.scratch(|memory| {
            for condition in &mut program.conditions {
                condition.test(page, &rows[..len], &mut passes, scratch, memory);
                len = compact(&mut rows, &passes[..len]);
            }
            if len > 0 {
                let mut numbers = [0; MOST_ROWS];
                let batch = Batch { page, rows: &rows[..len], memory };
                batch.assign(program, groups, &mut numbers[..len], rooms);
                for (aggregate, partial) in program.aggregates.iter_mut().zip(partials) {
                    let Some(filter) = &mut aggregate.filter else {
                        batch.add(aggregate, partial, &numbers[..len], groups.len(), rooms);
                        continue;
                    };
                    let (mut rows, mut numbers) = (rows, numbers);
                    filter.test(page, &rows[..len], &mut passes, scratch, memory);
                    compact(&mut numbers, &passes[..len]);
                    let len = compact(&mut rows, &passes[..len]);
                    let batch = Batch { rows: &rows[..len], ..batch };
                    batch.add(aggregate, partial, &numbers[..len], groups.len(), rooms);
                }
            }
            memory.size()
        });
        self.counts[0] += (all.len() - len) as u64;
        self.counts[1] += len as u64;
        self.next = all.end;
        self.step =
            if used > BATCH_BYTES { step.div_ceil(2) } else { MOST_ROWS.min(2 * self.step) };
    }

    fn flush_if_full(&mut self) {
        let (mut of_groups, mut of_rows) = (self.groups.size(), 0);
        for partial in &self.partials {
            match partial {
                Partial::BuiltIn(states) => of_groups += states.size(),
                Partial::Ours(None) => {}
                Partial::Ours(Some(buffer)) => {
                    of_groups += Buffer::GROUP_SIZE * self.groups.len();
                    of_rows += buffer.size();
                }
            }
        }
        let enough = (MESSAGE_ROWS - MOST_ROWS).max(ROWS_PER_GROUP * self.groups.touched().len());
        if of_groups > self.group_limit {
            self.start_flush(true);
        } else if of_rows > memory_share() || self.longest_buffer() >= enough {
            self.start_flush(false);
        }
    }

    fn start_flush(&mut self, is_total: bool) {
        for buffer in self.partials.iter_mut().filter_map(Partial::buffer) {
            buffer.sort(self.groups.touched(), self.groups.len());
        }
        self.flush = Some(Flush { is_total, done: 0, has_begun: false });
    }

    /// The group of the flush's next row, and whether that row has its built-in states.
    fn next_group(&mut self) -> Option<(u32, bool)> {
        let flush = self.flush.as_mut()?;
        loop {
            let group = match flush.is_total {
                true => (flush.done < self.groups.len()).then_some(flush.done as u32)?,
                false => *self.groups.touched().get(flush.done)?,
            };
            let with_states = flush.is_total && !flush.has_begun;
            let mut buffers = self.partials.iter_mut().filter_map(Partial::buffer);
            flush.has_begun = with_states || buffers.any(|it| it.has_more(group));
            if flush.has_begun {
                return Some((group, with_states));
            }
            flush.done += 1;
        }
    }

    fn emit(
        &mut self,
        program: &Program,
        group: u32,
        with_states: bool,
        memory: Context,
        put: &mut impl FnMut(usize, Option<Value>),
    ) {
        for (at, value) in self.groups.columns(group).enumerate() {
            put(at, value.map(|it| it.copy_to(memory)));
        }
        for (index, partial) in self.partials.iter_mut().enumerate() {
            let state = match partial {
                Partial::BuiltIn(_) if !with_states => None,
                Partial::BuiltIn(states) => states.partial(group, memory),
                Partial::Ours(buffer) => {
                    buffer.as_mut().and_then(|it| it.next_message(group, memory))
                }
            };
            let calls = (program.columns.len()..).zip(&program.calls);
            calls.filter(|it| *it.1 == index).for_each(|(at, _)| put(at, state));
        }
    }

    fn end_flush(&mut self) {
        let is_total = self.flush.take().is_some_and(|flush| flush.is_total);
        for partial in &mut self.partials {
            match partial {
                Partial::BuiltIn(states) if is_total => states.clear(),
                Partial::Ours(Some(buffer)) => buffer.clear(is_total),
                _ => {}
            }
        }
        if is_total { self.groups.clear() } else { self.groups.end_flush() }
    }
}

/// Some rows of a page.
#[derive(Clone, Copy)]
struct Batch<'a> {
    page: &'a HeapPage<'a>,
    rows: &'a [u16],
    memory: Context<'a>,
}

impl<'a> Batch<'a> {
    fn evaluate(self, operands: &[Operand], rooms: &'a mut [Room]) -> Vec<Datums<'a>> {
        let each = operands.iter().zip(rooms);
        vec::collect(each.map(|(it, room)| it.evaluate(self.page, self.rows, room, self.memory)))
    }

    /// Sets the number of each row's group.
    fn assign(
        self,
        program: &Program,
        groups: &mut Groups,
        numbers: &mut [u32],
        rooms: &mut [Room],
    ) {
        let (keys, others) = program.columns.split_at(program.key_count);
        let mut next_group = groups.len() as u32;
        groups.assign(&self.evaluate(keys, rooms), numbers, self.memory);
        if others.is_empty() || next_group as usize == groups.len() {
            return;
        }
        let mut first_rows = vec::with_capacity(self.rows.len());
        for (&row, &group) in self.rows.iter().zip(&*numbers) {
            if group == next_group {
                first_rows.push(row);
                next_group += 1;
            }
        }
        for (at, column) in (keys.len()..).zip(others) {
            let values = column.evaluate(self.page, &first_rows, &mut rooms[0], self.memory);
            groups.keep(at, values, self.memory);
        }
    }

    /// Adds each row to its group of one aggregate.
    fn add(
        self,
        aggregate: &Aggregate,
        partial: &mut Partial,
        groups: &[u32],
        group_count: usize,
        rooms: &mut [Room],
    ) {
        let (Self { page, memory, .. }, Some(&first)) = (self, self.rows.first()) else { return };
        match (partial, &aggregate.kind) {
            (Partial::BuiltIn(states), _) => {
                let arguments = self.evaluate(&aggregate.arguments, rooms);
                states.advance(groups, group_count, &arguments, memory);
            }
            (Partial::Ours(buffer), Kind::Ours { call, accuracy, base }) => {
                let buffer = buffer.get_or_insert_with(|| {
                    let one = Batch { rows: &self.rows[..1], ..self };
                    let accuracy = accuracy.as_ref().map(|both| one.evaluate(both, rooms));
                    let accuracy = accuracy.map(|both| [both[0].get(0), both[1].get(0)]);
                    let sender = Sender::new(call, accuracy, memory);
                    let same_position =
                        call.tid().and_then(Expr::constant).map(|it| base | key_of(it));
                    vec::boxed(Buffer::new(sender, aggregate.arguments.len(), same_position))
                });
                let position = base | i64::from(page.block()) << 16 | i64::from(page.offset(first));
                let fields = self.evaluate(&aggregate.arguments, rooms);
                buffer.add(groups, group_count, &fields, position, memory);
            }
            (Partial::Ours(_), Kind::BuiltIn(_)) => unreachable!("a partial is of its own kind"),
        }
    }
}
