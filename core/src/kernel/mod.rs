//! The in-memory counter for plain keys. It takes the place of the word-packed counter that the
//! paper puts inside its cells.
//!
//! Three algorithms, tried cheapest first, are written once over the few primitives of
//! [`Lanes`], which each CPU implements in its own file:
//!
//! - `runs` for input that is a few monotone runs,
//! - `band` for input whose keys are all near their sorted positions,
//! - `quick` for everything else, which takes `radix` steps where the keys are evenly spread.
//!   On a long list, the first such step leaves its buckets in `pieces`.

#[cfg(target_arch = "x86_64")]
#[allow(unsafe_code)]
mod avx2;
#[cfg(target_arch = "x86_64")]
#[allow(unsafe_code)]
mod avx512;
mod band;
mod counters;
mod pieces;
mod portable;
mod quick;
mod radix;
mod runs;
#[cfg(test)]
mod tests;

use std::ops::Not;

use bytemuck::Pod;

use crate::base::memory::Scratch;
#[cfg(target_arch = "x86_64")]
use crate::base::vectors;
use crate::base::workspace::{Instructions, STRIDE};
use crate::{Result, Workspace};
use portable::Portable;

/// Keys compared at once with each key before them. They fill four AVX2 registers.
const BLOCK: usize = 16;

/// A key of one width. `!key` reverses the order.
trait Key: Pod + Ord + Not<Output = Self> + Into<i64> {
    /// The low bits of `wide`.
    fn truncate(wide: i64) -> Self;
}

impl Key for i64 {
    fn truncate(wide: i64) -> Self {
        wide
    }
}

impl Key for i32 {
    fn truncate(wide: i64) -> Self {
        wide as i32
    }
}

/// What a partition around a pivot found.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub(crate) struct Split {
    /// How many points are at or below the pivot.
    pub lows: usize,
    /// Pairs that count with their earlier point above the pivot and their later one not.
    pub crossings: u64,
}

/// The primitives that one CPU supplies for one key width.
trait Lanes<K: Key>: Copy {
    /// The longest list for which comparing all pairs beats another partition.
    const LEAF: usize;

    /// Moves keys at or below `pivot` to the front of `dst`, in order, and the others to the
    /// back, *mirrored*: reversed and complemented. Mirroring keeps a list's inversions, and
    /// lets one shuffle and two stores move a whole vector.
    ///
    /// `dst` is longer than `src` by a multiple of [`BLOCK`]. Its middle may be overwritten.
    fn partition(self, src: &[K], dst: &mut [K], pivot: K) -> Split;

    /// The inversions of `keys` whose later key is among the last [`BLOCK`].
    fn last_block_pairs(self, keys: &[K]) -> u64;

    /// All inversions of a short list.
    fn all_pairs(self, keys: &[K]) -> u64;
}

/// A CPU's primitives for both key widths, and for `radix`.
trait Cpu: Lanes<i64> + Lanes<i32> {
    /// The shortest list for which a radix step beats pivots.
    const RADIX_FROM: usize;

    /// Whether pivots on 32-bit keys beat radix steps, where the keys' range allows both.
    const PREFERS_NARROW: bool;

    /// The most keys that a last radix step aims to leave in each bucket, on average. It balances
    /// what a bucket costs `count_labels` against what its keys cost `near_pairs`.
    const MEAN_BUCKET: usize = 2;

    /// Buckets up to this size go to `near_pairs` together, without a call for each.
    const SMALL_BUCKET: usize = 20;

    /// Sets each of `labels` to its key's bucket.
    fn label(self, keys: &[i64], digits: radix::Digits, labels: &mut [u8]);

    /// Sets where each of `buckets` would end if up to [`STRIDE`] `labels` were sorted, and
    /// returns their inversions.
    fn count_labels(self, labels: &[u8], buckets: usize, ends: &mut radix::Ends) -> u32;

    /// The inversions of `keys`, all of which are fewer than `reach` positions apart. That is at
    /// most [`Self::SMALL_BUCKET`].
    fn near_pairs(self, keys: &[i64], reach: usize) -> u64;

    /// The least and greatest keys of a block.
    #[inline(always)]
    fn extremes(self, block: &[i64; BLOCK]) -> (i64, i64) {
        block.iter().fold((i64::MAX, i64::MIN), |(min, max), &key| (min.min(key), max.max(key)))
    }

    /// Runs `work`, letting the compiler use this CPU's vectors for the loops inlined into it.
    #[inline]
    fn vectorised<T>(self, work: impl FnOnce() -> T) -> T {
        work()
    }
}

/// The best primitives that the CPU and the workspace allow.
#[derive(Clone, Copy)]
enum Kernel {
    Portable,
    #[cfg(target_arch = "x86_64")]
    Avx2(vectors::Avx2),
    #[cfg(target_arch = "x86_64")]
    Avx512(avx512::Avx512),
}

impl Kernel {
    fn of(ws: &Workspace) -> Self {
        if ws.instructions == Instructions::Portable {
            return Self::Portable;
        }
        #[cfg(target_arch = "x86_64")]
        if ws.instructions > Instructions::Avx2
            && let Some(cpu) = avx512::Avx512::detect()
        {
            return Self::Avx512(cpu);
        } else if let Some(cpu) = vectors::Avx2::detect() {
            return Self::Avx2(cpu);
        }
        Self::Portable
    }
}

