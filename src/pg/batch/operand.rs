//! An expression on the rows of a page: a column as it is, or whatever PostgreSQL's interpreter
//! makes of the columns.

use std::marker::PhantomData;
use std::ptr::null_mut;

use pgrx::pg_sys::{self, ExprState, ScanState, TupleTableSlot};

use super::{Datums, HeapPage, Room, Table, each_guarded};
use crate::pg::{Context, Expr, Type};

pub struct Operand<'q> {
    scan: *mut ScanState,
    of: Type,
    source: Source,
    query: PhantomData<&'q ()>,
}

enum Source {
    /// The column with this index on the page.
    Column(usize),
    Interpreted(Interpreted),
    /// One column of timestamps minus another, which is how late a row is. The interpreter takes
    /// the batches that have a NULL, an infinity or an overflow.
    Difference([usize; 2], Interpreted),
}

struct Interpreted {
    program: *mut ExprState,
    slot: *mut TupleTableSlot,
    /// Where in the slot each column that it reads goes, and that column's index on the page.
    /// `None` if it needs the tuple itself, for a system column or the whole row.
    columns: Option<Vec<(usize, usize)>>,
}

impl<'q> Operand<'q> {
    /// Raises an error if the caller may not call a function in the expression.
    ///
    /// # Safety
    /// `expression` is from the plan of the table's node, and its variables are columns of the
    /// table. It has no subplan and no aggregate.
    pub unsafe fn new(table: &mut Table<'q>, expression: Expr<'q>) -> Self {
        let mut bare = expression;
        while let Some(operand) = bare.relabelled() {
            bare = operand;
        }
        let source = match bare.var().and_then(|var| table.want(var.varattno)) {
            Some(index) => Source::Column(index),
            None => {
                // SAFETY: the expression is as that function needs it.
                let interpreted = unsafe { Self::interpret(table, expression) };
                match subtracted_timestamps(table, expression) {
                    Some(columns) => Source::Difference(columns, interpreted),
                    None => Source::Interpreted(interpreted),
                }
            }
        };
        Self { scan: table.scan, of: Type::of(expression.type_oid()), source, query: PhantomData }
    }

    /// # Safety
    /// As for [`new`](Self::new).
    unsafe fn interpret(table: &mut Table<'q>, expression: Expr<'q>) -> Interpreted {
        let column = |var: pg_sys::Var| {
            let in_slot = usize::try_from(var.varattno - 1).ok()?;
            Some((in_slot, table.want(var.varattno)?))
        };
        let columns: Option<Vec<_>> = expression.vars().into_iter().map(column).collect();
        // SAFETY: all is made in the query's memory. With no parent node, the program assumes
        // nothing of the slot, and finds its parameters in the expression context.
        unsafe {
            let query = (*table.scan).ps.state;
            Context::from_raw((*query).es_query_cxt).enter(|| {
                let kind = match columns {
                    Some(_) => &raw const pg_sys::TTSOpsVirtual,
                    None => &raw const pg_sys::TTSOpsHeapTuple,
                };
                let slot = pg_sys::ExecInitExtraTupleSlot(query, table.shape(), kind);
                if columns.is_some() {
                    pg_sys::ExecStoreAllNullTuple(slot);
                }
                let program = pg_sys::ExecInitExpr(expression.raw().cast(), null_mut());
                Interpreted { program, slot, columns }
            })
        }
    }

    pub fn type_of(&self) -> Type {
        self.of
    }

    /// Its values on these `rows` of the page, which are in ascending order. Whatever it allocates
    /// is in `memory`. Panics if the page is of another table, or has no such row.
    #[inline]
    pub fn evaluate<'a>(
        &self,
        page: &'a HeapPage,
        rows: &[u16],
        room: &'a mut Room,
        memory: Context<'a>,
    ) -> Datums<'a> {
        assert!(page.scan == self.scan && rows.len() <= page.len());
        let filled = match &self.source {
            &Source::Column(index) if rows.len() == page.len() => &page.columns[index],
            &Source::Column(index) => {
                let column = &page.columns[index];
                let (values, nulls) = (&column.values[..page.len()], &column.nulls);
                room.has_nulls = column.has_nulls;
                room.values.iter_mut().zip(rows).for_each(|(to, &at)| *to = values[at as usize]);
                if column.has_nulls {
                    room.nulls.iter_mut().zip(rows).for_each(|(to, &at)| *to = nulls[at as usize]);
                }
                room
            }
            Source::Difference(columns, _) if subtract(page, *columns, rows, room, memory) => room,
            Source::Interpreted(interpreted) | Source::Difference(_, interpreted) => {
                assert!(rows.iter().all(|&row| usize::from(row) < page.len()));
                // SAFETY: the program and the slot were made for this page's table.
                memory.enter(|| unsafe {
                    interpreted.run(page, rows, room, self.of.oid() == pg_sys::TIDOID)
                });
                room
            }
        };
        // SAFETY: each value is in the pinned page, in the plan or in `memory`.
        unsafe { filled.datums(self.of, rows.len()) }
    }
}

