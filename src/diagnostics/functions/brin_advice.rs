//! `brin_advice`.

use super::arguments::{column_names, exact_argument, fraction_argument};
use crate::diagnostics::access::Table;
use crate::diagnostics::advice::column::{Request, Verdict, advise};
use crate::diagnostics::progress::Progress;
use crate::pg::{BLOCK_SIZE, Call, Field, ResultSet, Value};

pub fn brin_advice(call: Call) -> Option<Value> {
    let mut result = ResultSet::new(call);
    let table = Table::indexed(call.argument(0)?);
    let names = column_names(call, 1);
    let request = Request {
        fraction: fraction_argument(call, 2),
        exact: exact_argument(call, 3),
        even_if_wide: names.is_some(),
    };
    let attributes = table.attributes(names.as_deref());
    for Verdict { name, best, advice, .. } in
        advise(&table, &attributes, request, &mut Progress::new("brin_advice"))
    {
        let best = best.as_ref();
        result.push([
            Field::Text(&name),
            Field::text_or_null(best.map(|it| &*it.class.name)),
            Field::of(best.map(|it| it.pages_per_range as i32)),
            Field::of(best.map(|it| it.read.value)),
            Field::of(best.map(|it| it.read.error)),
            Field::of(best.map(|it| it.index_pages.round() as i64 * BLOCK_SIZE as i64)),
            Field::Text(&advice.sentence),
            Field::text_or_null(advice.ddl.as_deref()),
        ]);
    }
    None
}
