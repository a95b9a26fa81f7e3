//! Points in order of time, and the pairs whose slopes are below a trial slope.
//!
//! A pair's slope is below `s` if the later point has the smaller residual, `value - s * time`, so
//! those pairs are the residuals' inversions. A residual is held exactly, as three floats that
//! compare in turn, so rounding never moves a pair to the wrong side.

use std::collections::VecDeque;

use crate::base::memory;
use crate::base::source::{Scan, for_each_chunk};
use crate::base::ties::{Ties, pairs_among};
use crate::measures::repeats::ties_among;
use crate::{List, Pair, Result, Source, Tape, Workspace, count, sequence, sort};

/// A key with the order of a number that is not NaN.
pub fn key_of(number: f64) -> i64 {
    let bits = number.to_bits() as i64;
    ((bits & i64::MAX) ^ (bits >> 63)) - (bits >> 63)
}

pub fn number_of(key: i64) -> f64 {
    f64::from_bits(key.unsigned_abs()).copysign(key as f64)
}

pub fn slope_between(a: Pair, b: Pair) -> f64 {
    (number_of(b.value) - number_of(a.value)) / (number_of(b.key) - number_of(a.key))
}

/// The rounded sum, and exactly what rounding lost.
fn two_sum(a: f64, b: f64) -> (f64, f64) {
    let sum = a + b;
    let part = sum - a;
    (sum, (a - (sum - part)) + (b - part))
}

/// The residual rounded, what is left rounded, and the rest, as in Boldo and Muller, "Exact and
/// Approximated Error of the FMA". An infinite slope orders by time alone.
#[inline]
fn residual(point: Pair, slope: f64) -> [i64; 3] {
    if slope.is_infinite() {
        return [if slope > 0.0 { -point.key } else { point.key }, point.value, 0];
    }
    let (time, value) = (-number_of(point.key), number_of(point.value));
    let (rounded, product) = (slope.mul_add(time, value), slope * time);
    let (small, smaller) = two_sum(value, slope.mul_add(time, -product));
    let (sum, lost) = two_sum(product, small);
    let (second, third) = two_sum((sum - rounded) + lost, smaller);
    [rounded, second, third].map(key_of)
}

/// What `convert` makes of each item and its place.
struct Converted<'a, F>(&'a dyn Source<Pair>, F);

impl<T, F: Fn(u64, Pair) -> T> Source<T> for Converted<'_, F> {
    fn count(&self) -> u64 {
        self.0.count()
    }

    fn read(&self, start: u64, out: &mut [T]) -> Result<()> {
        let mut items = [Pair { key: 0, value: 0 }; 512];
        for (out, start) in out.chunks_mut(512).zip((start..).step_by(512)) {
            self.0.read(start, &mut items[..out.len()])?;
            out.iter_mut()
                .zip(start..)
                .zip(items)
                .for_each(|((out, at), item)| *out = self.1(at, item));
        }
        Ok(())
    }
}

pub struct Points<'w> {
    pub ws: &'w Workspace<'w>,
    /// The keys of each time and value, in that order.
    pub all: Tape<'w, Pair>,
    /// Pairs of points at different times.
    pub pairs: u128,
    /// Times and values were divided by these powers of two, so that no residual overflows.
    exponents: [i32; 2],
}

impl<'w> Points<'w> {
    /// `None` if any number is not finite.
    pub fn new(
        ws: &'w Workspace<'w>,
        pairs: &dyn Source<Pair>,
        numbers: &dyn Fn(Pair) -> [f64; 2],
    ) -> Result<Option<Self>> {
        let (mut largest, mut is_finite) = ([0.0f64; 2], true);
        for_each_chunk(ws, pairs, |chunk| {
            for both in chunk.iter().map(|&pair| numbers(pair)) {
                is_finite &= both.iter().all(|it| it.is_finite());
                largest = [0, 1].map(|at| largest[at].max(both[at].abs()));
            }
            Ok(())
        })?;
        if !is_finite {
            return Ok(None);
        }
        // Times end up below a quarter, and values below 2^500, which leaves room for tiny ones.
        let exponents = [libm::frexp(largest[0]).1 + 2, libm::frexp(largest[1]).1 - 500];
        let scaled = Converted(pairs, |_, pair| {
            let both = numbers(pair);
            let [key, value] = [0, 1].map(|at| key_of(libm::ldexp(both[at], -exponents[at])));
            Pair { key, value }
        });
        let (mut all, mut times) = (Tape::new(ws, pairs.count())?, Ties::new());
        sort::sorted(ws, &scaled, &mut |chunk| {
            times.extend(chunk.iter().map(|point| point.key));
            all.extend(chunk)
        })?;
        Ok(Some(Self { ws, pairs: pairs_among(all.count()) - times.pairs, all, exponents }))
    }

    pub fn unscaled(&self, slope: f64) -> f64 {
        libm::ldexp(slope, self.exponents[1] - self.exponents[0]) + 0.0
    }

