//! The kernel's primitives in branch-free scalar code, for every CPU.

use bytemuck::Zeroable;

use super::counters::{BELOW, Counters, Row};
use super::radix::{Digits, Ends};
use super::{BLOCK, Cpu, Key, Lanes, Split};

#[derive(Clone, Copy)]
pub(super) struct Portable;

impl<K: Key> Lanes<K> for Portable {
    const LEAF: usize = 20;

    fn partition(self, src: &[K], dst: &mut [K], pivot: K) -> Split {
        let (mut lows, mut highs, mut crossings) = (0, 0, 0);
        let last = dst.len().wrapping_sub(1);
        for &key in src {
            // Write to both ends and keep one: a branch here would be mispredicted half the time.
            let low = key <= pivot;
            dst[last - highs] = !key;
            dst[lows] = std::hint::select_unpredictable(low, key, !key);
            crossings += highs as u64 & u64::from(low).wrapping_neg();
            lows += usize::from(low);
            highs += usize::from(!low);
        }
        Split { lows, crossings }
    }

    fn last_block_pairs(self, keys: &[K]) -> u64 {
        pairs_ending_from(keys, keys.len() - BLOCK)
    }

    fn all_pairs(self, keys: &[K]) -> u64 {
        pairs_ending_from(keys, 0)
    }
}

impl Cpu for Portable {
    const RADIX_FROM: usize = 48;
    const PREFERS_NARROW: bool = false;

    fn label(self, keys: &[i64], digits: Digits, labels: &mut [u8]) {
        keys.iter().zip(labels).for_each(|(&key, label)| *label = digits.of(key));
    }

    fn count_labels(self, labels: &[u8], _: usize, ends: &mut Ends) -> u32 {
        let mut counters = Counters::zeroed();
        // Four counters to a word. None overflows into the next.
        let bump = |row: &mut Row, at: usize| {
            let (words, ones): (&mut [u64; 4], [u64; 4]) =
                (bytemuck::cast_mut(row), bytemuck::cast(BELOW[at]));
            words.iter_mut().zip(ones).for_each(|(word, ones)| *word += ones);
        };
        let mut count = 0;
        for &label in labels {
            let (group, member) = (usize::from(label / 16), usize::from(label % 16));
            count +=
                u32::from(counters.groups.0[group]) + u32::from(counters.members[group].0[member]);
            bump(&mut counters.groups, group);
            bump(&mut counters.members[group], member);
        }
        counters.find_ends(labels.len(), ends);
        count
    }

    fn near_pairs(self, keys: &[i64], reach: usize) -> u64 {
        let mut count = 0;
        for distance in 1..reach.min(keys.len()) {
            for (earlier, later) in keys.iter().zip(&keys[distance..]) {
                count += u64::from(earlier > later);
            }
        }
        count
    }
}

/// Inversions whose later key is at `first` or beyond.
fn pairs_ending_from<K: Key>(keys: &[K], first: usize) -> u64 {
    let mut count = 0;
    let mut at = first;
    // Four later keys at a time share each load, and the loop's exit is mispredicted less often.
    while let Some(&[a, b, c, d]) = keys[at..].first_chunk() {
        count += greater(a, &[b, c, d]) + greater(b, &[c, d]) + greater(c, &[d]);
        count += keys[..at].iter().map(|&key| greater(key, &[a, b, c, d])).sum::<u64>();
        at += 4;
    }
    for later in at..keys.len() {
        count += keys[..later].iter().filter(|&&key| key > keys[later]).count() as u64;
    }
    count
}

#[inline(always)]
fn greater<K: Key, const N: usize>(key: K, later: &[K; N]) -> u64 {
    later.iter().map(|&other| u64::from(key > other)).sum()
}
