//! Why a scan read more than it needed, if physical order is to blame.

use pgrx::pg_sys::Oid;

use crate::diagnostics::access::{Method, Relation};
use crate::diagnostics::advice::{Finding, percent, statements};
use crate::diagnostics::measure::brin::forecast::Outlook;
use crate::diagnostics::measure::workload::{Change, IndexFacts, Misjudged, Scan, Step, Workload};
use crate::pg::statement::{Access, Bound};
use crate::pg::{text, vec};

/// A scan has a fault only if it reads this many times the pages that it could, and this many more.
const WASTEFUL: f64 = 4.0;
const MIN_WASTE: f64 = 40.0;

/// A walk has a fault if it passes this many times the rows that the planner expects.
const MISJUDGED: f64 = 3.0;

/// Upkeep has to save this share of the table.
const SAVING: f64 = 0.03;

/// The scans of one table: of itself, or alike ones of its partitions.
pub struct Family<'a> {
    workload: &'a Workload<'a>,
    scans: &'a [&'a Scan<'a>],
    /// The one that read the most.
    main: &'a Scan<'a>,
}

pub struct Diagnosis {
    pub finding: Option<Finding>,
    pub sentence: String,
    /// What might cure it.
    pub steps: Vec<Step>,
}

fn is_wasteful(now: f64, then: f64) -> bool {
    now >= (WASTEFUL * then).max(then + MIN_WASTE)
}

fn found(finding: Finding, sentence: String, steps: Vec<Step>) -> Option<Diagnosis> {
    Some(Diagnosis { finding: Some(finding), sentence, steps })
}

impl<'a> Family<'a> {
    /// The scans are measured.
    pub fn new(workload: &'a Workload<'a>, scans: &'a [&'a Scan<'a>]) -> Self {
        let main = scans.iter().max_by_key(|it| it.trace.buffers).expect("a scan");
        Self { workload, scans, main }
    }

    fn sum(&self, of: impl Fn(&Scan) -> f64) -> f64 {
        self.scans.iter().map(|it| of(it)).sum()
    }

    pub fn returned(&self) -> f64 {
        self.sum(|it| it.trace.returned.rows as f64)
    }

    pub fn examined(&self) -> f64 {
        self.sum(|it| it.trace.examined.rows as f64)
    }

    /// The distinct heap pages that it touched. A whole sequential scan touches empty ones too.
    pub fn pages_read(&self) -> f64 {
        self.sum(|it| match it.node.access == Access::Sequential && it.trace.reached_end {
            true => self.workload.facts(it).pages,
            false => it.trace.examined.pages as f64,
        })
    }

    /// The pages that its returned rows would fill if they lay together.
    pub fn pages_needed(&self) -> f64 {
        self.sum(|it| {
            let facts = self.workload.facts(it);
            (it.trace.returned.rows as f64 / facts.rows_per_page).ceil().min(facts.pages)
        })
    }

    fn table_pages(&self) -> f64 {
        self.sum(|it| self.workload.facts(it).pages)
    }

    /// The index that it scans, as the query's own table has it.
    pub fn index(&self) -> Option<Oid> {
        self.workload.index_of(self.main).map(|it| it.owner.1)
    }

