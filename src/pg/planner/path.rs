//! A path: one way to get the rows of a relation.

use std::cmp::Ordering;
use std::ptr::NonNull;

use pgrx::pg_sys::{self, JoinType, List, NodeTag, Oid, PathTarget};

use super::{Planner, Rel};
use crate::pg::{Expr, cast, raw_pointers};

#[derive(Clone, Copy)]
pub struct Path<'p> {
    planner: Planner<'p>,
    path: NonNull<pg_sys::Path>,
}

#[derive(Clone, Copy, Default)]
pub struct Cost {
    /// The nodes that an `enable_*` setting has turned off. Before PostgreSQL 18 they are in the costs.
    pub disabled: i32,
    pub startup: f64,
    pub total: f64,
}

impl Cost {
    /// The order in which the planner prefers paths that will be read to the end.
    pub fn order(self, other: Self) -> Ordering {
        self.disabled.cmp(&other.disabled).then(self.total.total_cmp(&other.total))
    }
}

impl<'p> Path<'p> {
    /// # Safety
    /// `path` is null or a path of that query level.
    pub(super) unsafe fn from_raw(planner: Planner<'p>, path: *mut pg_sys::Path) -> Option<Self> {
        NonNull::new(path).map(|path| Self { planner, path })
    }

    /// # Safety
    /// `list` is null or a list of paths of that query level.
    pub(super) unsafe fn all_in(planner: Planner<'p>, list: *mut List) -> Vec<Self> {
        // SAFETY: each item is such a path.
        unsafe { raw_pointers(list).filter_map(|path| Self::from_raw(planner, path)).collect() }
    }

    pub(super) fn raw(self) -> *mut pg_sys::Path {
        self.path.as_ptr()
    }

    /// A number that no other path or relation of the statement has.
    pub fn id(self) -> usize {
        self.path.addr().get()
    }

    /// A copy of the fields that all paths have.
    fn fields(self) -> pg_sys::Path {
        // SAFETY: the path is alive for `'p`.
        unsafe { *self.raw() }
    }

    /// The tag of the plan node that it becomes.
    pub fn kind(self) -> NodeTag {
        self.fields().pathtype
    }

