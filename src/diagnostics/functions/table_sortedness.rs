//! `table_sortedness`.

use super::arguments::{column_names, exact_argument, int_argument};
use crate::diagnostics::access::{Attribute, Class, Heap, Summary, Table};
use crate::diagnostics::advice::column::{clustered_before, unique_on};
use crate::diagnostics::advice::order::{Circumstances, needs_survey, sentence};
use crate::diagnostics::measure::brin::sample::{Sample, Wanted};
use crate::diagnostics::measure::brin::survey::Survey;
use crate::diagnostics::measure::order::{Order, measure};
use crate::diagnostics::progress::Progress;
use crate::pg::{Call, Field, OwnedContext, ResultSet, Value, text};

/// BRIN's own limit.
const MAX_PAGES_PER_RANGE: u64 = 131_072;

pub fn table_sortedness(call: Call) -> Option<Value> {
    let mut result = ResultSet::new(call);
    let named = Table::open(call.argument(0)?);
    let names = column_names(call, 1);
    let plan =
        (int_argument(call, 3, "pages_per_range", 1, MAX_PAGES_PER_RANGE), exact_argument(call, 2));
    let attributes = named.ordered_attributes(names.as_deref());
    let (indexes, mut progress) = (named.indexes(), Progress::new("table_sortedness"));
    named.read(|heaps| {
        for heap in heaps.iter().filter(|_| !attributes.is_empty()) {
            OwnedContext::new().scratch(|_| {
                let mut orders = measure(heap, &attributes, plan, &mut progress);
                for (attribute, found) in attributes.iter().zip(&mut orders) {
                    correct_for_inclusion(heap, Wanted::new(attribute), found, plan, &mut progress);
                }
                let doubtful = attributes.iter().zip(&orders).filter(|it| needs_survey(it.1));
                let doubtful: Vec<Wanted> = doubtful.map(|it| Wanted::new(it.0)).collect();
                let mut surveys =
                    Survey::of_all(&[heap], &doubtful, 0.0, false, &mut progress).into_iter();
                for (attribute, found) in attributes.iter().zip(&orders) {
                    let survey = needs_survey(found).then(|| surveys.next()).flatten();
                    let has_no_class = Class::all_for(attribute.type_oid()).is_empty();
                    let circumstances = Circumstances {
                        unindexable: has_no_class.then(|| text::type_name(attribute.type_oid())),
                        is_unique: unique_on(&indexes, attribute.number()).is_some(),
                        lead: clustered_before(&named, &indexes, attribute.number()),
                        survey: survey.as_ref(),
                    };
                    result.push(row(heap, attribute, found, &sentence(found, &circumstances)));
                }
            });
        }
    });
    None
}

/// The default class of a range or a network address does not go by its order.
fn correct_for_inclusion(
    heap: &Heap,
    mut wanted: Wanted,
    found: &mut Order,
    (pages_per_range, exact): (u64, bool),
    progress: &mut Progress,
) {
    wanted.classes.truncate(1);
    let by_inclusion = wanted.classes.first().is_some_and(|it| it.summary == Summary::Inclusion);
    let Some(layout) = found.layout.as_mut().filter(|_| by_inclusion) else { return };
    let wanted = [Wanted { even_if_wide: true, ..wanted }];
    let read = Sample::with(&[heap], &wanted, pages_per_range, exact, progress, |samples| {
        Some(Survey::new(&samples[0], &wanted[0].classes, &[pages_per_range], 0.0).best()?.read)
    });
    if let Some(read) = read {
        layout.read_share = read;
        layout.trimmed_read_share = read.value;
    }
}

fn row<'a>(
    heap: &Heap,
    attribute: &'a Attribute,
    found: &Order,
    advice: &'a str,
) -> [Field<'a>; 10] {
    let (score, share) =
        (found.layout.and_then(|it| it.score), found.layout.map(|it| it.read_share));
    [
        Field::of(heap.relation.oid()),
        Field::Text(&attribute.name),
        Field::of(found.rows_read as i64),
        Field::of(found.is_sampled),
        Field::of(heap.shown_correlation(attribute)),
        Field::of(score.map(|it| it.value)),
        Field::of(score.map(|it| it.error)),
        Field::of(share.map(|it| it.value)),
        Field::of(share.map(|it| it.error)),
        Field::Text(advice),
    ]
}
