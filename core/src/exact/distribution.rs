//! The non-adaptive counter: the paper's Theorem 3.
//!
//! One pass deals the list into buckets by value and counts the pairs that fall in different
//! buckets. Each bucket is then a smaller problem, until it fits in memory or its rarer colour
//! does. A bucket that can hold only one value has no pairs, and is not even written.

use std::ops::Range;

use crate::base::memory::{self, Scratch};
use crate::base::point::{Census, Point};
use crate::base::sample::{self, Plan};
use crate::base::source::{for_each_chunk, read_all};
use crate::exact::{in_memory, rare_colour};
use crate::{Result, Source, Tape, Workspace};

/// Counts the pairs of `list` whose blue point is at or below `ceiling`.
pub(crate) fn count<'w, P: Point>(
    ws: &'w Workspace<'w>,
    list: &dyn Source<P>,
    ceiling: i64,
    scratch: &mut Scratch,
) -> Result<u128> {
    if let Some(points) = list.as_slice()
        && ws.fits::<i64>(list.count())
    {
        return Ok(in_memory::count_below(ws, points, ceiling, scratch)?.into());
    }
    let mut census = Census { reds: list.count(), blues: list.count() };
    if !P::PLAIN {
        census = Census::default();
        for_each_chunk(ws, list, |chunk| {
            census.add(Census::of(chunk));
            Ok(())
        })?;
    }
    // A work list rather than recursion: no run of bad splitters can overflow the stack.
    let mut pending = Vec::new();
    let mut count = step(ws, list, census, ceiling, scratch, &mut pending)?;
    while let Some((tape, census)) = pending.pop() {
        count += step(ws, &tape, census, i64::MAX, scratch, &mut pending)?;
    }
    Ok(count)
}

/// Counts `list` if it is small enough, and otherwise deals it into `pending` buckets.
fn step<'w, P: Point>(
    ws: &'w Workspace<'w>,
    list: &dyn Source<P>,
    census: Census,
    ceiling: i64,
    scratch: &mut Scratch,
    pending: &mut Vec<(Tape<'w, P>, Census)>,
) -> Result<u128> {
    if census.minority() == 0 {
        return Ok(0);
    }
    if ceiling == i64::MAX && ws.fits::<P>(list.count()) {
        let len = list.count() as usize;
        let (points, spare) = scratch.get(2 * len)?.split_at_mut(len);
        read_all(ws, list, points)?;
        return Ok(in_memory::count_in_place(ws, points, spare)?.into());
    }
    scratch.release();
    if ceiling == i64::MAX && ws.fits::<i64>(census.minority()) {
        return rare_colour::count(ws, list, census);
    }
    let mut dealer = Dealer::new(ws, splitters(ws, list, census, ceiling)?)?;
    let mut buffers = Scratch::default();
    for_each_chunk(ws, list, |chunk| dealer.deal(chunk, buffers.get(2 * chunk.len())?))?;
    for bucket in dealer.buckets {
        if let Some(mut tape) = bucket.tape
            && bucket.census.minority() > 0
        {
            tape.seal()?;
            memory::push(pending, (tape, bucket.census))?;
        }
    }
    Ok(dealer.count)
}

/// The greatest key of each bucket but the last, ascending. The last of them is `ceiling`.
fn splitters<P: Point>(
    ws: &Workspace,
    list: &dyn Source<P>,
    census: Census,
    ceiling: i64,
) -> Result<Vec<i64>> {
    let plan = Plan::new::<P>(ws, list.count(), ws.capacity::<P>() / 4);
    let mut keys = memory::with_capacity(plan.sample_len)?;
    if census.minority() >= list.count() / 4 {
        let sample = sample::spread(ws, list, plan.sample_len, Plan::SPARSITY)?;
        keys.extend(sample.items.iter().map(|point| point.key()));
    } else {
        // Splitting the rarer colour evenly is what bounds the depth by that colour's size.
        let every = census.minority().div_ceil(plan.sample_len as u64);
        let mut seen = 0;
        for_each_chunk(ws, list, |chunk| {
            for point in chunk.iter().filter(|&&point| census.is_minority(point)) {
                keys.extend((seen % every == 0).then(|| point.key()));
                seen += 1;
            }
            Ok(())
        })?;
    }
    keys.retain(|&key| key <= ceiling);
    keys.sort_unstable();

    let mut splitters = memory::with_capacity(2 * plan.buckets)?;
    for (index, at) in plan.cuts(keys.len()).enumerate() {
        // A repeated key gets a bucket of its own. So does the first, to be sure of progress.
        if index == 0 || keys.get(at + 1) == Some(&keys[at]) {
            splitters.push(keys[at].saturating_sub(1));
        }
        splitters.push(keys[at]);
    }
    splitters.push(ceiling);
    splitters.sort_unstable();
    splitters.dedup();
    Ok(splitters)
}

