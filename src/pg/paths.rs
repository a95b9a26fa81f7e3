//! Reading the planner's relations and paths.

use pgrx::pg_sys::{self, NodeTag, Path, PlannerInfo, RangeTblEntry, RelOptInfo};

/// The relations that a query level scans, partitions included, each with its entry.
///
/// # Safety
/// The scans of `root` have been planned, and it lives for `'a`.
pub unsafe fn relations<'a>(
    root: *mut PlannerInfo,
) -> impl Iterator<Item = (*mut RelOptInfo, &'a RangeTblEntry)> {
    // SAFETY: the caller's promise. Both arrays have that length, and count from 1.
    unsafe {
        (1..(*root).simple_rel_array_size.max(1) as usize).filter_map(move |at| {
            let relation = (*(*root).simple_rel_array.add(at)).as_mut()?;
            // Before 16, a join that was removed leaves its relation here.
            #[cfg(feature = "pg15")]
            (relation.reloptkind != pg_sys::RelOptKind::RELOPT_DEADREL).then_some(())?;
            Some((std::ptr::from_mut(relation), &**(*root).simple_rte_array.add(at)))
        })
    }
}

/// Where `path` keeps the paths that it reads. `None` unless it only sorts, gathers, appends,
/// projects or aggregates them.
///
/// # Safety
/// `path` is a path.
pub unsafe fn subpaths(path: *mut Path) -> Option<Vec<*mut *mut Path>> {
    macro_rules! one {
        ($type:ident) => {
            vec![&raw mut (*path.cast::<pg_sys::$type>()).subpath]
        };
    }
    // SAFETY: each path is cast to the type that its tag names, and a list has `length` cells.
    unsafe {
        let all = |list: *mut pg_sys::List| {
            let cell = |at| (*list).elements.add(at as usize).cast();
            (0..list.as_ref().map_or(0, |list| list.length)).map(cell).collect()
        };
        Some(match (*path).type_ {
            NodeTag::T_ProjectionPath => one!(ProjectionPath),
            NodeTag::T_GatherPath => one!(GatherPath),
            NodeTag::T_GatherMergePath => one!(GatherMergePath),
            NodeTag::T_SortPath | NodeTag::T_IncrementalSortPath => one!(SortPath),
            NodeTag::T_AggPath => one!(AggPath),
            NodeTag::T_AppendPath => all((*path.cast::<pg_sys::AppendPath>()).subpaths),
            NodeTag::T_MergeAppendPath => all((*path.cast::<pg_sys::MergeAppendPath>()).subpaths),
            _ => return None,
        })
    }
}
