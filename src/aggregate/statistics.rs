//! The final functions of `trend_test`, `roc_auc` and `spearman_rho`.

use inversions_core::{self as core, Line, Pair, Result, Source, Workspace};

use super::state::State;
use super::coordinates::Coordinates;
use super::finals::{bigint, final_function, kendall, to_bigint};
use super::scalars::Scalar;
use crate::pg::{self, Call, Field, Value};
use crate::rows::Pairs;
use crate::storage::with_workspace;

final_function!(inversions_roc_auc, |_, state| of_pairs(state, core::roc_auc));
final_function!(inversions_spearman, |_, state| of_pairs(state, core::spearman));
final_function!(inversions_trend_test, trend_test);

fn of_pairs(
    state: Option<&mut State>,
    statistic: fn(&Workspace, &dyn Source<Pair>) -> Result<Option<f64>>,
) -> Option<Value<'static>> {
    let rows = &state?.rows;
    with_workspace(|ws| statistic(ws, &rows.reader(ws)?.pairs()?)).map(Value::of)
}

fn trend_test<'c>(call: Call<'c>, mut state: Option<&mut State>) -> Option<Value<'c>> {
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
    let excess = to_bigint(concordant.abs_diff(discordant));
    let fields = [
        bigint(kendall.rows),
        Field::of(if discordant > concordant { -excess } else { excess }),
        Field::of(test.map(|it| it[0])),
        Field::of(test.map(|it| it[1])),
        Field::of(line.map(|it| it.slope)),
        Field::of(line.map(|it| it.intercept)),
        Field::of(limits.map(|it| it[0])),
        Field::of(limits.map(|it| it[1])),
    ];
    Some(pg::composite(call, fields))
}