    pub fn rel(self) -> Rel<'p> {
        // SAFETY: a path's parent is a relation of the same level.
        unsafe { Rel::from_raw(self.planner, self.fields().parent) }.expect("a parent")
    }

    pub fn cost(self) -> Cost {
        let path = self.fields();
        #[cfg(feature = "pg18")]
        let disabled = path.disabled_nodes;
        #[cfg(not(feature = "pg18"))]
        let disabled = 0;
        Cost { disabled, startup: path.startup_cost, total: path.total_cost }
    }

    /// Whether its node shares its work with the same node in other processes.
    pub fn is_parallel_aware(self) -> bool {
        self.fields().parallel_aware
    }

    /// The workers that it is planned for.
    pub fn workers(self) -> i32 {
        self.fields().parallel_workers
    }

    /// Whether it needs values from the outer side of a nested loop.
    pub fn is_parameterized(self) -> bool {
        !self.fields().param_info.is_null()
    }

    /// Whether its rows come sorted as the `GROUP BY` would sort them.
    pub fn is_sorted_for_grouping(self) -> bool {
        #[cfg(feature = "pg15")]
        let wanted = self.planner.read(|root, _| root.group_pathkeys);
        #[cfg(not(feature = "pg15"))]
        let wanted = {
            let (all, len) =
                self.planner.read(|it, _| (it.group_pathkeys, it.num_groupby_pathkeys));
            // SAFETY: the keys of the `GROUP BY` come first, and then those of the aggregates.
            self.planner.allocating(|| unsafe { pg_sys::list_copy_head(all, len) })
        };
        // SAFETY: both are lists of path keys.
        !wanted.is_null()
            && unsafe { pg_sys::pathkeys_contained_in(wanted, self.fields().pathkeys) }
    }

    /// The index that it scans in order, and whether it does so backwards.
    pub fn index(self) -> Option<(Oid, bool)> {
        // SAFETY: the tag is that of the type, and an index path has an index.
        unsafe {
            let path = cast::<pg_sys::IndexPath>(self.raw(), NodeTag::T_IndexPath)?;
            let backward = path.indexscandir == pg_sys::ScanDirection::BackwardScanDirection;
            Some(((*path.indexinfo).indexoid, backward))
        }
    }

    /// Whether it is a foreign scan that an `Append` may run beside its other inputs.
    pub fn is_asynchronous(self) -> bool {
        // SAFETY: a foreign path's relation has a wrapper, whose callback takes such a path.
        unsafe {
            if self.fields().type_ != NodeTag::T_ForeignPath || !pg_sys::enable_async_append {
                return false;
            }
            let ask = (*(*self.fields().parent).fdwroutine).IsForeignPathAsyncCapable;
            ask.is_some_and(|ask| pg_sys::ffi::pg_guard_ffi_boundary(|| ask(self.raw().cast())))
        }
    }

    /// Where it keeps the paths that it reads.
    fn input_slots(self) -> Vec<*mut *mut pg_sys::Path> {
        let path = self.raw();
        macro_rules! fields {
            ($type:ident: $($field:ident),*) => {
                // SAFETY: the path's tag is that of this type.
                unsafe { vec![$(&raw mut (*path.cast::<pg_sys::$type>()).$field),*] }
            };
        }
        macro_rules! list {
            ($type:ident: $field:ident) => {
                // SAFETY: the path's tag is that of this type, and a list has `length` cells.
                unsafe {
                    let list = (*path.cast::<pg_sys::$type>()).$field;
                    let len = list.as_ref().map_or(0, |list| list.length as usize);
                    (0..len).map(|at| (*list).elements.add(at).cast()).collect()
                }
            };
        }
        match self.fields().type_ {
            NodeTag::T_AggPath => fields!(AggPath: subpath),
            NodeTag::T_AppendPath => list!(AppendPath: subpaths),
            NodeTag::T_CustomPath => list!(CustomPath: custom_paths),
            NodeTag::T_GatherMergePath => fields!(GatherMergePath: subpath),
            NodeTag::T_GatherPath => fields!(GatherPath: subpath),
            NodeTag::T_GroupPath => fields!(GroupPath: subpath),
            NodeTag::T_GroupingSetsPath => fields!(GroupingSetsPath: subpath),
            NodeTag::T_HashPath | NodeTag::T_MergePath | NodeTag::T_NestPath => {
                fields!(JoinPath: outerjoinpath, innerjoinpath)
            }
            NodeTag::T_LimitPath => fields!(LimitPath: subpath),
            NodeTag::T_LockRowsPath => fields!(LockRowsPath: subpath),
            NodeTag::T_MaterialPath => fields!(MaterialPath: subpath),
            NodeTag::T_MemoizePath => fields!(MemoizePath: subpath),
            NodeTag::T_MergeAppendPath => list!(MergeAppendPath: subpaths),
            NodeTag::T_ProjectSetPath => fields!(ProjectSetPath: subpath),
            NodeTag::T_ProjectionPath => fields!(ProjectionPath: subpath),
            NodeTag::T_RecursiveUnionPath => fields!(RecursiveUnionPath: leftpath, rightpath),
            #[cfg(feature = "pg18")]
            NodeTag::T_SetOpPath => fields!(SetOpPath: leftpath, rightpath),
            #[cfg(not(feature = "pg18"))]
            NodeTag::T_SetOpPath => fields!(SetOpPath: subpath),
            NodeTag::T_SortPath | NodeTag::T_IncrementalSortPath => fields!(SortPath: subpath),
            NodeTag::T_SubqueryScanPath => fields!(SubqueryScanPath: subpath),
            NodeTag::T_UniquePath => fields!(UniquePath: subpath),
            NodeTag::T_UpperUniquePath => fields!(UpperUniquePath: subpath),
            NodeTag::T_WindowAggPath => fields!(WindowAggPath: subpath),
            _ => Vec::new(),
        }
    }

    /// The paths that it reads. That of a subquery or a common table expression is of another level.
    pub fn inputs(self) -> Vec<Self> {
        let planner = match self.kind() {
            NodeTag::T_CteScan => return self.rel().cte_path().into_iter().collect(),
            NodeTag::T_SubqueryScan => self.rel().subquery().expect("a subquery"),
            _ => self.planner,
        };
        // SAFETY: each slot holds a path of that level.
        let input = |slot: *mut *mut pg_sys::Path| unsafe { Self::from_raw(planner, *slot) };
        self.input_slots().into_iter().filter_map(input).collect()
    }

    /// The outer input of a join that gives each of that input's rows at most once, and no others.
    pub fn outer_of_lookup(self) -> Option<Self> {
        let joins = [NodeTag::T_HashPath, NodeTag::T_MergePath, NodeTag::T_NestPath];
        if !joins.contains(&self.fields().type_) {
            return None;
        }
        // SAFETY: each of those kinds of path starts with a `JoinPath`.
        let join = unsafe { *self.raw().cast::<pg_sys::JoinPath>() };
        let is_lookup = match join.jointype {
            JoinType::JOIN_SEMI | JoinType::JOIN_ANTI => true,
            JoinType::JOIN_INNER | JoinType::JOIN_LEFT => join.inner_unique,
            _ => false,
        };
        // SAFETY: the inputs of a join are paths of the same level.
        unsafe { Self::from_raw(self.planner, join.outerjoinpath) }.filter(|_| is_lookup)
    }

    /// The expressions that it gives for each row.
    pub fn targets(self) -> Vec<Expr<'p>> {
        // SAFETY: a path has a target, which has a list of expressions.
        unsafe { Expr::all_in((*self.fields().pathtarget).exprs).collect() }
    }

    /// Its target with `more` at the end. A target may be shared, so this is a copy.
    fn target_with(self, more: &[Expr<'p>]) -> *mut PathTarget {
        self.rel().insist_on_targets();
        // SAFETY: the copy has lists of its own, and the expressions are in the planner's memory.
        self.planner.allocating(|| unsafe {
            let target = pg_sys::copy_pathtarget(self.fields().pathtarget);
            for expr in more {
                pg_sys::add_column_to_pathtarget(target, expr.raw().cast(), 0);
                (*target).width += i32::from(pg_sys::get_typlen(expr.type_oid()).max(0));
            }
            target
        })
    }

    /// Adds to its targets.
    ///
    /// # Safety
    /// Its node can compute them, or its inputs end with them. Each path that reads it gets them too.
    pub unsafe fn add_targets(self, more: &[Expr<'p>]) {
        let target = self.target_with(more);
        // SAFETY: the path is alive, and the new target is in the planner's memory.
        unsafe { (*self.raw()).pathtarget = target };
    }

    /// A new path that gives this one's targets, and evaluates `more` after them.
    ///
    /// # Safety
    /// They can be computed from its rows. Placeholders with one ID have one type.
    pub unsafe fn projecting(self, more: &[Expr<'p>]) -> Self {
        let (target, planner) = (self.target_with(more), self.planner);
        // SAFETY: the arguments are of one level, and the new path is in the planner's memory.
        let path = planner.allocating(|| unsafe {
            let path =
                pg_sys::create_projection_path(planner.raw(), self.rel().raw(), self.raw(), target);
            Self::from_raw(planner, path.cast())
        });
        path.expect("a new path")
    }
}

impl<'p> Planner<'p> {
    /// The path that the plan of a common table expression was made from. `plan` counts from 1, and
    /// is negative for an expression that has no plan.
    pub(super) fn path_of_cte(self, plan: i32) -> Option<Path<'p>> {
        let at = usize::try_from(plan - 1).ok()?;
        let last = pg_sys::UpperRelationKind::UPPERREL_FINAL as usize;
        // SAFETY: each plan has its query level at the same position of `subroots`. That level is
        // planned, and the cheapest path of its last relation is kept for as long as this one.
        unsafe {
            let level = raw_pointers((*(*self.raw()).glob).subroots).nth(at)?;
            let planner = Planner::from_raw(level);
            let result: *mut pg_sys::RelOptInfo = raw_pointers((*level).upper_rels[last]).next()?;
            Path::from_raw(planner, (*result).cheapest_total_path)
        }
    }
}
