//! The aggregate calls of a query level, for reading and for changing in place.

use std::ptr::{NonNull, null_mut};

use pgrx::pg_sys::{self, List, Node, NodeTag, Oid, PlannerInfo, SortGroupClause, TargetEntry};

use super::Planner;
use crate::pg::{self, Expr, pointers};

unsafe extern "C-unwind" {
    fn preprocess_aggrefs(root: *mut PlannerInfo, clause: *mut Node);
}

/// A key of an `ORDER BY` or a `GROUP BY`.
#[derive(Clone, Copy)]
pub struct SortKey<'p> {
    pub expr: Expr<'p>,
    /// Its position in the arguments or the select list, from 0.
    pub entry: usize,
    pub equality: Oid,
    pub sort_operator: Oid,
    pub nulls_first: bool,
    pub is_hashable: bool,
}

impl SortKey<'_> {
    /// # Safety
    /// `targets` is the list of target entries that `clause` refers to, and outlasts the result.
    pub(super) unsafe fn of(clause: &SortGroupClause, targets: *mut List) -> Self {
        // SAFETY: the list holds target entries, each with an expression.
        let (entry, expr) = unsafe {
            let mut entries = pointers::<TargetEntry>(targets).enumerate();
            let found = entries.find(|it| it.1.ressortgroupref == clause.tleSortGroupRef);
            found.map(|(at, entry)| (at, Expr::from_raw(entry.expr))).expect("the key's entry")
        };
        Self {
            expr,
            entry,
            equality: clause.eqop,
            sort_operator: clause.sortop,
            nulls_first: clause.nulls_first,
            is_hashable: clause.hashable,
        }
    }
}

/// A call of an aggregate.
#[derive(Clone, Copy)]
pub struct Aggref<'p> {
    planner: Planner<'p>,
    call: NonNull<pg_sys::Aggref>,
}

impl<'p> Aggref<'p> {
    /// A copy of the node.
    fn fields(self) -> pg_sys::Aggref {
        // SAFETY: the call is alive for `'p`.
        unsafe { *self.call.as_ptr() }
    }

    fn set_fields(self, fields: pg_sys::Aggref) {
        #[cfg(not(feature = "pg15"))]
        let fields = pg_sys::Aggref { aggpresorted: false, ..fields };
        // SAFETY: the call is alive for `'p`, and nothing holds a reference to it.
        unsafe { self.call.write(fields) };
    }

    fn entries(self) -> impl Iterator<Item = (Expr<'p>, bool)> {
        // SAFETY: a call's arguments are target entries. A change replaces the list.
        unsafe {
            pointers::<TargetEntry>(self.fields().args)
                .map(|it| (Expr::from_raw(it.expr), it.resjunk))
        }
    }

    pub fn function(self) -> Oid {
        self.fields().aggfnoid
    }

    pub fn is_distinct(self) -> bool {
        !self.fields().aggdistinct.is_null()
    }

    /// The arguments that the aggregate is given.
    pub fn arguments(self) -> Vec<Expr<'p>> {
        self.entries().filter(|it| !it.1).map(|it| it.0).collect()
    }

    /// The keys of its `ORDER BY` that are not among the arguments. They follow the arguments.
    pub fn extra_keys(self) -> Vec<Expr<'p>> {
        self.entries().filter(|it| it.1).map(|it| it.0).collect()
    }

    pub fn order_by(self) -> Vec<SortKey<'p>> {
        let pg_sys::Aggref { aggorder, args, .. } = self.fields();
        // SAFETY: each clause refers to one of the call's entries.
        unsafe { pointers(aggorder).map(|clause| SortKey::of(clause, args)).collect() }
    }

    /// Makes it a call of `function` with these arguments and no `ORDER BY`. Its collation stays.
    ///
    /// # Safety
    /// `function` is an aggregate with the same result type that accepts the arguments, and every
    /// path of the source can compute those.
    pub unsafe fn replace(self, function: Oid, arguments: &[Expr<'p>]) {
        let (mut args, mut aggargtypes) = (null_mut(), null_mut());
        for (number, argument) in (1..).zip(arguments) {
            // SAFETY: the lists are new, and are made in the planner's memory.
            self.planner.allocating(|| unsafe {
                let entry =
                    pg_sys::makeTargetEntry(argument.raw().cast(), number, null_mut(), false);
                args = pg_sys::lappend(args, entry.cast());
                aggargtypes = pg_sys::lappend_oid(aggargtypes, argument.type_oid());
            });
        }
        let (aggfnoid, aggorder) = (function, null_mut());
        self.set_fields(pg_sys::Aggref { aggfnoid, args, aggargtypes, aggorder, ..self.fields() });
    }

    /// Adds a last key to its `ORDER BY`, ascending, unless the key's type has no order.
    ///
    /// # Safety
    /// Every path of the source can compute the key, with its type.
    pub unsafe fn then_order_by(self, key: Expr<'p>) {
        let Some(order) = pg::default_order(key.type_oid()) else { return };
        let mut call = self.fields();
        let number = self.entries().count() as i16 + 1;
        // SAFETY: the lists are copied before they grow, since another call may share them. The
        // new clause refers to the new entry, by a number that no other entry has.
        self.planner.allocating(|| unsafe {
            let taken = pointers::<TargetEntry>(call.args).map(|it| it.ressortgroupref);
            let reference = taken.max().unwrap_or(0) + 1;
            let entry = pg_sys::makeTargetEntry(key.raw().cast(), number, null_mut(), true);
            (*entry).ressortgroupref = reference;
            let clause = pg::node(SortGroupClause {
                type_: NodeTag::T_SortGroupClause,
                tleSortGroupRef: reference,
                eqop: order.equal,
                sortop: order.less,
                ..Default::default()
            });
            call.args = pg_sys::lappend(pg_sys::list_copy(call.args), entry.cast());
            call.aggorder = pg_sys::lappend(pg_sys::list_copy(call.aggorder), clause.cast());
        });
        self.set_fields(call);
    }
}

