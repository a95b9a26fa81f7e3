//! `brin_health`.

use super::arguments::fraction_argument;
use crate::diagnostics::access::{Index, Method, Table};
use crate::diagnostics::advice::health::advise;
use crate::diagnostics::measure::brin::health::measure;
use crate::diagnostics::progress::Progress;
use crate::pg::{Call, Field, ResultSet, Value};

pub fn brin_health(call: Call) -> Option<Value> {
    let mut result = ResultSet::new(call);
    let (oid, fraction) = (call.argument(0)?, fraction_argument(call, 1));
    let table = Table::of_index(oid, Method::Brin);
    let index = Index::open(&table, oid);
    let keys = measure(&index, fraction, &mut Progress::new("brin_health"));
    for (at, key) in keys.iter().enumerate() {
        let advice = advise(&index, &keys, at);
        result.push([
            Field::Text(&key.key.text),
            Field::of(key.read.map(|it| it.value)),
            Field::of(key.read.map(|it| it.error)),
            Field::of(key.rebuilt.map(|it| it.value)),
            Field::of(key.unsummarized),
            Field::Text(&advice.sentence),
            Field::text_or_null(advice.ddl.as_deref()),
        ]);
    }
    None
}
