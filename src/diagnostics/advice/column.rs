//! Whether to build a BRIN index on a column.

use pgrx::pg_sys;

use super::{Advice, Finding, NOT_OURS, USEFUL, percent, statements, upkeep};
use crate::diagnostics::access::{
    Attribute, Definition, Heap, HeapIndex, Index, Listed, Method, Summary, Table,
};
use crate::diagnostics::measure::brin::pruning::Pruning;
use crate::diagnostics::measure::brin::sample::Wanted;
use crate::diagnostics::measure::brin::survey::{Candidate, Survey};
use crate::diagnostics::measure::costs::PlannerView;
use crate::diagnostics::progress::Progress;
use crate::pg::{text, vec};

/// A table with fewer pages is as quick to read whole.
pub const MIN_PAGES: f64 = 32.0;

/// A summary holds two values, and has to fit on a page.
const WIDEST: usize = 4000;

/// The report lists an index that is not there only if it would read at most this share.
const COMPELLING: f64 = 0.1;

/// A BRIN index of all the table's rows, whose only key is a column in its own collation.
struct Existing {
    name: String,
    family: pg_sys::Oid,
    pages_per_range: u64,
}

impl Existing {
    fn all_on(table: &Table, indexes: &[Listed], attribute: &Attribute) -> Vec<Self> {
        let is_plain = |it: &&Definition| {
            it.method == Some(Method::Brin) && it.is_whole() && it.columns == [attribute.number()]
        };
        let existing = |it: &Definition| {
            let index = Index::open(table, it.oid);
            let key = index.key(0);
            if key.attribute?.collation() != attribute.collation() {
                return None;
            }
            let pages_per_range =
                index.read(|parts| parts.first().map(HeapIndex::pages_per_range))?;
            Some(Self { name: it.name.clone(), family: key.family, pages_per_range })
        };
        let own = indexes.iter().filter(|it| it.partition.is_none()).map(|it| &it.definition);
        own.filter(is_plain).filter_map(existing).collect()
    }
}

/// The best index for a column, and whether to build it.
pub struct Verdict {
    pub name: String,
    /// Whether the column holds dates or times, which queries filter by most often.
    pub is_time: bool,
    /// Whether the column partitions the table, so that the figures are those of a partition.
    pub is_pruned: bool,
    /// Its size is that of the whole index.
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
    let indexes = table.all_indexes();
    let existing: Vec<_> =
        attributes.iter().map(|it| Existing::all_on(table, &indexes, it)).collect();
    let mut wanted = vec::collect(attributes.iter().map(Wanted::new));
    for it in &mut wanted {
        it.even_if_wide = even_if_wide && !it.classes.is_empty();
    }
    table.read(|heaps| {
        let heaps: Vec<&Heap> = heaps.iter().collect();
        let surveys = Survey::of_all(&heaps, &wanted, fraction, exact, progress);
        let largest = heaps.iter().max_by_key(|heap| heap.pages);
        let all_pages: u64 = heaps.iter().map(|heap| heap.pages).sum();
        let verdict = |((wanted, mut survey), existing): ((&Wanted, Survey), Vec<Existing>)| {
            if survey.is_wide && !even_if_wide {
                return None;
            }
            let attribute = wanted.attribute;
            let pruning = Pruning::of(table, &heaps, attribute, fraction);
            if let Some(pruning) = &pruning {
                let wanted = std::slice::from_ref(wanted);
                let each = pruning.partitions.iter().flat_map(|it| {
                    Survey::of_all(&[heaps[it.at]], wanted, it.fraction, exact, progress)
                });
                survey = pruning.survey(&vec::collect(each));
            }
            let is_pruned = pruning.is_some();
            let fraction = pruning.map_or(fraction, |it| it.fraction);
            let column =
                Column { table, attribute, indexes: &indexes, survey: &survey, fraction, is_pruned };
            let advice = match largest.zip(survey.best()) {
                _ if wanted.classes.is_empty() => Advice::new(format!(
                    "Type {} has no BRIN operator class.",
                    text::type_name(attribute.type_oid())
                )),
                None if attribute.order.is_none() => Advice::new("Its type has no order to predict from, so build the index and ask brin_health."),
                None => Advice::new("No values were found, so there is nothing to index."),
                Some((heap, best)) => {
                    let planner = PlannerView::new(heap, heap.correlation(attribute))
                        .with_distinct(heap.distinct(attribute));
                    let objection = column.objection(best, &existing);
                    objection.map_or_else(|| column.build(best, planner, &existing), Advice::new)
                }
            };
            let times = [pg_sys::DATEOID, pg_sys::TIMESTAMPOID, pg_sys::TIMESTAMPTZOID];
            let whole = |it: &Candidate| Candidate {
                index_pages: it.index_pages * all_pages as f64 / survey.pages,
                ..it.clone()
            };
            Some(Verdict {
                name: attribute.name.clone(),
                is_time: times.contains(&attribute.base_type().oid()),
                is_pruned,
                best: survey.best().map(whole),
                advice,
            })
        };
        wanted.iter().zip(surveys).zip(existing).filter_map(verdict).collect()
    })
}

/// What a share of pages is a share of.
pub fn scope(is_pruned: bool) -> &'static str {
    if is_pruned { "a partition" } else { "the table" }
}

