//! Whether to build a BRIN index on a column.

use pgrx::pg_sys::Oid;

use super::{Advice, Finding, USEFUL, percent, statements};
use crate::diagnostics::access::{
    Attribute, Definition, Heap, HeapIndex, Index, Method, Summary, Table,
};
use crate::diagnostics::measure::brin::sample::Wanted;
use crate::diagnostics::measure::brin::survey::{Candidate, Survey};
use crate::diagnostics::measure::costs::PlannerView;
use crate::diagnostics::progress::Progress;
use crate::pg::{text, vec};

/// A table with fewer pages is as quick to read whole.
const MIN_PAGES: f64 = 32.0;

/// A summary holds two values, and has to fit on a page.
const WIDEST: usize = 4000;

/// The report lists an index that is not there only if it would read at most this share.
const COMPELLING: f64 = 0.1;

/// A BRIN index that has one column as its only key, and all the rows.
pub struct Existing {
    pub oid: Oid,
    pub name: String,
    family: Oid,
    pages_per_range: u64,
}

impl Existing {
    /// The caller may read the column.
    pub fn all_on(table: &Table, indexes: &[Definition], column: i16) -> Vec<Self> {
        let is_plain = |it: &&Definition| {
            it.method == Some(Method::Brin) && it.is_whole() && it.columns == [column]
        };
        let existing = |it: &Definition| {
            let index = Index::open(table, it.oid);
            let pages_per_range =
                index.read(|parts| parts.first().map(HeapIndex::pages_per_range))?;
            Some(Self {
                oid: it.oid,
                name: it.name.clone(),
                family: index.key(0).family,
                pages_per_range,
            })
        };
        indexes.iter().filter(is_plain).filter_map(existing).collect()
    }

    /// Its figures, if the survey tried its settings.
    pub fn in_survey<'s>(&self, survey: &'s Survey) -> Option<&'s Candidate> {
        survey.best_of(|it| {
            it.class.family == self.family && it.pages_per_range == self.pages_per_range
        })
    }
}

/// The best index for a column, and whether to build it.
pub struct Verdict {
    pub name: String,
    pub best: Option<Candidate>,
    pub advice: Advice,
}

/// What queries ask for, and how hard to look.
#[derive(Clone, Copy)]
pub struct Request {
    pub fraction: f64,
    pub exact: bool,
    pub even_if_wide: bool,
}

pub fn advise(
    table: &Table,
    attributes: &[Attribute],
    request: Request,
    progress: &mut Progress,
) -> Vec<Verdict> {
    let Request { fraction, exact, even_if_wide } = request;
    let indexes = table.indexes();
    let existing: Vec<_> =
        attributes.iter().map(|it| Existing::all_on(table, &indexes, it.number())).collect();
    let mut wanted = vec::collect(attributes.iter().map(Wanted::new));
    for it in &mut wanted {
        it.even_if_wide = even_if_wide && !it.classes.is_empty();
    }
    table.read(|heaps| {
        let heaps: Vec<&Heap> = heaps.iter().collect();
        let surveys = Survey::of_all(&heaps, &wanted, fraction, exact, progress);
        let largest = heaps.iter().max_by_key(|heap| heap.pages);
        let verdict = |((wanted, survey), existing): ((&Wanted, Survey), Vec<Existing>)| {
            if survey.is_wide && !even_if_wide {
                return None;
            }
            let attribute = wanted.attribute;
            let column = Column { table, attribute, indexes: &indexes, survey: &survey, fraction };
            let advice = match largest.zip(survey.best()) {
                _ if wanted.classes.is_empty() => Advice::new(format!(
                    "Type {} has no BRIN operator class.",
                    text::type_name(attribute.type_oid())
                )),
                None if attribute.order.is_none() => Advice::new("Its type has no order to predict from, so build the index and ask brin_health."),
                None => Advice::new("No values were found, so there is nothing to index."),
                Some((heap, best)) => column.objection(best, &existing).map_or_else(
                    || column.build(best, PlannerView::new(heap, heap.correlation(attribute))),
                    Advice::new,
                ),
            };
            Some(Verdict { name: attribute.name.clone(), best: survey.best().cloned(), advice })
        };
        wanted.iter().zip(surveys).zip(existing).filter_map(verdict).collect()
    })
}

pub fn is_useful(survey: &Survey, candidate: &Candidate) -> bool {
    survey.cost(candidate) <= USEFUL * survey.occupied && survey.widest <= WIDEST
}

