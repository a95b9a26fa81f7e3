//! The SQL functions, one to a file: their arguments and their result rows.

mod index_clustering;
mod sortedness_plot;
mod table_sortedness;

use pgrx::pg_sys::Oid;

use crate::pg::{Call, Report, to_oid};

fn oid_argument(call: Call, index: usize) -> Option<Oid> {
    call.arg(index).map(to_oid)
}

fn int_argument(call: Call, index: usize, name: &str, least: u64, most: u64) -> u64 {
    let value = call.arg(index).map(|datum| datum.value() as i32);
    let valid =
        value.and_then(|value| u64::try_from(value).ok()).filter(|it| (least..=most).contains(it));
    valid.unwrap_or_else(|| {
        let range = format!("between {least} and {most}");
        Report::bad_parameter(name, value.map(|value| value.to_string()), &range).raise()
    })
}
