//! Arguments that several functions take.

use pgrx::pg_sys::MaxHeapAttributeNumber;

use crate::pg::{Call, Report, SqlState, text, vec};

pub fn int_argument(call: Call, index: usize, name: &str, least: u64, most: u64) -> u64 {
    let value = call.argument::<i32>(index);
    let valid =
        value.and_then(|value| u64::try_from(value).ok()).filter(|it| (least..=most).contains(it));
    valid.unwrap_or_else(|| {
        let range = format!("between {least} and {most}");
        Report::bad_parameter(name, value.map(|value| value.to_string()), &range).raise()
    })
}

pub fn exact_argument(call: Call, index: usize) -> bool {
    call.argument(index)
        .unwrap_or_else(|| Report::bad_parameter("exact", None, "true or false").raise())
}

pub fn fraction_argument(call: Call, index: usize) -> f64 {
    let value = call.argument::<f64>(index);
    value.filter(|it| (0.0..=1.0).contains(it)).unwrap_or_else(|| {
        Report::bad_parameter("query_fraction", value.map(text::float), "between 0 and 1").raise()
    })
}

pub fn column_names(call: Call, index: usize) -> Option<Vec<String>> {
    let names = call.value(index)?.elements(call.memory());
    if names.len() > MaxHeapAttributeNumber as usize || names.iter().any(Option::is_none) {
        let message =
            format!("columns must be at most {MaxHeapAttributeNumber} names, none of them NULL");
        Report::new(SqlState::ERRCODE_INVALID_PARAMETER_VALUE, message).raise();
    }
    Some(vec::collect(
        names.iter().flatten().map(|name| text::from_bytes(name.contents(call.memory()))),
    ))
}
