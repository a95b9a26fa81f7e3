//! The serial form of a state, for another node of the same query, which trusts it.
//!
//! It is a mark, the length of the fields, the fields, and then the bytes of each spool that
//! does not go as a file.

use inversions_core::Source;
use inversions_wire::{self as wire, Deserialize, FileName, Serialize};

use super::Spool;
use crate::pg::{self, OrRaise};

/// No state for another server starts with this.
const MARK: u8 = 0;

/// Bytes copied between two checks for a cancel.
const STEP: usize = 256 << 10;

pub struct Serializer<'a> {
    uses_files: bool,
    fields: Vec<u8>,
    contents: Vec<&'a Spool<'a>>,
}

impl<'a> Serializer<'a> {
    pub fn new(uses_files: bool) -> Self {
        Self { uses_files, fields: pg::vec::with_capacity(64), contents: Vec::new() }
    }

    pub fn put(&mut self, field: &impl Serialize) {
        wire::put(&mut self.fields, field).or_raise();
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
        9 + self.fields.len() as u64 + self.contents.iter().map(|spool| spool.len()).sum::<u64>()
    }

    /// `out` has the length of the serial form.
    pub fn write(&self, out: &mut [u8]) {
        let (front, mut rest) = out.split_at_mut(9 + self.fields.len());
        front[0] = MARK;
        front[1..9].copy_from_slice(&self.fields.len().to_ne_bytes());
        front[9..].copy_from_slice(&self.fields);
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

/// What is left to take from a serial form, in the order that it was put in.
#[derive(Clone, Copy)]
pub struct Deserializer<'a> {
    fields: &'a [u8],
    contents: &'a [u8],
}

impl<'a> Deserializer<'a> {
    /// `None` if `message` is not in this form.
    ///
    /// # Safety
    /// A message in this form is from a [`Serializer`] of the same query, and is taken apart as it
    /// was put together. Its bytes become values, unchecked.
    pub unsafe fn new(message: &'a [u8]) -> Option<Self> {
        let (len, rest) = message.strip_prefix(&[MARK])?.split_first_chunk()?;
        let (fields, contents) = rest.split_at_checked(usize::from_ne_bytes(*len))?;
        Some(Self { fields, contents })
    }

    pub fn take<T: Deserialize<'a>>(&mut self) -> T {
        wire::take(&mut self.fields).expect("the field that was put in")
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
