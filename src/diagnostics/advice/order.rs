//! One sentence that follows from a column's figures. `docs/diagnostics.md` lists them.

use inversions_core::Layout;

/// A score this close to 1 or -1 is in order.
const IN_ORDER: f64 = 0.95;

/// An index is of use if it reads at most this share of what a better order could save.
const USEFUL: f64 = 0.4;

/// Outliers are to blame if trimming them more than halves the reads, and saves at least this.
const SPOILT: f64 = 0.1;

/// Above this chance that two rows are equal, ties are worth a mention.
const FEW_VALUES: f64 = 0.15;

/// With fewer block ranges, the share read says more about their size than about the data.
const MIN_RANGES: u64 = 4;

/// With an error of this much of a figure's whole scale, the sample supports no advice.
const UNCERTAIN: f64 = 0.25;

pub fn sentence(layout: Option<Layout>, ranges: u64, sampled: bool) -> String {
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

    let share = layout.read_share.value;
    let reads = match 100.0 * share {
        ..1.0 => "a BRIN index would read under 1% of the table".to_owned(),
        percent => format!("a BRIN index would read about {percent:.0}% of the table"),
    };
    let least = (layout.tie_share + 1.0 / ranges as f64).min(0.99);
    let avoidable = |share: f64| (share - least) / (1.0 - least);
    let (plain, trimmed) = (avoidable(share), avoidable(layout.trimmed_read_share));
    if trimmed <= USEFUL && plain > (2.0 * trimmed).max(trimmed + SPOILT) {
        return format!(
            "Spoilt by a few outliers: {reads}, \
             so try a minmax_multi operator class or a smaller pages_per_range."
        );
    }
    let ties =
        if layout.tie_share > FEW_VALUES { ", as the column has few distinct values" } else { "" };
    if plain > USEFUL {
        return format!("Scattered: {reads}, so use a B-tree, or CLUSTER on this column first.");
    }
    format!("{}: {reads}{ties}.", order.unwrap_or("Clustered but not sorted"))
}
