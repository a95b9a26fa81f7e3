//! Chooses steps that together make a workload read the fewest pages.
//!
//! Each round takes the step that gains the most, given those before it, so a step is weighed
//! against every query and against the other steps. A later step can make an earlier one needless,
//! and that is then taken out.

use pgrx::pg_sys::Oid;

use super::diagnosis::Family;
use super::wording::{self, Statement};
use crate::diagnostics::advice::Finding;
use crate::diagnostics::measure::workload::{Change, Misjudged, Step, Workload};
use crate::pg::vec;

/// A step has to save this share of the pages of the queries that it changes.
const MIN_GAIN: f64 = 0.1;

/// It has to save this many times what it costs other queries, since both are only estimates.
const MARGIN: f64 = 2.0;

/// A new B-tree has to spare one call of some query this many pages. An index for one constant
/// would otherwise displace one for all, for being a level lower.
const MIN_PAGES_SPARED: f64 = 3.0;

/// A cheaper kind of step is taken first if it gains this share of what the best does.
const NEARLY: f64 = 0.9;

/// A query is helped or hurt if its pages change by this factor, and by half a page.
const CHANGED: f64 = 1.05;

/// A statement to run, and what the workload reads before and after it.
pub struct Row {
    pub relation: Oid,
    pub finding: Finding,
    pub pages: [f64; 2],
    pub helps: Vec<usize>,
    pub hurts: Vec<usize>,
    pub statement: Statement,
}

struct Chooser<'a> {
    workload: &'a Workload<'a>,
    calls: &'a [f64],
}

/// A kind of step's finding, and its rank: the less work and disruption, the lower.
fn kind(change: &Change) -> (Finding, u8) {
    match change {
        Change::Analyze => (Finding::PlannerOverprices, 0),
        Change::Measure(Misjudged::Walk) => (Finding::LimitWalk, 1),
        Change::Measure(Misjudged::TooDear) => (Finding::PlannerOverprices, 1),
        Change::Measure(Misjudged::TooCheap) => (Finding::PlannerUnderprices, 1),
        Change::Summarize => (Finding::BrinUnsummarized, 0),
        Change::Reindex => (Finding::BrinStale, 1),
        Change::Brin { .. } => (Finding::BrinCandidate, 2),
        Change::Rebuild { .. } => (Finding::BrinWrongSettings, 3),
        Change::Btree { predicate: None, .. } => (Finding::LimitWalk, 4),
        Change::Btree { .. } => (Finding::LimitWalk, 5),
        Change::Cluster => (Finding::ClusterCandidate, 6),
    }
}

/// Whether two steps cannot both be taken, or are the same.
fn conflict(a: &Step, b: &Step) -> bool {
    let shares_index = a.indexes.iter().any(|it| b.indexes.contains(it));
    a.table == b.table
        && match (&a.change, &b.change) {
            (Change::Cluster, Change::Cluster)
            | (Change::Analyze, Change::Analyze)
            | (Change::Measure(_), Change::Measure(_)) => true,
            // A rewrite makes the figures stale.
            (Change::Cluster, Change::Measure(_)) | (Change::Measure(_), Change::Cluster) => true,
            (
                Change::Btree { columns: a, predicate: p },
                Change::Btree { columns: b, predicate: q },
            ) => a == b && p.as_ref().map(|it| &it.0) == q.as_ref().map(|it| &it.0),
            (Change::Brin { column: a, .. }, Change::Brin { column: b, .. }) => a == b,
            (a, b) => shares_index && kind(a) == kind(b),
        }
}

fn is_same(a: &Step, b: &Step) -> bool {
    let settings = |step: &Step| match &step.change {
        Change::Brin { column, class, pages_per_range }
        | Change::Rebuild { column, class, pages_per_range } => {
            Some((column.clone(), class.family, *pages_per_range))
        }
        _ => None,
    };
    conflict(a, b)
        && std::mem::discriminant(&a.change) == std::mem::discriminant(&b.change)
        && a.indexes == b.indexes
        && settings(a) == settings(b)
}

fn is_more(pages: f64, than: f64) -> bool {
    pages > (CHANGED * than).max(than + 0.5)
}

