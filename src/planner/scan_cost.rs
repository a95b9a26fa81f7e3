//! What the page scan of one table costs, in the planner's units.
//!
//! It reads the pages that a sequential scan does, and the interpreter costs the same in both. What
//! it does a page at a time costs a fraction of what the executor charges for it. Against that, each
//! row that it emits costs far more than a plain one, so it loses when groups are tiny.

use pgrx::pg_sys;

use crate::aggregate::BatchCall;
use crate::pg::batch::BuiltIn;
use crate::pg::planner::{PartialScan, Rel, Settings};
use crate::pg::{self, Expr};
use crate::scan::{self, MESSAGE_ROWS, ROWS_PER_GROUP};

/// The share of `cpu_tuple_cost` or `cpu_operator_cost` that a step costs when done by the page.
const BY_PAGE: f64 = 0.15;

/// What emitting a row and starting a pass each cost, in `cpu_tuple_cost`s.
const EMITTING: f64 = 6.0;
const STARTING: f64 = 100.0;

/// The bytes that a group takes apart from its states, and that a row takes in a buffer apart from
/// its fields.
const GROUP_BYTES: f64 = 64.0;
const ROW_BYTES: f64 = 8.0;

/// The planner takes an expression to have as many values as its columns, so that the hours of a
/// timestamp seem to be a group for each row. Nobody would count inversions in those.
const ROWS_IN_COMPUTED_GROUP: f64 = 1000.0;

/// The number of groups in the whole input.
pub fn count_groups<'p>(input: Rel<'p>, keys: &[Expr<'p>]) -> f64 {
    let count = |keys: &[Expr<'p>]| input.planner().count_distinct(keys, input.rows());
    let is_column = |key: &Expr| key.relabelled().unwrap_or(*key).var().is_some();
    let columns: Vec<Expr> = keys.iter().copied().filter(is_column).collect();
    let plausible =
        (input.rows() / ROWS_IN_COMPUTED_GROUP).max(pg_sys::DEFAULT_NUM_DISTINCT.into());
    count(keys).min(count(&columns).max(plausible))
}

/// `groups` is the number in the whole input.
pub fn estimate<'p>(
    table: Rel<'p>,
    targets: &[Expr<'p>],
    key_count: usize,
    groups: f64,
    workers: i32,
) -> PartialScan<'p> {
    let (planner, (tuple_cost, operator_cost)) = (table.planner(), pg::cost::of_cpu());
    let testing = |clause: Expr<'p>| {
        planner.cost_of(clause) * if scan::has_fast_form(clause) { BY_PAGE } else { 1.0 }
    };
    let evaluating = |it: &Expr<'p>| planner.cost_of(*it) + BY_PAGE * operator_cost;
    let mut per_row: f64 = targets[..key_count].iter().map(evaluating).sum();
    let (mut group_bytes, mut row_bytes) = (GROUP_BYTES, 0.0);
    let mut calls: Vec<_> = targets.iter().filter_map(|it| it.aggregate()).collect();
    calls.sort_by_key(|call| call.state);
    calls.dedup_by_key(|call| call.state);
    for call in calls {
        per_row += call.filter.map_or(0.0, testing);
        if let Some(built_in) = BuiltIn::of(&call) {
            per_row += call.arguments.iter().map(evaluating).sum::<f64>();
            group_bytes += built_in.state_size() as f64;
        } else if let Some(call) = BatchCall::of(&call) {
            per_row += call.inputs().map(|it| evaluating(&it)).sum::<f64>();
            group_bytes += 16.0;
            row_bytes += ROW_BYTES + 8.0 * call.inputs().count() as f64;
        }
    }

    // This is `get_parallel_divisor`.
    let leader = f64::from(Settings::current().leader_participation || workers == 0);
    let processes = f64::from(workers) + leader * (1.0 - 0.3 * f64::from(workers)).max(0.0);
    let (pages, tuples) = table.size();
    let (tuples, rows) = (tuples / processes, (table.rows() / processes).max(1.0));
    let emitted =
        emitted_rows(rows, groups.clamp(1.0, table.rows().max(1.0)), group_bytes, row_bytes);
    let per_tuple = BY_PAGE * tuple_cost + table.conditions().into_iter().map(testing).sum::<f64>();
    let running = pages * pg::cost::of_page(table.tablespace()).1
        + tuples * per_tuple
        + rows * per_row
        + emitted * EMITTING * tuple_cost;
    PartialScan {
        table,
        targets: targets.to_vec(),
        workers,
        rows: emitted,
        width: (group_bytes + row_bytes * rows / emitted) as i32,
        startup_cost: STARTING * tuple_cost,
        total_cost: STARTING * tuple_cost + running,
    }
}

/// How many rows the scan emits, if the rows of the groups are spread at random.
fn emitted_rows(rows: f64, groups: f64, group_bytes: f64, row_bytes: f64) -> f64 {
    let memory = scan::memory_share() as f64;
    let wanted = (groups * ROWS_PER_GROUP as f64).max(MESSAGE_ROWS as f64);
    let mut flushed = wanted.min(memory / row_bytes).min(rows);
    let share_that_fits = memory / group_bytes / groups;
    if share_that_fits < 1.0 {
        flushed = flushed.min(-groups * (1.0 - share_that_fits).ln());
    }
    let groups_in_flush = groups * (1.0 - (1.0 - 1.0 / groups).powf(flushed));
    (rows / flushed * groups_in_flush).ceil().max(1.0)
}