    /// Of the times and of the values.
    pub fn medians(&self) -> Result<[f64; 2]> {
        let (places, mut seen, mut values) =
            ([(self.all.count() - 1) / 2, self.all.count() / 2], 0, [0; 2]);
        sort::sorted(self.ws, &Converted(&self.all, |_, point: Pair| point.value), &mut |chunk| {
            for (value, place) in values.iter_mut().zip(places) {
                *value =
                    *place.checked_sub(seen).and_then(|at| chunk.get(at as usize)).unwrap_or(value);
            }
            seen += chunk.len() as u64;
            Ok(())
        })?;
        let mut middle = [Pair { key: 0, value: 0 }; 2];
        middle.chunks_mut(1).zip(places).try_for_each(|(out, place)| self.all.read(place, out))?;
        let median =
            |[a, b]: [i64; 2], exponent| libm::ldexp(number_of(a).midpoint(number_of(b)), exponent);
        Ok([median(middle.map(|it| it.key), self.exponents[0]), median(values, self.exponents[1])])
    }

    /// Lists that sort the points by residual: only the first part of each, if no two of those are equal.
    fn residuals(&self, slope: f64) -> Result<Vec<Tape<'w, i64>>> {
        let mut lists = memory::with_capacity(3)?;
        for part in 0..3 {
            let mut list = Tape::new(self.ws, self.all.count())?;
            let first =
                |point: Pair| key_of(slope.mul_add(-number_of(point.key), number_of(point.value)));
            let key = |point| {
                if part == 0 && slope.is_finite() {
                    first(point)
                } else {
                    residual(point, slope)[part]
                }
            };
            for_each_chunk(self.ws, &self.all, |chunk| {
                chunk.iter().try_for_each(|&point| list.push(key(point)))
            })?;
            let is_enough = part == 0 && ties_among(self.ws, &list)?.pairs == 0;
            lists.push(list);
            if is_enough {
                break;
            }
        }
        Ok(lists)
    }

    /// Calls `work` with some column of the points, in the order of these residuals.
    fn in_order<T>(
        &self,
        residuals: &[Tape<i64>],
        column: fn(u64, Pair) -> i64,
        work: impl FnOnce(&dyn Source<i64>) -> Result<T>,
    ) -> Result<T> {
        let (keys, column) = (
            [0, 1, 2].map(|at| &residuals[at % residuals.len()] as &dyn Source<i64>),
            Converted(&self.all, column),
        );
        work(sequence(self.ws, &keys[..residuals.len()], &column)?.as_deref().unwrap_or(&column))
    }

    /// How many pairs have a smaller slope.
    pub fn count_below(&self, slope: f64) -> Result<u128> {
        let inversions = |list: &dyn Source<i64>| Ok(count(self.ws, List::Plain(list))?.pairs);
        match &self.residuals(slope)?[..] {
            [only] => inversions(only),
            all => self.in_order(all, |at, _| at as i64, inversions),
        }
    }

    /// The slopes from `low` and below `high`, in order, or some of them if they are over `most`.
    /// They are the swaps of an insertion sort from the one order of residuals to the other.
    pub fn slopes_between(&self, [low, high]: [f64; 2], most: usize) -> Result<Vec<f64>> {
        let (residuals, mut slopes) = (self.residuals(low)?, memory::with_capacity(most)?);
        // No point moves further than there are swaps.
        let mut recent = VecDeque::<([i64; 3], Pair)>::new();
        recent.try_reserve_exact(most.min(self.all.count() as usize) + 1)?;
        self.in_order(
            &residuals,
            |_, point| point.key,
            |times| {
                self.in_order(
                    &residuals,
                    |_, point| point.value,
                    |values| {
                        let (mut times, mut values) =
                            (Scan::new(self.ws, times), Scan::new(self.ws, values));
                        while let Some(((_, times), (_, values))) =
                            times.forward()?.zip(values.forward()?).filter(|_| slopes.len() < most)
                        {
                            for point in
                                times.iter().zip(values).map(|(&key, &value)| Pair { key, value })
                            {
                                let (own, before) = (residual(point, high), slopes.len());
                                let passed = recent
                                    .iter()
                                    .rev()
                                    .take_while(|it| own < it.0)
                                    .take(most - before);
                                slopes.extend(passed.map(|it| slope_between(it.1, point)));
                                recent.insert(recent.len() - (slopes.len() - before), (own, point));
                                if recent.len() > most {
                                    recent.pop_front();
                                }
                            }
                        }
                        Ok(())
                    },
                )
            },
        )?;
        self.sort(&mut slopes)?;
        Ok(slopes)
    }

    pub fn sort(&self, slopes: &mut [f64]) -> Result<()> {
        let keys: &mut [i64] = bytemuck::cast_slice_mut(slopes);
        keys.iter_mut().for_each(|it| *it = key_of(f64::from_bits(*it as u64)));
        sort::in_place(self.ws, keys)?;
        keys.iter_mut().for_each(|it| *it = number_of(*it).to_bits() as i64);
        Ok(())
    }
}
