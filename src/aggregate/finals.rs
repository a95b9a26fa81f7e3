//! The final functions. None changes the rows, so each can be called again.

use inversions_core::{self as core, Accuracy, Count, Method, Result, Workspace};
use pgrx::pg_sys;

use super::state::State;
use crate::pg::{self, Call, Field, Report, SqlState, Value};
use crate::rows::{Dictionary, Form, Lateness, Reader};
use crate::settings;
use crate::storage::with_workspace;

const DEFAULT_EPSILON: f64 = 0.01;
const LARGEST_DEFAULT_DELTA: f64 = 0.001;

/// Exports a final function, given the type of its state and a safe function of that.
macro_rules! function_of_state {
    ($name:ident, $state:ty, $body:expr) => {
        $crate::pg::sql_function!($name, |call| {
            // The state's own lifetime is not the call's, so nothing of the call can be put in it.
            let body: for<'c> fn(Call<'c>, Option<&mut $state>) -> Option<Value<'c>> = $body;
            // SAFETY: the script uses the function only in aggregates that have this state.
            body(call, unsafe { call.state() })
        });
    };
}
pub(super) use function_of_state;

macro_rules! final_function {
    ($name:ident, $body:expr) => {
        $crate::aggregate::finals::function_of_state!($name, State, |call, state| {
            let body: for<'c> fn(Call<'c>, Option<&mut State>) -> Option<Value<'c>> = $body;
            if state.is_none() {
                $crate::aggregate::arguments::require_order(call);
            }
            body(call, state)
        });
    };
}
pub(super) use final_function;

final_function!(inversions_count, |call, state| tally(call, state, exact).count());
final_function!(inversions_ratio, |call, state| tally(call, state, exact).ratio());
final_function!(inversions_estimate, |call, state| estimate(call, state).count());
final_function!(inversions_tau, |call, state| tau(call, state).map(Value::of));
final_function!(inversions_kendall_test, kendall_test);
final_function!(inversions_sortedness, sortedness);

/// The inversions among some rows.
#[derive(Clone, Copy, Default)]
pub struct Tally {
    pub rows: u64,
    pub inversions: u128,
}

impl Tally {
    pub fn count(self) -> Option<Value<'static>> {
        Some(Value::of(to_bigint(self.inversions)))
    }

    pub fn ratio(self) -> Option<Value<'static>> {
        let pairs = u128::from(self.rows) * u128::from(self.rows.saturating_sub(1)) / 2;
        (pairs > 0).then(|| Value::of(self.inversions as f64 / pairs as f64))
    }
}

pub fn bigint(count: impl Into<u128>) -> Field<'static> {
    Field::of(to_bigint(count.into()))
}

pub fn to_bigint(count: u128) -> i64 {
    i64::try_from(count).unwrap_or_else(|_| {
        let message = format!("count of {count} is out of range for type bigint");
        Report::new(SqlState::ERRCODE_NUMERIC_VALUE_OUT_OF_RANGE, message)
            .hint("inversion_ratio and kendall_tau have no such limit.")
            .raise()
    })
}

/// Runs `work` and, at `debug1`, says how it went.
fn measure<T>(state: Option<&State>, work: impl FnOnce(&Workspace) -> Result<(T, Method)>) -> T {
    let before = pg::temp_blocks();
    let ((result, method), kernel) = with_workspace(|ws| Ok((work(ws)?, ws.kernel_name())));
    pg::inform(pg_sys::DEBUG1, || {
        let (rows, spilled) = state.map_or((0, 0), |it| {
            (it.rows.count, it.rows.spools().map(|spool| spool.spilled()).sum())
        });
        let [read, written] = [0, 1].map(|at| pg::temp_blocks()[at] - before[at]);
        let written = written + spilled.div_ceil(pg_sys::BLCKSZ.into()) as i64;
        format!(
            "inversions: {rows} values, {method}, {kernel} kernel, \
             {read} blocks read, {written} blocks written"
        )
    });
    result
}

