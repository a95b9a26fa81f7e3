//! Positions for the rows of tables: one table, partitions, inheritance children, and
//! `UNION ALL`s of those.
//!
//! The serial plan reads the tables one after another, each in physical order or in that of an
//! index. This works out which, keeps the paths that can number their rows in that same order,
//! and adds the position to their targets. No path changes its way of scanning, so an index-only
//! scan stays one and every cost stays true.

use hashbrown::HashMap;
use pgrx::pg_sys::{self, NodeTag, Oid};

use super::{Placeholders, Position, cheapest_serial, is_interleaved, with_partitions};
use crate::pg::planner::{Btree, Member, Path, Rel, Settings, SortKey};
use crate::pg::{self, Expr};

/// A table's number is in the bits of a position above those of a TID.
const TABLE_SHIFT: u32 = 48;

/// What the planner allows for each group in a hash table: the `SSPACE` of the aggregates.
const GROUP_BYTES: f64 = 512.0;

/// The order in which a scan gives a table's rows.
#[derive(Clone, Copy, PartialEq)]
enum ScanOrder {
    Physical,
    /// An index, and whether it is read backwards.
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
    is_unique: bool,
    /// The B-trees that have only keys in which tied rows are equal. They list those by TID.
    tid_ordered: Vec<Oid>,
}

impl Table<'_> {
    /// The order in which `scan` gives tied rows.
    fn order_of(&self, scan: Path) -> Option<ScanOrder> {
        match ScanOrder::of(scan)? {
            ScanOrder::Index(index, false)
                if scan.kind() == NodeTag::T_IndexScan && self.tid_ordered.contains(&index) =>
            {
                Some(ScanOrder::Physical)
            }
            other => Some(other),
        }
    }
}

/// The tables of a source, by their relations' IDs.
pub struct Tables<'p>(HashMap<usize, Table<'p>>);

impl<'p> Tables<'p> {
    /// `None` unless `source` is made of tables alone. Its tied rows are equal in `keys`.
    /// `must_sort` says that the groups cannot be hashed.
    pub fn of(source: Rel<'p>, keys: &[SortKey<'p>], must_sort: bool) -> Option<Self> {
        let mut tables = Self(HashMap::new());
        tables.add_level(source, keys)?;
        tables.follow_sorted_path(source, must_sort);
        (1..=i16::MAX as usize).contains(&tables.0.len()).then_some(tables)
    }

    /// Whether there is one table, and a unique index keeps its rows from being tied.
    pub fn rule_out_ties(&self) -> bool {
        self.0.len() == 1 && self.0.values().all(|table| table.is_unique)
    }

    /// Gives `rel` a serial path that fits, if it has none. The planner builds an `Append` only
    /// from its inputs' cheapest paths, and those of a subquery may have workers.
    pub fn add_serial_path(&self, rel: Rel<'p>) {
        let mut paths = rel.paths();
        if cheapest_serial(rel, |it| self.fits(it)).is_none() {
            paths.extend(paths.iter().find_map(|&path| self.serial_version(path)));
            rel.set_paths(paths, rel.partial_paths());
        }
    }

    fn serial_version(&self, path: Path<'p>) -> Option<Path<'p>> {
        pg::check_stack();
        if let Some(found) = cheapest_serial(path.rel(), |it| self.fits(it)) {
            return Some(found);
        }
        let inputs = path.inputs().into_iter().map(|input| self.serial_version(input));
        let mut inputs = inputs.collect::<Option<Vec<_>>>()?;
        if matches!(path.kind(), NodeTag::T_Gather | NodeTag::T_GatherMerge | NodeTag::T_Sort) {
            return inputs.pop();
        }
        // A parallel `Append` has its inputs in the order of their costs.
        let number = |input: &Path| Some(self.0.get(&scans(*input)?.first()?.rel().id())?.number);
        inputs.sort_by_cached_key(number);
        // SAFETY: each input is a serial version of one that the path reads.
        unsafe { path.serial_copy(&inputs) }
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

    /// Adds the tables of one query level, whose tied rows are equal in `keys`.
    fn add_level(&mut self, source: Rel<'p>, keys: &[SortKey<'p>]) -> Option<()> {
        let mut members: HashMap<u32, Vec<Member>> = HashMap::new();
        for member in source.planner().members() {
            members.entry(member.parent).or_default().push(member);
        }
        self.add(source, keys, &members)
    }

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
                self.add(member.rel, &translate(keys, |at| *member.columns.get(at)?), members)?;
            }
            return Some(());
        }
        if let Some(subquery) = rel.subquery().filter(|it| it.is_plain_select()) {
            let targets = subquery.targets();
            let keys = translate(keys, |at| targets.get(at).copied());
            return self.add_level(subquery.source()?, &keys);
        }
        rel.table()?;
        let cheapest = *scans(cheapest_serial(rel, |_| true)?)?.first()?;
        let mut indexes = rel.btrees();
        indexes.retain(|index| is_covered(index, keys));
        let is_unique = indexes.iter().any(|index| {
            index.is_unique && index.keys.iter().all(|key| rel.is_not_null(key.column))
        });
        let tid_ordered = indexes.iter().map(|index| index.oid).collect();
        let mut table =
            Table { rel, number: self.0.len() as i64, order: None, is_unique, tid_ordered };
        table.order = table.order_of(cheapest).filter(|_| !is_unique);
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
        let cheapest = self.0.values().filter_map(|table| cheapest_serial(table.rel, |_| true));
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
                table.order = table.order_of(scan);
            }
        }
    }

    /// Whether `path` can number the tied rows of each table in the order that they are to keep.
    fn fits(&self, path: Path) -> bool {
        let scan_fits = |scan: Path| {
            self.0.get(&scan.rel().id()).is_some_and(|table| match table.order {
                None => true,
                Some(ScanOrder::Physical) => table.order_of(scan) == table.order,
                Some(_) => table.order_of(scan) == table.order && !scan.is_parallel_aware(),
            })
        };
        scans(path).is_some_and(|scans| scans.into_iter().all(scan_fits))
    }
}

