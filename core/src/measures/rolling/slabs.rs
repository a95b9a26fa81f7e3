//! Kendall's tau of a set of points, updated as they enter and leave.
//!
//! The points lie in slabs of consecutive x, each of which also has its y's in order. A point is
//! compared with its own slab one by one, and with each other slab by a binary search. With slabs
//! of a few times the root of the total, the two cost about the same.

use super::{Point, order};
use crate::Result;
use crate::base::memory;

#[derive(Default)]
pub struct Slabs {
    slabs: Vec<Slab>,
    len: usize,
    /// Concordant less discordant pairs, and the pairs that are not tied in x, and in y.
    sums: [i128; 3],
}

/// Never empty.
#[derive(Default)]
struct Slab {
    /// In order of x, then y, then arrival.
    points: Vec<Point>,
    ys: Vec<i64>,
}

impl Slabs {
    /// `None` where it is undefined.
    pub fn tau_b(&self) -> Option<f64> {
        let [excess, x, y] = self.sums.map(|it| it as f64);
        (x * y > 0.0).then(|| (excess / (x * y).sqrt()).clamp(-1.0, 1.0))
    }

    pub fn insert(&mut self, point: Point, less: &impl Fn(usize, i64, i64) -> bool) -> Result<()> {
        self.add_pairs(point, 1, less);
        let (number, at) = self.find(|it| !precedes(point, it, less));
        if self.slabs.is_empty() {
            memory::push(&mut self.slabs, Slab::default())?;
        }
        let slab = &mut self.slabs[number];
        let y_at = slab.ys.partition_point(|&y| !less(1, point[1], y));
        memory::insert(&mut slab.points, at, point)?;
        memory::insert(&mut slab.ys, y_at, point[1])?;
        self.len += 1;
        if slab.points.len() > 64 + 8 * self.len.isqrt() {
            let (front, back) = slab.points.split_at(slab.points.len() / 2);
            let [front, back] = [Slab::of(front, less)?, Slab::of(back, less)?];
            memory::insert(&mut self.slabs, number + 1, back)?;
            self.slabs[number] = front;
        }
        Ok(())
    }

    /// The point is the oldest of those that equal it. `None` if it is not found.
    pub fn remove(&mut self, point: Point, less: &impl Fn(usize, i64, i64) -> bool) -> Option<()> {
        let (number, at) = self.find(|it| precedes(it, point, less));
        let slab = self.slabs.get_mut(number).filter(|slab| slab.points.get(at) == Some(&point))?;
        let first = slab.ys.partition_point(|&y| less(1, y, point[1]));
        slab.ys.remove(first + slab.ys[first..].iter().position(|&y| y == point[1])?);
        slab.points.remove(at);
        if slab.points.is_empty() {
            self.slabs.remove(number);
        }
        self.len -= 1;
        self.add_pairs(point, -1, less);
        Some(())
    }

    /// The slab and position of the first point that is not `before`, or else the very end.
    fn find(&self, before: impl Fn(Point) -> bool) -> (usize, usize) {
        let number = self.slabs.partition_point(|slab| before(slab.points[slab.points.len() - 1]));
        let number = number.min(self.slabs.len().saturating_sub(1));
        let Some(slab) = self.slabs.get(number) else { return (0, 0) };
        (number, slab.points.partition_point(|&it| before(it)))
    }

    /// Adds the pairs that a point makes with those present, `times` over.
    fn add_pairs(&mut self, [x, y]: Point, times: i128, less: &impl Fn(usize, i64, i64) -> bool) {
        let rises = |points: &[Point]| {
            let sign = |it: &Point| i64::from(less(1, it[1], y)) - i64::from(less(1, y, it[1]));
            points.iter().map(sign).sum::<i64>()
        };
        let mut sums = [0; 3];
        for Slab { points, ys } in &self.slabs {
            let (len, below) = (ys.len(), ys.partition_point(|&it| less(1, it, y)));
            let is_tied = ys.get(below).is_some_and(|&it| !less(1, y, it));
            let above =
                len - if is_tied { ys.partition_point(|&it| !less(1, y, it)) } else { below };
            let (excess, untied) = if less(0, points[len - 1][0], x) {
                (below as i64 - above as i64, len)
            } else if less(0, x, points[0][0]) {
                (above as i64 - below as i64, len)
            } else {
                let left = &points[..points.partition_point(|it| less(0, it[0], x))];
                let right = &points[points.partition_point(|it| !less(0, x, it[0]))..];
                (rises(left) - rises(right), left.len() + right.len())
            };
            sums = [sums[0] + excess, sums[1] + untied as i64, sums[2] + (below + above) as i64];
        }
        self.sums.iter_mut().zip(sums).for_each(|(sum, more)| *sum += times * i128::from(more));
    }
}

impl Slab {
    fn of(points: &[Point], less: &impl Fn(usize, i64, i64) -> bool) -> Result<Self> {
        let mut ys = memory::collect(points.iter().map(|it| it[1]))?;
        ys.sort_unstable_by(|&a, &b| order(1, a, b, less));
        Ok(Self { points: memory::collect(points.iter().copied())?, ys })
    }
}

fn precedes(a: Point, b: Point, less: &impl Fn(usize, i64, i64) -> bool) -> bool {
    less(0, a[0], b[0]) || (!less(0, b[0], a[0]) && less(1, a[1], b[1]))
}