fn tally(
    call: Call,
    state: Option<&mut State>,
    count: impl FnOnce(&Workspace, &Reader) -> Result<Count>,
) -> Tally {
    let Some(state) = state else { return Tally::default() };
    if call.aggregate_node().is_window()
        && let Some(inversions) = state.running.count(&mut state.rows)
    {
        return Tally { rows: state.rows.count, inversions };
    }
    let inversions = measure(Some(state), |ws| {
        let found = count(ws, &state.rows.reader(ws)?)?;
        Ok((found.pairs, found.method))
    });
    Tally { rows: state.rows.count, inversions }
}

pub fn exact(ws: &Workspace, rows: &Reader) -> Result<Count> {
    rows.with_list(|list| core::count(ws, list))
}

fn estimate(call: Call, state: Option<&mut State>) -> Tally {
    let (rows, asked) =
        state.as_ref().map_or((0, None), |state| (state.rows.count, state.accuracy));
    let delta = LARGEST_DEFAULT_DELTA.min(1.0 / rows as f64);
    let accuracy = asked.unwrap_or(Accuracy { epsilon: DEFAULT_EPSILON, delta });
    tally(call, state, |ws, rows| match rows.estimate_from_sample(accuracy, settings::seed())? {
        None => rows.with_list(|list| core::estimate(ws, list, accuracy, settings::seed())),
        Some(found) => Ok(found),
    })
}

fn no_rows<T>() -> &'static [T] {
    &[]
}

pub fn kendall(state: Option<&mut State>) -> core::Kendall {
    let state = state.as_deref();
    measure(state, |ws| {
        let kendall = match state {
            Some(state) => core::kendall(ws, &state.rows.reader(ws)?.pairs()?)?,
            None => core::kendall(ws, &no_rows())?,
        };
        Ok((kendall, kendall.method))
    })
}

fn tau(call: Call, mut state: Option<&mut State>) -> Option<f64> {
    let in_window = state.as_mut().filter(|_| call.aggregate_node().is_window());
    in_window.and_then(|it| it.running.tau(&mut it.rows)).unwrap_or_else(|| kendall(state).tau_b())
}

fn kendall_test<'c>(call: Call<'c>, state: Option<&mut State>) -> Option<Value<'c>> {
    let kendall = kendall(state);
    let fields = [
        bigint(kendall.rows),
        bigint(kendall.concordant),
        bigint(kendall.discordant),
        bigint(kendall.ties_x),
        bigint(kendall.ties_y),
        bigint(kendall.ties_xy),
        Field::of(kendall.tau_a()),
        Field::of(kendall.tau_b()),
        Field::of(kendall.tau_c()),
        Field::of(kendall.somers_d()),
        Field::of(kendall.z()),
        Field::of(kendall.p_value()),
    ];
    Some(pg::composite(call, fields))
}

fn sortedness<'c>(call: Call<'c>, state: Option<&mut State>) -> Option<Value<'c>> {
    let state = state.as_deref();
    let (report, lateness) = measure(state, |ws| {
        let Some(State { rows, .. }) = state.filter(|state| state.rows.count > 0) else {
            let report = core::sortedness(ws, &no_rows(), &mut |_, _| {})?;
            return Ok(((report, None), report.inversions.method));
        };
        if rows.shape.form == Form::Coloured {
            let message = "sortedness is not defined for red and blue points";
            Report::new(SqlState::ERRCODE_INVALID_PARAMETER_VALUE, message).raise();
        }
        let (reader, mut dictionary) = (rows.reader(ws)?, Dictionary::new(ws, rows)?);
        let values = reader.values(dictionary.as_mut())?;
        let mut lateness = Lateness::new(rows.value(), dictionary.as_ref());
        let report = reader.sortedness(&*values, &mut |peak, key| lateness.add(peak, key))?;
        Ok(((report, lateness.finish()), report.inversions.method))
    });
    let (rows, skipped) = state.map_or((0, 0), |state| (state.rows.count, state.skipped));
    let tally = Tally { rows, inversions: report.inversions.pairs };
    let fields = [
        bigint(rows),
        bigint(skipped),
        bigint(tally.inversions),
        tally.ratio().map_or(Field::Null, Field::Value),
        Field::of(report.score),
        bigint(report.runs),
        bigint(report.late),
        Field::of(lateness),
        bigint(report.misplaced),
        bigint(report.max_displacement),
    ];
    Some(pg::composite(call, fields))
}