    /// The name of a column of the main scan's heap.
    fn name(&self, column: i16) -> &'a str {
        self.workload.facts(self.main).name(column).unwrap_or_default()
    }

    /// The index of a scan's heap that is like this one of the main scan's.
    fn like(&self, index: &IndexFacts, scan: &Scan) -> Option<&'a IndexFacts> {
        let all = &self.workload.facts(scan).indexes;
        let is_alike = |it: &&IndexFacts| {
            (&it.names, it.method, it.is_whole) == (&index.names, index.method, index.is_whole)
        };
        all.iter().find(|it| it.owner == index.owner).or_else(|| all.iter().find(is_alike))
    }

    fn step(&self, change: Change, index: Option<&IndexFacts>) -> Step {
        let each = self.scans.iter().filter_map(|scan| self.like(index?, scan));
        let mut indexes = vec::collect(each.map(|it| it.owner));
        indexes.dedup();
        Step { table: self.main.table, change, indexes }
    }

    pub fn diagnose(&self) -> Diagnosis {
        let index = self.workload.index_of(self.main);
        let fault = match index.map(|it| (it, it.method)) {
            Some((index, Some(Method::BTree))) => {
                self.walk(index).or_else(|| self.scattered(index))
            }
            Some((index, Some(Method::Brin))) => self.brin(index, self.pages_read()),
            None if self.main.node.access == Access::Sequential => self.sequential(),
            _ => None,
        };
        let fault = fault.map(|mut it| {
            let misjudged = match it.finding {
                Some(Finding::LimitWalk) => Some(Misjudged::Walk),
                Some(Finding::PlannerOverprices) => Some(Misjudged::TooDear),
                Some(Finding::PlannerUnderprices) => Some(Misjudged::TooCheap),
                _ => None,
            };
            it.steps.extend(misjudged.map(|it| self.step(Change::Measure(it), None)));
            it
        });
        match (self.latest_row(), fault) {
            (Some(first), Some(other)) => {
                Diagnosis { steps: [first.steps.clone(), other.steps].concat(), ..first }
            }
            (Some(only), None) | (None, Some(only)) => only,
            (None, None) => {
                let (returned, examined, pages) =
                    (self.returned(), self.examined(), self.pages_read());
                let sentence = format!(
                    "Physical order is not the problem: it returned {returned:.0} of the {examined:.0} rows that it examined on {pages:.0} pages."
                );
                Diagnosis { finding: None, sentence, steps: Vec::new() }
            }
        }
    }

    /// A B-tree that gives the scan's rows in the order of some columns.
    fn btree_ending_with(&self, last: &[i16], predicate: Option<(String, f64)>) -> Step {
        let equal = self.main.node.restrictions.iter().filter(|it| it.bound == Bound::Equal);
        let mut columns = Vec::new();
        for name in
            equal.map(|it| it.column).chain(last.iter().copied()).map(|it| self.name(it).to_owned())
        {
            if !name.is_empty() && !columns.contains(&name) {
                columns.push(name);
            }
        }
        self.step(Change::Btree { columns, predicate }, None)
    }

    /// The conditions of the filter that only a partial index can keep in order, or all that
    /// compare with a constant, as SQL, and the share of the rows that the planner expects to pass.
    fn predicate(&self, with_equalities: bool) -> Option<(String, f64)> {
        let (node, quoted) = (&self.main.node, |column| text::quoted(self.name(column)));
        let tests = node.tests.iter().map(|&(column, test)| test.replace("{}", &quoted(column)));
        let comparisons = node.restrictions.iter().filter(|it| !it.is_indexed).filter_map(|it| {
            let (column, value) = (quoted(it.column), statements::literal(it.constant()?)?);
            match it.bound {
                Bound::Among => Some(format!("{column} OPERATOR(pg_catalog.=) ANY ({value})")),
                Bound::Unequal => Some(format!("{column} OPERATOR(pg_catalog.<>) {value}")),
                Bound::Equal if with_equalities => {
                    Some(format!("{column} OPERATOR(pg_catalog.=) {value}"))
                }
                _ => None,
            }
        });
        let all = vec::collect(tests.chain(comparisons));
        let share =
            self.sum(|it| it.node.expected_rows) / self.sum(|it| self.workload.facts(it).rows());
        (!all.is_empty()).then(|| (all.join(" AND "), share.min(1.0)))
    }

    /// It reads everything to sort it by a column that only BRIN indexes.
    fn latest_row(&self) -> Option<Diagnosis> {
        let top = self.main.node.top?;
        let (column, indexes) = (top.sorted_by?, &self.workload.facts(self.main).indexes);
        let has_brin = indexes
            .iter()
            .any(|it| it.method == Some(Method::Brin) && it.columns.contains(&column));
        let (pages, has_btree) =
            (self.pages_read(), indexes.iter().any(|it| it.leads_with(column)));
        let most = top.rows.min(self.returned()).min(self.pages_needed());
        if !has_brin || has_btree || !is_wasteful(pages, most + 4.0) {
            return None;
        }
        let (name, rows) = (text::quoted(self.name(column)), top.rows);
        let sentence = format!(
            "It read {pages:.0} pages to find the first {rows:.0} by {name}, as BRIN cannot give rows in order, where a B-tree that ends with {name} would read a few."
        );
        found(Finding::LimitWalk, sentence, vec![self.btree_ending_with(&[column], None)])
    }

    /// It follows an index in order, and the rows that it wants lie far along that.
    fn walk(&self, index: &IndexFacts) -> Option<Diagnosis> {
        let node = &self.main.node;
        let top = node
            .top
            .filter(|it| it.sorted_by.is_none() && !matches!(node.access, Access::Bitmap(_)))?;
        let (examined, returned) = (self.examined(), self.returned());
        let all = self.sum(|it| self.workload.facts(it).rows());
        let wanted = returned.max(top.rows * self.main.trace.passes as f64);
        // The planner takes the rows to be spread evenly along the index.
        let is_restricted = node.restrictions.iter().any(|it| it.is_indexed);
        let spacing =
            if is_restricted { 1.0 } else { all / self.sum(|it| it.node.expected_rows).max(1.0) };
        let expected = (wanted * spacing).min(all);
        if !node.has_filter || examined < (MISJUDGED * expected).max(10.0 * wanted + 1000.0) {
            return None;
        }
        let is_fixed = |column: i16| {
            node.restrictions.iter().any(|it| it.column == column && it.bound == Bound::Equal)
        };
        let keys: Vec<i16> = index.columns.iter().copied().filter(|&it| !is_fixed(it)).collect();
        let order = *keys.first().filter(|&&it| it > 0)?;
        let orders = self.workload.orders(node.heap);
        let filtered = node.restrictions.iter().filter(|it| !it.is_indexed).map(|it| it.column);
        let others =
            filtered.chain(node.columns.iter().copied()).filter(|&it| it > 0 && it != order);
        let related = others.map(|it| (it, orders.correlation(order, it).unwrap_or(0.0)));
        let (other, correlation) =
            related.reduce(|a, b| if b.1.abs() > a.1.abs() { b } else { a })?;
        let [order, other] = [order, other].map(|it| text::quoted(self.name(it)));
        let relation = match correlation {
            0.5.. => format!("{other} rises with {order} (correlation {correlation:.2})"),
            ..-0.5 => format!("{other} falls as {order} rises (correlation {correlation:.2})"),
            _ => format!(
                "the wanted values of {other} are bunched in one part of the order of {order}"
            ),
        };
        let sentence = format!(
            "It passed {examined:.0} rows in the order of {order} to return {returned:.0}, where the planner expected {expected:.0}, because {relation}."
        );
        let has_prefix =
            node.restrictions.iter().any(|it| !it.is_indexed && it.bound == Bound::Equal);
        let whole = has_prefix.then(|| self.btree_ending_with(&keys, None));
        let partial = self.predicate(false).map(|it| self.btree_ending_with(&keys, Some(it)));
        // The planner distrusts an index of two columns, and may take only one that fits this query.
        let columns = vec::collect(keys.iter().map(|&it| self.name(it).to_owned()));
        let is_plain = !keys.contains(&0) && !node.restrictions.iter().any(|it| it.is_indexed);
        let fitted = self.predicate(true).filter(|_| has_prefix && is_plain);
        let fitted =
            fitted.map(|it| self.step(Change::Btree { columns, predicate: Some(it) }, None));
        found(
            Finding::LimitWalk,
            sentence,
            Vec::from_iter(whole.into_iter().chain(partial).chain(fitted)),
        )
    }

    /// The rows under a B-tree's entries are spread over the heap.
    fn scattered(&self, index: &IndexFacts) -> Option<Diagnosis> {
        let (examined, pages) = (self.examined(), self.pages_read());
        let visits = self.sum(|it| {
            it.trace.examined.switches.min(it.trace.examined.pages * it.trace.passes) as f64
        });
        let together = self.sum(|it| {
            it.trace.passes as f64
                + it.trace.examined.rows as f64 / self.workload.facts(it).rows_per_page
        });
        let key = index
            .names
            .first()
            .filter(|it| !it.is_empty())
            .map_or("its key".into(), |it| text::quoted(it));
        if is_wasteful(visits, together) && !matches!(self.main.node.access, Access::IndexOnly(_)) {
            let sentence = format!(
                "Its {examined:.0} rows are scattered over {pages:.0} pages, which took {visits:.0} visits, and would take {together:.0} if the table were in the order of {key}."
            );
            let steps = index.is_whole.then(|| self.step(Change::Cluster, Some(index)));
            return found(Finding::ClusterCandidate, sentence, Vec::from_iter(steps));
        }
        let switches = self.sum(|it| it.trace.examined.switches as f64);
        let is_plain =
            matches!(self.main.node.access, Access::Index(_)) && self.main.trace.passes == 1;
        if !is_plain
            || self.main.node.top.is_some()
            || !is_wasteful(switches, pages)
            || switches < self.table_pages()
        {
            return None;
        }
        let sentence = format!(
            "It went to its {pages:.0} pages {switches:.0} times, as the rows are only roughly in the order of {key}, where a bitmap scan would go once."
        );
        found(Finding::PlannerUnderprices, sentence, Vec::new())
    }

    /// The best new BRIN index on a column of the main scan, with the pages of all the scans.
    fn best_brin(&self, column: i16, allows: impl Fn(&Outlook) -> bool) -> Option<(Outlook, f64)> {
        let name = self.name(column);
        let total = |option: &Outlook| {
            self.sum(|scan| {
                let facts = self.workload.facts(scan);
                let own = facts.column(name).and_then(|it| {
                    self.workload.outlook(scan, it, &option.class, option.pages_per_range)
                });
                own.map_or(facts.pages, |it| it.pages())
            })
        };
        // A class that only an index that is there has, with its options, has no name.
        let outlooks = &self.workload.forecast(self.main, column)?.outlooks;
        let usable = outlooks.iter().filter(|it| !it.class.name.is_empty() && allows(it));
        usable
            .map(|it| (it.clone(), total(it)))
            .reduce(|best, next| if next.1 < best.1 { next } else { best })
    }

    /// The pages that the scans would read under a BRIN index, if it were rebuilt.
    fn pages_if_rebuilt(&self, index: &IndexFacts) -> Option<f64> {
        self.workload.pages_if_rebuilt(self.main, index)?;
        Some(self.sum(|scan| {
            let own =
                self.like(index, scan).and_then(|it| self.workload.pages_if_rebuilt(scan, it));
            own.unwrap_or(self.workload.facts(scan).pages)
        }))
    }

    /// A BRIN index reads `now` pages, and upkeep or other settings would do better.
    fn brin(&self, index: &IndexFacts, now: f64) -> Option<Diagnosis> {
        let (size, all) = (index.brin.as_ref()?.pages_per_range, self.table_pages());
        let fresh = self.pages_if_rebuilt(index)?;
        let is_gain = |now: f64, then: f64| now > 1.5 * then + (SAVING * all).max(MIN_WASTE);
        let is_alone = index.columns.len() == 1;
        let best_for = |&key: &i16| {
            Some((key, self.best_brin(key, |it| is_alone || it.pages_per_range == size)?))
        };
        let best = index.columns.iter().filter_map(best_for).min_by(|a, b| a.1.1.total_cmp(&b.1.1));

        let (name, mut steps) = (Relation::open(index.owner.1).bare_name(), Vec::new());
        if is_gain(now, fresh) {
            steps.extend([Change::Summarize, Change::Reindex].map(|it| self.step(it, Some(index))));
        }
        if let Some((key, (outlook, then))) = best.filter(|it| is_wasteful(fresh, it.1.1)) {
            let Outlook { class, pages_per_range, .. } = outlook;
            let sentence = format!(
                "It read {now:.0} pages with {name} as it is, where {} with pages_per_range = {pages_per_range} would read {then:.0}.",
                class.name
            );
            let change =
                Change::Rebuild { column: self.name(key).to_owned(), class, pages_per_range };
            steps.push(self.step(change, Some(index)));
            return found(Finding::BrinWrongSettings, sentence, steps);
        }
        if is_gain(now, fresh) {
            let of_scan =
                |scan: &Scan| self.like(index, scan)?.brin.as_ref().map(|it| it.unsummarized_pages);
            let unsummarized = self.sum(|scan| of_scan(scan).unwrap_or(0.0));
            let (finding, cause) = match is_gain(now - unsummarized, fresh) {
                true => (
                    Finding::BrinStale,
                    "its summaries still cover values that are gone".to_owned(),
                ),
                false => {
                    (Finding::BrinUnsummarized, format!("{unsummarized:.0} pages have no summary"))
                }
            };
            let sentence = format!(
                "It read {now:.0} pages under {name}, as {cause}, and would read {fresh:.0} after upkeep."
            );
            return found(finding, sentence, steps);
        }
        let needed = self.pages_needed();
        if now <= 0.8 * all
            || all <= (2 * size) as f64
            || !is_wasteful(now, needed)
            || self.main.node.access == Access::Sequential
        {
            return None;
        }
        let sentence = format!(
            "It read {} of the table under {name} for rows that would fill {needed:.0} pages, as the rows are not in this order.",
            percent(now / all)
        );
        found(Finding::BrinUseless, sentence, Vec::new())
    }

    /// It reads the whole table for rows that an index could lead to.
    fn sequential(&self) -> Option<Diagnosis> {
        let (read, restrictions) = (self.pages_read(), &self.main.node.restrictions);
        if !is_wasteful(read, self.pages_needed()) {
            return None;
        }
        let mut columns = vec::collect(restrictions.iter().map(|it| it.column));
        columns.sort_unstable();
        columns.dedup();
        let mut all =
            vec::collect(columns.into_iter().filter_map(|it| self.sequential_on(it, read)));
        all.sort_by(|a, b| a.1.total_cmp(&b.1));
        let steps = vec::collect(all.iter().flat_map(|it| it.0.steps.clone()));
        all.into_iter().next().map(|(first, _)| Diagnosis { steps, ..first })
    }

    /// The planner passed over an index that would have read `then` pages.
    fn overpriced(&self, index: &IndexFacts, read: f64, then: f64) -> Option<(Diagnosis, f64)> {
        let sentence = format!(
            "It read {read:.0} pages in sequence, as the planner overprices {}, which would read {then:.0}.",
            Relation::open(index.owner.1).bare_name()
        );
        let steps =
            (!self.workload.facts(self.main).is_analysed).then(|| self.step(Change::Analyze, None));
        Some((found(Finding::PlannerOverprices, sentence, Vec::from_iter(steps))?, then))
    }

    /// The same as [`sequential`](Self::sequential) for the conditions on one column, with the pages
    /// that it could read instead.
    fn sequential_on(&self, column: i16, read: f64) -> Option<(Diagnosis, f64)> {
        let (name, indexes) = (self.name(column), &self.workload.facts(self.main).indexes);
        let quoted = text::quoted(name);
        self.workload.forecast(self.main, column)?;
        if let Some(btree) = indexes.iter().find(|it| it.leads_with(column)) {
            let of_scan =
                |scan: &Scan| self.workload.forecast(scan, self.workload.facts(scan).column(name)?);
            let pages =
                self.sum(|it| of_scan(it).map_or(self.workload.facts(it).pages, |it| it.pages));
            let together = self.sum(|it| {
                let facts = self.workload.facts(it);
                of_scan(it).map_or(facts.pages, |it| it.rows / facts.rows_per_page + 1.0)
            });
            if is_wasteful(read, pages) {
                return self.overpriced(btree, read, pages);
            }
            let sentence = format!(
                "It read {read:.0} pages in sequence, as the rows that it wants by {quoted} are scattered over {pages:.0} of them, and would fill {together:.0} if the table were in that order."
            );
            let steps = vec![self.step(Change::Cluster, Some(btree))];
            return Some((found(Finding::ClusterCandidate, sentence, steps)?, together))
                .filter(|_| is_wasteful(read, together));
        }
        let (Outlook { class, pages_per_range, .. }, then) = self.best_brin(column, |_| true)?;
        if !is_wasteful(read, then) {
            return None;
        }
        if let Some(brin) = indexes.iter().find(|it| it.is_whole && it.class_of(column).is_some()) {
            return match self.pages_if_rebuilt(brin).filter(|&fresh| is_wasteful(read, fresh)) {
                Some(fresh) => self.overpriced(brin, read, fresh),
                None => Some((self.brin(brin, read)?, then)),
            };
        }
        let sentence = format!(
            "It read {read:.0} pages in sequence, where a BRIN index on {quoted} would read {then:.0}, as rows with like values lie together."
        );
        let steps =
            vec![self.step(Change::Brin { column: name.to_owned(), class, pages_per_range }, None)];
        Some((found(Finding::BrinCandidate, sentence, steps)?, then))
    }
}
