//! Points in order of time, and the pairs whose slopes are below a trial slope.
//!
//! A pair's slope is below `s` if the later point has the smaller residual, `value - s * time`, so
//! those pairs are the residuals' inversions. `narrow` and `wide` give each residual as three keys
//! that compare in turn, since one float would often move a pair to the wrong side.

use std::collections::VecDeque;

use super::axis::{Axis, Limits, key_of, number_of};
use super::narrow::{self, Scaling};
use super::wide::{self, Wide};
use crate::base::memory;
use crate::base::source::{Converted, Scan, for_each_chunk};
use crate::base::ties::{Ties, pairs_among};
use crate::base::vectors::vectorised;
use crate::measures::repeats::ties_among;
use crate::{List, Pair, Result, Source, Tape, Workspace, count, sequence, sort};

#[derive(Clone, Copy)]
enum Arithmetic {
    /// The scalings of the times and of the values, and the power of two that undoes them in a slope.
    Narrow([Scaling; 2], i32),
    Wide(Wide),
}

impl Arithmetic {
    fn new(axes: [Axis; 2], limits: [Limits; 2]) -> Self {
        let exponent = axes[0].unit().1 - axes[1].unit().1;
        let time = Scaling::new(axes[0], limits[0], narrow::TIME_CEILING);
        let value = Scaling::new(axes[1], limits[1], narrow::VALUE_CEILING);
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
        let mut limits = [Limits::EMPTY; 2];
        for_each_chunk(ws, pairs, |chunk| {
            limits[0] = axes[0].widen(limits[0], chunk.iter().map(|pair| pair.key));
            limits[1] = axes[1].widen(limits[1], chunk.iter().map(|pair| pair.value));
            Ok(())
        })?;
        if pairs.count() == 0 || !axes[0].is_finite(limits[0]) || !axes[1].is_finite(limits[1]) {
            return Ok(None);
        }
        let arithmetic = Arithmetic::new(axes, limits);
        let scaled = Converted(pairs, move |_, pair: Pair| {
            let [key, value] = [axes[0].coordinate(pair.key), axes[1].coordinate(pair.value)];
            match arithmetic {
                Arithmetic::Narrow([times, values], _) => {
                    Pair { key: times.key(key), value: values.key(value) }
                }
                Arithmetic::Wide(_) => Pair { key, value },
            }
        });
        if let Some(points) = Self::if_sorted(ws, &scaled, arithmetic)? {
            return Ok(Some(points));
        }
        let mut all = Tape::new(ws, pairs.count())?;
        let mut times = Ties::new();
        sort::sorted(ws, &scaled, &mut |chunk| {
            times.extend(chunk.iter().map(|point| point.key));
            all.extend(chunk)
        })?;
        Ok(Some(Self { ws, pairs: pairs_among(all.count()) - times.pairs, all, arithmetic }))
    }

    /// Copies points that are in order, in one pass. `None` if they turn out not to be.
    fn if_sorted(
        ws: &'w Workspace<'w>,
        points: &dyn Source<Pair>,
        arithmetic: Arithmetic,
    ) -> Result<Option<Self>> {
        let mut all = Tape::new(ws, points.count())?;
        let (mut times, mut last) = (Ties::new(), None);
        let mut scan = Scan::new(ws, points);
        while let Some((_, chunk)) = scan.forward()? {
            if last > Some(chunk[0]) || !chunk.is_sorted() {
                return Ok(None);
            }
            last = chunk.last().copied();
            times.extend(chunk.iter().map(|point| point.key));
            all.extend(chunk)?;
        }
        Ok(Some(Self { ws, pairs: pairs_among(all.count()) - times.pairs, all, arithmetic }))
    }

    /// Some of these points, in the same order.
    pub fn subset(&self, all: Tape<'w, Pair>) -> Result<Self> {
        let mut times = Ties::new();
        for_each_chunk(self.ws, &all, |chunk| {
            times.extend(chunk.iter().map(|point| point.key));
            Ok(())
        })?;
        Ok(Self { pairs: pairs_among(all.count()) - times.pairs, all, ..*self })
    }