/// Whether the planner would prefer a sequential scan to this index.
pub fn is_ignored(planner: PlannerView, survey: &Survey, index: &Candidate, fraction: f64) -> bool {
    let shape = (index.pages_per_range, index.index_pages / survey.pages);
    planner.ignores_brin(survey.rows / survey.pages, shape, fraction)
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
    indexes: &'a [Listed],
    survey: &'a Survey,
    fraction: f64,
    is_pruned: bool,
}

impl Column<'_> {
    /// Why not to build even the best index.
    fn objection(&self, best: &Candidate, existing: &[Existing]) -> Option<String> {
        let Self { table, attribute, survey, fraction, .. } = *self;
        let (number, reads) = (attribute.number(), percent(best.read.value));
        let scope = scope(self.is_pruned);
        let indexes = vec::collect(self.indexes.iter().map(|it| it.definition.clone()));
        let is_as_good = |it: &&Existing| {
            let own = survey.find(it.family, it.pages_per_range);
            own.is_some_and(|it| survey.cost(it) <= 1.5 * survey.cost(best))
        };
        let btree = indexes.iter().find(|it| {
            it.method == Some(Method::BTree) && it.is_whole() && it.columns[0] == number
        });
        // The planner prices BRIN indexes on a column almost alike, and takes the smallest.
        let other_brin =
            self.indexes.iter().find(|Listed { definition: it, partition, .. }| {
                let is_other = it.columns.len() > 1 || partition.is_some();
                it.method == Some(Method::Brin)
                    && it.is_whole()
                    && it.columns.contains(&number)
                    && is_other
            });
        Some(if !table.may_be_advised() {
            NOT_OURS.to_owned()
        } else if !attribute.can_be_indexed() {
            "A virtual generated column cannot be indexed.".to_owned()
        } else if let Some(unique) = unique_on(&indexes, number) {
            format!(
                "Keep {}: a unique or primary key cannot become BRIN, and finds a row in a few pages.",
                unique.name
            )
        } else if survey.widest > WIDEST {
            format!("Values of up to {} bytes are too wide for an index.", survey.widest)
        } else if survey.pages < MIN_PAGES {
            let what = if self.is_pruned { "A partition" } else { "The table" };
            format!("{what} is too small for a BRIN index to matter.")
        } else if !is_useful(survey, best) {
            match clustered_before(table, &indexes, number) {
                Some(lead) => format!(
                    "Alone it would read {reads} of {scope}, but rows are clustered on {lead} first, so brin ({lead}, {}) serves queries that give both.",
                    text::quoted(&attribute.name)
                ),
                None => format!(
                    "No BRIN index is worth building: the best would read {reads} of {scope}, and be {} of its size.",
                    percent(best.index_pages / survey.pages)
                ),
            }
        } else if let Some(it) = existing.iter().find(is_as_good) {
            format!(
                "{} already has good settings, and brin_health says what it reads now.",
                it.name
            )
        } else if let Some(it) = other_brin {
            format!(
                "{} already has this column, and the planner may keep to it, so ask brin_health about that index.",
                it.definition.name
            )
        } else {
            let btree = btree.filter(|_| survey.cost(best) > 1.5 * fraction)?;
            format!(
                "Keep {}, which reads less for such queries than the {reads} of {scope} that BRIN would.",
                btree.name
            )
        })
    }

    fn build(&self, best: &Candidate, planner: PlannerView, existing: &[Existing]) -> Advice {
        let Self { table, attribute, survey, fraction, .. } = *self;
        let mut sentence = format!(
            "A BRIN index of {} would read {} of {}",
            settings(best),
            percent(best.read.value),
            scope(self.is_pruned)
        );
        if planner.needs_analyze {
            sentence += ", but the planner would ignore it until you ANALYZE the table";
        } else if is_ignored(planner, survey, best, fraction) {
            let reason = planner.correlation.map_or_else(
                || "with no correlation to go by".to_owned(),
                |it| format!("at a correlation of {it:.2}"),
            );
            return Advice::new(format!(
                "{sentence}, but {reason} the planner would ignore it unless enable_seqscan is off."
            ));
        }
        sentence += ".";
        sentence += upkeep::build_lock(table);
        if let Some(old) = existing.first() {
            sentence += &format!(" Then drop {}, or the planner may keep to it.", old.name);
        } else if let Some(loss) = upkeep::lost_hot_updates(table, Method::Brin) {
            sentence += &format!(" It {loss}.");
        }
        let ddl =
            statements::create_brin(&table.relation, attribute, &best.class, best.pages_per_range);
        let advice = Advice::new(sentence).with(ddl).then_analyze(planner, table);
        // A column that min-max suits is likely to have a good correlation once it has one.
        let plain = survey.best_of(|it| it.class.summary == Summary::MinMax);
        let will_be_used = !planner.needs_analyze && !planner.is_hidden
            || plain.is_some_and(|it| survey.cost(it) <= COMPELLING);
        if will_be_used && survey.cost(best) <= COMPELLING * survey.occupied {
            advice.found(Finding::BrinCandidate, (1.0 - survey.cost(best)) * survey.pages)
        } else {
            advice
        }
    }
}