/// The keys that are plain columns of a relation, as `column` gives them in a child or a subquery.
fn translate<'p>(
    keys: &[SortKey<'p>],
    column: impl Fn(usize) -> Option<Expr<'p>>,
) -> Vec<SortKey<'p>> {
    let translated = |key: &SortKey<'p>| {
        let expr = column(usize::try_from(key.expr.var()?.varattno - 1).ok()?)?;
        (expr.collation() == key.expr.collation()).then_some(SortKey { expr, ..*key })
    };
    keys.iter().filter_map(translated).collect()
}

/// Whether rows that are equal in all of `keys` are equal in the index too.
fn is_covered(index: &Btree, keys: &[SortKey]) -> bool {
    index.keys.iter().all(|column| {
        keys.iter().any(|key| {
            key.expr.var().is_some_and(|it| it.varattno == column.column && it.varattno > 0)
                && key.expr.collation() == column.collation
                && column.agrees_with(key.equality)
        })
    })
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
            | NodeTag::T_Result
            | NodeTag::T_SubqueryScan => waiting.extend(path.inputs()),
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
    /// The targets that each path or subquery has been given, by its ID. Paths share their inputs.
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
            (NodeTag::T_SubqueryScan, _) => self.subquery_targets(path.rel()),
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

    fn subquery_targets(&mut self, rel: Rel<'p>) -> Vec<Expr<'p>> {
        let (ids, planner) = (self.ids, rel.planner());
        let add_columns = || {
            let position = ids.passed_on(planner);
            // SAFETY: every path that is kept is given the position, down to its scans.
            let add = |part| unsafe { rel.add_subquery_column(part) };
            let columns: Vec<_> = position.parts().map(add).collect();
            ids.holding(planner, columns[0], columns[columns.len() - 1])
        };
        self.done.entry(rel.id()).or_insert_with(add_columns).clone()
    }
}
