//! `sortedness_report`.

use std::collections::{HashMap, HashSet};
use std::time::{Duration, Instant};

use bytemuck::pod_read_unaligned;
use pgrx::pg_sys::{self, Oid};

use crate::diagnostics::access::census;
use crate::diagnostics::advice::Finding;
use crate::diagnostics::advice::table::{Entry, review};
use crate::diagnostics::progress::Progress;
use crate::pg::{BLOCK_SIZE, Call, Field, Report, ResultSet, Type, Value, attempt, text, vec};

/// Of a table's partitions, at most this many are locked and read.
const MAX_HEAPS: usize = 64;

pub fn sortedness_report(call: Call) -> Option<Value> {
    let mut result = ResultSet::new(call);
    let min_bytes = call.argument::<i64>(0);
    let min_bytes = min_bytes.filter(|&it| it >= 0).unwrap_or_else(|| {
        Report::bad_parameter("min_bytes", min_bytes.map(|it| it.to_string()), "0 or more").raise()
    });
    let deadline = deadline(call.value(1));
    let mut tables: Vec<Target> = vec::collect(census::tables().into_iter().map(Target::new));
    let family_pages = family_pages(&tables);
    tables.retain(|it| {
        let pages = it.pages.map(|own| family_pages.get(&it.oid).map_or(own, |&all| all.max(own)));
        pages.is_none_or(|pages| pages * BLOCK_SIZE as u64 >= min_bytes as u64)
    });
    tables.sort_by_key(|it| (std::cmp::Reverse(it.pages), it.oid.to_u32()));
    let (mut entries, mut progress) = (Vec::new(), Progress::new("sortedness_report"));
    for table in tables {
        let found = review(table.oid, (&table.heaps, table.scale), deadline, &mut progress);
        found.into_iter().for_each(|entry| vec::push(&mut entries, (table.oid, entry)));
    }
    entries.sort_by_key(|(_, it)| (it.evidence, std::cmp::Reverse(it.pages().round() as u64)));
    let mut listed = HashSet::new();
    for (table, Entry { index, column, advice, .. }) in &entries {
        // Several findings may need the same next step, which is listed after the first.
        let next = advice.next.iter().filter(|it| listed.insert(&it.ddl)).map(|it| (None, it));
        for (column, advice) in std::iter::once((column.as_deref(), advice)).chain(next) {
            let measured = advice.finding.filter(|it| it.0 != Finding::NotMeasured);
            result.push([
                Field::of(*table),
                Field::of(*index),
                Field::text_or_null(column),
                Field::text_or_null(advice.finding.map(|it| it.0.name())),
                Field::of(measured.map(|it| it.1.round())),
                Field::Text(&advice.sentence),
                Field::text_or_null(advice.ddl.as_deref()),
            ]);
        }
    }
    None
}

/// For each table that inherits or is inherited from, the pages of its largest family.
fn family_pages(tables: &[Target]) -> HashMap<Oid, u64> {
    let own: HashMap<Oid, u64> = tables.iter().map(|it| (it.oid, it.pages.unwrap_or(0))).collect();
    let mut largest = HashMap::new();
    for parent in tables {
        let mut family = census::children(parent.oid);
        if family.is_empty() {
            continue;
        }
        vec::push(&mut family, parent.oid);
        let pages: u64 = family.iter().filter_map(|it| own.get(it)).sum();
        for member in family {
            let known = largest.entry(member).or_insert(0);
            *known = pages.max(*known);
        }
    }
    largest
}

/// `None` if the clock cannot reach it.
fn deadline(limit: Option<Value>) -> Option<Instant> {
    let seconds = limit.and_then(|it| it.image_in_place(Type::of(pg_sys::INTERVALOID))).map(|it| {
        let microseconds: i64 = pod_read_unaligned(&it.bytes()[..8]);
        let [days, months]: [i32; 2] = pod_read_unaligned(&it.bytes()[8..]);
        microseconds as f64 / 1e6 + 86_400.0 * (f64::from(days) + 30.0 * f64::from(months))
    });
    let Some(seconds) = seconds.filter(|&it| it >= 0.0) else {
        let shown = limit.map(|it| text::output(it, 100));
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
        let total = sizes.iter().map(|it| weight(it.1)).sum::<u64>().max(1);
        let (mut before, mut chosen) = (0, 0);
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
