//! What the scans that a B-tree has really had lose to the order of the rows.
//!
//! The statistics give only totals for each index. Those can show that rows are scattered under an
//! index in use. They cannot weigh its queries against those of another, which `query_advice` does.

use super::{Advice, Finding, MIN_SCANS, NOT_OURS, statements};
use crate::diagnostics::access::{Definition, Index, Listed, Method, Usage};
use crate::diagnostics::measure::locality::{Locality, Scan};

/// An index is used for ranges if its scans fetch this many heap rows on average.
const RANGE_ROWS: f64 = 50.0;

/// Rows are scattered if a scan reads this many times the ideal pages, and this many more.
const SCATTERED: f64 = 4.0;
const MIN_SAVING: f64 = 20.0;

/// The planner is wrong if it is off by this factor, and by this much cost.
const MISPRICED: f64 = 5.0;
const MIN_COST: f64 = 200.0;

/// The planner discounts the correlation of every index of several keys. Above this one, the
/// table's order is not to blame.
const CORRELATED: f64 = 0.9;

/// The heap rows that a mean scan fetches, if the index is in use for ranges. Index-only scans
/// fetch none, so the table's order means nothing to them.
pub fn range_rows(usage: Usage) -> Option<f64> {
    let rows = (usage.fetched + usage.fetched_by_bitmap) / usage.scans;
    (usage.scans >= MIN_SCANS && rows >= RANGE_ROWS).then_some(rows)
}

/// Whether the queries of `other` might read more once the table is in the order of `index`.
fn is_at_stake(other: &Listed, index: &Definition) -> bool {
    let Listed { definition, usage, .. } = other;
    let is_prefix =
        !definition.columns.contains(&0) && index.columns.starts_with(&definition.columns);
    // A look-up of one row reads one page in any order.
    let reads_ranges = usage.entries > usage.scans;
    definition.oid != index.oid
        && !is_prefix
        && (reads_ranges || definition.method == Some(Method::Brin))
}

/// The finding if the rows of a mean scan are scattered. That scan is the last in `locality`.
/// `indexes` are all that the table is to keep, or `None` if some partitions were not looked at.
pub fn scattering(
    index: &Index,
    locality: &Locality,
    indexes: Option<&[Listed]>,
) -> Option<Advice> {
    let (own, table) = (&index.definition, index.table);
    let Scan { rows, heap_pages, ideal_pages, .. } = *locality.scans.last()?;
    let others = indexes.unwrap_or_default().iter().filter(|it| it.definition.oid != own.oid);
    // The owner of a table that is clustered on another index has made the choice already.
    if heap_pages < (SCATTERED * ideal_pages).max(ideal_pages + MIN_SAVING)
        || !own.is_whole()
        || others.clone().any(|it| it.definition.is_clustered)
    {
        return None;
    }
    let figures = format!(
        "Its scans fetch about {rows} rows on average, which lie on {heap_pages:.0} pages and would fit on {ideal_pages:.0}."
    );
    let ask = |why: &str| {
        Advice::new(format!("{figures} {why}, so ask query_advice whether CLUSTER would pay."))
    };
    let advice = if !table.may_be_advised() {
        Advice::new(format!("{figures} {NOT_OURS}"))
    } else if let Some(rival) = others.clone().find(|it| is_at_stake(it, own)) {
        ask(&format!("Another order may harm the queries of {}", rival.definition.name))
    } else if indexes.is_none() {
        ask("Only some partitions were looked at")
    } else if locality.rows_per_value.is_none_or(|it| it < RANGE_ROWS) {
        ask("That mean may hide a mix of single rows and whole exports")
    } else {
        let sentence = format!(
            "{figures} CLUSTER blocks reads and writes while it runs, and needs room for a copy of the table. New rows will not keep the order."
        );
        let then = "Then VACUUM and ANALYZE, since CLUSTER leaves the visibility map and the statistics out of date.";
        Advice::new(sentence).with(statements::cluster(&table.relation, &index.relation)).then(
            Finding::ClusterCandidate,
            then,
            statements::vacuum_analyze(&table.relation),
        )
    };
    Some(advice.found(Finding::ClusterCandidate, heap_pages - ideal_pages))
}

/// The finding if the planner misjudges a mean scan, and the plans show it.
pub fn mispricing(index: &Index, locality: &Locality, usage: Usage) -> Option<Advice> {
    let planner = locality.planner.filter(|it| !it.is_hidden && !index.definition.is_partial)?;
    let Scan { rows, heap_pages, ideal_pages, planner_cost, measured_cost, .. } =
        *locality.scans.last()?;
    let factor = (planner_cost / measured_cost).max(measured_cost / planner_cost);
    if index.is_measured() || factor < MISPRICED || (planner_cost - measured_cost).abs() < MIN_COST
    {
        return None;
    }
    let prices = format!(
        "The planner prices a scan of {rows} rows at {planner_cost:.0}, and its {heap_pages:.0} pages cost {measured_cost:.0}"
    );
    let measure = || {
        Advice::new(format!("{prices}, so give it the measured figures."))
            .with(statements::locality_analyze(&index.table.relation))
    };
    if planner_cost < measured_cost {
        let advice = measure().found(Finding::PlannerUnderprices, heap_pages - ideal_pages);
        return (usage.fetched > usage.fetched_by_bitmap).then_some(advice);
    }
    let is_in_order = planner.correlation.is_some_and(|it| it.abs() > CORRELATED);
    let advice = if planner.needs_analyze {
        Advice::new(format!("{prices}, so ANALYZE the table."))
            .with(statements::analyze(&index.table.relation))
    } else if is_in_order || index.table.sequential_scans() < MIN_SCANS {
        // A bitmap scan reads the same pages, so only a sequential scan in its place is a loss.
        return None;
    } else {
        measure()
    };
    let loss = (heap_pages * (factor - 1.0)).min(index.table.pages() as f64 - heap_pages);
    Some(advice.found(Finding::PlannerOverprices, loss))
}