/// The calls of one query level. Every target that the planner has made so far points to these.
pub struct Aggrefs<'p> {
    planner: Planner<'p>,
    pub all: Vec<Aggref<'p>>,
    /// The copies that stand for an `ORDER BY` on a call's result, each with that call.
    copies: Vec<(Aggref<'p>, Aggref<'p>)>,
}

impl<'p> Planner<'p> {
    /// Adds the calls in `expression` to `found`, unless they are there.
    ///
    /// # Safety
    /// `expression` is null, an expression of this level or a list of them.
    unsafe fn find_calls(self, expression: *mut Node, found: &mut Vec<Aggref<'p>>) {
        let mut visit = |node: *mut Node| {
            // SAFETY: the walker passes nodes.
            let is_call = unsafe { (*node).type_ } == NodeTag::T_Aggref;
            if let Some(call) = NonNull::new(node.cast()).filter(|_| is_call)
                && !found.iter().any(|it| it.call == call)
            {
                pg::vec::push(found, Aggref { planner: self, call });
            }
            false
        };
        // SAFETY: the walker takes what the caller promises.
        unsafe { pg::any_node(expression, &mut visit) };
    }

    pub fn aggrefs(self) -> Aggrefs<'p> {
        let (mut all, mut sorted_by) = (Vec::new(), Vec::new());
        let (targets, having, classes) =
            self.read(|root, query| (root.processed_tlist, query.havingQual, root.eq_classes));
        // SAFETY: these are this level's expressions, and the lists hold the node types named.
        unsafe {
            self.find_calls(targets.cast(), &mut all);
            self.find_calls(having, &mut all);
            for class in pointers::<pg_sys::EquivalenceClass>(classes) {
                for member in pointers::<pg_sys::EquivalenceMember>(class.ec_members) {
                    self.find_calls(member.em_expr.cast(), &mut sorted_by);
                }
            }
        }
        sorted_by.retain(|copy| all.iter().all(|it| it.call != copy.call));
        let with_call = |copy: Aggref<'p>| {
            Some((copy, *all.iter().find(|it| it.fields().aggno == copy.fields().aggno)?))
        };
        let copies = sorted_by.into_iter().filter_map(with_call).collect();
        Aggrefs { planner: self, all, copies }
    }

    /// The transition functions of the level's calls, or `None` if PostgreSQL sorts for any.
    pub fn unsorted_transitions(self) -> Option<impl Iterator<Item = Oid>> {
        let (list, sorted) = self.read(|root, _| (root.aggtransinfos, root.numOrderedAggs));
        // SAFETY: the list holds `AggTransInfo`s, and is replaced rather than changed.
        let states = unsafe { pointers::<pg_sys::AggTransInfo>(list) };
        (sorted == 0).then(|| states.map(|it| it.transfn_oid))
    }
}

impl Aggrefs<'_> {
    /// Brings the planner's records up to date, after calls were changed in place.
    pub fn renumber(self) {
        let root = self.planner.raw();
        // SAFETY: this is how the planner numbered the calls at first. It is walking the old list
        // of transitions, which is left as it is.
        self.planner.allocating(|| unsafe {
            (*root).agginfos = null_mut();
            (*root).aggtransinfos = null_mut();
            (*root).numOrderedAggs = 0;
            (*root).hasNonPartialAggs = false;
            (*root).hasNonSerialAggs = false;
            for clause in [(*root).processed_tlist.cast(), (*(*root).parse).havingQual] {
                pg_sys::ffi::pg_guard_ffi_boundary(|| preprocess_aggrefs(root, clause));
            }
            for (copy, call) in &self.copies {
                copy.call.write(call.fields());
            }
            // From 16, the input is sorted for the calls that want that, as well as for grouping.
            #[cfg(not(feature = "pg15"))]
            if self.all.iter().all(|call| !call.fields().aggpresorted) {
                (*root).group_pathkeys =
                    pg_sys::list_copy_head((*root).group_pathkeys, (*root).num_groupby_pathkeys);
            }
        });
    }
}
