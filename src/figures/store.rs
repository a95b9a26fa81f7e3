//! Which tables are measured, and changes to that.
//!
//! A writer needs no lock on the table, so a refresh of thousands keeps none. Two that meet on one
//! table do not wait for each other either: both may leave an entry, and the later one counts.

use hashbrown::HashSet;
use pgrx::pg_sys::Oid;

use super::format::{encode, load};
use super::{Entry, Figures, Stamp, digest_of, measurable};
use crate::pg::relation::kind_of;
use crate::pg::{self, OrRaise, Report, SideTable, SqlState, unlocked, vec};

pub struct Store(SideTable);

impl Store {
    pub fn open() -> Self {
        let Some(relation) = SideTable::find().and_then(SideTable::open) else {
            let message = "inversions_locality is missing or has been altered";
            Report::new(SqlState::ERRCODE_UNDEFINED_TABLE, message)
                .hint("Drop the extension and create it again.")
                .raise()
        };
        Self(relation)
    }

    pub fn relation(&self) -> &SideTable {
        &self.0
    }

    pub fn figures(&self, table: Oid) -> Option<Figures> {
        load(&self.0, table)?.into_figures()
    }

    /// When a table was last measured or forgotten.
    pub fn changed_at(&self, table: Oid) -> Option<i64> {
        load(&self.0, table).map(|entry| entry.stamp().measured_at)
    }

    /// The tables that were measured and the partitions that they have gained since, in the order
    /// of their OIDs.
    pub fn tables(&self) -> Vec<Oid> {
        let is_wanted = |&table: &Oid| {
            kind_of(table) != 0 && !matches!(load(&self.0, table), Some(Entry::Forgotten(_)))
        };
        with_descendants(self.0.heaps(), is_wanted)
    }

    pub fn replace(&self, table: Oid, figures: Figures) {
        self.0.remove(table);
        self.0.insert(table, &encode(&Entry::Measured(figures)));
    }

    /// The same for a refresh, which gives way to whoever else has measured or forgotten the table
    /// since it was last [changed](Self::changed_at).
    pub fn refresh(&self, table: Oid, changed_at: Option<i64>, figures: Figures) {
        if self.changed_at(table) != changed_at {
            return;
        }
        // Two refreshes can each delete some of the rows. Both must then leave their own.
        let removal = self.0.remove(table);
        if removal.deleted > 0 || removal.left == 0 {
            self.0.insert(table, &encode(&Entry::Measured(figures)));
        }
    }

    /// Removes the figures of a table, and of those below it that are `allowed`.
    pub fn forget(&self, table: Oid, allowed: impl Fn(Oid) -> bool) {
        let is_measured = |&above: &Oid| self.figures(above).is_some();
        let would_be_taken_in = unlocked::ancestors_of(table).iter().any(is_measured);
        for member in family(table).into_iter().filter(|&member| allowed(member)) {
            let is_being_refreshed = self.0.remove(member).left > 0;
            if is_being_refreshed || (member == table && would_be_taken_in) {
                self.0.insert(member, &encode(&Entry::Forgotten(Stamp::of(member, 0.0))));
            }
        }
    }

    /// Removes the figures of tables that have been dropped. Their files' numbers keep them from
    /// being taken for another's meanwhile.
    pub fn purge(&self) {
        for table in self.0.heaps() {
            if kind_of(table) == 0 {
                self.0.remove(table);
            }
        }
    }

    /// Takes over the entries of the table that 0.3.0 had, with what that version did not store:
    /// the definition of each index, and which partitioned tables were measured.
    pub fn adopt(&self, old: &SideTable) {
        let mut heaps = old.heaps();
        heaps.retain(|&heap| kind_of(heap) != 0);
        for &heap in &heaps {
            // A table whose rows cannot be read is still one to refresh.
            let mut entry = load(old, heap).unwrap_or_else(|| Entry::Measured(Figures::none(heap)));
            if let Entry::Measured(figures) = &mut entry {
                let indexes = measurable(heap);
                for stored in figures.indexes.iter_mut().filter(|stored| stored.digest.is_none()) {
                    stored.digest =
                        indexes.iter().find(|index| index.oid == stored.oid).map(digest_of);
                }
            }
            self.0.insert(heap, &encode(&entry));
        }
        let mut parents = vec::collect(heaps.iter().flat_map(|&heap| unlocked::ancestors_of(heap)));
        parents.sort_unstable_by_key(|parent| parent.to_u32());
        parents.dedup();
        for parent in parents {
            if kind_of(parent) == b'p'
                && self.changed_at(parent).is_none()
                && self.was_measured_whole(parent)
            {
                self.replace(parent, Figures::none(parent));
            }
        }
    }

    /// Whether the partitions that have no entry are all newer than those that have one.
    fn was_measured_whole(&self, parent: Oid) -> bool {
        let partitions = family(parent).into_iter().filter(|&member| kind_of(member) == b'r');
        partitions.is_sorted_by_key(|partition| self.changed_at(partition).is_none())
    }
}

/// A table and all below it, in the order of their OIDs. None is locked.
pub fn family(table: Oid) -> Vec<Oid> {
    with_descendants(vec![table], |_| true)
}

/// Those of `tables` that are wanted, those of their children that are, and so on.
fn with_descendants(tables: Vec<Oid>, is_wanted: impl Fn(&Oid) -> bool) -> Vec<Oid> {
    let (mut waiting, mut seen, mut found) = (tables, HashSet::new(), Vec::new());
    while let Some(table) = waiting.pop() {
        pg::poll();
        seen.try_reserve(1).map_err(|_| inversions_core::Error::OutOfMemory).or_raise();
        if seen.insert(table) && is_wanted(&table) {
            vec::push(&mut found, table);
            for child in unlocked::children_of(table) {
                vec::push(&mut waiting, child);
            }
        }
    }
    found.sort_unstable_by_key(|table| table.to_u32());
    found
}
