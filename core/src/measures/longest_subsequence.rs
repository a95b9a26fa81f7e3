//! The length of the longest non-decreasing subsequence, by patience sorting within the budget.
//!
//! The piles' tops are a sorted array, as long as the answer. It is kept in pages, and only the
//! recently used ones are in memory. Each page's last top always is, so a key visits one page.

use crate::base::memory;
use crate::{Result, Workspace};

/// Where a page is.
#[derive(Clone, Copy)]
enum Location {
    Slot(u32),
    Block(u32),
}

struct Slot {
    tops: Vec<i64>,
    page: usize,
    /// Whether it was used since the clock hand last passed.
    used: bool,
}

pub(crate) struct LongestSubsequence<'w> {
    ws: &'w Workspace<'w>,
    /// The last top of each full page.
    fences: Vec<i64>,
    locations: Vec<Location>,
    slots: Vec<Slot>,
    hand: usize,
    /// The tops after the last full page.
    open: Vec<i64>,
}

impl<'w> LongestSubsequence<'w> {
    pub fn new(ws: &'w Workspace<'w>) -> Self {
        Self {
            ws,
            fences: Vec::new(),
            locations: Vec::new(),
            slots: Vec::new(),
            hand: 0,
            open: Vec::new(),
        }
    }

    pub fn count(&self) -> u64 {
        self.fences.len() as u64 * self.ws.per_block::<i64>() as u64 + self.open.len() as u64
    }

    /// Puts `key` on the first pile whose top is greater, or on a new one.
    #[inline]
    pub fn push(&mut self, key: i64) -> Result<()> {
        if self.fences.last().is_some_and(|&fence| key < fence) {
            return self.push_on_full_page(key);
        }
        if self.open.last().is_some_and(|&top| key < top) {
            replace_successor(&mut self.open, key);
            return Ok(());
        }
        memory::push(&mut self.open, key)?;
        if self.open.len() == self.ws.per_block::<i64>() {
            let slot = self.free_slot(self.fences.len())?;
            std::mem::swap(&mut self.slots[slot].tops, &mut self.open);
            self.open.clear();
            memory::push(&mut self.fences, key)?;
            memory::push(&mut self.locations, Location::Slot(slot as u32))?;
        }
        Ok(())
    }

    fn push_on_full_page(&mut self, key: i64) -> Result<()> {
        let page = self.fences.partition_point(|&fence| fence <= key);
        let slot = match self.locations[page] {
            Location::Slot(slot) => slot as usize,
            Location::Block(block) => {
                self.ws.poll()?;
                let slot = self.free_slot(page)?;
                let bytes = bytemuck::cast_slice_mut(&mut self.slots[slot].tops);
                self.ws.read_block(block, 0, bytes)?;
                self.ws.free_blocks(&[block]);
                self.locations[page] = Location::Slot(slot as u32);
                slot
            }
        };
        let slot = &mut self.slots[slot];
        slot.used = true;
        replace_successor(&mut slot.tops, key);
        self.fences[page] = slot.tops[slot.tops.len() - 1];
        Ok(())
    }

    /// A slot for `page`, of full length: a new one while the budget lasts, then the least
    /// recently used, roughly, whose page is written out.
    fn free_slot(&mut self, page: usize) -> Result<usize> {
        let page_len = self.ws.per_block::<i64>();
        if (self.slots.len() + 1) * page_len <= self.ws.capacity::<i64>() * 3 / 4 {
            let tops = memory::zeroed(page_len)?;
            memory::push(&mut self.slots, Slot { tops, page, used: true })?;
            return Ok(self.slots.len() - 1);
        }
        loop {
            self.hand = (self.hand + 1) % self.slots.len();
            let slot = &mut self.slots[self.hand];
            if !std::mem::take(&mut slot.used) {
                let block = self.ws.write_block(bytemuck::cast_slice(&slot.tops))?;
                self.locations[slot.page] = Location::Block(block);
                slot.page = page;
                slot.used = true;
                return Ok(self.hand);
            }
        }
    }
}

/// Overwrites the first top that is greater than `key`. There is one.
#[inline]
fn replace_successor(tops: &mut [i64], key: i64) {
    tops[tops.partition_point(|&top| top <= key)] = key;
}

impl Drop for LongestSubsequence<'_> {
    fn drop(&mut self) {
        for location in &self.locations {
            if let Location::Block(block) = location {
                self.ws.free_blocks(&[*block]);
            }
        }
    }
}