struct Bucket<'w, P> {
    /// `None` where the bucket's own pairs are not wanted, or it can have none.
    tape: Option<Tape<'w, P>>,
    census: Census,
}

/// One pass of distribution.
struct Dealer<'w, P> {
    ws: &'w Workspace<'w>,
    splitters: Vec<i64>,
    buckets: Vec<Bucket<'w, P>>,
    /// Pairs in different buckets, so far.
    count: u128,
    /// Red points from earlier chunks in the buckets above the one being filled.
    reds_above: u64,
}

impl<'w, P: Point> Dealer<'w, P> {
    fn new(ws: &'w Workspace<'w>, splitters: Vec<i64>) -> Result<Self> {
        let mut buckets = memory::with_capacity(splitters.len() + 1)?;
        let mut least = i64::MIN;
        for &greatest in &splitters {
            let tape = (least < greatest).then(|| Tape::holding(ws, 0));
            buckets.push(Bucket { tape, census: Census::default() });
            least = greatest.saturating_add(1);
        }
        buckets.push(Bucket { tape: None, census: Census::default() });
        Ok(Self { ws, splitters, buckets, count: 0, reds_above: 0 })
    }

    /// Deals a chunk by partitioning it around the splitters, which counts its own crossing
    /// pairs at the speed of the kernel. `buffers` is twice as long.
    fn deal(&mut self, chunk: &[P], buffers: &mut [P]) -> Result<()> {
        let (points, spare) = buffers.split_at_mut(chunk.len());
        self.reds_above = 0;
        // There are always two buckets or more, as the ceiling is a splitter.
        let buckets = 0..self.buckets.len();
        let lows = self.split(chunk, points, &buckets)?;
        self.distribute_sides(points.split_at_mut(lows), spare, buckets)
    }

    /// Visits `buckets` from the highest down.
    fn distribute(
        &mut self,
        points: &mut [P],
        spare: &mut [P],
        buckets: Range<usize>,
    ) -> Result<()> {
        if points.is_empty() {
            self.reds_above +=
                self.buckets[buckets].iter().map(|bucket| bucket.census.reds).sum::<u64>();
            return Ok(());
        }
        if let [bucket] = &mut self.buckets[buckets.clone()] {
            let census = Census::of(points);
            self.count += u128::from(self.reds_above) * u128::from(census.blues);
            self.reds_above += bucket.census.reds;
            bucket.census.add(census);
            return bucket.tape.as_mut().map_or(Ok(()), |tape| tape.extend(points));
        }
        let lows = self.split(points, spare, &buckets)?;
        self.distribute_sides(spare.split_at_mut(lows), points, buckets)
    }

    /// Partitions `src` between the two halves of `buckets`. Returns how many go to the lower.
    fn split(&mut self, src: &[P], dst: &mut [P], buckets: &Range<usize>) -> Result<usize> {
        let middle = buckets.start.midpoint(buckets.end);
        let split = in_memory::split(self.ws, src, dst, self.splitters[middle - 1])?;
        self.count += u128::from(split.crossings);
        Ok(split.lows)
    }

    /// Distributes each side of a partition to its half of `buckets`.
    fn distribute_sides(
        &mut self,
        (lows, highs): (&mut [P], &mut [P]),
        spare: &mut [P],
        buckets: Range<usize>,
    ) -> Result<()> {
        let middle = buckets.start.midpoint(buckets.end);
        self.distribute(highs, &mut spare[..highs.len()], middle..buckets.end)?;
        self.distribute(lows, &mut spare[..lows.len()], buckets.start..middle)
    }
}
