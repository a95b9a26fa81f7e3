//! A state on its way to another node of the same query, which trusts it.
//!
//! A parcel is a mark, the length of its labels, the labels, and then the bytes of each spool that
//! does not go as a file.

use inversions_core::Source;
use inversions_wire::{self as wire, Deserialize, FileName, Serialize};

use super::Spool;
use crate::pg::{self, OrRaise};

/// No state for another server starts with this.
const MARK: u8 = 0;

/// Bytes copied between two checks for a cancel.
const STEP: usize = 256 << 10;

pub struct Packing<'a> {
    uses_files: bool,
    labels: Vec<u8>,
    contents: Vec<&'a Spool>,
}

impl<'a> Packing<'a> {
    pub fn new(uses_files: bool) -> Self {
        Self { uses_files, labels: Vec::new(), contents: Vec::new() }
    }

    pub fn put(&mut self, label: &impl Serialize) {
        wire::put(&mut self.labels, label).or_raise();
    }

    pub fn put_spool(&mut self, spool: &'a mut Spool) {
        let is_handed_over = self.uses_files
            && spool.hand_over().is_some_and(|(name, extents)| {
                self.put(&(Some(name), extents.len() as u64));
                extents.for_each(|extent| self.put(&extent));
                true
            });
        if !is_handed_over {
            self.put(&(None::<FileName>, spool.len()));
            self.contents.push(spool);
        }
    }

    pub fn len(&self) -> u64 {
        9 + self.labels.len() as u64 + self.contents.iter().map(|spool| spool.len()).sum::<u64>()
    }

    /// `out` has the parcel's length.
    pub fn write(&self, out: &mut [u8]) {
        let (front, mut rest) = out.split_at_mut(9 + self.labels.len());
        front[0] = MARK;
        front[1..9].copy_from_slice(&self.labels.len().to_ne_bytes());
        front[9..].copy_from_slice(&self.labels);
        for spool in &self.contents {
            let (own, records) = (rest.split_off_mut(..spool.len() as usize), spool.records());
            for (at, piece) in
                (0..).step_by(STEP).zip(own.into_iter().flat_map(|it| it.chunks_mut(STEP)))
            {
                pg::poll();
                records.read(at, piece).or_raise();
            }
        }
    }
}

/// What is left to take from a parcel, in the order that it was put in.
#[derive(Clone, Copy)]
pub struct Unpacking<'a> {
    labels: &'a [u8],
    contents: &'a [u8],
}

impl<'a> Unpacking<'a> {
    /// `None` if `message` is not a parcel.
    pub fn new(message: &'a [u8]) -> Option<Self> {
        let (len, rest) = message.strip_prefix(&[MARK])?.split_first_chunk()?;
        let (labels, contents) = rest.split_at_checked(usize::from_ne_bytes(*len))?;
        Some(Self { labels, contents })
    }

    pub fn take<T: Deserialize<'a>>(&mut self) -> T {
        wire::take(&mut self.labels).expect("the label that was put in")
    }

    /// Appends the next spool to `spool`.
    pub fn take_spool(&mut self, spool: &mut Spool) {
        match self.take::<(Option<FileName>, u64)>() {
            (Some(name), extents) => spool.receive(name, (0..extents).map(|_| self.take())),
            (None, len) => {
                spool.append(&[self.contents.split_off(..len as usize).expect("the bytes")])
            }
        }
    }
}
