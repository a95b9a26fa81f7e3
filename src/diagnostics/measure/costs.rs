//! The planner's formulas, at the current settings.

use crate::diagnostics::access::{Heap, Relation};
use crate::pg::cost;

/// The planner's estimate of a range may be this many times the truth. An index has to win even so.
const MARGIN: f64 = 1.15;

/// What a page of one table costs to read.
#[derive(Clone, Copy)]
pub struct PageCosts {
    random: f64,
    sequential: f64,
}

impl PageCosts {
    pub fn of(table: &Relation) -> Self {
        let (random, sequential) = cost::of_page(table.class().reltablespace);
        Self { random, sequential }
    }

    /// Reading `pages`, of which `jumps` do not follow on from a neighbour.
    pub fn of_pages(self, pages: f64, jumps: f64) -> f64 {
        jumps * self.random + (pages - jumps) * self.sequential
    }

    /// The heap I/O that `cost_index` charges for so many rows, which are that share of the table.
    pub fn index_scan(
        self,
        pages: u64,
        index_pages: u64,
        (rows, share): (f64, f64),
        correlation: f64,
    ) -> f64 {
        let most = self.random * cost::pages_fetched(rows, pages, index_pages);
        let least = self.of_pages((share * pages as f64).ceil().max(1.0), 1.0);
        most + correlation.powi(2) * (least - most)
    }
}

/// What the planner goes by for one key, in the largest heap.
#[derive(Clone, Copy)]
pub struct PlannerView {
    costs: PageCosts,
    pages: f64,
    pub correlation: Option<f64>,
    /// Row security keeps the statistics from the caller.
    pub is_hidden: bool,
    pub needs_analyze: bool,
    /// The share of the rows that it expects to have any one value.
    pub equal_share: f64,
}

impl PlannerView {
    pub fn new(heap: &Heap, correlation: Option<f64>) -> Self {
        let (costs, is_hidden) = (PageCosts::of(heap.relation), heap.hides_rows());
        let needs_analyze = correlation.is_none() && !is_hidden && !heap.relation.is_analysed();
        Self {
            costs,
            pages: heap.pages as f64,
            correlation,
            is_hidden,
            needs_analyze,
            equal_share: 0.0,
        }
    }

    /// The same for a key with so many different values.
    pub fn with_distinct(self, distinct: Option<f64>) -> Self {
        Self { equal_share: distinct.map_or(0.0, f64::recip), ..self }
    }

    /// Whether a sequential scan would look no dearer than a BRIN index, for a query that wants
    /// `fraction` of the rows. `brincostestimate` divides the ranges by the correlation, whatever
    /// the operator class.
    pub fn ignores_brin(
        self,
        rows_per_page: f64,
        (pages_per_range, index_share): (u64, f64),
        fraction: f64,
    ) -> bool {
        let Self { costs: PageCosts { random, sequential }, pages, .. } = self;
        let (rows, index_pages, correlation) =
            (rows_per_page * pages, index_share * pages, self.correlation.unwrap_or(0.0));
        let ranges = (pages / pages_per_range as f64).ceil().max(1.0);
        let wanted = (MARGIN * fraction).max(self.equal_share);
        let share =
            ((ranges * wanted).ceil().max(1.0) / correlation.abs().max(1e-10) / ranges).min(1.0);
        let fetched = (2.0 * pages * share * rows / (2.0 * pages + share * rows)).min(pages);
        let (per_row, per_test) = cost::of_cpu();
        let per_row = per_row + per_test * if fraction > 0.0 { 2.0 } else { 1.0 };
        let per_page = random - (random - sequential) * (fetched / pages).sqrt();
        let bitmap = index_pages * random + fetched * per_page + share * rows * per_row;
        !self.is_hidden && bitmap >= pages * sequential + rows * per_row
    }
}