    /// Whether the points are the keys of scaled floats.
    pub fn is_narrow(&self) -> bool {
        matches!(self.arithmetic, Arithmetic::Narrow(..))
    }

    /// From the first time to the last, for narrow points.
    pub fn duration(&self) -> Result<f64> {
        Ok(number_of(self.time_at(self.all.count() - 1)?) - number_of(self.time_at(0)?))
    }

    fn time_at(&self, position: u64) -> Result<i64> {
        let mut point = [Pair { key: 0, value: 0 }];
        self.all.read(position, &mut point)?;
        Ok(point[0].key)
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
        let positions = [(self.all.count() - 1) / 2, self.all.count() / 2];
        let times = [self.time_at(positions[0])?, self.time_at(positions[1])?];
        let values = Converted(&self.all, |_, point: Pair| point.value);
        let keys = [times, sort::middle(self.ws, &values)?];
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
        let is_narrow = self.is_narrow() && slope.is_finite();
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

    /// A column of the points in the order of these residuals, or `None` if it has that order.
    fn in_order<'a>(
        &'a self,
        residuals: &[Tape<i64>],
        column: &'a dyn Source<i64>,
    ) -> Result<Option<Box<dyn Source<i64> + 'a>>> {
        let keys = [0, 1, 2].map(|at| &residuals[at % residuals.len()] as &dyn Source<i64>);
        sequence(self.ws, &keys[..residuals.len()], column)
    }

    /// How many pairs of narrow points have a smaller slope, leaving out those whose rounded
    /// residuals are equal.
    pub fn rough_count_below(&self, slope: f64) -> Result<u128> {
        let residuals =
            Converted(&self.all, move |_, point| narrow::rounded_residual(point, slope));
        Ok(count(self.ws, List::Plain(&residuals))?.pairs)
    }

    /// How many pairs have a smaller slope.
    pub fn count_below(&self, slope: f64) -> Result<u128> {
        let inversions = |list: &dyn Source<i64>| Ok(count(self.ws, List::Plain(list))?.pairs);
        let residuals = self.residuals(slope)?;
        if let [only] = &residuals[..] {
            return inversions(only);
        }
        let positions = Converted(&self.all, |at, _| at as i64);
        inversions(self.in_order(&residuals, &positions)?.as_deref().unwrap_or(&positions))
    }

    /// The slopes from `low` and below `high`, in order, or some of them if they are over `most`.
    /// They are the swaps of an insertion sort from the one order of residuals to the other.
    pub fn slopes_between(&self, [low, high]: [f64; 2], most: usize) -> Result<Vec<f64>> {
        let residuals = self.residuals(low)?;
        let mut slopes = memory::with_capacity(most)?;
        // No point moves further than there are swaps.
        let mut recent = VecDeque::<([i64; 3], Pair)>::new();
        recent.try_reserve_exact(most.min(self.all.count() as usize) + 1)?;
        let times = Converted(&self.all, |_, point: Pair| point.key);
        let values = Converted(&self.all, |_, point: Pair| point.value);
        let sorted_times = self.in_order(&residuals, &times)?;
        let sorted_values = self.in_order(&residuals, &values)?;
        let mut times = Scan::new(self.ws, sorted_times.as_deref().unwrap_or(&times));
        let mut values = Scan::new(self.ws, sorted_values.as_deref().unwrap_or(&values));
        while let (Some((_, times)), Some((_, values))) = (times.forward()?, values.forward()?)
            && slopes.len() < most
        {
            for (&key, &value) in times.iter().zip(values) {
                let point = Pair { key, value };
                let own = self.residual(point, high);
                let before = slopes.len();
                let passed = recent.iter().rev().take_while(|it| own < it.0).take(most - before);
                slopes.extend(passed.map(|it| self.slope_between(it.1, point)));
                recent.insert(recent.len() - (slopes.len() - before), (own, point));
                if recent.len() > most {
                    recent.pop_front();
                }
            }
        }
        // The sort needs the memory that these hold.
        drop((times, values));
        drop((sorted_times, sorted_values));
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
