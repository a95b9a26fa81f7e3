//! The planner's cost settings, and its estimate of the pages that an index scan fetches.

use pgrx::pg_sys::{self, Oid};

/// `random_page_cost` and `seq_page_cost` in a tablespace.
pub fn of_page(tablespace: Oid) -> (f64, f64) {
    let (mut random, mut sequential) = (0.0, 0.0);
    // SAFETY: the function looks up any OID, and writes only to the two numbers.
    unsafe { pg_sys::get_tablespace_page_costs(tablespace, &mut random, &mut sequential) };
    (random, sequential)
}

/// `cpu_tuple_cost` and `cpu_operator_cost`.
pub fn of_cpu() -> (f64, f64) {
    // SAFETY: a backend has one thread, so nothing changes the settings as they are read.
    unsafe { (pg_sys::cpu_tuple_cost, pg_sys::cpu_operator_cost) }
}

/// The heap pages that so many scattered rows take to fetch, in a query on only that table.
pub fn pages_fetched(rows: f64, pages: u64, index_pages: u64) -> f64 {
    let mut root = pg_sys::PlannerInfo { total_table_pages: pages as f64, ..Default::default() };
    // SAFETY: the function reads only that field of `root`.
    unsafe { pg_sys::index_pages_fetched(rows, pages as u32, index_pages as f64, &mut root) }
}
