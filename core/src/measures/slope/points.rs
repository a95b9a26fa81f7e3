//! Points in order of time, and the pairs whose slopes are below a trial slope.
//!
//! A pair's slope is below `s` if the later point has the smaller residual, `value - s * time`, so
//! those pairs are the residuals' inversions. `narrow` and `wide` give each residual as three keys
//! that compare in turn, since one float would often move a pair to the wrong side.

use std::collections::VecDeque;

use super::axis::{Axis, Extent, key_of, number_of};
use super::narrow::{self, Scaling};
use super::wide::{self, Wide};
use crate::base::memory;
use crate::base::source::{Scan, for_each_chunk};
use crate::base::ties::{Ties, pairs_among};
use crate::base::vectors::vectorised;
use crate::measures::repeats::ties_among;
use crate::{List, Pair, Result, Source, Tape, Workspace, count, sequence, sort};

/// What `convert` makes of each item and its place.
pub struct Converted<'a, F>(pub &'a dyn Source<Pair>, pub F);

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

#[derive(Clone, Copy)]
enum Arithmetic {
    /// The scalings of the times and of the values, and the power of two that undoes them in a slope.
    Narrow([Scaling; 2], i32),
    Wide(Wide),
}

impl Arithmetic {
    fn new(axes: [Axis; 2], extents: [Extent; 2]) -> Self {
        let exponent = axes[0].unit().1 - axes[1].unit().1;
        let time = Scaling::new(axes[0], extents[0], narrow::TIME_CEILING);
        let value = Scaling::new(axes[1], extents[1], narrow::VALUE_CEILING);
        match (time, value) {
            (Some(time), Some(value)) => {
                Self::Narrow([time, value], exponent + value.exponent - time.exponent)
            }
            _ => Self::Wide(Wide::new(axes, exponent)),
        }
    }
}

pub struct Points<'w> {
    pub ws: &'w Workspace<'w>,
    /// The keys of each time and value, in that order.
    pub all: Tape<'w, Pair>,
    /// Pairs of points at different times.
    pub pairs: u128,
    arithmetic: Arithmetic,
}

impl<'w> Points<'w> {
    /// `None` if there are none, or any number is not finite.
    pub fn new(
        ws: &'w Workspace<'w>,
        pairs: &dyn Source<Pair>,
        axes: [Axis; 2],
    ) -> Result<Option<Self>> {
        let coordinates =
            |pair: Pair| [axes[0].coordinate(pair.key), axes[1].coordinate(pair.value)];
        let mut extents = [Extent::EMPTY; 2];
        for_each_chunk(ws, pairs, |chunk| {
            for [time, value] in chunk.iter().copied().map(coordinates) {
                extents[0].include(time);
                extents[1].include(value);
            }
            Ok(())
        })?;
        if pairs.count() == 0 || !axes[0].is_finite(extents[0]) || !axes[1].is_finite(extents[1]) {
            return Ok(None);
        }
        let arithmetic = Arithmetic::new(axes, extents);
        let scaled = Converted(pairs, |_, pair| {
            let [key, value] = coordinates(pair);
            match arithmetic {
                Arithmetic::Narrow([times, values], _) => {
                    Pair { key: times.key(key), value: values.key(value) }
                }
                Arithmetic::Wide(_) => Pair { key, value },
            }
        });
        let (mut all, mut times) = (Tape::new(ws, pairs.count())?, Ties::new());
        sort::sorted(ws, &scaled, &mut |chunk| {
            times.extend(chunk.iter().map(|point| point.key));
            all.extend(chunk)
        })?;
        Ok(Some(Self { ws, pairs: pairs_among(all.count()) - times.pairs, all, arithmetic }))
    }

    /// A trial slope in the axes' own units, but for their [factors](Axis::unit).
    pub fn unscaled(&self, slope: f64) -> f64 {
        match self.arithmetic {
            Arithmetic::Narrow(_, exponent) => libm::ldexp(slope, exponent),
            Arithmetic::Wide(_) => slope,
        }
    }

