//! `sortedness_report`.

use std::time::{Duration, Instant};

use pgrx::pg_sys::{self, Datum, Oid};

use crate::diagnostics::access::census;
use crate::diagnostics::advice::Finding;
use crate::diagnostics::advice::table::{Entry, review};
use crate::diagnostics::progress::Progress;
use crate::pg::{Call, Field, OrRaise, Report, ResultSet, attempt, sql_function, text};
use crate::storage::BLOCK_SIZE;

/// Of a table's partitions, at most this many are locked and read.
const MAX_HEAPS: usize = 64;

sql_function!(inversions_sortedness_report, sortedness_report);

/// # Safety
/// The arguments are a `bigint` and an `interval`.
unsafe fn sortedness_report(call: Call) -> Option<Datum> {
    let mut result = ResultSet::new(call);
    let min_bytes = call.arg(0).map(|it| it.value() as i64);
    let min_bytes = min_bytes.filter(|&it| it >= 0).unwrap_or_else(|| {
        Report::bad_parameter("min_bytes", min_bytes.map(|it| it.to_string()), "0 or more").raise()
    });
    // SAFETY: the caller's promise.
    let deadline = unsafe { deadline(call.arg(1)) };
    let mut tables: Vec<Target> = census::tables().into_iter().map(Target::new).collect();
    tables.retain(|it| it.pages.is_none_or(|pages| pages * BLOCK_SIZE as u64 >= min_bytes as u64));
    tables.sort_by_key(|it| (std::cmp::Reverse(it.pages), it.oid.to_u32()));
    let (mut entries, mut progress) = (Vec::new(), Progress::new("sortedness_report"));
    for table in tables {
        let found = review(table.oid, (&table.heaps, table.scale), deadline, &mut progress);
        entries.try_reserve(found.len()).or_raise();
        entries.extend(found.into_iter().map(|entry| (table.oid, entry)));
    }
    let pages = |entry: &Entry| {
        entry.advice.finding.filter(|it| it.0 != Finding::NotMeasured).map(|it| it.1.round())
    };
    entries.sort_by(|a, b| pages(&b.1).unwrap_or(-1.0).total_cmp(&pages(&a.1).unwrap_or(-1.0)));
    for (table, entry) in entries {
        result.push([
            Field::regclass(table),
            Field::regclass(entry.index),
            Field::text_or_null(entry.column.as_deref()),
            Field::text_or_null(entry.advice.finding.map(|it| it.0.name())),
            Field::of(pages(&entry)),
            Field::text(&entry.advice.sentence),
            Field::text_or_null(entry.advice.ddl.as_deref()),
        ]);
    }
    None
}

/// `None` if the clock cannot reach it.
///
/// # Safety
/// `limit` is an `interval`.
unsafe fn deadline(limit: Option<Datum>) -> Option<Instant> {
    // SAFETY: the caller's promise.
    let parts = limit.map(|it| unsafe { it.cast_mut_ptr::<pg_sys::Interval>().read() });
    let seconds = parts.map(|it| {
        it.time as f64 / 1e6 + 86_400.0 * (f64::from(it.day) + 30.0 * f64::from(it.month))
    });
    let Some(seconds) = seconds.filter(|&it| it >= 0.0) else {
        // SAFETY: the same.
        let shown = limit.map(|it| unsafe { text::output(pg_sys::INTERVALOID, it, 100) });
        Report::bad_parameter("time_limit", shown, "0 or more").raise()
    };
    Instant::now().checked_add(Duration::try_from_secs_f64(seconds).ok()?)
}

/// A table, and the heaps that stand for it.
struct Target {
    oid: Oid,
    /// `None` if its size is not known.
    pages: Option<u64>,
    heaps: Vec<Oid>,
    scale: f64,
}

impl Target {
    /// Of many heaps, takes those that hold evenly spaced pages of the whole.
    fn new(oid: Oid) -> Self {
        let Ok(sizes) = attempt(None, || census::heap_sizes(oid)) else {
            return Self { oid, pages: None, heaps: vec![oid], scale: 1.0 };
        };
        let weight = |pages: Option<u64>| pages.unwrap_or(1);
        let (total, mut before, mut chosen) =
            (sizes.iter().map(|it| weight(it.1)).sum::<u64>().max(1), 0, 0);
        let part = |page: u64| page * MAX_HEAPS as u64 / total;
        let mut heaps = Vec::new();
        for &(heap, pages) in &sizes {
            let after = before + weight(pages);
            if sizes.len() <= MAX_HEAPS || part(after) > part(before) {
                heaps.push(heap);
                chosen += weight(pages);
            }
            before = after;
        }
        Self {
            oid,
            pages: sizes.iter().map(|it| it.1).sum(),
            heaps,
            scale: total as f64 / chosen.max(1) as f64,
        }
    }
}
