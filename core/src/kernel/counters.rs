//! The inversions among labels, one label at a time, with two levels of 16 counters.
//!
//! Each counter says how many earlier keys are in higher buckets. So at each level a key reads one
//! counter and adds 1 to all those below it, four counters to an addition.

use bytemuck::{Pod, Zeroable};

use super::radix::Ends;

/// The counters of one level.
#[derive(Clone, Copy, Pod, Zeroable)]
#[repr(C, align(32))]
pub(super) struct Row(pub [u16; 16]);

/// What a key with the digit `n` adds to the counters of its level: 1 to each below `n`.
pub(super) static BELOW: [Row; 16] = {
    let (mut rows, mut at) = ([Row([0; 16]); 16], 0);
    while at < 256 {
        rows[at / 16].0[at % 16] = (at % 16 < at / 16) as u16;
        at += 1;
    }
    rows
};

/// Where the keys of a chunk have gone so far. A label is a group and a member of it, 4 bits each.
#[derive(Clone, Copy, Pod, Zeroable)]
#[repr(C)]
pub(super) struct Counters {
    /// For each group, the keys in higher groups.
    pub groups: Row,
    /// For each member of each group, the keys in higher members of that group.
    pub members: [Row; 16],
}

impl Counters {
    /// Sets where each bucket ends, once `len` labels are counted.
    #[inline(always)]
    pub fn find_ends(&self, len: usize, ends: &mut Ends) {
        for ((ends, higher), members) in
            ends.chunks_exact_mut(16).zip(self.groups.0).zip(&self.members)
        {
            let not_higher = len as u32 - u32::from(higher);
            for (end, higher) in ends.iter_mut().zip(members.0) {
                *end = not_higher - u32::from(higher);
            }
        }
    }
}
