//! Arguments that several functions take.

use pgrx::pg_sys::{self, Datum, Oid};

use crate::pg::{Call, Report, SqlState, text, to_oid};

pub fn oid_argument(call: Call, index: usize) -> Option<Oid> {
    call.arg(index).map(to_oid)
}

pub fn int_argument(call: Call, index: usize, name: &str, least: u64, most: u64) -> u64 {
    let value = call.arg(index).map(|datum| datum.value() as i32);
    let valid =
        value.and_then(|value| u64::try_from(value).ok()).filter(|it| (least..=most).contains(it));
    valid.unwrap_or_else(|| {
        let range = format!("between {least} and {most}");
        Report::bad_parameter(name, value.map(|value| value.to_string()), &range).raise()
    })
}

pub fn exact_argument(call: Call, index: usize) -> bool {
    let exact = call
        .arg(index)
        .unwrap_or_else(|| Report::bad_parameter("exact", None, "true or false").raise());
    exact.value() as u8 != 0
}

pub fn fraction_argument(call: Call, index: usize) -> f64 {
    let value = call.arg(index).map(|datum| f64::from_bits(datum.value() as u64));
    value.filter(|it| (0.0..=1.0).contains(it)).unwrap_or_else(|| {
        Report::bad_parameter("query_fraction", value.map(text::float), "between 0 and 1").raise()
    })
}

/// # Safety
/// `array` is a `text[]`.
pub unsafe fn column_names(array: Datum) -> Vec<String> {
    let (mut datums, mut nulls, mut count) = (std::ptr::null_mut(), std::ptr::null_mut(), 0);
    // SAFETY: the caller's promise. The function fills in two arrays of `count` elements.
    unsafe {
        let array = pg_sys::pg_detoast_datum(array.cast_mut_ptr()).cast();
        let align = pg_sys::TYPALIGN_INT as _;
        pg_sys::deconstruct_array(
            array,
            pg_sys::TEXTOID,
            -1,
            false,
            align,
            &mut datums,
            &mut nulls,
            &mut count,
        );
        if count as u32 > pg_sys::MaxHeapAttributeNumber
            || (0..count as usize).any(|at| *nulls.add(at))
        {
            let message = format!(
                "columns must be at most {} names, none of them NULL",
                pg_sys::MaxHeapAttributeNumber
            );
            Report::new(SqlState::ERRCODE_INVALID_PARAMETER_VALUE, message).raise();
        }
        (0..count as usize).map(|at| text::from_datum(*datums.add(at))).collect()
    }
}
