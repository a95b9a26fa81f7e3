//! The ties in a list that is in no order. Where they are rare, only the keys that may tie are
//! sorted.
//!
//! A Bloom filter of the keys so far catches every repeat, and a few keys by chance. A second pass
//! picks out each copy of the keys that were caught, and all the others are unique.

#[cfg(test)]
mod tests;

use crate::base::memory;
use crate::base::source::{Scan, for_each_chunk};
use crate::base::ties::Ties;
use crate::base::vectors::vectorised;
use crate::{Result, Source, Tape, Workspace, sort};

/// A shorter list sorts as fast as it is filtered.
const MIN_FILTERED: u64 = 4096;

/// Keys to a word of the first filter, which then catches about one in a hundred by chance.
const KEYS_PER_WORD: u64 = 8;

/// The filters are given up once more than one key in this many is caught.
const MAX_CAUGHT: usize = 16;

/// Keys are hashed this many at a time, in a loop that vectorises.
const BATCH: usize = 512;

/// A filter's word is fetched this many keys before it is needed.
const AHEAD: usize = 32;

/// A filter with more words than this misses the TLB with nearly every key, unless its pages are huge.
const MANY_WORDS: usize = 1 << 19;

/// An allocation of this many words is given huge pages. Those never touched cost nothing.
const HUGE_WORDS: usize = 1 << 22;

pub(super) fn ties_among(ws: &Workspace, keys: &dyn Source<i64>) -> Result<Ties<i64>> {
    let suspects = suspects(ws, keys)?;
    let may_tie = suspects.as_ref().map_or(keys, |tape| tape);
    let mut ties = Ties::new();
    sort::sorted(ws, may_tie, &mut |chunk| {
        ties.extend(chunk.iter().copied());
        Ok(())
    })?;
    ties.distinct += keys.count() - may_tie.count();
    Ok(ties)
}

/// Every copy of some keys, among which are all that repeat. `None` if filtering does not pay.
fn suspects<'w>(ws: &'w Workspace<'w>, keys: &dyn Source<i64>) -> Result<Option<Tape<'w, i64>>> {
    let len = keys.count();
    if len < MIN_FILTERED || !Repeats::fits(ws, len) {
        return Ok(None);
    }
    let mut repeats = Repeats::new(ws, len)?;
    let mut scan = Scan::new(ws, keys);
    while let Some((_, chunk)) = scan.forward()? {
        if !repeats.add(chunk)? {
            return Ok(None);
        }
    }
    let mut caught = repeats.into_caught();

    let mut wanted = Filter::new(ws, caught.len() / 2 + 1)?;
    for_each_chunk(ws, &&caught[..], |chunk| {
        wanted.insert(chunk);
        Ok(())
    })?;
    let mut suspects = Tape::holding(ws, (4 * caught.len()).min(ws.capacity::<i64>() / 16));
    for_each_chunk(ws, keys, |chunk| {
        caught.clear();
        caught.try_reserve(chunk.len())?;
        wanted.find(chunk, |at| caught.push(chunk[at]));
        suspects.extend(&caught)
    })?;
    Ok(Some(suspects))
}

/// Catches each key that has come before, and a few others.
pub(super) struct Repeats {
    seen: Filter,
    added: usize,
    caught: Vec<i64>,
}

impl Repeats {
    /// Whether the budget has room to filter about `len` keys.
    pub fn fits(ws: &Workspace, len: u64) -> bool {
        ws.fits::<u64>(len / KEYS_PER_WORD)
    }

    pub fn new(ws: &Workspace, len: u64) -> Result<Self> {
        let seen = Filter::new(ws, len.div_ceil(KEYS_PER_WORD) as usize)?;
        Ok(Self { seen, added: 0, caught: Vec::new() })
    }

    /// Takes the next keys, and says whether few enough are caught for filtering to pay.
    pub fn add(&mut self, keys: &[i64]) -> Result<bool> {
        self.caught.try_reserve(keys.len())?;
        self.seen.probe(keys, |at, word, bits| {
            if *word & bits == bits {
                self.caught.push(keys[at]);
            }
            *word |= bits;
        });
        self.added += keys.len();
        Ok(self.caught.len() <= self.added / MAX_CAUGHT)
    }

    pub fn into_caught(self) -> Vec<i64> {
        self.caught
    }
}

/// A Bloom filter that keeps each key's bits within one word.
pub(super) struct Filter(Vec<u64>);

impl Filter {
    /// A filter of `len` words.
    pub fn new(ws: &Workspace, len: usize) -> Result<Self> {
        let is_huge = len > MANY_WORDS && ws.fits::<u64>(HUGE_WORDS as u64);
        let mut words = memory::zeroed(if is_huge { len.max(HUGE_WORDS) } else { len })?;
        words.truncate(len);
        Ok(Self(words))
    }

    pub fn insert(&mut self, keys: &[i64]) {
        self.probe(keys, |_, word, bits| *word |= bits);
    }

    /// Calls `visit` with the index of each key that may have been inserted.
    pub fn find(&mut self, keys: &[i64], mut visit: impl FnMut(usize)) {
        self.probe(keys, |at, word, bits| {
            if *word & bits == bits {
                visit(at);
            }
        });
    }

    /// Calls `visit` with each key's index, its word and its bits there.
    #[inline(always)]
    fn probe(&mut self, keys: &[i64], mut visit: impl FnMut(usize, &mut u64, u64)) {
        let (words, mut hashes) = (&mut self.0[..], [0; BATCH + AHEAD]);
        for start in (0..keys.len()).step_by(BATCH) {
            vectorised(
                #[inline(always)]
                || hash_all(&keys[start..], words.len() as u32, &mut hashes),
            );
            for ((at, &hashed), &later) in (start..keys.len()).zip(&hashes).zip(&hashes[AHEAD..]) {
                memory::prefetch(words.as_ptr().wrapping_add((later >> 32) as usize));
                let bits = PATTERNS[hashed as usize % PATTERNS.len()];
                visit(at, &mut words[(hashed >> 32) as usize], bits);
            }
        }
    }
}

/// Hashes keys to numbers whose high halves are below `words`.
#[inline(always)]
fn hash_all(keys: &[i64], words: u32, hashes: &mut [u64]) {
    /// An odd number with well mixed bits.
    const MIXER: u64 = 0xD6E8_FEB8_6659_FD93;
    let mix = |bits: u64| (bits ^ bits >> 32).wrapping_mul(MIXER);
    for (hashed, &key) in hashes.iter_mut().zip(keys) {
        let hash = mix(mix(key as u64));
        *hashed = ((hash >> 32) * u64::from(words)) >> 32 << 32 | u64::from(hash as u32 >> 8);
    }
}

/// Words with up to five scattered bits set. Looking one up is faster than making it.
static PATTERNS: [u64; 2048] = {
    let (mut patterns, mut state, mut at) = ([0; 2048], 1u64, 0);
    while at < 5 * patterns.len() {
        // Knuth's linear congruential generator.
        state =
            state.wrapping_mul(6_364_136_223_846_793_005).wrapping_add(1_442_695_040_888_963_407);
        patterns[at / 5] |= 1 << (state >> 58);
        at += 1;
    }
    patterns
};
