//! Where the planner misjudges a B-tree, and whether to `CLUSTER` on one.

use super::{Advice, Finding, statements};
use crate::diagnostics::access::Index;
use crate::diagnostics::measure::locality::{Locality, Scan};

/// An index is used for ranges if its scans read this many entries on average.
const RANGE_ROWS: f64 = 50.0;

/// Rows are scattered if a scan reads this many times the ideal pages, and this many more.
const SCATTERED: f64 = 4.0;
const MIN_SAVING: f64 = 20.0;

/// `CLUSTER` has to save this many times what it would cost the queries of other indexes.
const MARGIN: f64 = 2.0;

/// The planner is wrong if it is off by this factor, and by this much cost.
const MISPRICED: f64 = 5.0;
const MIN_COST: f64 = 200.0;

/// How queries have used an index.
#[derive(Clone, Copy)]
pub struct Usage {
    pub scans: f64,
    rows_each: f64,
}

impl Usage {
    pub fn of(index: &Index) -> Self {
        let [scans, rows] = index.uses();
        Self { scans, rows_each: rows / scans.max(1.0) }
    }

    /// The size of scan that is nearest its own, if it is used for ranges.
    fn typical(self, locality: &Locality) -> Option<Scan> {
        let distance = |it: &Scan| (it.rows as f64 / self.rows_each).ln().abs();
        let nearest = locality.scans.iter().min_by(|a, b| distance(a).total_cmp(&distance(b)));
        nearest.copied().filter(|_| self.rows_each >= RANGE_ROWS)
    }
}

/// Something that gains from the table's present order.
pub struct Beneficiary {
    pub name: String,
    /// Its first column's number, or 0 for an expression.
    pub column: i16,
    /// The further pages that its queries so far would have read in a random order.
    pub pages: f64,
}

/// A `CLUSTER` that would help the queries of one index.
pub struct Proposal {
    pub column: i16,
    scan: Scan,
    saving: f64,
    ddl: String,
}

pub fn beneficiary(index: &Index, locality: &Locality, usage: Usage) -> Option<Beneficiary> {
    let scan = locality
        .scans
        .iter()
        .rfind(|it| it.rows as f64 <= locality.entries / 100.0)
        .or(locality.scans.first())?;
    let table_pages = index.table.pages() as f64;
    let at_random = |scan: &Scan| table_pages * (1.0 - (-(scan.rows as f64) / table_pages).exp());
    let loss = usage.typical(locality).map_or(0.0, |it| (at_random(&it) - it.heap_pages).max(0.0));
    let beneficiary = Beneficiary {
        name: index.definition.name.clone(),
        column: index.definition.columns[0],
        pages: usage.scans * loss,
    };
    (at_random(scan) > 2.0 * scan.heap_pages).then_some(beneficiary)
}

pub fn proposal(index: &Index, locality: &Locality, usage: Usage) -> Option<Proposal> {
    let scan = usage.typical(locality).filter(|_| index.definition.is_whole())?;
    let is_scattered =
        scan.heap_pages >= (SCATTERED * scan.ideal_pages).max(scan.ideal_pages + MIN_SAVING);
    is_scattered.then(|| Proposal {
        column: index.definition.columns[0],
        scan,
        saving: usage.scans * (scan.heap_pages - scan.ideal_pages),
        ddl: statements::cluster(&index.table.relation, &index.relation),
    })
}

impl Proposal {
    /// The advice and the pages that it would save in all, if that is worth what it spoils.
    pub fn weigh<'s>(
        &self,
        beneficiaries: impl Iterator<Item = &'s Beneficiary>,
    ) -> Option<(Advice, f64)> {
        let spoilt: Vec<&Beneficiary> =
            beneficiaries.filter(|it| it.column != self.column || it.column == 0).collect();
        let loss: f64 = spoilt.iter().map(|it| it.pages).sum();
        if self.saving <= MARGIN * loss {
            return None;
        }
        let names: Vec<&str> = spoilt.iter().map(|it| it.name.as_str()).collect();
        let spoils = if names.is_empty() {
            "spoils no other index".to_owned()
        } else {
            format!("would spoil {}", names.join(" and "))
        };
        let Scan { rows, heap_pages, ideal_pages, .. } = self.scan;
        let sentence = format!(
            "A scan of {rows} rows reads {heap_pages:.0} pages, and {ideal_pages:.0} after CLUSTER, which blocks reads and writes while it runs and {spoils}."
        );
        Some((
            Advice::new(sentence)
                .with(self.ddl.clone())
                .found(Finding::ClusterCandidate, heap_pages - ideal_pages),
            self.saving - loss,
        ))
    }
}

pub fn mispricing(index: &Index, locality: &Locality, usage: Usage) -> Option<Advice> {
    // The planner discounts every index of several keys, which matters only if ranges are asked of it.
    let matters = usage.typical(locality).is_some()
        || index.definition.columns.len() == 1 && usage.scans == 0.0;
    let planner =
        locality.planner.filter(|it| matters && !it.is_hidden && !index.definition.is_partial)?;
    let factor =
        |it: &Scan| (it.planner_cost / it.measured_cost).max(it.measured_cost / it.planner_cost);
    let is_wrong = |it: &&Scan| {
        (100.0..=locality.entries / 5.0).contains(&(it.rows as f64))
            && factor(it) >= MISPRICED
            && (it.planner_cost - it.measured_cost).abs() >= MIN_COST
    };
    let scan =
        locality.scans.iter().filter(is_wrong).max_by(|a, b| factor(a).total_cmp(&factor(b)))?;
    let Scan { rows, heap_pages, ideal_pages, planner_cost, measured_cost } = *scan;
    let prices = format!(
        "The planner prices a scan of {rows} rows at {planner_cost:.0}, and its {heap_pages:.0} pages cost {measured_cost:.0}"
    );
    if planner_cost < measured_cost {
        let sentence = format!(
            "{prices}, so try enable_indexscan = off for such queries, to get a bitmap scan."
        );
        return Some(
            Advice::new(sentence).found(Finding::PlannerUnderprices, heap_pages - ideal_pages),
        );
    }
    let advice = if planner.needs_analyze {
        Advice::new(format!("{prices}, so ANALYZE the table."))
            .with(statements::analyze(&index.table.relation))
    } else {
        Advice::new(format!(
            "{prices}, so try a lower random_page_cost for such queries, to get an index scan."
        ))
    };
    Some(advice.found(
        Finding::PlannerOverprices,
        (heap_pages * (factor(scan) - 1.0)).min(index.table.pages() as f64 - heap_pages),
    ))
}
