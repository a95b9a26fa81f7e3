//! Positions for the rows of tables that the aggregate's own query level scans: one table,
//! partitions, inheritance children, and the `UNION ALL`s of those that PostgreSQL flattens.
//!
//! The serial plan reads the tables one after another, each in physical order or in that of an
//! index. This works out which, keeps the paths that can number their rows in that same order,
//! and adds the position to their targets. No path changes its way of scanning, so an index-only
//! scan stays one and every cost stays true.

use hashbrown::HashMap;
use pgrx::pg_sys::{self, NodeTag, Oid};

use super::serial::{cheapest_serial, is_interleaved};
use super::{Placeholders, Position, unique, with_partitions};
use crate::pg::planner::{Member, Path, Rel, Settings, SortKey};
use crate::pg::{self, Expr};

/// A table's number is in the bits of a position above those of a TID.
const TABLE_SHIFT: u32 = 48;

/// What the planner allows for each group in a hash table: the `SSPACE` of the aggregates.
const GROUP_BYTES: f64 = 512.0;

/// The order in which a scan gives a table's rows.
#[derive(Clone, Copy, PartialEq)]
enum ScanOrder {
    Physical,
    /// An index, and whether it is read backwards. Entries with equal keys lie in the order of
    /// their TIDs, but after a HOT update that is no longer the TID of the row.
    Index(Oid, bool),
}

impl ScanOrder {
    /// `None` unless `path` is one of PostgreSQL's own scans of a table.
    fn of(path: Path) -> Option<Self> {
        match path.kind() {
            NodeTag::T_SeqScan
            | NodeTag::T_SampleScan
            | NodeTag::T_BitmapHeapScan
            | NodeTag::T_TidScan
            | NodeTag::T_TidRangeScan => Some(Self::Physical),
            _ => path.index().map(|(index, is_backward)| Self::Index(index, is_backward)),
        }
    }
}

struct Table<'p> {
    rel: Rel<'p>,
    /// Its turn in the serial plan.
    number: i64,
    /// The order that its tied rows keep, or `None` if a unique index rules out ties.
    order: Option<ScanOrder>,
    is_read_by_bitmap: bool,
}

/// The tables of a source, by their relations' IDs.
pub struct Tables<'p>(HashMap<usize, Table<'p>>);

impl<'p> Tables<'p> {
    /// `None` unless `source` is made of tables alone. Its tied rows are equal in `keys`.
    /// `must_sort` says that the groups cannot be hashed.
    pub fn of(source: Rel<'p>, keys: &[SortKey<'p>], must_sort: bool) -> Option<Self> {
        let mut members: HashMap<u32, Vec<Member>> = HashMap::new();
        for member in source.planner().members() {
            members.entry(member.parent).or_default().push(member);
        }
        let mut tables = Self(HashMap::new());
        tables.add(source, keys, &members)?;
        tables.follow_sorted_path(source, must_sort);
        (1..=i16::MAX as usize).contains(&tables.0.len()).then_some(tables)
    }

    /// Such a scan gives the rows of a page in the order of their index entries, which after a HOT
    /// update is not physical order. So even rows that nothing sorts need their positions.
    pub fn has_bitmap_scan(&self) -> bool {
        self.0.values().any(|table| table.is_read_by_bitmap)
    }

    /// Keeps the paths of `source` that fit, and has them give each row's position. `None`, with
    /// the paths as they were, if that cannot be done.
    pub fn number_rows(self, source: Rel<'p>, row_counter: Option<Oid>) -> Option<Position<'p>> {
        let planner = source.planner();
        let counts_rows = self.0.values().any(|it| matches!(it.order, Some(ScanOrder::Index(..))));
        let row_counter = if counts_rows { Some(planner.call(row_counter?, &[])) } else { None };
        let mut kept = Vec::new();
        for rel in with_partitions(source) {
            let (mut whole, mut partial) = (rel.paths(), rel.partial_paths());
            whole.retain(|&path| self.fits(path));
            partial.retain(|&path| self.fits(path));
            if whole.is_empty() {
                return None;
            }
            kept.push((rel, whole, partial));
        }

        let ids = Placeholders::new(planner, counts_rows || self.0.len() > 1);
        let mut numbering = Numbering { tables: self, ids, row_counter, done: HashMap::new() };
        for (rel, whole, partial) in kept {
            for &path in whole.iter().chain(&partial) {
                numbering.add_to(path);
            }
            rel.set_paths(whole, partial);
        }
        Some(ids.passed_on(planner))
    }

    /// Adds the tables of `rel`, whose tied rows are equal in `keys`.
    fn add(
        &mut self,
        rel: Rel<'p>,
        keys: &[SortKey<'p>],
        members: &HashMap<u32, Vec<Member<'p>>>,
    ) -> Option<()> {
        pg::check_stack();
        if rel.is_empty() {
            return Some(());
        }
        if rel.has_members() {
            for member in members.get(&rel.index())? {
                self.add(member.rel, &translate(keys, member), members)?;
            }
            return Some(());
        }
        rel.table()?;
        let cheapest = *scans(cheapest_serial(rel)?)?.first()?;
        let has_ties = !unique::has_unique_index(rel, keys);
        let table = Table {
            rel,
            number: self.0.len() as i64,
            order: ScanOrder::of(cheapest).filter(|_| has_ties),
            is_read_by_bitmap: cheapest.kind() == NodeTag::T_BitmapHeapScan,
        };
        self.0.insert(rel.id(), table);
        Some(())
    }

    /// So far each table has the order of its cheapest scan. But the serial plan may use dearer
    /// scans whose rows come sorted for the `GROUP BY`, and then theirs is the order to keep.
    fn follow_sorted_path(&mut self, source: Rel<'p>, must_sort: bool) {
        let planner = source.planner();
        let mut sorted = source.paths();
        sorted.retain(|&path| path.is_sorted_for_grouping() && !is_interleaved(path));
        if sorted.is_empty() {
            return;
        }
        let (rows, settings) = (source.rows().max(2.0), Settings::current());
        let (groups, keys) = (planner.count_groups(rows), planner.group_keys());
        let is_hashed = settings.hash_aggregate
            && !must_sort
            && keys.iter().all(|key| key.is_hashable)
            && groups * GROUP_BYTES <= settings.hash_memory as f64;
        // Both ways compare the keys once a row. A sort also costs what `cost_sort` charges.
        let sorting =
            if is_hashed { 0.0 } else { 2.0 * settings.operator_cost * rows * rows.log2() };
        let cheapest = self.0.values().filter_map(|table| cheapest_serial(table.rel));
        let (disabled, unsorted) = cheapest
            .map(Path::cost)
            .fold((0, sorting), |sum, cost| (sum.0 + cost.disabled, sum.1 + cost.total));

        let share = planner.fetched_share(groups);
        let price = |path: &Path| {
            let cost = path.cost();
            (cost.disabled, cost.startup + share * (cost.total - cost.startup))
        };
        sorted.retain(|path| price(path) < (disabled, unsorted));
        let best = sorted.into_iter().min_by(|a, b| price(a).1.total_cmp(&price(b).1));
        for scan in best.and_then(scans).into_iter().flatten() {
            if let Some(table) = self.0.get_mut(&scan.rel().id()).filter(|it| it.order.is_some()) {
                table.order = ScanOrder::of(scan);
            }
        }
    }

    /// Whether `path` can number the tied rows of each table in the order that they are to keep.
    fn fits(&self, path: Path) -> bool {
        let scan_fits = |scan: Path| {
            self.0.get(&scan.rel().id()).is_some_and(|table| match table.order {
                None => true,
                Some(ScanOrder::Physical) => ScanOrder::of(scan) == table.order,
                Some(_) => ScanOrder::of(scan) == table.order && !scan.is_parallel_aware(),
            })
        };
        scans(path).is_some_and(|scans| scans.into_iter().all(scan_fits))
    }
}

/// The keys that are plain columns of a parent, as its `member` gives them.
fn translate<'p>(keys: &[SortKey<'p>], member: &Member<'p>) -> Vec<SortKey<'p>> {
    let translated = |key: &SortKey<'p>| {
        let column = usize::try_from(key.expr.var()?.varattno - 1).ok()?;
        let expr = (*member.columns.get(column)?)?;
        (expr.collation() == key.expr.collation()).then_some(SortKey { expr, ..*key })
    };
    keys.iter().filter_map(translated).collect()
}

