//! Numbers the groups that rows belong to, by the bytes of their keys.

#![forbid(unsafe_code)]

use std::hash::{BuildHasher, Hasher};

use hashbrown::{DefaultHashBuilder, HashTable};
use inversions_core::Error;

use crate::pg::batch::{Datums, Images};
use crate::pg::{Context, Image, OrRaise, Type, vec};

pub struct Groups {
    /// Each group's digest and number. If there is one key and it is passed by value, the digest
    /// is its datum. Otherwise it is a hash of the keys.
    table: HashTable<(u64, u32)>,
    hasher: DefaultHashBuilder,
    /// The group whose one key is NULL, or that has no keys. It is not in the table.
    keyless: Option<u32>,
    /// Each group's keys, and then the other columns of its first row.
    columns: Vec<Images>,
    /// Whether each group has had a row since the last flush, and those that have.
    is_touched: Vec<bool>,
    touched: Vec<u32>,
}

#[inline(always)]
fn image<'a>(values: Datums<'a>, row: usize, memory: Context<'a>) -> Option<Image<'a>> {
    values.get(row).map(|value| value.image(values.type_of(), memory))
}

impl Groups {
    pub fn new(types: impl Iterator<Item = Type>) -> Self {
        Self {
            table: HashTable::new(),
            hasher: DefaultHashBuilder::default(),
            keyless: None,
            columns: vec::collect(types.map(Images::new)),
            is_touched: Vec::new(),
            touched: Vec::new(),
        }
    }

    pub fn len(&self) -> usize {
        self.is_touched.len()
    }

    /// The memory that they take.
    pub fn size(&self) -> usize {
        let columns: usize = self.columns.iter().map(Images::size).sum();
        // The table is about half full, and keeps its room when it is cleared.
        columns + self.len() * (2 * size_of::<(u64, u32)>() + size_of::<(bool, u32)>())
    }

    /// The groups that have had a row since the last flush, in the order of their first.
    pub fn touched(&self) -> &[u32] {
        &self.touched
    }

    pub fn end_flush(&mut self) {
        self.touched.drain(..).for_each(|group| self.is_touched[group as usize] = false);
    }

    pub fn clear(&mut self) {
        self.table.clear();
        self.keyless = None;
        self.columns.iter_mut().for_each(Images::clear);
        self.is_touched.clear();
        self.touched.clear();
    }

    pub fn columns(&self, group: u32) -> impl Iterator<Item = Option<Image<'_>>> {
        self.columns.iter().map(move |column| column.get(group as usize))
    }

    /// Sets the group of each row, given its `keys`. A group that is new has the next number, and
    /// waits to be given its [other columns](Self::keep).
    pub fn assign(&mut self, keys: &[Datums], groups: &mut [u32], memory: Context) {
        match keys {
            [] => {
                let only = self.keyless_group(keys, 0, memory);
                groups.fill(only);
                return self.touch(only);
            }
            &[key] if key.type_of().is_by_value() => {
                for (row, (group, datum)) in groups.iter_mut().zip(key.bare()).enumerate() {
                    *group = match key.is_null(row) {
                        true => self.keyless_group(keys, row, memory),
                        false => self.find(datum.value() as u64, |_, _| true, keys, row, memory),
                    };
                }
            }
            _ => {
                for (row, group) in groups.iter_mut().enumerate() {
                    *group = self.find_by_bytes(keys, row, memory);
                }
            }
        }
        groups.iter().for_each(|&group| self.touch(group));
    }

    /// Gives the newest groups their values in a column that is not a key.
    pub fn keep(&mut self, column: usize, values: Datums, memory: Context) {
        self.columns[column].extend(values, 0..values.bare().len(), memory);
    }

    #[inline(always)]
    fn touch(&mut self, group: u32) {
        if !self.is_touched[group as usize] {
            self.is_touched[group as usize] = true;
            vec::push(&mut self.touched, group);
        }
    }

    fn keyless_group(&mut self, keys: &[Datums], row: usize, memory: Context) -> u32 {
        let group = self.keyless.unwrap_or_else(|| self.add(keys, row, memory));
        *self.keyless.insert(group)
    }

    #[inline(always)]
    fn find_by_bytes(&mut self, keys: &[Datums], row: usize, memory: Context) -> u32 {
        let mut digest = self.hasher.build_hasher();
        for &key in keys {
            digest.write(image(key, row, memory).as_ref().map_or(&[], Image::bytes));
        }
        let is_same = |columns: &[Images], group: u32| {
            keys.iter().zip(columns).all(|(&key, column)| {
                let own = image(key, row, memory);
                own.as_ref().map_or(&[][..], Image::bytes) == column.bytes(group as usize)
            })
        };
        self.find(digest.finish(), is_same, keys, row, memory)
    }

    /// The group with this digest that `is_same` accepts, or a new one.
    #[inline(always)]
    fn find(
        &mut self,
        digest: u64,
        is_same: impl Fn(&[Images], u32) -> bool,
        keys: &[Datums],
        row: usize,
        memory: Context,
    ) -> u32 {
        let hash = self.hasher.hash_one(digest);
        match self.table.find(hash, |it| it.0 == digest && is_same(&self.columns, it.1)) {
            Some(&(_, group)) => group,
            None => self.insert(digest, keys, row, memory),
        }
    }

    #[inline(never)]
    fn insert(&mut self, digest: u64, keys: &[Datums], row: usize, memory: Context) -> u32 {
        let group = self.add(keys, row, memory);
        let hash = |entry: &(u64, u32)| self.hasher.hash_one(entry.0);
        self.table.try_reserve(1, hash).map_err(|_| Error::OutOfMemory).or_raise();
        self.table.insert_unique(hash(&(digest, group)), (digest, group), hash);
        group
    }

    #[inline(never)]
    fn add(&mut self, keys: &[Datums], row: usize, memory: Context) -> u32 {
        for (column, &key) in self.columns.iter_mut().zip(keys) {
            column.extend(key, row..row + 1, memory);
        }
        vec::push(&mut self.is_touched, false);
        self.len() as u32 - 1
    }
}