    /// The trial slope that parts slopes of 0 from positive ones.
    pub fn tiny_slope(&self) -> f64 {
        match self.arithmetic {
            Arithmetic::Narrow(..) => narrow::TINY,
            Arithmetic::Wide(_) => wide::TINY,
        }
    }

    #[inline]
    pub fn slope_between(&self, a: Pair, b: Pair) -> f64 {
        match self.arithmetic {
            Arithmetic::Narrow(..) => narrow::slope_between(a, b),
            Arithmetic::Wide(wide) => wide.slope_between(a, b),
        }
    }

    /// An infinite slope orders by time alone.
    #[inline]
    fn residual(&self, point: Pair, slope: f64) -> [i64; 3] {
        if slope.is_infinite() {
            return [if slope > 0.0 { !point.key } else { point.key }, point.value, 0];
        }
        match self.arithmetic {
            Arithmetic::Narrow(..) => narrow::residual(point, slope),
            Arithmetic::Wide(wide) => wide.residual(point, slope),
        }
    }

    /// The coordinates of the two middle times, and of the two middle values.
    pub fn middles(&self) -> Result<[[i64; 2]; 2]> {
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
        let keys = [middle.map(|it| it.key), values];
        Ok(match self.arithmetic {
            Arithmetic::Narrow(scalings, _) => {
                [0, 1].map(|at| keys[at].map(|key| scalings[at].coordinate(key)))
            }
            Arithmetic::Wide(_) => keys,
        })
    }

    /// Lists that sort the points by residual: only the first part of each, if no two of those are equal.
    fn residuals(&self, slope: f64) -> Result<Vec<Tape<'w, i64>>> {
        let mut lists = memory::with_capacity(3)?;
        let is_narrow = matches!(self.arithmetic, Arithmetic::Narrow(..)) && slope.is_finite();
        if is_narrow {
            self.add_lists(&mut lists, |point| [narrow::rounded_residual(point, slope)])?;
        } else {
            self.add_lists(&mut lists, |point| [self.residual(point, slope)[0]])?;
        }
        if ties_among(self.ws, &lists[0])?.pairs == 0 {
            return Ok(lists);
        }
        let rest = |[_, second, third]: [i64; 3]| [second, third];
        if is_narrow {
            self.add_lists(&mut lists, |point| rest(narrow::residual(point, slope)))?;
        } else {
            self.add_lists(&mut lists, |point| rest(self.residual(point, slope)))?;
        }
        Ok(lists)
    }

    /// Adds a list for each of a point's `keys`. `lists` has room for them.
    fn add_lists<const N: usize>(
        &self,
        lists: &mut Vec<Tape<'w, i64>>,
        keys: impl Fn(Pair) -> [i64; N],
    ) -> Result<()> {
        const BATCH: usize = 256;
        let first = lists.len();
        for _ in 0..N {
            lists.push(Tape::new(self.ws, self.all.count())?);
        }
        let mut columns = [[0; BATCH]; N];
        for_each_chunk(self.ws, &self.all, |chunk| {
            for points in chunk.chunks(BATCH) {
                vectorised(
                    #[inline(always)]
                    || {
                        for (at, &point) in (0..BATCH).zip(points) {
                            for (column, key) in columns.iter_mut().zip(keys(point)) {
                                column[at] = key;
                            }
                        }
                    },
                );
                for (list, column) in lists[first..].iter_mut().zip(&columns) {
                    list.extend(&column[..points.len()])?;
                }
            }
            Ok(())
        })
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
                                let (own, before) = (self.residual(point, high), slopes.len());
                                let passed = recent
                                    .iter()
                                    .rev()
                                    .take_while(|it| own < it.0)
                                    .take(most - before);
                                slopes.extend(passed.map(|it| self.slope_between(it.1, point)));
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
