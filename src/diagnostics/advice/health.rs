//! What is wrong with a BRIN index, and the cheapest fix.

use super::column::{MIN_PAGES, is_ignored, is_useful, scope, settings};
use super::{Advice, Finding, NOT_OURS, USEFUL, percent, statements, upkeep};
use crate::diagnostics::access::{Definition, HeapIndex, Index, Method};
use crate::diagnostics::measure::brin::health::Health;
use crate::diagnostics::measure::brin::survey::Candidate;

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

/// With fewer block ranges, the share read says more about their size than about the rows.
const MIN_RANGES: f64 = 4.0;

fn is_gain(now: f64, then: f64) -> bool {
    now > 1.5 * then + SAVING
}

/// Advice for key number `at`, given the figures of all the keys.
pub fn advise(index: &Index, keys: &[Health], at: usize) -> Advice {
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
    let case = Case { index, keys, key, read, share_so_far: index.usage().brin_share() };
    // A new index is up to date too, so it comes before upkeep that would not be enough.
    let mending = match case.wrong_settings(at) {
        Some(advice) if advice.ddl.is_some() => Some(advice),
        advice => case.decay().or(advice),
    };
    match mending {
        Some(advice) => advice.then_analyze(key.planner, index.table),
        None if read > USELESS => case.useless(),
        None => case.healthy(),
    }
}

/// What the index would read for a key after all the upkeep that it could get.
fn at_best(key: &Health) -> Option<f64> {
    let read = key.read?.value;
    Some(key.rebuilt.map_or(read - key.unsummarized, |it| it.value.min(read)))
}

/// Settings that would serve a key far better than its own. Beside other keys the ranges may not
/// grow, since those would then read more.
fn better_settings(key: &Health, is_alone: bool) -> Option<&Candidate> {
    let (survey, own) = key.others.as_ref().zip(at_best(key)).filter(|_| key.serves)?;
    let best = survey.best_of(|it| is_alone || it.pages_per_range <= key.pages_per_range)?;
    let allowance = 2.0 * key.pages_per_range.min(DEFAULT_SIZE) as f64 / key.pages;
    // The coarseness of the default size is no excuse for what other classes avoid at that size.
    let at_own_size = survey.best_of(|it| it.pages_per_range == key.pages_per_range);
    let allowance = at_own_size.map_or(allowance, |it| allowance.min(it.read.value));
    let is_far_better = is_gain(own - allowance, 2.0 * survey.cost(best));
    let is_rescue = own > USEFUL * survey.occupied && is_gain(own - allowance, survey.cost(best));
    (is_useful(survey, best) && key.pages >= MIN_PAGES && (is_far_better || is_rescue))
        .then_some(best)
}

struct Case<'a> {
    index: &'a Index<'a>,
    keys: &'a [Health],
    key: &'a Health,
    read: f64,
    /// The mean share that its real scans have read, if it has had any.
    share_so_far: Option<f64>,
}

