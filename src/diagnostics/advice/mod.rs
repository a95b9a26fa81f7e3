//! Figures in words, and the statements that act on them. `docs/advice.md` gives the rules.

#![forbid(unsafe_code)]

pub mod btree;
pub mod column;
pub mod health;
pub mod order;
pub mod queries;
mod statements;
pub mod table;
mod upkeep;

use super::access::Table;
use super::measure::costs::PlannerView;

/// An index is of use if it reads at most this share of the pages that hold values.
const USEFUL: f64 = 0.4;

/// Fewer scans than this, of an index or of a whole table, may have been made by hand.
const MIN_SCANS: f64 = 10.0;

/// Why a table that [may not be advised](Table::may_be_advised) gets no statement.
const NOT_OURS: &str = "A system catalog or a single shard must not be changed by hand.";

#[derive(Clone, Copy, PartialEq)]
pub enum Finding {
    BrinUnsummarized,
    BrinStale,
    BrinWrongSettings,
    BrinUseless,
    BrinCandidate,
    ClusterCandidate,
    PlannerOverprices,
    PlannerUnderprices,
    LimitWalk,
    NotMeasured,
}

impl Finding {
    pub fn name(self) -> &'static str {
        match self {
            Self::BrinUnsummarized => "brin_unsummarized",
            Self::BrinStale => "brin_stale",
            Self::BrinWrongSettings => "brin_wrong_settings",
            Self::BrinUseless => "brin_useless",
            Self::BrinCandidate => "brin_candidate",
            Self::ClusterCandidate => "cluster_candidate",
            Self::PlannerOverprices => "planner_overprices",
            Self::PlannerUnderprices => "planner_underprices",
            Self::LimitWalk => "limit_walk",
            Self::NotMeasured => "not_measured",
        }
    }
}

pub struct Advice {
    pub sentence: String,
    pub ddl: Option<String>,
    /// What the report would list, and the pages that it costs a typical query.
    pub finding: Option<(Finding, f64)>,
    /// The steps that have to follow `ddl`. The report gives each a row.
    pub next: Vec<Advice>,
}

impl Advice {
    fn new(sentence: impl Into<String>) -> Self {
        Self { sentence: sentence.into(), ddl: None, finding: None, next: Vec::new() }
    }

    fn with(self, ddl: impl Into<Option<String>>) -> Self {
        Self { ddl: ddl.into(), ..self }
    }

    fn found(self, finding: Finding, pages: f64) -> Self {
        Self { finding: Some((finding, pages)), ..self }
    }

    fn is(&self, finding: Finding) -> bool {
        self.finding.is_some_and(|it| it.0 == finding)
    }

    fn then(mut self, finding: Finding, sentence: &str, ddl: String) -> Self {
        self.next.push(Self::new(sentence).with(ddl).found(finding, 0.0));
        self
    }

    /// Adds `ANALYZE` after a statement on a BRIN index, if the planner has no statistics.
    fn then_analyze(self, planner: PlannerView, table: &Table) -> Self {
        if self.ddl.is_none() || !planner.needs_analyze {
            return self;
        }
        let sentence = "Then ANALYZE the table, or the planner will ignore the index.";
        self.then(Finding::PlannerOverprices, sentence, statements::analyze(&table.relation))
    }
}

fn percent(share: f64) -> String {
    match 100.0 * share {
        ..1.0 => "under 1%".to_owned(),
        percent => format!("about {percent:.0}%"),
    }
}
