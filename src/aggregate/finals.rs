//! The final functions. None changes the rows, so each can be called again.

use inversions_core::{self as core, Accuracy, Count, Method, Result, Workspace};
use pgrx::IntoDatum;
use pgrx::pg_sys::{self, Datum};

use super::State;
use crate::pg::{self, Call, Field, Report, SqlState};
use crate::rows::{Dictionary, Form, Lateness, Reader};
use crate::settings;
use crate::storage::with_workspace;

const DEFAULT_EPSILON: f64 = 0.01;
const LARGEST_DEFAULT_DELTA: f64 = 0.001;

macro_rules! final_function {
    ($name:ident, $body:expr) => {
        $crate::pg::sql_function!($name, |call| {
            // SAFETY: the script uses the function only in aggregates whose state is a `State`.
            let state = unsafe { call.state::<$crate::aggregate::State>() };
            if state.is_none() {
                $crate::aggregate::arguments::require_order(call);
            }
            $body(call, state)
        });
    };
}
pub(super) use final_function;

final_function!(inversions_count, |call, state| tally(call, state, exact).count());
final_function!(inversions_ratio, |call, state| tally(call, state, exact).ratio());
final_function!(inversions_estimate, |call, state| estimate(call, state).count());
final_function!(inversions_tau, |call, state| tau(call, state).into_datum());
final_function!(inversions_kendall_test, kendall_test);
final_function!(inversions_sortedness, sortedness);

/// The inversions among some rows.
#[derive(Clone, Copy, Default)]
pub struct Tally {
    pub rows: u64,
    pub inversions: u128,
}

impl Tally {
    pub fn count(self) -> Option<Datum> {
        bigint(self.inversions).datum
    }

    pub fn ratio(self) -> Option<Datum> {
        let pairs = u128::from(self.rows) * u128::from(self.rows.saturating_sub(1)) / 2;
        (pairs > 0).then(|| self.inversions as f64 / pairs as f64).into_datum()
    }
}

pub fn bigint(count: impl Into<u128>) -> Field {
    let count = count.into();
    Field::of(i64::try_from(count).unwrap_or_else(|_| {
        let message = format!("count of {count} is out of range for type bigint");
        Report::new(SqlState::ERRCODE_NUMERIC_VALUE_OUT_OF_RANGE, message)
            .hint("inversion_ratio and kendall_tau have no such limit.")
            .raise()
    }))
}

/// Runs `work` and, at `debug1`, says how it went.
fn measure<T>(state: Option<&State>, work: impl FnOnce(&Workspace) -> Result<(T, Method)>) -> T {
    // SAFETY: a backend has one thread.
    let blocks = || unsafe {
        (pg_sys::pgBufferUsage.temp_blks_read, pg_sys::pgBufferUsage.temp_blks_written)
    };
    let before = blocks();
    let ((result, method), kernel) = with_workspace(|ws| Ok((work(ws)?, ws.kernel_name())));
    pg::inform(pg_sys::DEBUG1, || {
        let (rows, spilled) = state.map_or((0, 0), |it| {
            (it.rows.count, it.rows.spools().map(|spool| spool.spilled()).sum())
        });
        let read = blocks().0 - before.0;
        let written = blocks().1 - before.1 + spilled.div_ceil(pg_sys::BLCKSZ.into()) as i64;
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
    if let Some(running) = call.window_node().and_then(|_| state.running.catch_up(&state.rows)) {
        return running;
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
    let in_window = state.as_mut().filter(|_| call.window_node().is_some());
    in_window.and_then(|it| it.running.tau(&it.rows)).unwrap_or_else(|| kendall(state).tau_b())
}

fn kendall_test(call: Call, state: Option<&mut State>) -> Option<Datum> {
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
    // SAFETY: the function returns a named row type.
    Some(unsafe { pg::composite(call, fields) })
}

fn sortedness(call: Call, state: Option<&mut State>) -> Option<Datum> {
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
        let report = reader.in_sequence(&*values, |values| {
            core::sortedness(ws, values, &mut |peak, key| lateness.add(peak, key))
        })?;
        Ok(((report, lateness.finish()), report.inversions.method))
    });
    let (rows, skipped) = state.map_or((0, 0), |state| (state.rows.count, state.skipped));
    let tally = Tally { rows, inversions: report.inversions.pairs };
    let fields = [
        bigint(rows),
        bigint(skipped),
        bigint(tally.inversions),
        Field { type_oid: pg_sys::FLOAT8OID, datum: tally.ratio() },
        Field::of(report.score),
        bigint(report.runs),
        bigint(report.late),
        Field::of(lateness),
        bigint(report.misplaced),
        bigint(report.max_displacement),
    ];
    // SAFETY: the function returns a named row type.
    Some(unsafe { pg::composite(call, fields) })
}
