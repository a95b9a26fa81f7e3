//! The buffers that a query would ask for, after some changes to its tables.
//!
//! The planner says which way each table would then be scanned. The rows that are wanted of it stay
//! the same, so the trace of the old scan gives the pages of the new one.

use pgrx::pg_sys::Oid;

use super::{HeapFacts, IndexFacts, Scan, Workload};
use crate::diagnostics::access::{Class, Method, Relation};
use crate::diagnostics::measure::brin::forecast::Outlook;
use crate::figures;
use crate::pg::statement::{Access, Bound, NewIndex, ScanNode, WhatIf};
use crate::pg::{self, BLOCK_SIZE, OwnedContext, vec};

/// From this correlation up, rows that are neighbours in an index share their pages.
const IN_ORDER: f64 = 0.95;

#[derive(Clone)]
pub enum Change {
    Analyze,
    /// `locality_analyze`, for this reason.
    Measure(Misjudged),
    Summarize,
    Reindex,
    /// A copy of a BRIN index with other settings takes its place.
    Rebuild {
        column: String,
        class: Class,
        pages_per_range: u64,
    },
    Brin {
        column: String,
        class: Class,
        pages_per_range: u64,
    },
    Btree {
        columns: Vec<String>,
        /// The `WHERE` of a partial index, and the share of the rows that meet it.
        predicate: Option<(String, f64)>,
    },
    Cluster,
}

/// What the planner has got wrong.
#[derive(Clone, Copy)]
pub enum Misjudged {
    Walk,
    TooDear,
    TooCheap,
}

#[derive(Clone)]
pub struct Step {
    /// The table that the queries named.
    pub table: Oid,
    pub change: Change,
    /// What it changes, unless it builds something new: a table and its index, or one on each of
    /// several partitions.
    pub indexes: Vec<(Oid, Oid)>,
}

impl Step {
    fn touches(&self, heap: &HeapFacts) -> bool {
        self.table == heap.table || self.indexes.iter().any(|it| it.0 == heap.oid)
    }
}

/// A heap, after the steps.
struct After<'a> {
    workload: &'a Workload<'a>,
    facts: &'a HeapFacts,
    /// Those on its table. A new index goes by the OID that [`new_oid`] gives its position here.
    steps: Vec<&'a Step>,
    clustered_by: Option<&'a IndexFacts>,
}

fn new_oid(at: usize) -> Oid {
    Oid::from(u32::MAX - at as u32)
}

/// A B-tree's columns, the entries on a leaf, and the levels above those.
struct Btree {
    columns: Vec<i16>,
    per_leaf: f64,
    height: f64,
}

impl Btree {
    fn new(columns: Vec<i16>, per_leaf: f64, entries: f64) -> Self {
        let height =
            ((entries / per_leaf).max(1.0).ln() / (0.78 * per_leaf).clamp(8.0, 290.0).ln()).ceil();
        Self { columns, per_leaf, height }
    }
}

/// A scan of a B-tree that takes the place of another scan.
struct Replacement<'a> {
    old: &'a Scan<'a>,
    new: &'a ScanNode<'a>,
    btree: Btree,
    passes: f64,
}

impl Replacement<'_> {
    fn is_same_index(&self) -> bool {
        (self.new.access.index(), self.new.is_probe)
            == (self.old.node.access.index(), self.old.node.is_probe)
    }

    fn is_fixed(&self, column: i16) -> bool {
        self.new
            .restrictions
            .iter()
            .any(|it| it.column == column && it.is_indexed && it.bound == Bound::Equal)
    }

    /// The key that the rows come in the order of. With none, they come in physical order.
    fn order(&self) -> Option<i16> {
        let first = self.btree.columns.iter().copied().find(|&it| !self.is_fixed(it));
        first.filter(|_| !matches!(self.new.access, Access::Bitmap(_)))
    }
}

/// The rows after which a scan is stopped, if it is.
fn limit(node: &ScanNode) -> Option<f64> {
    node.top.filter(|it| it.sorted_by.is_none()).map(|it| it.rows)
}

