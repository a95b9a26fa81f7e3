//! Kendall's rank correlation and its test.
//!
//! With the rows sorted by x and then y, the discordant pairs are the inversions of y. The other
//! kinds of pair follow from the ties.

#[cfg(test)]
mod tests;

use crate::base::packed_tape::PackedTape;
use crate::base::ties::{Ties, pairs_among};
use crate::measures::repeats::ties_among;
use crate::{List, Method, Pair, Result, Source, Workspace, count, sort};

/// Without ties, p-values are exact up to this many rows, as in SciPy.
const EXACT_UP_TO: usize = 33;

/// How two columns' orders agree. The five counts of pairs add up to all pairs of rows.
#[derive(Clone, Copy, Debug)]
pub struct Kendall {
    /// The rows that were compared.
    pub rows: u64,
    /// Pairs that x and y put in the same order.
    pub concordant: u128,
    /// Pairs that x and y put in opposite orders.
    pub discordant: u128,
    /// Pairs tied in x but not in y.
    pub ties_x: u128,
    /// Pairs tied in y but not in x.
    pub ties_y: u128,
    /// Pairs tied in both.
    pub ties_xy: u128,
    /// How the discordant pairs were counted.
    pub method: Method,
    x: Ties<i64>,
    y: Ties<i64>,
}

/// Compares the orders of x, each pair's key, and y, its value.
pub fn kendall(ws: &Workspace, pairs: &dyn Source<Pair>) -> Result<Kendall> {
    let rows = pairs.count();
    let mut x = Ties::new();
    let mut xy = Ties::new();
    let mut values = PackedTape::new(ws, rows)?;
    sort::sorted(ws, pairs, &mut |chunk| {
        let mut may_tie = chunk;
        let ends;
        if let [first, ref between @ .., last] = *chunk
            && chunk.windows(2).all(|two| two[0].key != two[1].key)
        {
            // Only the ends can tie, with the chunks on either side.
            ends = [first, last];
            may_tie = &ends;
            x.distinct += between.len() as u64;
            xy.distinct += between.len() as u64;
        }
        x.extend(may_tie.iter().map(|pair| pair.key));
        xy.extend(may_tie.iter().copied());
        values.extend(chunk, |pair| pair.value)
    })?;
    let discordant = count(ws, List::Plain(&values))?;
    let y = ties_among(ws, &values)?;
    Ok(Kendall {
        rows,
        concordant: pairs_among(rows) + xy.pairs - x.pairs - y.pairs - discordant.pairs,
        discordant: discordant.pairs,
        ties_x: x.pairs - xy.pairs,
        ties_y: y.pairs - xy.pairs,
        ties_xy: xy.pairs,
        method: discordant.method,
        x,
        y,
    })
}

/// Each coefficient is `None` where it is undefined.
impl Kendall {
    /// Concordant less discordant pairs.
    fn excess(&self) -> i128 {
        self.concordant as i128 - self.discordant as i128
    }

    fn excess_over(&self, scale: f64) -> Option<f64> {
        (scale > 0.0).then(|| self.excess() as f64 / scale)
    }

    fn untied(&self, ties: &Ties<i64>) -> f64 {
        (pairs_among(self.rows) - ties.pairs) as f64
    }

    /// Tau-a, which makes no allowance for ties.
    pub fn tau_a(&self) -> Option<f64> {
        self.excess_over(pairs_among(self.rows) as f64)
    }

    /// Tau-b.
    pub fn tau_b(&self) -> Option<f64> {
        let tau = self.excess_over((self.untied(&self.x) * self.untied(&self.y)).sqrt())?;
        Some(tau.clamp(-1.0, 1.0))
    }

    /// Stuart's tau-c.
    pub fn tau_c(&self) -> Option<f64> {
        let classes = self.x.distinct.min(self.y.distinct).max(1) as f64;
        let tau =
            self.excess_over((self.rows as f64).powi(2) * (classes - 1.0) / (2.0 * classes))?;
        Some(tau.clamp(-1.0, 1.0))
    }

    /// Somers' D of y given x.
    pub fn somers_d(&self) -> Option<f64> {
        self.excess_over(self.untied(&self.x))
    }

    /// The normal score, with the variance corrected for ties and no continuity correction.
    pub fn z(&self) -> Option<f64> {
        self.excess_over(self.deviation())
    }

    /// The Mann-Kendall score, which has a continuity correction too, and its two-sided p-value.
    pub fn trend(&self) -> Option<[f64; 2]> {
        let (excess, deviation) = (self.excess(), self.deviation());
        let z = (deviation > 0.0).then(|| (excess - excess.signum()) as f64 / deviation)?;
        Some([z, two_sided_p(z)])
    }

    /// The variance in Sen's interval, which leaves out the terms for ties in both columns.
    pub(super) fn sen_variance(&self) -> f64 {
        let pairs = pairs_among(self.rows);
        let triples = pairs * u128::from(self.rows.saturating_sub(2)) / 3;
        let term = |triples: u128, pairs: u128| (2 * triples + 3 * pairs) as i128;
        let ties = term(self.x.triples, self.x.pairs) + term(self.y.triples, self.y.pairs);
        (term(triples, pairs) - ties) as f64 / 3.0
    }

    /// Of concordant less discordant pairs, if the columns are independent.
    fn deviation(&self) -> f64 {
        // The variance as a sum of two products. The textbook's form subtracts terms of order
        // n^3, and loses every digit when nearly all rows are tied.
        let pairs = pairs_among(self.rows);
        let triples = pairs * u128::from(self.rows.saturating_sub(2)) / 3;
        let untied_triples = (triples - self.x.triples) as f64 * (triples - self.y.triples) as f64;
        let variance = self.untied(&self.x) * self.untied(&self.y) / pairs.max(1) as f64
            + untied_triples * 2.0 / (3.0 * triples.max(1) as f64);
        variance.sqrt()
    }

    /// The two-sided p-value: exact where SciPy's is, and otherwise from [`z`](Self::z).
    pub fn p_value(&self) -> Option<f64> {
        let z = self.z()?;
        let rarer = self.concordant.min(self.discordant);
        let no_ties = self.x.pairs == 0 && self.y.pairs == 0;
        Some(if no_ties && (self.rows <= EXACT_UP_TO as u64 || rarer <= 1) {
            (2.0 * share_with_at_most(self.rows, rarer as usize)).min(1.0)
        } else {
            two_sided_p(z)
        })
    }
}

fn two_sided_p(z: f64) -> f64 {
    libm::erfc(z.abs() / std::f64::consts::SQRT_2)
}

/// The share of the permutations of `len` items that have at most `inversions` inversions.
fn share_with_at_most(len: u64, inversions: usize) -> f64 {
    // The rarer kind is at most half of the pairs.
    let mut shares = [0.0; EXACT_UP_TO * (EXACT_UP_TO - 1) / 4 + 1];
    let shares = &mut shares[..=inversions];
    shares[0] = 1.0;
    // The item that makes the list `size` long adds 0 to `size - 1` inversions, all equally likely.
    for size in 2..=len as usize {
        for total in (0..=inversions).rev() {
            shares[total] =
                shares[total.saturating_sub(size - 1)..=total].iter().sum::<f64>() / size as f64;
        }
        if shares[inversions] == 0.0 && size > EXACT_UP_TO {
            break; // Underflow, from about 180 rows.
        }
    }
    shares.iter().sum()
}
