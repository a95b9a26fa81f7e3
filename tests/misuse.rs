//! Safe code that would read freed memory. Each marked line has to fail to compile with that error,
//! which `test_misuse.py` checks.

#![forbid(unsafe_code)]
#![allow(dead_code, reason = "it is only compiled")]

use crate::pg::planner::{Path, Rel};
use crate::pg::{Call, Context, Image, OwnedContext, Value};
use crate::rows::{Column, Rows, Values};
use crate::storage::Pool;

fn a_handle_outlives_its_context() -> Context<'static> {
    let memory = OwnedContext::new();
    memory.get() // E0515
}

fn an_allocation_outlives_its_context() -> i32 {
    let memory = OwnedContext::new();
    let number = memory.get().alloc(1);
    drop(memory); // E0505
    *number
}

fn an_allocation_outlives_a_reset(memory: &mut OwnedContext) -> i32 {
    let number = memory.get().shared(0, || 1);
    memory.scratch(|_| ()); // E0502
    *number
}

fn a_value_leaves_its_scratch_context(memory: &mut OwnedContext) {
    let mut kept = None;
    memory.scratch(|scratch| kept = Some(Value::bytea(scratch, 0, |_| ()))); // E0521
}

fn rows_outlive_their_pool(column: Column) -> u64 {
    let memory = OwnedContext::new();
    let rows = Rows::keyed(Pool::of(memory.get()), column);
    drop(memory); // E0505
    rows.count
}

fn an_argument_outlives_its_call(call: Call, keep: fn(Option<Value<'static>>)) {
    keep(call.value(0)); // E0521
}

fn a_context_keeps_a_borrower_to_drop(memory: Context, borrower: Vec<&i32>) {
    memory.own(borrower); // E0521
}

fn an_image_outlives_the_next_read(values: &Values, take: fn(Image, Image)) {
    let mut cursor = values.cursor();
    take(cursor.next(), cursor.next()); // E0499
}

fn a_value_outlives_its_room(image: Image, take: fn(Value, Value)) {
    let mut room = Vec::new();
    take(image.to_value(&mut room), image.to_value(&mut room)); // E0499
}

fn a_path_outlives_the_planner(rel: Rel, keep: fn(Vec<Path<'static>>)) {
    keep(rel.paths()); // E0521
}
