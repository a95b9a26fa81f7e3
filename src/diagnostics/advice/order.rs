//! One sentence that follows from a column's figures. `docs/diagnostics.md` lists them.

use super::column::{is_useful, settings};
use super::{USEFUL, percent};
use crate::diagnostics::access::Summary;
use crate::diagnostics::measure::brin::survey::{Candidate, Survey};
use crate::diagnostics::measure::order::Order;

/// A score this close to 1 or -1 is in order.
const IN_ORDER: f64 = 0.95;

/// Outliers are to blame if trimming them more than halves the reads, and saves at least this.
const SPOILT: f64 = 0.1;

/// Above this chance that two rows are equal, ties are worth a mention.
const FEW_VALUES: f64 = 0.15;

/// With fewer block ranges, the share read says more about their size than about the data.
const MIN_RANGES: u64 = 4;

/// With an error of this much of a figure's whole scale, the sample supports no advice.
const UNCERTAIN: f64 = 0.25;

/// `minmax_multi` can list every value of a smaller range, whatever their order.
const MIN_RANGE_ROWS: f64 = 128.0;

/// What else bears on a column's advice.
pub struct Circumstances<'a> {
    /// Its type's name, if that has no BRIN operator class.
    pub unindexable: Option<String>,
    pub is_unique: bool,
    /// The column that rows were clustered on before this one.
    pub lead: Option<String>,
    /// Other indexes, if it [needs them](needs_survey).
    pub survey: Option<&'a Survey>,
}

/// How much of what a better order could save is read, with and without outliers.
fn avoidable(found: &Order) -> Option<[f64; 2]> {
    let layout = found.layout?;
    let least = (layout.tie_share + 1.0 / (found.ranges as f64 * found.occupied)).min(0.99);
    Some(
        [layout.read_share.value, layout.trimmed_read_share]
            .map(|share| (share / found.occupied - least) / (1.0 - least)),
    )
}

fn is_spoilt([plain, trimmed]: [f64; 2]) -> bool {
    trimmed <= USEFUL && plain > (2.0 * trimmed).max(trimmed + SPOILT)
}

/// Whether the default index does badly enough to look for another.
pub fn needs_survey(found: &Order) -> bool {
    found.ranges >= MIN_RANGES && avoidable(found).is_some_and(|it| it[0] > USEFUL || is_spoilt(it))
}

pub fn sentence(found: &Order, circumstances: &Circumstances) -> String {
    let Order { layout, ranges, is_sampled: sampled, .. } = *found;
    let scope = if sampled { " in the sample" } else { "" };
    let Some(layout) = layout else {
        return format!("No values{scope}: there is no order to measure.");
    };
    let Some(score) = layout.score.map(|score| score.value) else {
        return format!("Constant{scope}: there is no order to measure.");
    };
    if layout.read_share.error > UNCERTAIN
        || layout.score.is_some_and(|it| it.error > 2.0 * UNCERTAIN)
    {
        return "Uncertain: the sample held too few values, so measure it with exact => true."
            .into();
    }
    let order = match score {
        IN_ORDER.. => Some("Sorted"),
        _ if score <= -IN_ORDER => Some("Descending"),
        _ => None,
    };
    if ranges < MIN_RANGES {
        return format!(
            "{}: the table is too small for a BRIN index to matter.",
            order.unwrap_or("Out of order")
        );
    }

    let shares = avoidable(found).unwrap_or_default();
    let survey = circumstances.survey;
    let is_clustered = |survey: &Survey, it: &Candidate| {
        !matches!(it.class.summary, Summary::Multi(_))
            || it.pages_per_range as f64 * survey.rows / survey.pages >= MIN_RANGE_ROWS
    };
    let better = survey
        .and_then(|survey| survey.best_of(|it| is_clustered(survey, it) && is_useful(survey, it)));
    let better = better.filter(|it| it.read.value < layout.read_share.value / 1.5);
    let phrase = match order {
        _ if is_spoilt(shares) => "Spoilt by a few outliers",
        _ if shares[0] > USEFUL && better.is_none() => "Scattered",
        _ => order.unwrap_or("Clustered but not sorted"),
    };
    if let Some(name) = &circumstances.unindexable {
        return format!("{phrase}: type {name} has no BRIN operator class.");
    }
    let rest = match (better, &circumstances.lead) {
        _ if circumstances.is_unique => ", and cannot replace the column's unique index".to_owned(),
        _ if survey.is_some_and(|it| it.is_wide) => {
            return format!("{phrase}: its values are too wide to index well.");
        }
        (Some(it), _) => format!(", but {} would read {}", settings(it), percent(it.read.value)),
        (None, Some(lead)) if shares[0] > USEFUL => format!(
            " alone, but works as a second key after {lead}, which the rows are clustered on"
        ),
        _ if shares[0] > USEFUL => ", so use a B-tree".to_owned(),
        _ if layout.tie_share > FEW_VALUES => ", as the column has few distinct values".to_owned(),
        _ => String::new(),
    };
    format!(
        "{phrase}: a BRIN index would read {} of the table{rest}.",
        percent(layout.read_share.value)
    )
}