impl Case<'_> {
    /// Advice that starts with what the index reads now.
    fn say(&self, rest: &str) -> Advice {
        self.say_more(rest, "")
    }

    /// The same with further sentences, each after a space.
    fn say_more(&self, rest: &str, more: &str) -> Advice {
        let (read, scope) = (percent(self.read), scope(self.key.is_pruned));
        Advice::new(format!("It reads {read} of {scope}{rest}.{more}"))
    }

    fn decay(&self) -> Option<Advice> {
        let Self { index, key, read, .. } = *self;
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

    fn wrong_settings(&self, at: usize) -> Option<Advice> {
        let Self { index, keys, key, read, .. } = *self;
        let wishes: Vec<_> = keys.iter().map(|it| better_settings(it, keys.len() == 1)).collect();
        let (table, survey, best) = (index.table, key.others.as_ref()?, wishes[at]?);
        let found = |advice: Advice| {
            Some(advice.found(Finding::BrinWrongSettings, (read - survey.cost(best)) * key.pages))
        };
        let offer = format!(", where {} would read {}", settings(best), percent(best.read.value));
        let refuse = |why: &str| found(self.say_more(&offer, &format!(" {why}")));
        if !table.may_be_advised() {
            return refuse(NOT_OURS);
        }
        let Some(drop) = statements::drop(&index.relation) else {
            return refuse("It is part of a partitioned index, so ask about that one.");
        };
        if let Some(rival) = table.indexes().iter().find(|it| self.is_replaced_by(it, at)) {
            let rest = format!(", and {} has better settings, so drop this one", rival.name);
            return found(self.say(&rest).with(drop));
        }
        if let Some(share) = self.share_so_far.filter(|&it| it < survey.cost(best).max(read / 4.0))
        {
            return refuse(&format!(
                "But its scans so far have read {}, so ask query_advice with your queries.",
                percent(share)
            ));
        }
        let is_in_vain = self.share_so_far.is_none()
            && !key.planner.needs_analyze
            && is_ignored(key.planner, survey, best, key.fraction);
        if is_in_vain {
            return refuse("But the planner goes by correlation, and would ignore that index.");
        }
        // One new index mends all the keys.
        let size = wishes.iter().flatten().map(|it| it.pages_per_range).min()?;
        let Some(ddl) = statements::copy_brin(index, |at| Some(&wishes[at]?.class), size) else {
            return refuse("Build it again by hand with those settings.");
        };
        let rest = format!("{offer}, so build that and then drop this one");
        let advice = self.say_more(&rest, upkeep::build_lock(table)).with(ddl);
        let then = "Once its replacement is built, drop it, or the planner may keep to it.";
        found(advice.then(Finding::BrinWrongSettings, then, drop))
    }

    /// Whether another index has the same keys, far better settings for key number `at`, and no
    /// worse ones for the others.
    fn is_replaced_by(&self, other: &Definition, at: usize) -> bool {
        let own = &self.index.definition;
        let is_alike = other.method == Some(Method::Brin) && other.columns == own.columns;
        if other.oid == own.oid || !is_alike || !other.is_whole() || own.columns.contains(&0) {
            return false;
        }
        let other = Index::open(self.index.table, other.oid);
        let Some(size) = other.read(|parts| parts.first().map(HeapIndex::pages_per_range)) else {
            return false;
        };
        let serves = |(number, own): (usize, &Health)| {
            let key = other.key(number);
            let collations =
                [&key, &own.key].map(|it| it.attribute.as_ref().map(|it| it.collation()));
            let cost = own.others.as_ref().and_then(|it| Some(it.cost(it.find(key.family, size)?)));
            let costs = at_best(own).zip(cost);
            let is_kept = key.family == own.key.family && size <= own.pages_per_range;
            collations[0] == collations[1]
                && if number == at {
                    costs.is_some_and(|(now, then)| is_gain(now, then))
                } else {
                    is_kept || costs.is_some_and(|(now, then)| then <= now)
                }
        };
        self.keys.iter().enumerate().all(serves)
    }

    fn useless(&self) -> Advice {
        let Self { index, keys, key, read, .. } = *self;
        if key.pages < MIN_RANGES * key.pages_per_range as f64 {
            return self.say(", which has too few block ranges for the index to matter yet");
        }
        let all_over =
            |share: f64| keys.iter().all(|key| at_best(key).is_some_and(|it| it > share));
        if !all_over(USELESS) {
            return self.say(" for this key alone, and no upkeep is known to do much better");
        }
        // Real queries may ask for rare values, or for several keys at once.
        if let Some(share) = self.share_so_far.filter(|&it| it <= USELESS) {
            let share = percent(share);
            return self.say(&format!(
                " for a typical value, but its scans so far have read {share}, so keep it"
            ));
        }
        let is_dispensable = all_over(DISPENSABLE)
            && self.share_so_far.is_none_or(|it| it > DISPENSABLE)
            && index.table.may_be_advised();
        let ddl = statements::drop(&index.relation).filter(|_| is_dispensable);
        let rest = ", as nearly every block range matches a typical value, so it is useless";
        self.say(rest).with(ddl).found(Finding::BrinUseless, read * key.pages)
    }

    fn healthy(&self) -> Advice {
        let Self { index, key, read, .. } = *self;
        if read > USEFUL {
            return self.say(", and no upkeep or other setting is known to do much better");
        }
        let rows_per_page = key.others.as_ref().map_or(50.0, |it| it.rows / it.pages);
        let shape = (key.pages_per_range, key.index_share);
        let advice = if key.planner.needs_analyze {
            self.say(", but the planner will ignore it until you ANALYZE the table")
                .with(statements::analyze(&index.table.relation))
        } else if self.share_so_far.is_none()
            && !(index.has_ordered_keys() && index.is_measured())
            && key.planner.ignores_brin(rows_per_page, shape, key.fraction)
        {
            let ignored = ", but the planner goes by correlation and will ignore it";
            if index.has_ordered_keys() {
                self.say(&format!("{ignored} until it has the measured figures"))
                    .with(statements::locality_analyze(&index.table.relation))
            } else {
                self.say(&format!("{ignored} unless enable_seqscan is off"))
            }
        } else {
            return self.say(", and is healthy");
        };
        advice.found(Finding::PlannerOverprices, (1.0 - read) * key.pages)
    }
}
