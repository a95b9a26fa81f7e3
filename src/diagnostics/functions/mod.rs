//! Functions that look at how a table lies on disk.
//!
//! They reach it only through [`access`], so grants, row security and the snapshot apply.

mod access;
mod advice;
mod index;
mod packer;
mod plot;
mod progress;
mod sample;
mod table;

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
