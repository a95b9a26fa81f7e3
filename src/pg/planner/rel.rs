//! A relation of the planner: a table, a subquery, a join or the result of a later step.

use std::ptr::{NonNull, null_mut};

use pgrx::pg_sys::{self, Oid, RTEKind, RelOptInfo, RelOptKind};

use super::{Path, Planner};
use crate::pg::{self, Expr, pointers};

/// A `RelOptInfo`.
#[derive(Clone, Copy)]
pub struct Rel<'p> {
    planner: Planner<'p>,
    rel: NonNull<RelOptInfo>,
}

pub struct Btree {
    /// Whether it keeps all the table's rows unique at all times.
    pub is_unique: bool,
    pub keys: Vec<IndexKey>,
}

/// A key of an index. An expression has column 0.
pub struct IndexKey {
    pub column: i16,
    family: Oid,
    pub collation: Oid,
}

impl IndexKey {
    /// Whether the index takes two values for the same just when this equality operator does.
    pub fn agrees_with(&self, equality: Oid) -> bool {
        // SAFETY: this is a catalog look-up.
        unsafe { pg_sys::op_in_opfamily(equality, self.family) }
    }
}

impl<'p> Rel<'p> {
    /// # Safety
    /// `rel` is null or a relation of that query level.
    pub unsafe fn from_raw(planner: Planner<'p>, rel: *mut RelOptInfo) -> Option<Self> {
        NonNull::new(rel).map(|rel| Self { planner, rel })
    }

    pub(super) fn raw(self) -> *mut RelOptInfo {
        self.rel.as_ptr()
    }

    /// What `read` takes from the `RelOptInfo`.
    fn read<T>(self, read: impl FnOnce(&RelOptInfo) -> T) -> T {
        // SAFETY: the relation is alive for `'p`, and the callers in this module only copy fields.
        read(unsafe { self.rel.as_ref() })
    }

    /// Its range table entry, unless it is a join or the result of a later step.
    pub(super) fn entry(self) -> Option<*mut pg_sys::RangeTblEntry> {
        let entries = self.planner.read(|root, _| root.simple_rte_array);
        // SAFETY: a relation that has an index has an entry there.
        (self.index() != 0).then(|| unsafe { *entries.add(self.index() as usize) })
    }

