//! A function in the place of an index's `amcostestimate`, which amends what that says.

use std::marker::PhantomData;
use std::ptr::null_mut;

use pgrx::pg_sys::{self, IndexOptInfo, Oid, PlannerInfo};

use crate::pg::{Context, Expr, pointers, raw_pointers};

pub type Estimator = unsafe extern "C-unwind" fn(
    *mut PlannerInfo,
    *mut pg_sys::IndexPath,
    f64,
    *mut f64,
    *mut f64,
    *mut f64,
    *mut f64,
    *mut f64,
);

/// What an access method says of a path, besides the cost of the index itself.
pub struct IndexCost {
    /// The share of the table's rows that it fetches.
    pub selectivity: f64,
    pub correlation: f64,
}

/// Defines an [`Estimator`] for B-trees and BRIN indexes, given a safe function that amends their own.
macro_rules! cost_estimator {
    ($name:ident, $amend:expr) => {
        unsafe extern "C-unwind" fn $name(
            root: *mut pgrx::pg_sys::PlannerInfo,
            path: *mut pgrx::pg_sys::IndexPath,
            loops: f64,
            startup: *mut f64,
            total: *mut f64,
            selectivity: *mut f64,
            correlation: *mut f64,
            pages: *mut f64,
        ) {
            use $crate::pg::planner::{IndexCost, IndexPath, estimate_as_usual};
            const AMEND: fn(IndexPath, &mut IndexCost) = $amend;
            let results = [startup, total, selectivity, correlation, pages];
            // SAFETY: the planner passes the arguments of `amcostestimate`, and calls this frame,
            // which holds nothing to drop.
            unsafe { estimate_as_usual(root, path, loops, results, AMEND) }
        }
    };
}
pub(crate) use cost_estimator;

// Declared here for their addresses.
unsafe extern "C-unwind" {
    fn btcostestimate(
        _: *mut PlannerInfo,
        _: *mut pg_sys::IndexPath,
        _: f64,
        _: *mut f64,
        _: *mut f64,
        _: *mut f64,
        _: *mut f64,
        _: *mut f64,
    );
    fn brincostestimate(
        _: *mut PlannerInfo,
        _: *mut pg_sys::IndexPath,
        _: f64,
        _: *mut f64,
        _: *mut f64,
        _: *mut f64,
        _: *mut f64,
        _: *mut f64,
    );
}

/// # Safety
/// `index` is one that the planner is describing, or has.
unsafe fn own_estimator(index: *mut IndexOptInfo) -> Option<Estimator> {
    // SAFETY: the index is alive.
    match unsafe { (*index).relam } {
        pg_sys::BTREE_AM_OID => Some(btcostestimate),
        pg_sys::BRIN_AM_OID => Some(brincostestimate),
        _ => None,
    }
}

/// Whether it is a B-tree or a BRIN index whose estimator nobody has replaced.
///
/// # Safety
/// `index` is one that the planner is describing.
pub unsafe fn has_own_estimator(index: *mut IndexOptInfo) -> bool {
    // SAFETY: the index is alive.
    unsafe {
        own_estimator(index)
            .is_some_and(|own| (*index).amcostestimate.map(|it| it as usize) == Some(own as usize))
    }
}

/// Calls the access method's own estimator, and then `amend`.
///
/// # Safety
/// The arguments are those of `amcostestimate`. No frame back to the planner holds anything to drop.
pub unsafe fn estimate_as_usual(
    root: *mut PlannerInfo,
    path: *mut pg_sys::IndexPath,
    loops: f64,
    [startup, total, selectivity, correlation, pages]: [*mut f64; 5],
    amend: fn(IndexPath, &mut IndexCost),
) {
    // SAFETY: the index is a B-tree or a BRIN index, whose estimator fills in all five results.
    unsafe {
        let own = own_estimator((*path).indexinfo).unwrap_unchecked();
        own(root, path, loops, startup, total, selectivity, correlation, pages);
        let mut cost = IndexCost { selectivity: *selectivity, correlation: *correlation };
        crate::pg::guard(|| amend(IndexPath { root, path, memory: PhantomData }, &mut cost));
        (*selectivity, *correlation) =
            (cost.selectivity.clamp(0.0, 1.0), cost.correlation.clamp(-1.0, 1.0));
    }
}

/// # Safety
/// `index` is a B-tree or a BRIN index that the planner is describing.
pub unsafe fn set_estimator(index: *mut IndexOptInfo, estimator: Estimator) {
    // SAFETY: the field is a function pointer. Older headers leave out its arguments.
    unsafe { (&raw mut (*index).amcostestimate).cast::<Estimator>().write(estimator) };
}

/// A path by an index, while the planner is at work on its relation.
#[derive(Clone, Copy)]
pub struct IndexPath<'p> {
    root: *mut PlannerInfo,
    path: *mut pg_sys::IndexPath,
    memory: PhantomData<&'p ()>,
}