impl Workload<'_> {
    /// The buffers that the measured scans of a query ask for, after these steps.
    pub fn predict(&self, query: usize, steps: &[&Step]) -> f64 {
        let scans = vec::collect(self.scans.iter().filter(|it| it.query == query));
        let measured = || scans.iter().copied().filter(|it| it.is_measured());
        if !measured().any(|scan| steps.iter().any(|step| step.touches(self.facts(scan)))) {
            return measured().map(|it| it.trace.buffers as f64).sum();
        }
        let mut heaps: hashbrown::HashMap<Oid, (After, usize)> = hashbrown::HashMap::new();
        let mut what_if = WhatIf::default();
        for scan in measured() {
            heaps.entry(scan.node.heap).or_insert_with(|| {
                let after = After::new(self, self.facts(scan), steps);
                after.suppose(&mut what_if);
                (after, 0)
            });
        }
        let memory = OwnedContext::new();
        let is_measured = |after: &After| {
            after.clustered_by.is_none()
                && after.steps.iter().any(|it| matches!(it.change, Change::Measure(_)))
        };
        let supposed = heaps
            .iter()
            .filter(|it| is_measured(&it.1.0))
            .filter_map(|it| Some((*it.0, self.figures(*it.0)?)));
        let nodes = figures::supposing(vec::collect(supposed), || {
            self.statements[query].plan_as_if(&what_if, memory.get())
        });
        let pages = |node: &ScanNode| {
            pg::poll();
            // A heap's scans keep their order. One that is split in two is matched twice.
            let (after, seen) = heaps.get_mut(&node.heap)?;
            *seen += 1;
            let old = scans.iter().filter(|it| it.node.heap == node.heap).take(*seen).last()?;
            old.is_measured().then(|| after.pages(old, node))
        };
        nodes.iter().filter_map(pages).sum()
    }

    /// What a scan would read under a BRIN index with these settings.
    pub fn outlook(
        &self,
        scan: &Scan,
        column: i16,
        class: &Class,
        pages_per_range: u64,
    ) -> Option<Outlook> {
        let all = self
            .forecast(scan, column)?
            .outlooks
            .iter()
            .filter(|it| it.class.summary == class.summary);
        let nearest = all.min_by_key(|it| it.pages_per_range.abs_diff(pages_per_range))?;
        // A size that was not tried reads about as much more or less as its ranges are larger.
        let further = pages_per_range as f64 - nearest.pages_per_range as f64;
        let heap_pages = (nearest.heap_pages + further).clamp(0.0, self.facts(scan).pages);
        Some(Outlook { heap_pages, ..nearest.clone() })
    }

    /// The heap pages that a scan would read under a BRIN index that is there, if it were rebuilt.
    pub fn pages_if_rebuilt(&self, scan: &Scan, index: &IndexFacts) -> Option<f64> {
        let size = index.brin.as_ref()?.pages_per_range;
        let of_key = |&column: &i16| self.outlook(scan, column, index.class_of(column)?, size);
        index.columns.iter().filter_map(of_key).map(|it| it.heap_pages).reduce(f64::min)
    }
}

