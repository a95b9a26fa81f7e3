//! What a column's queries would read under each operator class and range size.

use inversions_core::Estimate;
use pgrx::pg_sys::Oid;

use super::sample::{Sample, Wanted};
use super::simulation::Simulation;
use crate::diagnostics::access::{Class, Heap, Summary};
use crate::diagnostics::progress::Progress;
use crate::pg::{OwnedContext, vec};
use crate::storage::with_workspace;

/// The range sizes that advice chooses from. Each divides the next.
pub const SIZES: [u64; 8] = [1, 2, 4, 8, 16, 32, 64, 128];
pub const LARGEST_SIZE: u64 = SIZES[SIZES.len() - 1];

/// An index that might be built.
#[derive(Clone)]
pub struct Candidate {
    pub class: Class,
    pub pages_per_range: u64,
    pub read: Estimate,
    pub index_pages: f64,
}

pub struct Survey {
    pub candidates: Vec<Candidate>,
    /// Pages in the table, and about how many rows.
    pub pages: f64,
    pub rows: f64,
    /// The share of pages in extents that have any value. A query reads no more under any index.
    pub occupied: f64,
    pub widest: usize,
    pub is_wide: bool,
}

impl Survey {
    /// A survey of each column, at every size, from one sample. Each query selects `fraction` of
    /// the values, or one value if that is 0.
    pub fn of_all(
        heaps: &[&Heap],
        wanted: &[Wanted],
        fraction: f64,
        exact: bool,
        progress: &mut Progress,
    ) -> Vec<Self> {
        if wanted.is_empty() {
            return Vec::new();
        }
        let survey = |sample: &Sample| {
            let is_skipped = sample.is_wide && !sample.wanted.even_if_wide;
            Self::new(
                sample,
                if is_skipped { &[] } else { &sample.wanted.classes },
                &SIZES,
                fraction,
            )
        };
        Sample::with(heaps, wanted, LARGEST_SIZE, exact, progress, |all| {
            vec::collect(all.iter().map(survey))
        })
    }

    /// `sizes` ascend, each divides the next, and the last divides the sample's extents.
    pub fn new(sample: &Sample, classes: &[Class], sizes: &[u64], fraction: f64) -> Self {
        let plan = sample.plan;
        let has_values = |it: &&_| sample.on_pages_of(it).iter().any(|&count| count > 0);
        let occupied: u64 = plan.extents.iter().filter(has_values).map(|it| it.size()).sum();
        let (pages, read) = (plan.all_pages as f64, plan.pages_read.max(1) as f64);
        let mut survey = Self {
            candidates: Vec::new(),
            pages,
            rows: sample.rows_read as f64 * pages / read,
            occupied: occupied as f64 / read,
            widest: sample.widest,
            is_wide: sample.is_wide,
        };
        if sample.rows.count == 0 || classes.is_empty() {
            return survey;
        }
        with_workspace(|ws| {
            let keys = sample.rows.reader(ws)?.values(None)?;
            let by_inclusion = |class: &&Class| class.summary == Summary::Inclusion;
            let can_be_built =
                |class: &Class| !(sample.is_vast && matches!(class.summary, Summary::Multi(_)));
            let others: Vec<&Class> =
                classes.iter().filter(|it| !by_inclusion(it) && can_be_built(it)).collect();
            let groups =
                classes.iter().filter(by_inclusion).map(|class| vec![class]).chain([others]);
            for classes in groups.filter(|group| !group.is_empty()) {
                let found = OwnedContext::new().scratch(|context| {
                    let simulation =
                        Simulation::new(sample, &*keys, &classes, sizes, fraction, context);
                    simulation.map_or(Ok(Vec::new()), |it| it.run(ws, &*keys))
                })?;
                survey.candidates.extend(found);
            }
            Ok(())
        });
        survey
    }

    /// The one with these settings, if they were tried.
    pub fn find(&self, family: Oid, pages_per_range: u64) -> Option<&Candidate> {
        self.best_of(|it| it.class.family == family && it.pages_per_range == pages_per_range)
    }

    /// The one with the fewest pages read.
    pub fn best(&self) -> Option<&Candidate> {
        self.best_of(|_| true)
    }

    pub fn best_of(&self, allows: impl Fn(&Candidate) -> bool) -> Option<&Candidate> {
        self.candidates
            .iter()
            .filter(|it| allows(it))
            .min_by(|a, b| self.cost(a).total_cmp(&self.cost(b)))
    }

    /// The pages that a typical query reads, the index's own included, as a share of the table.
    pub fn cost(&self, candidate: &Candidate) -> f64 {
        candidate.read.value + candidate.index_pages / self.pages
    }
}