impl IndexPath<'_> {
    /// # Safety
    /// `path` is a path of the query level `root`, and outlasts the result.
    pub(super) unsafe fn from_raw(root: *mut PlannerInfo, path: *mut pg_sys::IndexPath) -> Self {
        Self { root, path, memory: PhantomData }
    }

    /// What `read` takes from the path, its index and its table.
    fn read<T>(
        self,
        read: impl FnOnce(&pg_sys::IndexPath, &IndexOptInfo, &pg_sys::RelOptInfo) -> T,
    ) -> T {
        // SAFETY: all three are alive for `'p`, and the callers in this module only copy fields.
        unsafe { read(&*self.path, &*(*self.path).indexinfo, &*(*(*self.path).indexinfo).rel) }
    }

    pub fn root(self) -> *mut PlannerInfo {
        self.root
    }

    pub fn index(self) -> Oid {
        self.read(|_, index, _| index.indexoid)
    }

    pub fn is_btree(self) -> bool {
        self.read(|_, index, _| index.relam == pg_sys::BTREE_AM_OID)
    }

    pub fn heap(self) -> Oid {
        let at = self.read(|_, _, rel| rel.relid as usize);
        // SAFETY: a table has an entry at its own index.
        unsafe { (**(*self.root).simple_rte_array.add(at)).relid }
    }

    pub fn heap_pages(self) -> f64 {
        self.read(|_, _, rel| rel.pages.into())
    }

    pub fn heap_tuples(self) -> f64 {
        self.read(|_, _, rel| rel.tuples)
    }

    pub fn tablespace(self) -> Oid {
        self.read(|_, _, rel| rel.reltablespace)
    }

    /// The heap pages that the planner takes so many scattered rows to need.
    pub fn pages_fetched(self, rows: f64) -> f64 {
        let (pages, own) = self.read(|_, index, rel| (rel.pages, index.pages));
        // SAFETY: the function only computes.
        unsafe { pg_sys::index_pages_fetched(rows, pages, own.into(), self.root) }
    }

    /// The conditions that it has on one key, as the index gets them.
    fn conditions_on(self, key: usize) -> Vec<*mut pg_sys::RestrictInfo> {
        // SAFETY: the list holds index clauses, each with a list of `RestrictInfo`s.
        unsafe {
            let clauses =
                pointers::<pg_sys::IndexClause>(self.read(|path, _, _| path.indexclauses));
            clauses
                .filter(|it| it.indexcol as usize == key)
                .flat_map(|it| raw_pointers(it.indexquals))
                .collect()
        }
    }

    /// How many separate spans of a key's values its conditions want. `None` if they are not
    /// comparisons, or have a list whose length is not known.
    pub fn runs_on_key(self, key: usize) -> Option<f64> {
        let runs = |condition: *mut pg_sys::RestrictInfo| {
            // SAFETY: the condition has an expression, and the planner's memory is current.
            let (clause, memory) = unsafe {
                (
                    Expr::from_raw((*condition).clause),
                    Context::from_raw(pg_sys::CurrentMemoryContext),
                )
            };
            match clause.any_operator() {
                Some((_, [_, list])) => Some(list.constant()?.elements(memory).len().max(1) as f64),
                None if self.is_btree() => Some(1.0),
                None => clause.binary_operator().map(|_| 1.0),
            }
        };
        self.conditions_on(key).into_iter().map(runs).product()
    }

    /// How many runs of consecutive entries a B-tree's scan gives. `None` if it skips among them,
    /// for a condition on a key after one that is not fixed.
    pub fn runs_of_entries(self) -> Option<f64> {
        let last = self.restricted_keys().into_iter().max().unwrap_or(0);
        let is_fixed = |key: usize| {
            // SAFETY: the condition has an expression, and the array has an item for each key.
            self.conditions_on(key).into_iter().any(|it| unsafe {
                let clause = Expr::from_raw((*it).clause);
                let family = self.read(|_, index, _| *index.opfamily.add(key));
                let operator = clause.binary_operator().or_else(|| clause.any_operator());
                operator.is_some_and(|it| {
                    pg_sys::get_op_opfamily_strategy(it.0, family) as u32
                        == pg_sys::BTEqualStrategyNumber
                })
            })
        };
        (0..last).all(is_fixed).then(|| (0..=last).map(|key| self.runs_on_key(key)).product())?
    }

    /// The share of the table's rows that its conditions on one key pass.
    pub fn selectivity_of_key(self, key: usize) -> f64 {
        let (conditions, table) =
            (crate::pg::list(self.conditions_on(key)), self.read(|_, _, rel| rel.relid as i32));
        // SAFETY: they are conditions on that table.
        unsafe {
            pg_sys::clauselist_selectivity(
                self.root,
                conditions,
                table,
                pg_sys::JoinType::JOIN_INNER,
                null_mut(),
            )
        }
    }

    /// The table's column for each key of the index, or 0 for an expression.
    pub fn columns(self) -> Vec<i16> {
        // SAFETY: the array has an item for each key.
        let column = |index: &IndexOptInfo, at| unsafe { *index.indexkeys.add(at) as i16 };
        self.read(|_, index, _| {
            (0..index.nkeycolumns as usize).map(|at| column(index, at)).collect()
        })
    }

    /// The key that each of its conditions is on, counting from 0.
    pub fn restricted_keys(self) -> Vec<usize> {
        // SAFETY: the list holds index clauses.
        let clauses =
            unsafe { pointers::<pg_sys::IndexClause>(self.read(|path, _, _| path.indexclauses)) };
        clauses.map(|it| it.indexcol as usize).collect()
    }

    /// The same, as columns of the table.
    pub fn restricted_columns(self) -> Vec<i16> {
        let columns = self.columns();
        self.restricted_keys().into_iter().map(|key| columns[key]).collect()
    }

    /// The share of the table's rows that its conditions pass.
    pub fn selectivity(self) -> f64 {
        let (clauses, table) = self.read(|path, _, rel| (path.indexclauses, rel.relid as i32));
        // SAFETY: this is how `brincostestimate` finds it.
        unsafe {
            let conditions = pg_sys::get_quals_from_indexclauses(clauses);
            pg_sys::clauselist_selectivity(
                self.root,
                conditions,
                table,
                pg_sys::JoinType::JOIN_INNER,
                null_mut(),
            )
        }
    }
}