impl<'a> After<'a> {
    fn new(workload: &'a Workload<'a>, facts: &'a HeapFacts, steps: &[&'a Step]) -> Self {
        let steps = vec::collect(steps.iter().copied().filter(|it| it.touches(facts)));
        let clusters = steps.iter().filter(|it| matches!(it.change, Change::Cluster));
        let owners = vec::collect(clusters.flat_map(|it| &it.indexes));
        let clustered_by = facts.indexes.iter().find(|it| owners.contains(&&it.owner));
        Self { workload, facts, steps, clustered_by }
    }

    fn suppose(&self, what_if: &mut WhatIf) {
        let mut indexed = vec::collect(self.facts.indexes.iter().flat_map(|it| it.columns.clone()));
        for new in (0..self.steps.len()).filter_map(|at| self.new_index(at)) {
            indexed.extend(&new.columns);
            vec::push(&mut what_if.indexes, new);
        }
        for column in indexed.into_iter().filter(|_| self.clustered_by.is_some()) {
            vec::push(
                &mut what_if.correlations,
                (self.facts.oid, column, self.correlation(column)),
            );
        }
    }

    /// The index that a step builds, if it builds one.
    fn new_index(&self, step: usize) -> Option<NewIndex> {
        let (oid, heap) = (new_oid(step), self.facts.oid);
        let Change::Brin { column, class, pages_per_range } = &self.steps[step].change else {
            let Btree { columns, per_leaf, height } = self.btree(oid)?;
            let (predicate, entries) = self.predicate(oid);
            let pages = (entries / per_leaf) as u32 + 2;
            return Some(NewIndex {
                oid,
                heap,
                columns,
                predicate,
                entries,
                pages_per_range: None,
                pages,
                height: height as i32,
            });
        };
        let column = self.facts.column(column)?;
        let mut scans =
            self.workload.scans.iter().filter(|it| it.node.heap == heap && it.is_measured());
        let outlook =
            scans.find_map(|it| self.workload.outlook(it, column, class, *pages_per_range));
        let pages = outlook.map_or(2.0, |it| it.index_pages) as u32 + 1;
        Some(NewIndex {
            oid,
            heap,
            columns: vec![column],
            predicate: None,
            entries: self.facts.rows(),
            pages_per_range: Some(*pages_per_range),
            pages,
            height: 0,
        })
    }

    fn correlation(&self, column: i16) -> f64 {
        let orders = self.workload.orders(self.facts.oid);
        let found = match self.clustered_by {
            Some(index) => orders.correlation(index.columns[0], column),
            None => orders.physical_correlation(column),
        };
        found.unwrap_or(0.0)
    }

    fn new_change(&self, index: Oid) -> Option<&Change> {
        (0..self.steps.len()).find(|&at| new_oid(at) == index).map(|at| &self.steps[at].change)
    }

    /// The `WHERE` of a new index, and how many entries it has.
    fn predicate(&self, index: Oid) -> (Option<String>, f64) {
        match self.new_change(index) {
            Some(Change::Btree { predicate: Some((sql, share)), .. }) => {
                (Some(sql.clone()), share * self.facts.rows())
            }
            _ => (None, self.facts.rows()),
        }
    }

    /// The fewest buffers that an index on a column in physical order would take in place of a
    /// sequential scan. With statistics, the planner trusts such an index.
    fn once_analysed(&self, old: &Scan) -> Option<f64> {
        let pages = |index: &IndexFacts| {
            let lead = Some(index.columns[0])
                .filter(|&it| index.is_whole && self.correlation(it).abs() >= IN_ORDER)?;
            let Some(btree) = self.btree(index.oid) else {
                return self.by_brin(old, index.oid, false);
            };
            let forecast = self.workload.forecast(old, lead)?;
            Some(btree.height + 1.0 + forecast.rows / btree.per_leaf + forecast.pages)
        };
        self.facts
            .indexes
            .iter()
            .filter_map(pages)
            .filter(|&it| it < self.facts.pages / 4.0)
            .reduce(f64::min)
    }

    fn btree(&self, index: Oid) -> Option<Btree> {
        let rows = self.facts.rows();
        if let Some(own) = self.facts.index(index).filter(|it| it.method == Some(Method::BTree)) {
            return Some(Btree::new(
                own.columns.clone(),
                (rows / (own.pages - 1.0).max(1.0)).max(2.0),
                rows,
            ));
        }
        let Change::Btree { columns, .. } = self.new_change(index)? else { return None };
        let columns = columns.iter().map(|it| self.facts.column(it)).collect::<Option<Vec<_>>>()?;
        let heap = Relation::open(self.facts.oid);
        let width: usize = columns.iter().map(|&it| heap.mean_width(it)).sum();
        // An entry has a line pointer and a header, and a leaf is filled to nine tenths.
        let per_leaf = 0.9 * BLOCK_SIZE as f64 / (12 + width.next_multiple_of(8)) as f64;
        Some(Btree::new(columns, per_leaf, self.predicate(index).1))
    }

    /// The buffers of the scan `new`, which takes the place of `old`.
    fn pages(&self, old: &Scan, new: &ScanNode) -> f64 {
        let before = old.trace.buffers as f64;
        let is_same = (new.access, new.is_probe) == (old.node.access, old.node.is_probe);
        // Nothing in the trace tells how often a new nested loop would probe.
        if (new.is_probe && !old.node.has_parameters) || new.access == Access::Other {
            return before;
        }
        let passes =
            if new.has_parameters || !old.node.is_probe { old.trace.passes as f64 } else { 1.0 };
        let is_unchanged = is_same && self.clustered_by.is_none();
        let Some(index) = new.access.index() else {
            let analyses = !self.facts.is_analysed
                && self.steps.iter().any(|it| matches!(it.change, Change::Analyze));
            return match analyses.then(|| self.once_analysed(old)).flatten() {
                Some(pages) => passes * pages,
                None if is_unchanged => before,
                None => passes * self.facts.pages,
            };
        };
        match self.btree(index) {
            Some(_) if is_unchanged => before,
            Some(btree) => self.by_btree(&Replacement { old, new, btree, passes }),
            None => self.by_brin(old, index, is_same).map_or(before, |pages| passes * pages),
        }
    }

    /// The buffers of one pass. `None` if they stay as they are.
    fn by_brin(&self, old: &Scan, index: Oid, is_same: bool) -> Option<f64> {
        let Self { workload, facts, .. } = *self;
        let with = |column: &str, class: &Class, size: u64| {
            let column = facts.column(column)?;
            let outlook = workload.outlook(old, column, class, size)?;
            Some(
                self.if_clustered(old, column, size).unwrap_or(outlook.heap_pages)
                    + outlook.index_pages,
            )
        };
        if let Some(Change::Brin { column, class, pages_per_range }) = self.new_change(index) {
            return with(column, class, *pages_per_range).or(Some(facts.pages));
        }
        let own = facts.index(index)?;
        let brin = own.brin.as_ref()?;
        let changes =
            || self.steps.iter().filter(|it| it.indexes.contains(&own.owner)).map(|it| &it.change);
        let rebuilt = changes().find_map(|change| match change {
            Change::Rebuild { column, class, pages_per_range } => {
                with(column, class, *pages_per_range)
            }
            _ => None,
        });
        if rebuilt.is_some() {
            return rebuilt;
        }
        let read_now = old.trace.examined.switches as f64 / old.trace.passes as f64;
        let fresh = || workload.pages_if_rebuilt(old, own);
        let heap_pages = if self.clustered_by.is_some() {
            let keys = own
                .columns
                .iter()
                .filter_map(|&it| self.if_clustered(old, it, brin.pages_per_range));
            keys.fold(facts.pages, f64::min)
        } else if changes().any(|it| matches!(it, Change::Reindex | Change::Rebuild { .. })) {
            fresh()?
        } else if changes().any(|it| matches!(it, Change::Summarize)) {
            fresh()?.max(if is_same { read_now - brin.unsummarized_pages } else { 0.0 })
        } else if is_same {
            return None;
        } else {
            (fresh().unwrap_or(facts.pages) + brin.unsummarized_pages).min(facts.pages)
        };
        Some(heap_pages + (own.pages - 1.0).max(2.0))
    }

    /// The heap pages that BRIN on a column would read in the heap's new order, if it has one.
    fn if_clustered(&self, old: &Scan, column: i16, pages_per_range: u64) -> Option<f64> {
        self.clustered_by?;
        let own = self.workload.forecast(old, column)?.rows / self.facts.rows_per_page;
        let (correlation, all) = (self.correlation(column).abs(), self.facts.pages);
        // Values that are off by a share s of the table have a correlation of about 1 - s^2.
        let blur = if correlation >= IN_ORDER { (1.0 - correlation).sqrt() } else { 1.0 };
        Some((own + pages_per_range as f64 + blur * all).min(all))
    }

    fn by_btree(&self, scan: &Replacement) -> f64 {
        let (rows, trace) = (self.entries_read(scan), &scan.old.trace);
        let of_index = match scan.is_same_index() {
            true => (trace.buffers as f64 - trace.examined.switches as f64).max(scan.passes),
            false => scan.passes * (scan.btree.height + 1.0) + rows / scan.btree.per_leaf,
        };
        of_index + self.heap_visits(scan, rows)
    }

    /// The rows that meet the conditions that the new index tests.
    fn matching(&self, &Replacement { old, new, ref btree, .. }: &Replacement) -> f64 {
        if !old.trace.reached_end {
            // The old scan stopped early, so only the planner has an idea of them all.
            return new.expected_rows.max(old.trace.returned.rows as f64);
        }
        if !new.has_filter {
            return old.trace.returned.rows as f64;
        }
        self.workload
            .forecast(old, btree.columns[0])
            .map_or(old.trace.examined.rows as f64, |it| it.rows)
    }

    fn entries_read(&self, scan: &Replacement) -> f64 {
        let Replacement { old, new, .. } = *scan;
        let (returned, was_walk) = (old.trace.returned.rows as f64, limit(&old.node).is_some());
        match limit(new).map(|rows| rows * scan.passes) {
            _ if scan.is_same_index() && limit(new).is_some() == was_walk => {
                old.trace.examined.rows as f64
            }
            None => self.matching(scan),
            // It walks a part of what the old scan did, in the same order.
            Some(_) if was_walk && (!new.has_filter || scan.is_fixed(scan.btree.columns[0])) => {
                returned
            }
            Some(wanted) if !new.has_filter => wanted.min(returned),
            Some(wanted) => {
                let lead = scan.btree.columns[0];
                let orders = self.workload.orders(self.facts.oid);
                let share =
                    orders.share_walked(old, scan.order().unwrap_or(lead), wanted, new.is_backward);
                let all = if scan.is_fixed(lead) { self.matching(scan) } else { self.facts.rows() };
                (share.filter(|_| !was_walk).unwrap_or(1.0) * all).max(wanted.min(returned))
            }
        }
    }

    /// How often a scan that reads so many entries goes to a heap page.
    fn heap_visits(&self, scan: &Replacement, rows: f64) -> f64 {
        let (facts, Replacement { old, new, btree, passes }) = (self.facts, scan);
        let (lead, returned) = (btree.columns[0], &old.trace.returned);
        let together = (passes + (rows - passes) / facts.rows_per_page).min(rows);
        if let Access::IndexOnly(_) = new.access {
            // It reads the visibility map, and the pages that have not been vacuumed.
            let share = self
                .clustered_by
                .map_or_else(|| Relation::open(facts.oid).unvacuumed_share(), |_| 0.0);
            return rows.min(1.0) + share * together;
        }
        let is_in_order = |column: i16| self.correlation(column).abs() >= IN_ORDER;
        let Some(by) = self.clustered_by else {
            if limit(&old.node).is_some() && limit(new).is_some() && rows == returned.rows as f64 {
                // They are the same rows, in the same order.
                return returned.switches as f64;
            }
            if scan.order().is_some_and(|it| !is_in_order(it)) {
                return rows;
            }
            let forecast = self
                .workload
                .forecast(old, lead)
                .filter(|_| new.has_filter || !old.trace.reached_end);
            let own = if *passes > 1.0 { returned.switches } else { returned.pages };
            let (all, pages) =
                forecast.map_or((returned.rows as f64, own as f64), |it| (it.rows, it.pages));
            return (pages * rows / all.max(1.0)).max(together).min(rows).min(passes * facts.pages);
        };
        let at_random =
            passes * facts.pages * (1.0 - (-rows / passes / facts.pages.max(1.0)).exp());
        let is_on_lead_only = new.restrictions.iter().all(|it| it.column == lead || !it.is_indexed);
        match scan.order() {
            _ if Some(by.oid) == new.access.index() || by.columns.starts_with(&btree.columns) => {
                together
            }
            None if by.columns[0] == lead && is_on_lead_only => together,
            None if *passes > 1.0 => at_random,
            None => {
                let sorted = self.workload.orders(facts.oid).pages_if_sorted_by(old, by.columns[0]);
                sorted.unwrap_or(at_random).max(together)
            }
            Some(column) if is_in_order(column) && !scan.is_fixed(lead) => together,
            // Rows of one value of the new order share pages, but come in no order within them.
            Some(_) => rows,
        }
    }
}
