//! Plans a statement as if its tables had more indexes, or lay in another order.
//!
//! `get_relation_info_hook` is set only for the time of that planning. An index that is not there
//! is marked as hypothetical, which keeps the planner from opening it. Such a plan is never run.

use std::cell::Cell;
use std::ptr::{null, null_mut};

use pgrx::pg_sys::{self, IndexOptInfo, NodeTag, Oid, PlannerInfo, RelOptInfo};

use super::{ScanNode, Statement, scans};
use crate::pg::planner::{cost_estimator, set_estimator};
use crate::pg::{self, Context, Relation, guard};

/// An index on plain columns of one heap, with their default operator classes.
pub struct NewIndex {
    /// What a plan is to call it. No real index of the heap may have this OID.
    pub oid: Oid,
    pub heap: Oid,
    pub columns: Vec<i16>,
    /// The `WHERE` of a partial index, as SQL.
    pub predicate: Option<String>,
    pub entries: f64,
    /// Set for a BRIN index. Any other is a B-tree.
    pub pages_per_range: Option<u64>,
    pub pages: u32,
    /// The levels above a B-tree's leaves.
    pub height: i32,
}

#[derive(Default)]
pub struct WhatIf {
    pub indexes: Vec<NewIndex>,
    /// Columns of heaps that have been clustered and vacuumed, and their new correlations.
    pub correlations: Vec<(Oid, i16, f64)>,
}

type Hook = pg_sys::get_relation_info_hook_type;

type Supposition = (*const WhatIf, Hook, *mut pg_sys::Query);

thread_local! {
    /// What is being supposed, the hook that was there before, and the query that it is for.
    static CURRENT: Cell<Supposition> = const { Cell::new((null(), None, null_mut())) };
}

impl Statement<'_> {
    /// The scans that it would have. They last as long as `memory`.
    pub fn plan_as_if<'p>(&self, what_if: &WhatIf, memory: Context<'p>) -> Vec<ScanNode<'p>> {
        struct Restore(Supposition, Hook);
        impl Drop for Restore {
            fn drop(&mut self) {
                CURRENT.set(self.0);
                // SAFETY: a backend has one thread.
                unsafe { pg_sys::get_relation_info_hook = self.1 };
            }
        }
        // SAFETY: the hook is taken out again before `what_if` can go. The plan is in `memory`.
        unsafe {
            let (outer, hook) = (CURRENT.get(), pg_sys::get_relation_info_hook);
            let _restore = Restore(outer, hook);
            let query = self.copy(memory);
            CURRENT.set((what_if, if outer.0.is_null() { hook } else { outer.1 }, query));
            pg_sys::get_relation_info_hook = Some(on_relation);
            scans::describe(self.plan(query, memory)).0
        }
    }
}

/// What is being supposed, unless `root` is of a query that a function runs during the planning.
///
/// # Safety
/// The planner is at work on `root`.
unsafe fn supposed<'a>(mut root: *mut PlannerInfo) -> Option<&'a WhatIf> {
    let (what_if, _, query) = CURRENT.get();
    // SAFETY: a query level's parents outlast it. The pointer is null, or lasts for the planning.
    unsafe {
        while !(*root).parent_root.is_null() {
            root = (*root).parent_root;
        }
        what_if.as_ref().filter(|_| (*root).parse == query)
    }
}

unsafe extern "C-unwind" fn on_relation(
    root: *mut PlannerInfo,
    heap: Oid,
    is_parent: bool,
    rel: *mut RelOptInfo,
) {
    // SAFETY: the planner has just described the relation. This frame holds nothing to drop.
    unsafe {
        if let Some(next) = CURRENT.get().1 {
            next(root, heap, is_parent, rel);
        }
        let Some(what_if) = supposed(root).filter(|_| !is_parent) else { return };
        guard(|| {
            if what_if.correlations.iter().any(|it| it.0 == heap) {
                (*rel).allvisfrac = 1.0;
                for index in pg::raw_pointers::<IndexOptInfo>((*rel).indexlist) {
                    if [pg_sys::BTREE_AM_OID, pg_sys::BRIN_AM_OID].contains(&(*index).relam) {
                        set_estimator(index, estimate);
                    }
                }
            }
            for new in what_if.indexes.iter().filter(|it| it.heap == heap) {
                if let Some(index) = describe(new, rel) {
                    set_estimator(index, estimate);
                    (*rel).indexlist = pg_sys::lcons(index.cast(), (*rel).indexlist);
                }
            }
        });
    }
}

