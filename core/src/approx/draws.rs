//! Drawing uniform pairs: two independent positions, the earlier one taken as red.

use rand::distr::{Distribution, Uniform};
use rand::{RngExt, SeedableRng};
use rand_distr::Exp1;

use crate::base::memory;
use crate::base::point::Point;
use crate::base::sample::Rng;
use crate::base::workspace::STRIDE;
use crate::{Result, Source, Workspace};

/// Positions drawn before any is read, so that the cache misses overlap.
const BATCH: usize = 256;

/// How many of `draws` pairs count and have their blue point at or below `ceiling`.
pub(super) fn in_memory<P: Point>(
    ws: &Workspace,
    points: &[P],
    ceiling: i64,
    draws: u64,
    rng: &mut Rng,
) -> Result<u64> {
    let Ok(position) = Uniform::new(0, points.len() as u32) else { return Ok(0) };
    let mut hits = 0;
    let mut batch = [(0, 0); BATCH];
    for done in (0..draws).step_by(BATCH) {
        if done % STRIDE as u64 == 0 {
            ws.poll()?;
        }
        let batch = &mut batch[..(draws - done).min(BATCH as u64) as usize];
        for pair in batch.iter_mut() {
            let (a, b) = (position.sample(rng), position.sample(rng));
            *pair = (a.min(b), a.max(b));
        }
        for &(earlier, later) in batch.iter() {
            let (red, blue) = (points[earlier as usize], points[later as usize]);
            hits += u64::from(red.beats(blue) & (blue.key() <= ceiling));
        }
    }
    Ok(hits)
}

/// `count` independent positions in a list of `len`, in ascending order.
pub(super) fn ascending_positions(len: u64, count: u64, mut rng: Rng) -> impl Iterator<Item = u64> {
    let mut at = 0.0;
    (1..count + 1).rev().map(move |left| {
        // The least of `left` uniform positions in what remains of the list.
        let power = -rng.sample::<f64, _>(Exp1) / left as f64;
        // This close to 0, three terms of the series are as exact, and much quicker.
        let step = if power > -1e-5 {
            power * (1.0 + power * (0.5 + power / 6.0))
        } else {
            libm::expm1(power)
        };
        at -= (len as f64 - at) * step;
        (at as u64).min(len - 1)
    })
}

/// The most draws that [`in_one_pass`] can make within the budget. Halfway through the list,
/// about half of them are waiting for their later point.
pub(super) fn per_pass<P>(ws: &Workspace) -> u64 {
    ws.capacity::<P>() as u64 * 3 / 2
}

/// How many of `draws` pairs count, reading each block at most once and in order.
///
/// Independent pairs are the same as twice as many independent positions, matched at random. The
/// positions are generated in ascending order. Each either ends a pair, with one of the waiting
/// points, or starts one, with the odds that a random matching gives.
pub(super) fn in_one_pass<P: Point>(
    ws: &Workspace,
    list: &dyn Source<P>,
    draws: u64,
    rng: &mut Rng,
) -> Result<u64> {
    let len = list.count();
    let block_len = ws.per_block::<P>() as u64;
    let mut block: Vec<P> = memory::zeroed(block_len as usize)?;
    let mut loaded = None;
    let mut waiting: Vec<P> = memory::with_capacity((draws / 2 + draws / 16) as usize)?;
    let mut hits = 0;
    for (left, position) in
        (1..=2 * draws).rev().zip(ascending_positions(len, 2 * draws, rng.fork()))
    {
        let start = position - position % block_len;
        if loaded != Some(start) {
            ws.poll()?;
            list.read(start, &mut block[..block_len.min(len - start) as usize])?;
            loaded = Some(start);
        }
        let point = block[(position - start) as usize];
        let partner = rng.random_range(0..left);
        if partner < waiting.len() as u64 {
            hits += u64::from(waiting.swap_remove(partner as usize).beats(point));
        } else {
            memory::push(&mut waiting, point)?;
        }
    }
    Ok(hits)
}