pub fn settings(candidate: &Candidate) -> String {
    format!("{} with pages_per_range = {}", candidate.class.name, candidate.pages_per_range)
}

/// The unique index that has this column as its only key.
pub fn unique_on(indexes: &[Definition], column: i16) -> Option<&Definition> {
    indexes.iter().find(|it| it.is_unique && it.is_whole() && it.columns == [column])
}

/// The column that rows were clustered on before this one.
pub fn clustered_before(table: &Table, indexes: &[Definition], column: i16) -> Option<String> {
    let index = indexes.iter().find(|it| it.is_clustered && it.columns.get(1) == Some(&column))?;
    table.relation.column_name(index.columns[0])
}

struct Column<'a> {
    table: &'a Table,
    attribute: &'a Attribute,
    indexes: &'a [Definition],
    survey: &'a Survey,
    fraction: f64,
}

impl Column<'_> {
    /// Why not to build even the best index.
    fn objection(&self, best: &Candidate, existing: &[Existing]) -> Option<String> {
        let Self { survey, indexes, fraction, .. } = *self;
        let (number, reads) = (self.attribute.number(), percent(best.read.value));
        let is_as_good = |it: &&Existing| {
            it.in_survey(survey).is_some_and(|it| survey.cost(it) <= 1.5 * survey.cost(best))
        };
        let btree = indexes.iter().find(|it| {
            it.method == Some(Method::BTree) && it.is_whole() && it.columns[0] == number
        });
        Some(if let Some(unique) = unique_on(indexes, number) {
            format!(
                "Keep {}: a unique or primary key cannot become BRIN, and finds a row in a few pages.",
                unique.name
            )
        } else if survey.widest > WIDEST {
            format!("Values of up to {} bytes are too wide for an index.", survey.widest)
        } else if survey.pages < MIN_PAGES {
            "The table is too small for a BRIN index to matter.".to_owned()
        } else if !is_useful(survey, best) {
            match clustered_before(self.table, indexes, number) {
                Some(lead) => format!(
                    "Alone it would read {reads} of the table, but rows are clustered on {lead} first, so brin ({lead}, {}) serves queries that give both.",
                    text::quoted(&self.attribute.name)
                ),
                None => format!(
                    "No BRIN index is worth building: the best would read {reads} of the table, and be {} of its size.",
                    percent(best.index_pages / survey.pages)
                ),
            }
        } else if let Some(it) = existing.iter().find(is_as_good) {
            format!(
                "{} already has good settings, and brin_health says what it reads now.",
                it.name
            )
        } else {
            let btree = btree.filter(|_| survey.cost(best) > 1.5 * fraction)?;
            format!(
                "Keep {}, which reads less for such queries than the {reads} of the table that BRIN would.",
                btree.name
            )
        })
    }

    fn build(&self, best: &Candidate, planner: PlannerView) -> Advice {
        let Self { survey, .. } = *self;
        let index = (best.pages_per_range, best.index_pages / survey.pages);
        let is_ignored = planner.ignores_brin(survey.rows / survey.pages, index, self.fraction);
        let caveat = match planner.correlation {
            _ if !is_ignored => String::new(),
            _ if planner.needs_analyze => ", but the planner would ignore it until you ANALYZE the table".to_owned(),
            Some(it) => format!(", but at a correlation of {it:.2} the planner would ignore it unless enable_seqscan is off"),
            None => ", but with no correlation to go by the planner would ignore it unless enable_seqscan is off".to_owned(),
        };
        let sentence = format!(
            "A BRIN index of {} would read {} of the table{caveat}.",
            settings(best),
            percent(best.read.value)
        );
        let ddl = statements::create_brin(
            &self.table.relation,
            self.attribute,
            &best.class,
            best.pages_per_range,
        );
        let advice = Advice::new(sentence).with(ddl);
        // A column that min-max suits is likely to have a good correlation once it has one.
        let plain = survey.best_of(|it| it.class.summary == Summary::MinMax);
        let will_be_used = !is_ignored && !planner.is_hidden
            || (planner.needs_analyze || planner.is_hidden)
                && plain.is_some_and(|it| survey.cost(it) <= COMPELLING);
        let is_compelling = will_be_used && survey.cost(best) <= COMPELLING * survey.occupied;
        if is_compelling {
            advice.found(Finding::BrinCandidate, (1.0 - survey.cost(best)) * survey.pages)
        } else {
            advice
        }
    }
}