/// What `get_relation_info` would make of the index. `None` if a column's type has no class.
///
/// # Safety
/// `rel` is the index's heap, and the current context is the planner's.
unsafe fn describe(new: &NewIndex, rel: *mut RelOptInfo) -> Option<*mut IndexOptInfo> {
    let is_btree = new.pages_per_range.is_none();
    let relam = if is_btree { pg_sys::BTREE_AM_OID } else { pg_sys::BRIN_AM_OID };
    let heap = Relation::open(new.heap);
    let column = |&number: &i16| heap.columns().find(|it| it.attnum == number);
    let columns = new.columns.iter().map(column).collect::<Option<Vec<_>>>()?;
    // SAFETY: these are catalog look-ups, and each array has an item for each column.
    unsafe {
        let memory = Context::from_raw(pg_sys::CurrentMemoryContext);
        let class = |it: &pg_sys::FormData_pg_attribute| {
            Some(pg_sys::GetDefaultOpClass(it.atttypid, relam)).filter(|&it| it != Oid::INVALID)
        };
        let classes = columns.iter().map(class).collect::<Option<Vec<_>>>()?;
        let len = columns.len();
        let flags = |value: bool| memory.boxed_slice(len, |_| value).as_mut_ptr();
        let opfamily =
            memory.boxed_slice(len, |at| pg_sys::get_opclass_family(classes[at])).as_mut_ptr();
        let targets = (1..).zip(&columns).map(|(position, it)| {
            let var = pg_sys::makeVar(
                (*rel).relid as _,
                it.attnum,
                it.atttypid,
                it.atttypmod,
                it.attcollation,
                0,
            );
            pg_sys::makeTargetEntry(var.cast(), position, null_mut(), false)
        });
        Some(pg::node(IndexOptInfo {
            type_: NodeTag::T_IndexOptInfo,
            indexoid: new.oid,
            reltablespace: (*rel).reltablespace,
            rel,
            pages: new.pages,
            tuples: new.entries.min((*rel).tuples),
            tree_height: if is_btree { new.height } else { -1 },
            ncolumns: len as i32,
            nkeycolumns: len as i32,
            indexkeys: memory.boxed_slice(len, |at| columns[at].attnum.into()).as_mut_ptr(),
            indexcollations: memory.boxed_slice(len, |at| columns[at].attcollation).as_mut_ptr(),
            opfamily,
            opcintype: memory
                .boxed_slice(len, |at| pg_sys::get_opclass_input_type(classes[at]))
                .as_mut_ptr(),
            sortopfamily: if is_btree { opfamily } else { null_mut() },
            reverse_sort: if is_btree { flags(false) } else { null_mut() },
            nulls_first: if is_btree { flags(false) } else { null_mut() },
            opclassoptions: memory.boxed_slice(len, |_| null_mut()).as_mut_ptr(),
            canreturn: flags(is_btree),
            relam,
            indextlist: pg::list(targets),
            indpred: new.predicate.as_ref().map_or(null_mut(), |it| predicate(&heap, it, rel)),
            immediate: true,
            hypothetical: true,
            amoptionalkey: true,
            amsearcharray: is_btree,
            amsearchnulls: true,
            amhasgettuple: is_btree,
            amhasgetbitmap: true,
            amcanparallel: is_btree,
            amcanmarkpos: is_btree,
            ..Default::default()
        }))
    }
}

/// The conditions that `sql` spells, as `RelationGetIndexPredicate` would give them.
///
/// # Safety
/// `rel` is the heap's, and the current context is the planner's.
unsafe fn predicate(heap: &Relation, sql: &str, rel: *mut RelOptInfo) -> *mut pg_sys::List {
    // SAFETY: the query has one table, numbered 1, and a `WHERE`.
    unsafe {
        let memory = Context::from_raw(pg_sys::CurrentMemoryContext);
        let statement =
            Statement::parse(&format!("SELECT FROM ONLY {} WHERE {sql}", heap.name()), memory);
        let conditions =
            pg_sys::eval_const_expressions(null_mut(), (*(*statement.query).jointree).quals);
        pg_sys::ChangeVarNodes(conditions, 1, (*rel).relid as i32, 0);
        pg_sys::make_ands_implicit(conditions.cast())
    }
}

cost_estimator!(estimate, |path, cost| {
    // SAFETY: the planner is costing the path, for the statement that `what_if` is about.
    let Some(what_if) = (unsafe { supposed(path.root()) }) else { return };
    let (heap, columns) = (path.heap(), path.restricted_columns());
    let correlation_of = |column: i16| {
        what_if.correlations.iter().find(|it| (it.0, it.1) == (heap, column)).map(|it| it.2)
    };
    if path.is_btree() {
        // The planner trusts the first key's correlation less if there are more.
        let trust = if path.columns().len() > 1 { 0.75 } else { 1.0 };
        cost.correlation =
            correlation_of(path.columns()[0]).map_or(cost.correlation, |it| trust * it);
        return;
    }
    // This is `brincostestimate`, which takes a hypothetical index to have ranges of 128 pages.
    let supposed = columns.into_iter().filter_map(correlation_of).map(f64::abs).reduce(f64::max);
    cost.correlation = supposed.unwrap_or(cost.correlation);
    let new = what_if.indexes.iter().find(|it| it.oid == path.index());
    let ranges = (path.heap_pages() / new.and_then(|it| it.pages_per_range).unwrap_or(128) as f64)
        .ceil()
        .max(1.0);
    let fewest = (ranges * path.selectivity()).ceil();
    cost.selectivity = (fewest / cost.correlation.max(1e-10) / ranges).min(1.0);
});