impl Workspace<'_> {
    /// The name of the in-memory kernel, for logs.
    pub fn kernel_name(&self) -> &'static str {
        match Kernel::of(self) {
            Kernel::Portable => "portable",
            #[cfg(target_arch = "x86_64")]
            Kernel::Avx2(_) => "avx2",
            #[cfg(target_arch = "x86_64")]
            Kernel::Avx512(_) => "avx512",
        }
    }
}

/// Evaluates `$body` with `$cpu` bound to the workspace's primitives.
macro_rules! with_cpu {
    ($ws:expr, |$cpu:ident| $body:expr) => {
        match Kernel::of($ws) {
            Kernel::Portable => {
                let $cpu = Portable;
                $body
            }
            #[cfg(target_arch = "x86_64")]
            Kernel::Avx2($cpu) => $body,
            #[cfg(target_arch = "x86_64")]
            Kernel::Avx512($cpu) => $body,
        }
    };
}
#[cfg(test)]
use with_cpu;

/// Runs `work`, letting the compiler use the workspace's vectors for the loops inlined into it.
/// Baseline x86-64 has none that compare 64-bit keys.
#[inline]
pub(crate) fn vectorised<T>(ws: &Workspace, work: impl FnOnce() -> T) -> T {
    with_cpu!(ws, |cpu| cpu.vectorised(work))
}

/// How many of the first `items` pass a cheap `test`, which is put to a block at a time.
#[inline]
pub(crate) fn leading<T: Copy>(ws: &Workspace, items: &[T], test: impl Fn(T) -> bool) -> usize {
    vectorised(ws, move || {
        let passes = |block: &&[T; BLOCK]| block.iter().fold(true, |all, &item| all & test(item));
        let whole = BLOCK * items.as_chunks().0.iter().take_while(passes).count();
        whole + items[whole..].iter().take_while(|&&item| test(item)).count()
    })
}

/// The count, if the list is short or orderly enough to need about one pass.
pub(crate) fn count_if_easy(ws: &Workspace, keys: &[i64]) -> Result<Option<u64>> {
    with_cpu!(ws, |cpu| easy(ws, cpu, keys))
}

fn easy<C: Cpu>(ws: &Workspace, cpu: C, keys: &[i64]) -> Result<Option<u64>> {
    if keys.len() <= <C as Lanes<i64>>::LEAF {
        return Ok(Some(cpu.all_pairs(keys)));
    }
    match runs::count(ws, cpu, keys)? {
        None => band::count(ws, cpu, keys),
        count => Ok(count),
    }
}

/// Counts any list, with up to twice its length of scratch space.
pub(crate) fn count(ws: &Workspace, keys: &[i64], scratch: &mut Scratch) -> Result<u64> {
    with_cpu!(ws, |cpu| quick::count(ws, cpu, keys, scratch))
}

/// Counts any list, overwriting it and `spare`, which is as long.
fn count_in_place(ws: &Workspace, keys: &mut [i64], spare: &mut [i64]) -> Result<u64> {
    with_cpu!(ws, |cpu| quick::count_in_place(ws, cpu, keys, spare))
}

/// The same, in about one pass if the list allows.
pub(crate) fn count_cheapest(ws: &Workspace, keys: &mut [i64], spare: &mut [i64]) -> Result<u64> {
    count_if_easy(ws, keys)?.map_or_else(|| count_in_place(ws, keys, spare), Ok)
}

/// Partitions `src` into `dst` as [`Lanes::partition`] does: the high side is mirrored.
pub(crate) fn split(ws: &Workspace, src: &[i64], dst: &mut [i64], pivot: i64) -> Result<Split> {
    with_cpu!(ws, |cpu| partition(ws, cpu, src, dst, pivot))
}

/// Undoes the mirroring of a high side.
pub(crate) fn mirror(ws: &Workspace, keys: &mut [i64]) {
    let (front, rest) = keys.split_at_mut(keys.len() / 2);
    let (middle, back) = rest.split_at_mut(rest.len() - front.len());
    middle.iter_mut().for_each(|key| *key = !*key);
    vectorised(ws, move || {
        front.iter_mut().zip(back.iter_mut().rev()).for_each(|(a, b)| (*a, *b) = (!*b, !*a));
    });
}

/// A partition of any length, with polls. `dst` is as long as `src`.
#[inline]
fn partition<K: Key>(
    ws: &Workspace,
    cpu: impl Lanes<K>,
    src: &[K],
    dst: &mut [K],
    pivot: K,
) -> Result<Split> {
    if src.len() < STRIDE {
        return Ok(cpu.partition(src, dst, pivot));
    }
    let mut total = Split::default();
    let mut highs = 0;
    // The odd chunk goes first, so that the gap in `dst` is always a whole number of blocks.
    for chunk in src.rchunks(STRIDE).rev() {
        ws.poll()?;
        let split = cpu.partition(chunk, &mut dst[total.lows..src.len() - highs], pivot);
        total.crossings += split.crossings + highs as u64 * split.lows as u64;
        total.lows += split.lows;
        highs += chunk.len() - split.lows;
    }
    Ok(total)
}

/// `n` choose 2, for an in-memory length.
fn pairs_of(n: usize) -> u64 {
    n as u64 * (n as u64).saturating_sub(1) / 2
}
