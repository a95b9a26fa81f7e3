//! Finds the aggregate calls of a query, and the extension's own objects that can serve them.

use std::ffi::CStr;
use std::ptr::null_mut;

use pgrx::pg_sys::{self, Aggref, Datum, Node, NodeTag, Oid, PlannerInfo};

use crate::aggregate::ORDERED;
use crate::pg::{self, OrRaise, pointers};

unsafe extern "C-unwind" {
    fn preprocess_aggrefs(root: *mut PlannerInfo, clause: *mut Node);
}

/// The aggregates that are told their order, by the final function that they share.
const TWINS: [(&CStr, &CStr); 4] = [
    (c"inversions_count", c"inversions_ordered_count"),
    (c"inversions_ratio", c"inversions_ordered_ratio"),
    (c"inversions_estimate", c"inversions_ordered_estimate"),
    (c"inversions_sortedness", c"inversions_ordered_sortedness"),
];

/// The function with this name and these arguments in the schema of `neighbour`, if the caller may
/// call it.
pub fn beside(neighbour: Oid, name: &CStr, types: &[Oid]) -> Option<Oid> {
    // SAFETY: the key of the cache is a name, a vector of types and a schema.
    let found = unsafe {
        pg_sys::GetSysCacheOid(
            pg_sys::SysCacheIdentifier::PROCNAMEARGSNSP as i32,
            pg_sys::Anum_pg_proc_oid as i16,
            name.as_ptr().into(),
            pg_sys::buildoidvector(types.as_ptr(), types.len() as i32).into(),
            pg_sys::get_func_namespace(neighbour).into(),
            Datum::null(),
        )
    };
    (found != Oid::INVALID && pg::may_call(found)).then_some(found)
}

/// The same for a function that is to be in this library.
pub fn own_function(neighbour: Oid, name: &CStr, types: &[Oid]) -> Option<Oid> {
    beside(neighbour, name, types).filter(|&found| pg::own_symbol(found) == Some(name))
}

/// The aggregate that ends with the final function `last`, and is told its order.
pub fn twin(last: Oid) -> Option<Oid> {
    let symbol = pg::own_symbol(last)?;
    let name = TWINS.iter().find(|it| it.0 == symbol)?.1;
    let twin =
        beside(last, name, &[pg_sys::REGPROCEDUREARRAYOID, pg_sys::TEXTOID, pg_sys::ANYOID])?;
    let [transition, own_last] = pg::functions_of(twin)?;
    (pg::own_symbol(transition) == Some(ORDERED) && own_last == last).then_some(twin)
}

/// # Safety
/// `expression` is null, an expression or a list of them.
unsafe fn collect(expression: *mut Node, found: &mut Vec<*mut Aggref>) {
    // SAFETY: the caller's promise.
    unsafe {
        pg::any_node(expression, &mut |node| {
            if (*node).type_ == NodeTag::T_Aggref && !found.contains(&node.cast()) {
                found.try_reserve(1).or_raise();
                found.push(node.cast());
            }
            false
        });
    }
}

/// The calls of one query level. Every target that the planner has made so far points to these.
pub struct Calls {
    root: *mut PlannerInfo,
    pub all: Vec<*mut Aggref>,
    /// The copies that stand for an `ORDER BY` on a call, each with that call.
    copies: Vec<(*mut Aggref, *mut Aggref)>,
}

impl Calls {
    /// # Safety
    /// `root` is being planned, and its aggregates have been numbered.
    pub unsafe fn of(root: *mut PlannerInfo) -> Self {
        let (mut all, mut copies) = (Vec::new(), Vec::new());
        // SAFETY: the caller's promise. The lists hold the node types named.
        unsafe {
            collect((*root).processed_tlist.cast(), &mut all);
            collect((*(*root).parse).havingQual, &mut all);
            for class in pointers::<pg_sys::EquivalenceClass>((*root).eq_classes) {
                let members = pointers::<pg_sys::EquivalenceMember>(class.ec_members);
                members.for_each(|member| collect(member.em_expr.cast(), &mut copies));
            }
            let with_call = |copy: *mut Aggref| {
                Some((copy, *all.iter().find(|&&it| (*it).aggno == (*copy).aggno)?))
            };
            let copies = copies
                .into_iter()
                .filter(|copy| !all.contains(copy))
                .filter_map(with_call)
                .collect();
            Self { root, all, copies }
        }
    }

    /// Brings the planner's records up to date, after calls were changed in place.
    pub fn renumber(self) {
        let root = self.root;
        // SAFETY: the promise made to `of`. This is how the planner numbered the calls at first.
        // It is walking the old list, which is left as it is.
        unsafe {
            ((*root).agginfos, (*root).aggtransinfos) = (null_mut(), null_mut());
            ((*root).numOrderedAggs, (*root).hasNonPartialAggs, (*root).hasNonSerialAggs) =
                (0, false, false);
            for clause in [(*root).processed_tlist.cast(), (*(*root).parse).havingQual] {
                pg_sys::ffi::pg_guard_ffi_boundary(|| preprocess_aggrefs(root, clause));
            }
            self.copies.iter().for_each(|&(copy, call)| *copy = *call);
            // From 16, the input is sorted for the calls that want that, as well as for grouping.
            #[cfg(not(feature = "pg15"))]
            if self.all.iter().all(|&call| !(*call).aggpresorted) {
                (*root).group_pathkeys =
                    pg_sys::list_copy_head((*root).group_pathkeys, (*root).num_groupby_pathkeys);
            }
        }
    }
}