pub fn advise(workload: &Workload, calls: &[f64]) -> Vec<Row> {
    let mut candidates: Vec<Step> = Vec::new();
    for scans in
        workload.families().iter().filter(|it| it[0].is_visible && calls[it[0].query] > 0.0)
    {
        for step in Family::new(workload, scans).diagnose().steps {
            if !candidates.iter().any(|it| is_same(it, &step))
                && wording::statements(workload, &step).is_some()
            {
                vec::push(&mut candidates, step);
            }
        }
    }
    let chooser = Chooser { workload, calls };
    // A step on the indexes of several partitions is reported as one for each.
    let parts = |step: &Step| match &step.indexes[..] {
        [] => vec![step.clone()],
        all => vec::collect(all.iter().map(|&it| Step { indexes: vec![it], ..step.clone() })),
    };
    let chosen =
        vec::collect(chooser.choose(vec::collect(&candidates)).into_iter().flat_map(parts));
    let chosen = vec::collect(&chosen);

    let (mut rows, mut before) = (Vec::new(), chooser.pages(&[]));
    for (at, &step) in chosen.iter().enumerate() {
        let after = chooser.pages(&chosen[..=at]);
        let risen = |from: &[f64], to: &[f64]| {
            vec::collect((0..from.len()).filter(|&it| is_more(to[it], from[it])))
        };
        let (mut helps, mut hurts) = (risen(&after, &before), risen(&before, &after));
        let (mut pages, finding) =
            ([chooser.total(&before), chooser.total(&after)], kind(&step.change).0);
        // The gain is put down to a step's first statement.
        for statement in wording::statements(workload, step).unwrap_or_default() {
            let (helps, hurts) = (std::mem::take(&mut helps), std::mem::take(&mut hurts));
            vec::push(
                &mut rows,
                Row {
                    relation: step.indexes.first().map_or(step.table, |it| it.0),
                    finding,
                    pages,
                    helps,
                    hurts,
                    statement,
                },
            );
            pages[0] = pages[1];
        }
        before = after;
    }
    rows
}

impl Chooser<'_> {
    /// The pages of one call of each query, after these steps.
    fn pages(&self, steps: &[&Step]) -> Vec<f64> {
        vec::collect((0..self.workload.len()).map(|query| self.workload.predict(query, steps)))
    }

    fn total(&self, pages: &[f64]) -> f64 {
        pages.iter().zip(self.calls).map(|(pages, calls)| pages * calls).sum()
    }

    /// The pages that a step saves in all, if it is worth taking.
    fn gain(&self, before: &[f64], after: &[f64]) -> Option<f64> {
        let (mut saved, mut lost, mut affected) = (0.0, 0.0, 0.0);
        for ((&before, &after), calls) in before.iter().zip(after).zip(self.calls) {
            if is_more(before, after) || is_more(after, before) {
                saved += calls * (before - after).max(0.0);
                lost += calls * (after - before).max(0.0);
                affected += calls * before;
            }
        }
        (saved > MARGIN * lost && saved - lost >= MIN_GAIN * affected).then_some(saved - lost)
    }

    fn choose<'s>(&self, mut waiting: Vec<&'s Step>) -> Vec<&'s Step> {
        let mut chosen: Vec<&Step> = Vec::new();
        loop {
            let before = self.pages(&chosen);
            let weigh = |&step: &&'s Step| {
                let is_free = !chosen.iter().any(|it| conflict(it, step));
                let after = is_free.then(|| self.pages(&[&chosen[..], &[step]].concat()))?;
                let is_marginal = matches!(step.change, Change::Btree { .. })
                    && before.iter().zip(&after).all(|it| it.0 - it.1 < MIN_PAGES_SPARED);
                Some((step, self.gain(&before, &after).filter(|_| !is_marginal)?))
            };
            let mut gains = vec::collect(waiting.iter().filter_map(weigh));
            gains.sort_by(|a, b| b.1.total_cmp(&a.1));
            let Some(&(best, most)) = gains.first() else { return chosen };
            let nearly =
                gains.iter().filter(|it| it.0.table == best.table && it.1 >= NEARLY * most);
            let step = nearly.min_by_key(|it| kind(&it.0.change).1).map_or(best, |it| it.0);
            // Figures cost nothing to keep, so they come before an index, which must then gain as well.
            let builds = matches!(step.change, Change::Brin { .. } | Change::Btree { .. });
            let mut figures = gains.iter().map(|it| it.0).filter(|it| {
                builds && it.table == step.table && matches!(it.change, Change::Measure(_))
            });
            let step = figures.next().unwrap_or(step);
            waiting.retain(|it| !std::ptr::eq(*it, step));
            chosen.push(step);
            self.prune(&mut chosen);
        }
    }

    /// Takes out each step that the last has made not worth taking.
    fn prune(&self, chosen: &mut Vec<&Step>) {
        for at in (0..chosen.len() - 1).rev() {
            let others = [&chosen[..at], &chosen[at + 1..]].concat();
            let is_related = chosen[at].table == chosen[chosen.len() - 1].table
                && !matches!(chosen[at].change, Change::Measure(_));
            if is_related && self.gain(&self.pages(&others), &self.pages(chosen)).is_none() {
                chosen.remove(at);
            }
        }
    }
}
