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
use crate::{Result, Source, Tape, Workspace, sort};

/// A shorter list sorts as fast as it is filtered.
const MIN_FILTERED: u64 = 4096;

/// Keys to a word of the first filter, which then catches under one in a hundred by chance.
const KEYS_PER_WORD: u64 = 4;

/// The filters are given up once more than one key in this many is caught.
const MAX_CAUGHT: usize = 16;

/// A filter's word is fetched this many keys before it is needed.
const AHEAD: usize = 32;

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
    if len < MIN_FILTERED || !ws.fits::<u64>(len / KEYS_PER_WORD) {
        return Ok(None);
    }
    let mut seen = Filter::new((len / KEYS_PER_WORD) as usize)?;
    let mut caught = Vec::new();
    let mut scan = Scan::new(ws, keys);
    while let Some((start, chunk)) = scan.forward()? {
        caught.try_reserve(chunk.len())?;
        for (at, &key) in chunk.iter().enumerate() {
            if let Some(&later) = chunk.get(at + AHEAD) {
                memory::prefetch(&seen.0[seen.locate(later).0]);
            }
            if seen.insert(key) {
                caught.push(key);
            }
        }
        if caught.len() > (start as usize + chunk.len()) / MAX_CAUGHT {
            return Ok(None);
        }
    }
    drop(seen);

    let mut wanted = Filter::new(caught.len() + 1)?;
    for_each_chunk(ws, &&caught[..], |chunk| {
        chunk.iter().for_each(|&key| _ = wanted.insert(key));
        Ok(())
    })?;
    let mut suspects = Tape::holding(ws, (4 * caught.len()).min(ws.capacity::<i64>() / 16));
    for_each_chunk(ws, keys, |chunk| {
        chunk.iter().filter(|&&key| wanted.contains(key)).try_for_each(|&key| suspects.push(key))
    })?;
    Ok(Some(suspects))
}

/// A Bloom filter that keeps each key's bits within one word.
struct Filter(Vec<u64>);

impl Filter {
    fn new(words: usize) -> Result<Self> {
        memory::zeroed(words).map(Self)
    }

    /// A key's word, and its bits there.
    #[inline]
    fn locate(&self, key: i64) -> (usize, u64) {
        /// The golden ratio, and an odd number with no relation to it.
        const MIXERS: [u64; 2] = [0x9E37_79B9_7F4A_7C15, 0xD6E8_FEB8_6659_FD93];
        let product = u128::from(key as u64) * u128::from(MIXERS[0]);
        let hash = (product as u64 ^ (product >> 64) as u64).wrapping_mul(MIXERS[1]);
        let bits = PATTERNS[(hash >> 20) as usize % PATTERNS.len()];
        ((((hash >> 32) * self.0.len() as u64) >> 32) as usize, bits)
    }

    #[inline]
    fn contains(&self, key: i64) -> bool {
        let (word, bits) = self.locate(key);
        self.0[word] & bits == bits
    }

    /// Adds a key, and returns whether it seemed to be there already.
    #[inline]
    fn insert(&mut self, key: i64) -> bool {
        let (word, bits) = self.locate(key);
        let before = self.0[word];
        self.0[word] = before | bits;
        before & bits == bits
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
