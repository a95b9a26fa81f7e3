//! The confidence interval behind the guarantee.
//!
//! For `m` independent trials with mean success rate `p` and observed rate `q`, the
//! Chernoff-Hoeffding bound gives `m * KL(q, p) < ln(2 / delta)` with probability at least
//! `1 - delta`. The rates `p` that pass this test form an interval around `q`.

/// Draw this many times the trials that the pilot's rate would need, so that few runs fall short.
const MARGIN: f64 = 1.15;

/// The promise asked of an estimate.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Accuracy {
    /// The error allowed, as a share of the true count. Strictly between 0 and 1.
    pub epsilon: f64,
    /// The chance allowed of a larger error. Strictly between 0 and 1.
    pub delta: f64,
}

/// The outcome of sampling. The count is `exact` plus `space` times the true rate of hits.
pub(super) struct Trials {
    pub hits: f64,
    pub trials: u64,
    pub space: f64,
    pub exact: u128,
}

impl Accuracy {
    fn evidence_needed(self) -> f64 {
        2f64.ln() - self.delta.ln()
    }

    /// How many trials to draw if about this share of them hit. Infinite if none do.
    pub(super) fn trials_for(self, rate: f64) -> f64 {
        // Near 1 the need changes too fast with the rate for a pilot to judge it.
        let rate = rate.min(0.9);
        let evidence = evidence(rate, rate / (1.0 + self.epsilon), rate / (1.0 - self.epsilon));
        if evidence > 0.0 {
            (MARGIN * self.evidence_needed() / evidence).ceil()
        } else {
            f64::INFINITY
        }
    }

    /// The estimate, if it is within epsilon of every count in the confidence interval.
    pub(super) fn accept(self, outcome: Trials) -> Option<u128> {
        let rate = outcome.hits / outcome.trials as f64;
        let estimate = outcome.exact + (rate * outcome.space).round() as u128;
        let rate_at = |ratio: f64| (estimate as f64 / ratio - outcome.exact as f64) / outcome.space;
        let evidence = evidence(rate, rate_at(1.0 + self.epsilon), rate_at(1.0 - self.epsilon));
        (outcome.trials as f64 * evidence >= self.evidence_needed()).then_some(estimate)
    }
}

/// The evidence per trial, from observing `rate`, against every true rate outside `low..=high`.
fn evidence(rate: f64, low: f64, high: f64) -> f64 {
    if !(low < rate && rate < high) {
        return 0.0;
    }
    let against = |other: f64| {
        if other <= 0.0 || other >= 1.0 { f64::INFINITY } else { divergence(rate, other) }
    };
    against(low).min(against(high))
}

/// The Kullback-Leibler divergence of a coin with rate `q` from one with rate `p`.
fn divergence(q: f64, p: f64) -> f64 {
    let term = |share: f64, excess: f64| if share > 0.0 { share * excess.ln_1p() } else { 0.0 };
    term(q, (q - p) / p) + term(1.0 - q, (p - q) / (1.0 - p))
}