/// The indexes of two columns, if `expression` subtracts one timestamp from another.
fn subtracted_timestamps(table: &mut Table, expression: Expr) -> Option<[usize; 2]> {
    let (operator, [later, earlier]) = expression.binary_operator()?;
    let function = crate::pg::function_of_operator(operator).to_u32();
    if ![pg_sys::F_TIMESTAMP_MI, pg_sys::F_TIMESTAMPTZ_MI].contains(&function) {
        return None;
    }
    Some([table.want(later.var()?.varattno)?, table.want(earlier.var()?.varattno)?])
}

/// Fills `room` with what `timestamp_mi` gives, and says whether all the rows were plain enough.
fn subtract(
    page: &HeapPage,
    columns: [usize; 2],
    rows: &[u16],
    room: &mut Room,
    memory: Context,
) -> bool {
    const MICROSECONDS_IN_A_DAY: i64 = 86_400_000_000;
    let [later, earlier] = columns.map(|index| &page.columns[index]);
    let intervals = memory.zeroed(16 * rows.len()).as_chunks_mut::<16>().0;
    room.has_nulls = false;
    for ((interval, value), &row) in intervals.iter_mut().zip(&mut room.values).zip(rows) {
        let time = |column: &Room| {
            let is_null = column.has_nulls && column.nulls[usize::from(row)];
            let time = column.values[usize::from(row)].value() as i64;
            (!is_null && time != i64::MIN && time != i64::MAX).then_some(time)
        };
        let Some(gap) = time(later).zip(time(earlier)).and_then(|(a, b)| a.checked_sub(b)) else {
            return false;
        };
        // An interval is microseconds, days and months.
        interval[..8].copy_from_slice(&(gap % MICROSECONDS_IN_A_DAY).to_ne_bytes());
        interval[8..12].copy_from_slice(&((gap / MICROSECONDS_IN_A_DAY) as i32).to_ne_bytes());
        *value = interval.as_ptr().into();
    }
    true
}

impl Interpreted {
    /// Runs the program on each row in turn, in the current memory context.
    ///
    /// # Safety
    /// The page is of the program's table, and has the rows.
    unsafe fn run(&self, page: &HeapPage, rows: &[u16], room: &mut Room, is_tid: bool) {
        let Self { program, slot, ref columns } = *self;
        // SAFETY: the slot has the table's columns, and is given those that the program reads, or the
        // whole tuple. The closures hold nothing to drop, and their indexes have been checked.
        unsafe {
            let context = (*page.scan).ps.ps_ExprContext;
            (*context).ecxt_scantuple = slot;
            let evaluate = |room: &mut Room, at: usize| {
                // The first run replaces the function.
                let function = (*program).evalfunc.unwrap_unchecked();
                room.values[at] = function(program, context, &mut room.nulls[at]);
            };
            match columns {
                Some(columns) => each_guarded(rows.len(), |at| {
                    for &(in_slot, index) in columns {
                        let (column, row) = (&page.columns[index], usize::from(rows[at]));
                        *(*slot).tts_values.add(in_slot) = column.values[row];
                        *(*slot).tts_isnull.add(in_slot) = column.has_nulls && column.nulls[row];
                    }
                    evaluate(room, at);
                }),
                None => {
                    for (at, &row) in rows.iter().enumerate() {
                        let tuple = crate::pg::node(page.tuple(row));
                        pg_sys::ExecStoreHeapTuple(tuple, slot, false);
                        each_guarded(1, |_| evaluate(room, at));
                        // The result may be the slot's own `ctid`, which the next row overwrites.
                        if is_tid && room.values[at].cast_mut_ptr() == &raw mut (*slot).tts_tid {
                            room.values[at] = (&raw mut (*tuple).t_self).into();
                        }
                    }
                    pg_sys::ExecClearTuple(slot);
                }
            }
        }
        room.has_nulls = room.nulls[..rows.len()].contains(&true);
    }
}
