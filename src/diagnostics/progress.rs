//! Notices that say how far a long run has come.

use std::time::{Duration, Instant};

use pgrx::pg_sys;

use crate::{pg, settings};

/// The wait between notices doubles until it is this long.
const LONGEST_WAIT: Duration = Duration::from_secs(60);

/// Rows between two looks at the clock.
const ROWS_PER_CHECK: u32 = 4096;

pub struct Progress {
    function: &'static str,
    wait: Option<Duration>,
    since: Instant,
    rows: u32,
}

impl Progress {
    pub fn new(function: &'static str) -> Self {
        Self { function, wait: settings::progress_after(), since: Instant::now(), rows: 0 }
    }

    /// Sends `state` if a notice is due.
    pub fn step(&mut self, state: impl FnOnce() -> String) {
        if let Some(wait) = self.wait
            && self.since.elapsed() >= wait
        {
            pg::inform(pg_sys::NOTICE, || format!("{}: {}", self.function, state()));
            (self.wait, self.since) =
                (Some((2 * wait).min(LONGEST_WAIT).max(wait)), Instant::now());
        }
    }

    /// The same, for calling once per row.
    #[inline]
    pub fn row(&mut self, state: impl FnOnce() -> String) {
        self.rows = self.rows.wrapping_add(1);
        if self.rows.is_multiple_of(ROWS_PER_CHECK) {
            self.step(state);
        }
    }
}
