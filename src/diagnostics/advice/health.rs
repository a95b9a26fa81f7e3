//! What is wrong with a BRIN index, and the cheapest fix.

use super::column::{Existing, is_useful, settings};
use super::{Advice, Finding, USEFUL, percent, statements};
use crate::diagnostics::access::Index;
use crate::diagnostics::measure::brin::health::Health;

/// A fix has to save this share of the table, and a third of what is read.
const SAVING: f64 = 0.03;

/// The default range size, whose coarseness on a small table is no fault.
const DEFAULT_SIZE: u64 = 128;

/// An index that reads more than this share for every key is a finding, and with more than the
/// second nothing is lost by dropping it.
const USELESS: f64 = 0.8;
const DISPENSABLE: f64 = 0.98;

/// With a correlation this strong, an expression's index ought to work.
const CORRELATED: f64 = 0.9;

/// The planner is judged on a query for at least this share of the rows.
const RANGE_QUERY: f64 = 0.05;

fn is_gain(now: f64, then: f64) -> bool {
    now > 1.5 * then + SAVING
}

/// Advice for key number `at`, given the figures of all the keys.
pub fn advise(index: &Index, keys: &[Health], at: usize, fraction: f64) -> Advice {
    let key = &keys[at];
    if !key.serves {
        return Advice::new(
            "Its operator class cannot serve such queries, so they read the whole table.",
        );
    }
    let Some(read) = key.read.map(|it| it.value) else {
        let advice = match &key.key.attribute {
            Some(_) => return Advice::new("No values were found to ask the index for."),
            None if key.is_analysed => {
                Advice::new("The expression's statistics hold no values to ask the index for.")
            }
            None => Advice::new(
                "The expression has no statistics to draw queries from, so ANALYZE the table.",
            )
            .with(statements::analyze(&index.table.relation)),
        };
        return advice.found(Finding::NotMeasured, 0.0);
    };
    let case = Case { index, key, read };
    let settings = || case.wrong_settings(at == 0);
    // Upkeep comes first if that is enough, since it is cheaper than a new index.
    let advice = if key.rebuilt.is_none_or(|it| it.value <= USEFUL) {
        case.decay().or_else(settings)
    } else {
        settings().or_else(|| case.decay())
    };
    advice
        .unwrap_or_else(|| if read > USELESS { case.useless(keys) } else { case.healthy(fraction) })
}

struct Case<'a> {
    index: &'a Index<'a>,
    key: &'a Health,
    read: f64,
}

