//! The edge between Rust and PostgreSQL: calls, errors, memory, values, nodes and files.
//!
//! Each type here stands for one of PostgreSQL's, and checks what C code has to remember. A
//! lifetime says how long the memory behind a handle lasts. A bare `Datum` or pointer proves
//! nothing, so whatever trusts one is `unsafe`.

mod allocator;
mod attempt;
pub mod batch;
mod call;
mod catalog;
mod caught;
pub mod cost;
mod error;
mod executor;
mod expr;
mod line;
pub mod maintenance;
mod memory;
#[cfg(feature = "misuse")]
#[path = "../../tests/misuse.rs"]
mod misuse;
mod node;
mod numeric;
mod page;
pub mod planner;
mod query;
pub mod relation;
mod result;
mod session;
mod side_table;
mod snapshot;
mod sort;
pub mod statement;
pub mod temp_file;
pub mod text;
pub mod unlocked;
mod value;
pub mod vec;

pub use attempt::{Failure, Within, attempt, lock, read_only};
pub use call::Call;
pub(crate) use call::sql_function;
pub use catalog::{
    argument_types, base_type, class_name, comparison, default_order, find_function, find_row,
    function_name, function_of_operator, functions_of, has_immutable_input, is_distributed,
    is_shard, own_symbol, partial_functions_of, partition_column, qualified_collation_name,
    transitions_of,
};
pub use caught::reserve_memory;
pub use error::{OrRaise, Report, SqlState, check_stack, guard, inform, poll, wants_level};
pub use executor::{AggregateCall, PlanNode};
pub use expr::Expr;
pub use line::line_target;
pub use memory::{Context, ContextBox, ContextVec, OwnedContext};
pub use node::{
    Methods, any_node, calls_aggregate, cast, column_of, integers, list, node, oids, pointers,
    raw_pointers,
};
pub use numeric::{Decimal, Numeric};
pub use page::Page;
pub use query::{INTERNAL_QUERY, run};
pub use relation::Relation;
pub use result::{Field, ResultSet, composite};
pub use session::{
    SettingsLevel, define_plan_switch, may_call, replan, require_execute, reserve_prefix,
    temp_blocks, temp_file_limit_kb, with_settings, work_mem,
};
pub use side_table::{Locked, SideTable, on_invalidation};
pub use snapshot::Snapshot;
pub use sort::{Abbreviator, Order, Tuplesort};
pub use value::{Image, Type, Value, varlena_contents};

pub const BLOCK_SIZE: usize = pgrx::pg_sys::BLCKSZ as usize;
