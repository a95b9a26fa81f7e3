//! `query_locality`.

use crate::diagnostics::advice::Finding;
use crate::diagnostics::advice::queries::diagnosis::Family;
use crate::diagnostics::measure::workload::Workload;
use crate::pg::{Call, Field, Report, ResultSet, Value, vec};

const HIDDEN: &str = "Not measured: your own SELECT on this table could not show what the scan read, or the table is not stored in the heap.";

pub fn query_locality(call: Call) -> Option<Value> {
    let mut result = ResultSet::new(call);
    let query =
        call.text(0).unwrap_or_else(|| Report::bad_parameter("query", None, "a SELECT").raise());
    let rows = Workload::with(&[query], |workload| {
        vec::collect(workload.families().iter().map(|scans| {
            let (table, name) = (scans[0].parent, scans[0].node.name);
            if !scans[0].is_visible {
                return (
                    table,
                    None,
                    name,
                    [None; 4],
                    Some(Finding::NotMeasured),
                    HIDDEN.to_owned(),
                );
            }
            let family = Family::new(workload, scans);
            let figures =
                [family.returned(), family.examined(), family.pages_read(), family.pages_needed()];
            let diagnosis = family.diagnose();
            (
                table,
                family.index(),
                name,
                figures.map(|it| Some(it as i64)),
                diagnosis.finding,
                diagnosis.sentence,
            )
        }))
    });
    for (table, index, name, [returned, examined, read, needed], finding, sentence) in rows {
        result.push([
            Field::of(table),
            Field::of(index),
            Field::Text(name),
            Field::of(returned),
            Field::of(examined),
            Field::of(read),
            Field::of(needed),
            Field::text_or_null(finding.map(Finding::name)),
            Field::Text(&sentence),
        ]);
    }
    None
}