impl Case<'_> {
    /// Advice that starts with what the index reads now.
    fn say(&self, rest: &str) -> Advice {
        Advice::new(format!("It reads {} of the table{rest}.", percent(self.read)))
    }

    fn decay(&self) -> Option<Advice> {
        let Self { index, key, read } = *self;
        let (unsummarized, rebuilt) = (key.unsummarized, key.rebuilt.map(|it| it.value));
        let summarized = (read - unsummarized).max(0.0) + unsummarized * rebuilt.unwrap_or(0.0);
        let reindex = |rest: &str, then: f64| {
            let advice = self.say(rest).with(statements::reindex(&index.relation));
            Some(advice.found(Finding::BrinStale, (read - then) * key.pages))
        };
        let stale = |how: &str, then: f64| {
            reindex(&format!(", {how}, and would read {} once rebuilt", percent(then)), then)
        };
        let is_correlated = key.planner.correlation.is_some_and(|it| it.abs() > CORRELATED);
        match rebuilt {
            Some(then) if is_gain(summarized, then) => stale("as its summaries are stale", then),
            _ if is_gain(read, summarized) => {
                let share = percent(unsummarized);
                let rest = format!(
                    ", as {share} is unsummarized, so summarize it and turn on autosummarize"
                );
                let advice = self.say(&rest).with(statements::summarize(&index.relation));
                Some(advice.found(Finding::BrinUnsummarized, (read - summarized) * key.pages))
            }
            Some(then) if is_gain(read, then) => stale("being partly stale", then),
            None if read > USEFUL && is_correlated && key.key.attribute.is_none() => reindex(
                " though its rows are in order, so its summaries are stale, or if rebuilding does not help, outliers call for minmax_multi",
                0.0,
            ),
            _ => None,
        }
    }

    /// A later key may be there only for queries that also give the first, so it is no finding.
    fn wrong_settings(&self, is_first: bool) -> Option<Advice> {
        let Self { index, key, read } = *self;
        let (survey, attribute) = key.others.as_ref().zip(key.key.attribute.as_ref())?;
        let best = survey.best().filter(|best| is_useful(survey, best))?;
        let own = key.rebuilt.map_or(read, |it| it.value.min(read));
        let allowance = 2.0 * key.pages_per_range.min(DEFAULT_SIZE) as f64 / key.pages;
        let is_far_better = is_gain(own - allowance, 2.0 * survey.cost(best));
        let is_rescue =
            own > USEFUL * survey.occupied && is_gain(own - allowance, survey.cost(best));
        if !is_far_better && !is_rescue {
            return None;
        }
        let (table, is_alone) = (index.table, index.definition.columns.len() == 1);
        let rivals = Existing::all_on(table, &table.indexes(), attribute.number());
        let is_rival = |it: &&Existing| {
            it.oid != index.definition.oid
                && it.in_survey(survey).is_some_and(|it| is_gain(own, survey.cost(it)))
        };
        let advice = match rivals.iter().find(is_rival) {
            Some(_) if !is_alone => return None,
            Some(rival) => self
                .say(&format!(", and {} has better settings, so drop this one", rival.name))
                .with(statements::drop(&index.relation)),
            None => {
                let then = if is_alone { ", so build that and then drop this one" } else { "" };
                let (settings, reads) = (settings(best), percent(best.read.value));
                let ddl = statements::create_brin(
                    &table.relation,
                    attribute,
                    &best.class,
                    best.pages_per_range,
                );
                self.say(&format!(", where {settings} would read {reads}{then}")).with(ddl)
            }
        };
        Some(if is_first {
            advice.found(Finding::BrinWrongSettings, (read - survey.cost(best)) * key.pages)
        } else {
            advice
        })
    }

    fn useless(&self, keys: &[Health]) -> Advice {
        let Self { index, key, read } = *self;
        let at_best = |key: &Health| {
            key.read.map(|it| {
                key.rebuilt
                    .map_or(it.value - key.unsummarized, |rebuilt| rebuilt.value.min(it.value))
            })
        };
        let all_over =
            |share: f64| keys.iter().all(|key| at_best(key).is_some_and(|it| it > share));
        if !all_over(USELESS) {
            return self.say(" for this key alone, and no upkeep is known to do much better");
        }
        let ddl = statements::drop(&index.relation).filter(|_| all_over(DISPENSABLE));
        let rest =
            ", as the rows are not in this order, so it is useless and a B-tree would serve better";
        self.say(rest).with(ddl).found(Finding::BrinUseless, read * key.pages)
    }

    fn healthy(&self, fraction: f64) -> Advice {
        let Self { index, key, read } = *self;
        let rows_per_page = key.others.as_ref().map_or(50.0, |it| it.rows / it.pages);
        if read > USEFUL {
            return self.say(", and no upkeep or other setting is known to do much better");
        }
        let (shape, asked) = ((key.pages_per_range, 0.0), fraction.max(RANGE_QUERY));
        if fraction > USEFUL || !key.planner.ignores_brin(rows_per_page, shape, asked) {
            return self.say(", and is healthy");
        }
        let advice = if key.planner.needs_analyze {
            self.say(", but the planner will ignore it until you ANALYZE the table")
                .with(statements::analyze(&index.table.relation))
        } else {
            self.say(", but the planner goes by correlation and will ignore it for ranges unless enable_seqscan is off")
        };
        advice.found(Finding::PlannerOverprices, (1.0 - read - RANGE_QUERY) * key.pages)
    }
}