/// The scans that `path` is made of. `None` if a node above them could not pass a position on.
fn scans(path: Path<'_>) -> Option<Vec<Path<'_>>> {
    let (mut found, mut waiting) = (Vec::new(), vec![path]);
    while let Some(path) = waiting.pop() {
        match path.kind() {
            NodeTag::T_Append
            | NodeTag::T_MergeAppend
            | NodeTag::T_Gather
            | NodeTag::T_GatherMerge
            | NodeTag::T_Sort
            | NodeTag::T_IncrementalSort
            | NodeTag::T_Result => waiting.extend(path.inputs()),
            _ => found.push(ScanOrder::of(path).map(|_| path)?),
        }
    }
    Some(found)
}

/// Adds the position to paths that fit.
struct Numbering<'p> {
    tables: Tables<'p>,
    ids: Placeholders,
    /// A call of the row counter, if any table needs it.
    row_counter: Option<Expr<'p>>,
    /// The targets that each path has been given, by its ID. Paths share their inputs.
    done: HashMap<usize, Vec<Expr<'p>>>,
}

impl<'p> Numbering<'p> {
    /// Returns the targets that `path` now ends with.
    fn add_to(&mut self, path: Path<'p>) -> Vec<Expr<'p>> {
        pg::check_stack();
        if let Some(targets) = self.done.get(&path.id()) {
            return targets.clone();
        }
        let below: Vec<_> = path.inputs().into_iter().map(|input| self.add_to(input)).collect();
        let targets = match (path.kind(), &below[..]) {
            _ if ScanOrder::of(path).is_some() => self.scan_targets(path),
            // A projection may be merged into its input, and then has to give the contents.
            (NodeTag::T_Result, [input]) => input.clone(),
            _ => self.ids.passed_on(path.rel().planner()).parts().collect(),
        };
        // SAFETY: a scan computes the position, and every other node has it from its inputs. The
        // paths that are not given it are discarded.
        unsafe { path.add_targets(&targets) };
        self.done.insert(path.id(), targets.clone());
        targets
    }

    fn scan_targets(&self, scan: Path<'p>) -> Vec<Expr<'p>> {
        let (table, planner) = (&self.tables.0[&scan.rel().id()], scan.rel().planner());
        let start = planner.bigint(table.number << TABLE_SHIFT);
        let (base, tid) = match (table.order, self.row_counter) {
            (Some(ScanOrder::Index(..)), Some(row_counter)) => {
                (planner.call(pg_sys::F_INT8PL.into(), &[start, row_counter]), planner.zero_tid())
            }
            // Such a scan has no TID to give, and is here only if the table has no tied rows.
            _ if scan.kind() == NodeTag::T_IndexOnlyScan => (start, planner.zero_tid()),
            _ => (start, table.rel.ctid()),
        };
        self.ids.holding(planner, base, tid)
    }
}