    pub fn planner(self) -> Planner<'p> {
        self.planner
    }

    /// A number that no other relation of the statement has.
    pub fn id(self) -> usize {
        self.rel.addr().get()
    }

    /// Its index in the range table, or 0.
    pub fn index(self) -> u32 {
        self.read(|it| it.relid)
    }

    pub fn rows(self) -> f64 {
        self.read(|it| it.rows)
    }

    /// The pages and the tuples of its table, before any condition.
    pub fn size(self) -> (f64, f64) {
        self.read(|it| (it.pages.into(), it.tuples))
    }

    pub fn tablespace(self) -> Oid {
        self.read(|it| it.reltablespace)
    }

    /// Whether a worker could compute its rows.
    pub fn allows_workers(self) -> bool {
        self.read(|it| it.consider_parallel)
    }

    /// The path that the planner would read to the end.
    pub fn cheapest_path(self) -> Option<Path<'p>> {
        // SAFETY: the field is null or a path of this level.
        unsafe { Path::from_raw(self.planner, self.read(|it| it.cheapest_total_path)) }
    }

    pub fn is_base(self) -> bool {
        self.read(|it| it.reloptkind == RelOptKind::RELOPT_BASEREL)
    }

    pub fn is_member(self) -> bool {
        self.read(|it| it.reloptkind == RelOptKind::RELOPT_OTHER_MEMBER_REL)
    }

    pub fn is_join(self) -> bool {
        self.read(|it| it.reloptkind == RelOptKind::RELOPT_JOINREL)
    }

    /// Whether the planner has proved that it has no rows.
    pub fn is_empty(self) -> bool {
        // SAFETY: the function only looks at the first path.
        unsafe { pg_sys::is_dummy_rel(self.raw()) }
    }

    /// Whether its rows are those of its [members](Planner::members).
    pub fn has_members(self) -> bool {
        // SAFETY: the entry is alive for `'p`.
        self.entry().is_some_and(|entry| unsafe { (*entry).inh })
    }

    /// The table, if this is one whose rows are in its own files.
    pub fn table(self) -> Option<Oid> {
        // SAFETY: the entry is alive for `'p`.
        let entry = unsafe { &*self.entry()? };
        let is_stored =
            [pg_sys::RELKIND_RELATION, pg_sys::RELKIND_MATVIEW].contains(&(entry.relkind as u8));
        (entry.rtekind == RTEKind::RTE_RELATION && is_stored && !entry.inh).then_some(entry.relid)
    }

    /// What `read` takes from the relcache entry of its [table](Self::table).
    fn with_table<T>(self, read: impl FnOnce(&pgrx::PgRelation) -> T) -> Option<T> {
        // SAFETY: the planner has locked each table that it scans.
        self.table().map(|table| read(&unsafe { pgrx::PgRelation::open(table) }))
    }

    /// Whether it is a table of the heap access method.
    pub fn is_heap(self) -> bool {
        // SAFETY: the function returns the address of a static.
        let heap = unsafe { pg_sys::GetHeapamTableAmRoutine() };
        self.with_table(|table| table.rd_tableam == heap) == Some(true)
    }

    /// From 18 a column can have a constraint that is not valid yet, which the planner leaves out.
    #[cfg(feature = "pg18")]
    pub fn is_not_null(self, column: i16) -> bool {
        let columns = self.read(|it| it.notnullattnums);
        // SAFETY: the field is null or a set, and the number is not negative.
        column > 0 && unsafe { pg_sys::bms_is_member(column.into(), columns) }
    }

    #[cfg(not(feature = "pg18"))]
    pub fn is_not_null(self, column: i16) -> bool {
        let flag = |table: &pgrx::PgRelation| {
            let at = usize::try_from(column - 1).ok()?;
            table.tuple_desc().get(at).map(|it| it.attnotnull)
        };
        self.with_table(flag) == Some(Some(true))
    }

    /// The B-trees of its table.
    pub fn btrees(self) -> Vec<Btree> {
        let list = self.read(|it| it.indexlist);
        // SAFETY: the list holds indexes.
        let indexes = unsafe { pointers::<pg_sys::IndexOptInfo>(list) };
        let keys = |index: &pg_sys::IndexOptInfo| {
            // SAFETY: each of these arrays has an item for each key column.
            let key = |at| unsafe {
                IndexKey {
                    column: *index.indexkeys.add(at) as i16,
                    family: *index.opfamily.add(at),
                    collation: *index.indexcollations.add(at),
                }
            };
            (0..index.nkeycolumns as usize).map(key).collect()
        };
        let describe = |it: &pg_sys::IndexOptInfo| Btree {
            is_unique: it.unique && it.immediate && it.indpred.is_null(),
            keys: keys(it),
        };
        indexes
            .filter(|it| it.relam == pg_sys::BTREE_AM_OID && !it.hypothetical)
            .map(describe)
            .collect()
    }

    /// Whether it is foreign, and its wrapper may take over the aggregates too.
    pub fn may_push_down_aggregates(self) -> bool {
        // SAFETY: the field is null or a wrapper's table of callbacks.
        let wrapper = unsafe { self.read(|it| it.fdwroutine).as_ref() };
        wrapper.is_some_and(|it| it.GetForeignUpperPaths.is_some())
    }

    /// The query level of the subquery that it scans.
    pub fn subquery(self) -> Option<Planner<'p>> {
        let root = self.read(|it| it.subroot);
        // SAFETY: a subquery is planned before its scan, in the same memory.
        (!root.is_null()).then(|| unsafe { Planner::from_raw(root) })
    }

    /// Whether it scans a subquery whose `GROUP BY`, `DISTINCT` or the like leaves no two rows equal
    /// in these columns, each by its equality operator.
    pub fn is_distinct_for(self, columns: &[(i16, Oid)]) -> bool {
        let Some(entry) = self.entry().filter(|_| self.subquery().is_some()) else { return false };
        // SAFETY: the entry of a subquery has its query, which the function only reads. The lists
        // are new, and of one length.
        self.planner.allocating(|| unsafe {
            let (mut numbers, mut operators) = (null_mut(), null_mut());
            for &(number, equality) in columns {
                numbers = pg_sys::lappend_int(numbers, number.into());
                operators = pg_sys::lappend_oid(operators, equality);
            }
            pg_sys::query_is_distinct_for((*entry).subquery, numbers, operators)
        })
    }

    /// The query level that defines the common table expression that it scans.
    pub(super) fn cte_owner(self) -> Option<*mut pg_sys::PlannerInfo> {
        // SAFETY: the entry is alive for `'p`.
        let entry = unsafe { &*self.entry()? };
        if entry.rtekind != RTEKind::RTE_CTE || entry.self_reference {
            return None;
        }
        self.planner.levels().into_iter().nth_back(entry.ctelevelsup as usize)
    }

    /// The path that was chosen for that expression.
    pub(super) fn cte_path(self) -> Option<Path<'p>> {
        let owner = self.cte_owner()?;
        // SAFETY: this finds the expression's plan as `create_ctescan_plan` does.
        unsafe {
            let name = std::ffi::CStr::from_ptr((*self.entry()?).ctename);
            let at = pointers::<pg_sys::CommonTableExpr>((*(*owner).parse).cteList)
                .position(|cte| std::ffi::CStr::from_ptr(cte.ctename) == name)?;
            self.planner.path_of_cte(pg::integers((*owner).cte_plan_ids).nth(at)?)
        }
    }

    /// Its partitions that may have rows, or the joins of partitions that make up a join.
    pub fn partitions(self) -> Vec<Self> {
        let (all, len) = self.read(|it| (it.part_rels, it.nparts.max(0) as usize));
        // SAFETY: the array is null or has `nparts` items, which are null or relations.
        let partition = |at| unsafe { Self::from_raw(self.planner, *all.add(at)) };
        (0..len)
            .take_while(|_| !all.is_null())
            .filter_map(partition)
            .filter(|it| !it.is_empty())
            .collect()
    }

    /// The conditions that its scan tests on each row.
    pub fn conditions(self) -> Vec<Expr<'p>> {
        let list = self.read(|it| it.baserestrictinfo);
        // SAFETY: the list holds `RestrictInfo`s, each with an expression.
        unsafe {
            let on_rows = pointers::<pg_sys::RestrictInfo>(list).filter(|it| !it.pseudoconstant);
            on_rows.map(|it| Expr::from_raw(it.clause)).collect()
        }
    }

    /// The `ctid` of its [table](Self::table).
    pub fn ctid(self) -> Expr<'p> {
        assert!(self.table().is_some());
        self.planner.column(self, pg_sys::SelfItemPointerAttributeNumber as i16, pg_sys::TIDOID)
    }

    /// Keeps the planner from having its scan return whole rows in place of its paths' targets.
    pub(super) fn insist_on_targets(self) {
        // SAFETY: `attr_needed` is null or starts at `min_attr`, which is a system column or the
        // whole row. `use_physical_tlist` refuses if any of those is needed.
        self.planner.allocating(|| unsafe {
            let needed = (*self.raw()).attr_needed;
            if !needed.is_null() && (*self.raw()).max_attr >= (*self.raw()).min_attr {
                *needed = pg_sys::bms_add_member(pg_sys::bms_copy(*needed), 0);
            }
        });
    }

    /// The paths that give all its rows.
    pub fn paths(self) -> Vec<Path<'p>> {
        // SAFETY: the list holds paths of this level.
        unsafe { Path::all_in(self.planner, self.read(|it| it.pathlist)) }
    }

    /// The paths that give each worker a share of its rows.
    pub fn partial_paths(self) -> Vec<Path<'p>> {
        // SAFETY: the list holds paths of this level.
        unsafe { Path::all_in(self.planner, self.read(|it| it.partial_pathlist)) }
    }

    /// Replaces its paths. Panics if there are none, or if one is another relation's.
    pub fn set_paths(self, mut whole: Vec<Path<'p>>, mut partial: Vec<Path<'p>>) {
        assert!(!whole.is_empty());
        assert!(whole.iter().chain(&partial).all(|path| path.rel().id() == self.id()));
        let to_list = |paths: &mut [Path]| {
            paths.sort_by(|a, b| a.cost().order(b.cost()));
            pg::list(paths.iter().map(|path| path.raw()))
        };
        // SAFETY: the planner expects both lists cheapest first, and the first not to be empty.
        self.planner.allocating(|| unsafe {
            (*self.raw()).pathlist = to_list(&mut whole);
            (*self.raw()).partial_pathlist = to_list(&mut partial);
            pg_sys::set_cheapest(self.raw());
        });
    }

    /// Keeps workers from running any path that is later built on it.
    pub fn forbid_workers(self) {
        // SAFETY: the planner reads both fields only to build more paths.
        unsafe {
            (*self.raw()).consider_parallel = false;
            (*self.raw()).partial_pathlist = null_mut();
        }
    }
}
