//! The properties of Lemma 1, on points that carry their position in the original list.

use std::cell::Cell;

use bytemuck::{Pod, Zeroable};
use rand::RngExt;

use super::*;
use crate::Coloured;
use crate::base::point::Census;
use crate::testing::{TestHost, any_coloured, any_keys, brute_force, for_seeds};

#[derive(Clone, Copy, Pod, Zeroable)]
#[repr(C, packed)]
struct Named<P> {
    point: P,
    /// How often it has been mirrored, which is once per level of the recursion.
    turns: u8,
    name: u16,
}

impl<P: Point> Point for Named<P> {
    const PLAIN: bool = P::PLAIN;
    type Mirrored = Named<P::Mirrored>;

    fn key(self) -> i64 {
        self.point.key()
    }

    fn is_red(self) -> bool {
        self.point.is_red()
    }

    fn is_blue(self) -> bool {
        self.point.is_blue()
    }

    fn carried(self) -> Self {
        Self { point: self.point.carried(), ..self }
    }

    fn mirrored(self, deep: bool) -> Self::Mirrored {
        Named { point: self.point.mirrored(deep), turns: self.turns + 1, name: self.name }
    }
}

/// The last fields of any `Named`.
fn label(point: impl Point) -> (u8, u16) {
    let [turns, name @ ..] = *bytemuck::bytes_of(&point).last_chunk::<3>().unwrap();
    (turns, u16::from_ne_bytes(name))
}

#[derive(Default)]
struct Recorder {
    /// The pairs of each cell by name, the earlier in the original list first.
    pairs: Vec<(u16, u16)>,
    /// Each cell's size and its points' turns. Thin cells are apart.
    sizes: Vec<(Census, u8)>,
    thin: Option<Census>,
}

impl Recorder {
    fn record<P: Point>(&mut self, points: &[P], is_blue: impl Fn(usize) -> bool) {
        let blues: Vec<usize> = (0..points.len()).filter(|&at| is_blue(at)).collect();
        for &at in &blues {
            for &red in
                points[..at].iter().filter(|red| red.is_red() && red.key() > points[at].key())
            {
                let (a, b) = (label(red).1, label(points[at]).1);
                self.pairs.push((a.min(b), a.max(b)));
            }
        }
        let size = Census { reds: Census::of(points).reds, blues: blues.len() as u64 };
        self.sizes.push((size, points.first().map_or(0, |&point| label(point).0)));
    }
}

fn read<P: Point>(list: &dyn Source<P>) -> Result<Vec<P>> {
    let mut points = vec![P::zeroed(); list.count() as usize];
    list.read(0, &mut points)?;
    Ok(points)
}

impl Sink for Recorder {
    fn cell<P: Point>(&mut self, points: &dyn Source<P>, ceiling: i64) -> Result<()> {
        let points = read(points)?;
        self.record(&points, |at| points[at].is_blue() && points[at].key() <= ceiling);
        Ok(())
    }

    fn thin_cell<P: Point>(&mut self, list: &dyn Source<P>, blues: &[Pair]) -> Result<()> {
        self.record(&read(list)?, |at| blues.iter().any(|blue| blue.key == at as i64));
        self.thin = self.sizes.pop().map(|(size, _)| size);
        Ok(())
    }

    fn found(&self) -> u128 {
        self.pairs.len() as u128
    }
}

/// Returns which of failure, a thin cell, a second cutting and a second recursion occurred.
fn check<P: Point>(points: &[P], rng: &mut crate::testing::Rng) -> [bool; 4] {
    let named: Vec<_> =
        (0..).zip(points).map(|(name, &point)| Named { point, turns: 0, name }).collect();
    let (len, total) = (points.len() as u64, brute_force(points));
    let near = (2 * total as u64 / len.max(1)) as f64 * rng.random_range(0.1..1.0);
    let guess = Guess::for_depth(
        if rng.random_bool(0.8) { near as u64 + 1 } else { rng.random_range(1..9) },
        len,
    );
    let host = TestHost::new(32);
    let ws = Workspace::new(&host, if rng.random_bool(0.8) { 0 } else { 1 << 20 });
    let mut cells = Recorder::default();
    if build(&ws, &&named[..], guess, &mut cells).unwrap() == Outcome::OverCap {
        assert!(total > guess.cap, "failed with {total} pairs and a cap of {}", guess.cap);
        return [true, false, false, false];
    }

    // (B): each pair that counts is in exactly one cell.
    cells.pairs.sort_unstable();
    let all = (0..len as u16).flat_map(|a| (a + 1..len as u16).map(move |b| (a, b)));
    let expected: Vec<_> =
        all.filter(|&(a, b)| points[a as usize].beats(points[b as usize])).collect();
    assert!(cells.pairs == expected);

    // (A): a cell is O(k), where k doubles at each level. A thin cell is bounded by memory.
    for &(size, turns) in &cells.sizes {
        assert!(size.reds.max(size.blues) <= (CELL * guess.k) << turns);
    }
    assert!(cells.thin.is_none_or(|size| size.blues <= cutting::largest_resident::<i64>(&ws)));

    // (C): in each of a level's two cuttings, a point is blue in one cell and red in at most
    // CELL on average. The levels' sizes halve.
    let turns = cells.sizes.iter().map(|&(_, turns)| turns).max().unwrap_or(0);
    let mut sum = cells.thin.unwrap_or_default();
    cells.sizes.iter().for_each(|&(size, _)| sum.add(size));
    let cuttings = if turns == 0 { 1 } else { 4 };
    assert!(sum.reds <= (cuttings * CELL + 1) * len && sum.blues <= cuttings * len);
    [false, cells.thin.is_some(), turns >= 1, turns >= 2]
}

#[test]
fn cells_are_small_and_few_and_hold_each_pair_once() {
    let seen = Cell::new([0; 4]);
    for_seeds(4000, |rng| {
        let plain = check::<i64>(&any_keys(rng, 400), rng);
        let coloured = check::<Coloured>(&any_coloured(rng, 400), rng);
        seen.set(std::array::from_fn(|at| {
            seen.get()[at] + u32::from(plain[at]) + u32::from(coloured[at])
        }));
    });
    assert!(seen.get().iter().all(|&times| times >= 10), "some path is hardly tested: {seen:?}");
}
