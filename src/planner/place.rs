//! Makes the scan of one table give each row's physical place.
//!
//! That is the order of a plain scan, which a parallel scan, a synchronised one and a sort for
//! `GROUP BY` all lose. Tied rows are put back in it.

use std::cell::Cell;

use pgrx::pg_sys::{self, Datum, Node, NodeTag, Oid, Path, PathTarget, PlannerInfo, RelOptInfo};

use super::calls::own_function;
use crate::pg::{self, Call, pointers, sql_function};

const CTID: (i16, Oid) = (pg_sys::SelfItemPointerAttributeNumber as i16, pg_sys::TIDOID);
const TABLEOID: (i16, Oid) = (pg_sys::TableOidAttributeNumber as i16, pg_sys::OIDOID);

pub struct Place {
    table: u32,
    /// The function that numbers partitions, and their OIDs in the order that a scan takes them.
    partitions: Option<(Oid, Vec<Oid>)>,
}

impl Place {
    /// `None` unless the query reads one table, in physical order or else `is_forced`.
    /// `neighbour` is any function of the extension.
    ///
    /// # Safety
    /// The scans of `root` have been planned, but not its grouping.
    pub unsafe fn add(root: *mut PlannerInfo, neighbour: Oid, is_forced: bool) -> Option<Self> {
        // SAFETY: the caller's promise.
        unsafe {
            let family: Vec<_> = pg::relations(root).collect();
            let &(table, entry) = family.first()?;
            let is_member = |it: &(*mut RelOptInfo, &pg_sys::RangeTblEntry)| {
                it.1.rtekind == pg_sys::RTEKind::RTE_RELATION
                    && (it.0 == table
                        || (*it.0).reloptkind == pg_sys::RelOptKind::RELOPT_OTHER_MEMBER_REL)
            };
            let mut paths = Vec::new();
            for &(relation, _) in family.iter().all(is_member).then_some(&family)? {
                for path in [(*relation).pathlist, (*relation).partial_pathlist]
                    .into_iter()
                    .flat_map(|it| pg::raw_pointers(it))
                {
                    gather(path, &mut paths)?;
                }
            }
            let mut cheapest = Vec::new();
            gather((*table).cheapest_total_path, &mut cheapest)?;
            let is_index = |&it: &*mut Path| {
                matches!((*it).pathtype, NodeTag::T_IndexScan | NodeTag::T_IndexOnlyScan)
            };
            (is_forced || !cheapest.iter().any(is_index)).then_some(())?;

            let mut place = Self { table: (*table).relid, partitions: None };
            if entry.inh {
                let leaves: Vec<Oid> =
                    family.iter().filter(|it| !it.1.inh).map(|it| it.1.relid).collect();
                let function = own_function(
                    neighbour,
                    c"inversions_partition",
                    &[pg_sys::OIDOID, pg_sys::OIDARRAYOID],
                )?;
                place.partitions =
                    Some((function, (leaves.len() <= i16::MAX as usize).then_some(leaves)?));
            }
            for column in [TABLEOID, CTID].into_iter().skip(usize::from(!entry.inh)) {
                for &(relation, _) in &family {
                    extend((*relation).reltarget, (*relation).relid, column);
                    let needs =
                        (*relation).attr_needed.add((column.0 - (*relation).min_attr) as usize);
                    *needs = pg_sys::bms_add_member(pg_sys::bms_copy(*needs), 0);
                }
                paths
                    .iter()
                    .for_each(|&path| extend((*path).pathtarget, (*(*path).parent).relid, column));
            }
            for path in paths.into_iter().filter(|&it| (*it).pathtype == NodeTag::T_IndexOnlyScan) {
                (*path).pathtype = NodeTag::T_IndexScan;
                if (*path).param_info.is_null() && !(*path).parallel_aware {
                    pg_sys::cost_index(path.cast(), root, 1.0, false);
                }
            }
            Some(place)
        }
    }

    pub fn has_partitions(&self) -> bool {
        self.partitions.is_some()
    }

    /// New expressions for the number of a row's partition, if there are any, and for its `ctid`.
    pub fn expressions(&self) -> impl Iterator<Item = *mut Node> {
        let partition = self.partitions.as_ref().map(|(function, leaves)| {
            let leaves = pg::constant((pg_sys::OIDARRAYOID, pg::oid_array(pg_sys::OIDOID, leaves)));
            pg::function_call(*function, pg_sys::INT2OID, [variable(self.table, TABLEOID), leaves])
        });
        partition.into_iter().chain([variable(self.table, CTID)])
    }
}

fn variable(table: u32, (column, type_oid): (i16, Oid)) -> *mut Node {
    // SAFETY: the function only makes a node.
    unsafe { pg_sys::makeVar(table as _, column, type_oid, -1, Oid::INVALID, 0) }.cast()
}

/// Adds `path` and all under it to `paths`. `None` if one of them could not pass a place on.
///
/// # Safety
/// `path` is a path.
unsafe fn gather(path: *mut Path, paths: &mut Vec<*mut Path>) -> Option<()> {
    paths.push(path);
    // SAFETY: the caller's promise.
    unsafe {
        match (*path).pathtype {
            NodeTag::T_SeqScan
            | NodeTag::T_SampleScan
            | NodeTag::T_BitmapHeapScan
            | NodeTag::T_TidScan
            | NodeTag::T_TidRangeScan
            | NodeTag::T_IndexScan
            | NodeTag::T_IndexOnlyScan => Some(()),
            _ => pg::subpaths(path)?.into_iter().try_for_each(|below| gather(*below, paths)),
        }
    }
}

/// Appends a system column to `target`, unless it is there.
///
/// # Safety
/// `target` is that of a path of relation `table`. Its arrays may be shared, so they are replaced.
unsafe fn extend(target: *mut PathTarget, table: u32, column: (i16, Oid)) {
    let added = variable(table, column);
    // SAFETY: the caller's promise. If there are references, there is one for each expression.
    unsafe {
        let target = &mut *target;
        if pg_sys::list_member(target.exprs, added.cast()) {
            return;
        }
        let len = pointers::<Node>(target.exprs).count();
        if !target.sortgrouprefs.is_null() {
            let references = pg_sys::palloc0((len + 1) * size_of::<u32>()).cast::<u32>();
            references.copy_from_nonoverlapping(target.sortgrouprefs, len);
            target.sortgrouprefs = references;
        }
        target.exprs = pg_sys::lappend(pg_sys::list_copy(target.exprs), added.cast());
        target.width += i32::from(pg_sys::get_typlen(column.1));
    }
}

sql_function!(inversions_partition, partition);

/// # Safety
/// The arguments are an `oid` and an `oid[]`.
unsafe fn partition(call: Call) -> Option<Datum> {
    thread_local! {
        static LAST: Cell<usize> = const { Cell::new(0) };
    }
    // SAFETY: the caller's promise.
    let (table, leaves) = (pg::to_oid(call.arg(0)?), unsafe { pg::array_of_oids(call.arg(1)?) });
    if leaves.get(LAST.get()) != Some(&table) {
        LAST.set(leaves.iter().position(|&leaf| leaf == table)?);
    }
    i16::try_from(LAST.get()).ok().map(Datum::from)
}
