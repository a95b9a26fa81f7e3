//! `table_sortedness`.

use pgrx::pg_sys::{self, Datum};

use super::{int_argument, oid_argument};
use crate::diagnostics::access::{Attribute, Leaf, Table};
use crate::diagnostics::advice;
use crate::diagnostics::measure::order::{Order, measure};
use crate::diagnostics::progress::Progress;
use crate::pg::{Call, Field, Report, ResultSet, SqlState, sql_function, text};

/// BRIN's own limit.
const MAX_PAGES_PER_RANGE: u64 = 131_072;

sql_function!(inversions_table_sortedness, table_sortedness);

/// # Safety
/// The arguments are a `regclass`, a `text[]`, a `boolean` and an `int`.
unsafe fn table_sortedness(call: Call) -> Option<Datum> {
    let mut result = ResultSet::new(call);
    let named = Table::open(oid_argument(call, 0)?);
    // SAFETY: the caller's promise.
    let names = call.arg(1).map(|array| unsafe { column_names(array) });
    let exact = call
        .arg(2)
        .unwrap_or_else(|| Report::bad_parameter("exact", None, "true or false").raise());
    let pages_per_range = int_argument(call, 3, "pages_per_range", 1, MAX_PAGES_PER_RANGE);
    let attributes = named.attributes(names.as_deref());
    let (exact, mut progress) = (exact.value() as u8 != 0, Progress::new("table_sortedness"));
    named.read(|leaves| {
        for leaf in leaves.iter().filter(|_| !attributes.is_empty()) {
            measure(
                leaf,
                &attributes,
                (pages_per_range, exact),
                &mut progress,
                |attribute, found| {
                    result.push(row(leaf, attribute, &found));
                },
            );
        }
    });
    None
}

/// # Safety
/// `array` is a `text[]`.
unsafe fn column_names(array: Datum) -> Vec<String> {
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

fn row(leaf: &Leaf, attribute: &Attribute, found: &Order) -> [Field; 10] {
    let (score, share) =
        (found.layout.and_then(|it| it.score), found.layout.map(|it| it.read_share));
    [
        Field::regclass(leaf.relation.oid()),
        Field::text(&attribute.name),
        Field::of(found.rows_read as i64),
        Field::of(found.is_sampled),
        Field::of(leaf.correlation(attribute)),
        Field::of(score.map(|it| it.value)),
        Field::of(score.map(|it| it.error)),
        Field::of(share.map(|it| it.value)),
        Field::of(share.map(|it| it.error)),
        Field::text(&advice::order::sentence(found.layout, found.ranges, found.is_sampled)),
    ]
}
