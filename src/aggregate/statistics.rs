//! The final functions of `trend_test`, `roc_auc` and `spearman_rho`.

use inversions_core::{self as core, Line, Pair, Result, Source, Workspace};
use pgrx::IntoDatum;
use pgrx::pg_sys::Datum;

use super::State;
use super::coordinates::Coordinates;
use super::finals::{bigint, final_function, kendall};
use super::scalars::Scalar;
use crate::pg::{self, Call, Field};
use crate::rows::Pairs;
use crate::storage::with_workspace;

final_function!(inversions_roc_auc, |_, state| of_pairs(state, core::roc_auc));
final_function!(inversions_spearman, |_, state| of_pairs(state, core::spearman));
final_function!(inversions_trend_test, trend_test);

fn of_pairs(
    state: Option<&mut State>,
    statistic: fn(&Workspace, &dyn Source<Pair>) -> Result<Option<f64>>,
) -> Option<Datum> {
    let rows = &state?.rows;
    with_workspace(|ws| statistic(ws, &rows.reader(ws)?.pairs()?)).into_datum()
}

fn trend_test(call: Call, mut state: Option<&mut State>) -> Option<Datum> {
    let [value, time] = Scalar::of_arguments(call, state.as_ref().map(|it| &it.rows), "trend_test");
    let kendall = kendall(state.as_deref_mut());
    let line: Option<Line> = state.and_then(|State { rows, .. }| {
        with_workspace(|ws| {
            let times = Coordinates::new(ws, rows, 1, time)?;
            let values = Coordinates::new(ws, rows, 0, value)?;
            let axes = [times.reading.axis(), values.reading.axis()];
            core::sen_line_on_axes(ws, &Pairs([times.keys, values.keys]), axes, &kendall)
        })
    });
    let (test, limits) = (kendall.trend(), line.and_then(|it| it.limits));
    let (concordant, discordant) = (kendall.concordant, kendall.discordant);
    let mut excess = bigint(concordant.abs_diff(discordant));
    if discordant > concordant {
        excess = Field::of(-((discordant - concordant) as i64));
    }
    let fields = [
        bigint(kendall.rows),
        excess,
        Field::of(test.map(|it| it[0])),
        Field::of(test.map(|it| it[1])),
        Field::of(line.map(|it| it.slope)),
        Field::of(line.map(|it| it.intercept)),
        Field::of(limits.map(|it| it[0])),
        Field::of(limits.map(|it| it[1])),
    ];
    // SAFETY: the function returns a named row type.
    Some(unsafe { pg::composite(call, fields) })
}
