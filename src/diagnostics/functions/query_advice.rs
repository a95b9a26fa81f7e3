//! `query_advice`.

use crate::diagnostics::advice::queries::plan::advise;
use crate::diagnostics::measure::workload::Workload;
use crate::pg::{Call, Field, Report, ResultSet, SqlState, Value, text, vec};

pub fn query_advice(call: Call) -> Option<Value> {
    let mut result = ResultSet::new(call);
    let queries = queries(call);
    let calls = calls(call, queries.len());
    let rows = Workload::with(&queries, |workload| advise(workload, &calls));
    let positions = |queries: &[usize]| {
        Field::Value(Value::integers(call.memory(), queries.iter().map(|&it| it as i32 + 1)))
    };
    for (step, row) in (1i32..).zip(rows) {
        result.push([
            Field::of(step),
            Field::of(row.relation),
            Field::Text(row.finding.name()),
            Field::of(row.pages[0].round()),
            Field::of(row.pages[1].round()),
            positions(&row.helps),
            positions(&row.hurts),
            Field::Text(&row.statement.sentence),
            Field::Text(&row.statement.ddl),
        ]);
    }
    None
}

fn queries(call: Call) -> Vec<String> {
    let refuse = || -> ! { Report::bad_parameter("each of the queries", None, "a SELECT").raise() };
    let all = call.value(0).unwrap_or_else(|| refuse()).elements(call.memory());
    vec::collect(
        all.into_iter()
            .map(|it| text::from_bytes(it.unwrap_or_else(|| refuse()).contents(call.memory()))),
    )
}

fn calls(call: Call, queries: usize) -> Vec<f64> {
    let Some(given) = call.value(1) else { return vec::collect((0..queries).map(|_| 1.0)) };
    let given = given.elements(call.memory());
    if given.len() != queries {
        let message = format!(
            "calls must have a number for each of the {queries} queries, not {}",
            given.len()
        );
        Report::new(SqlState::ERRCODE_INVALID_PARAMETER_VALUE, message).raise();
    }
    vec::collect(given.into_iter().map(|it| it.map(Value::get::<f64>)).map(|calls| {
        calls.filter(|it| (0.0..=1e100).contains(it)).unwrap_or_else(|| {
            Report::bad_parameter(
                "each of the calls",
                calls.map(text::float),
                "between 0 and 1e100",
            )
            .raise()
        })
    }))
}
