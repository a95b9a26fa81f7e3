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

/// An index is of use if it reads at most this share of the pages that hold values.
const USEFUL: f64 = 0.4;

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
}

impl Advice {
    fn new(sentence: impl Into<String>) -> Self {
        Self { sentence: sentence.into(), ddl: None, finding: None }
    }

    fn with(self, ddl: impl Into<Option<String>>) -> Self {
        Self { ddl: ddl.into(), ..self }
    }

    fn found(self, finding: Finding, pages: f64) -> Self {
        Self { finding: Some((finding, pages)), ..self }
    }
}

fn percent(share: f64) -> String {
    match 100.0 * share {
        ..1.0 => "under 1%".to_owned(),
        percent => format!("about {percent:.0}%"),
    }
}
