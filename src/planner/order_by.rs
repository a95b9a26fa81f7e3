//! Turns `f(value ORDER BY keys)` into a call of a twin aggregate that does its own sorting.
//!
//! The twin is told each key's direction and NULL placement, and keeps ties in order, so this needs
//! no proof from the catalog. With no `ORDER BY` left, the plan can be hashed or parallel.

use std::ptr::null_mut;

use pgrx::pg_sys::{
    self, Aggref, Datum, Node, Oid, PlannerInfo, RelOptInfo, SortGroupClause, TargetEntry,
};

use super::calls::{self, Calls};
use super::place::Place;
use super::ties;
use crate::aggregate::{Input, PREAMBLE, Signature, signature_of};
use crate::pg::{self, pointers, text};
use crate::rows::{Column, Form, Nulls};
use crate::settings;

/// PostgreSQL's sort is the quicker for keys without a fixed width in groups smaller than this.
const RANK_FROM: f64 = 32.0;

/// A call of one of the extension's aggregates.
struct Ours {
    call: *mut Aggref,
    signature: Signature,
    last: Oid,
    /// Whether it is an estimate that may draw rows by their places.
    is_estimate: bool,
}

/// # Safety
/// `root` has aggregates, and its scans and joins have been planned, but not its grouping.
pub unsafe fn take_over(root: *mut PlannerInfo) {
    // SAFETY: the caller's promise.
    unsafe {
        let calls = Calls::of(root);
        let ours: Vec<Ours> = calls.all.iter().filter_map(|&call| Ours::new(root, call)).collect();
        // Set-returning functions in the select list make the planner copy calls out of reach.
        if ours.is_empty() || (*(*root).parse).hasTargetSRFs || may_run_elsewhere(root) {
            return;
        }
        // The answer from a place must not depend on the plan, if it is an estimate.
        let wants_place = ours.iter().any(|it| it.is_estimate || it.signature.form != Form::Keyed);
        let is_forced = ours.iter().any(|it| it.is_estimate);
        let place = wants_place.then(|| Place::add(root, ours[0].last, is_forced)).flatten();
        let mut originals: Vec<Oid> = ours.iter().map(|it| (*it.call).aggfnoid).collect();
        originals.sort_unstable_by_key(|oid| oid.to_u32());
        originals.dedup();
        let (may_rank, mut ranks_keys) = (rows_per_group(root) >= RANK_FROM, false);
        for own in &ours {
            ranks_keys |= own.rewrite(&originals, place.as_ref(), may_rank);
        }
        // Whether a twin may be used depends on grants.
        (*(*root).glob).dependsOnRole = true;
        originals
            .iter()
            .for_each(|&original| pg_sys::record_plan_function_dependency(root, original));
        calls.renumber();
        // Ranking is quick if keys arrive in order, which they would not from several workers.
        (*root).hasNonPartialAggs |= ranks_keys;
    }
}

/// The planner's guess, or infinity with no `GROUP BY`.
///
/// # Safety
/// As for [`take_over`].
unsafe fn rows_per_group(root: *mut PlannerInfo) -> f64 {
    // SAFETY: the caller's promise. The last join that was planned is that of all the tables.
    unsafe {
        let query = &*(*root).parse;
        let all = pointers::<RelOptInfo>((*root).join_rel_list).last();
        let Some(all) = all.or_else(|| pg::relations(root).next().map(|it| &*it.0)) else {
            return 1.0;
        };
        if query.groupClause.is_null() {
            return f64::INFINITY;
        }
        let keys = pg_sys::get_sortgrouplist_exprs(query.groupClause, query.targetList);
        all.rows / pg_sys::estimate_num_groups(root, keys, all.rows, null_mut(), null_mut())
    }
}

/// Whether another server may be given the aggregates, as they are written.
///
/// # Safety
/// As for [`take_over`].
unsafe fn may_run_elsewhere(root: *mut PlannerInfo) -> bool {
    // SAFETY: the caller's promise.
    unsafe {
        let takes_aggregates = |it: &RelOptInfo| {
            it.fdwroutine.as_ref().is_some_and(|it| it.GetForeignUpperPaths.is_some())
        };
        let by_partition =
            pg_sys::enable_partitionwise_aggregate && !(*(*root).parse).groupClause.is_null();
        let is_base = |it: &&RelOptInfo| it.reloptkind == pg_sys::RelOptKind::RELOPT_BASEREL;
        let relations = || pg::relations(root).map(|(relation, _)| &*relation);
        let mut tables = pointers::<pg_sys::RangeTblEntry>((*(*root).parse).rtable);
        (relations().filter(is_base).all(takes_aggregates) && relations().any(takes_aggregates))
            || (by_partition && relations().any(takes_aggregates))
            || tables.any(|it| {
                it.rtekind == pg_sys::RTEKind::RTE_RELATION && pg::is_distributed(it.relid)
            })
    }
}

impl Ours {
    /// `None` unless there is something to change in the call.
    ///
    /// # Safety
    /// `call` is in `root`.
    unsafe fn new(root: *mut PlannerInfo, call: *mut Aggref) -> Option<Self> {
        // SAFETY: the caller's promise.
        unsafe {
            let [transition, last] = pg::functions_of((*call).aggfnoid)?;
            let signature = signature_of(pg::own_symbol(transition)?)?;
            // Most groups are too small to sample, and a keyed call needs a place for nothing else.
            let is_estimate = pg::own_symbol(last) == Some(c"inversions_estimate")
                && (signature.form != Form::Keyed || (*(*root).parse).groupClause.is_null());
            let ours = Self { call, signature, last, is_estimate };
            let has_work = match signature.form {
                Form::Keyed => {
                    settings::rewrite_order_by()
                        && (!(*call).aggorder.is_null() || ours.is_sampled())
                }
                _ => !(*call).aggorder.is_null(),
            };
            (has_work && (*call).aggdistinct.is_null() && pg::may_call((*call).aggfnoid))
                .then_some(ours)
        }
    }

    fn entries(&self) -> impl Iterator<Item = &TargetEntry> {
        // SAFETY: a call's arguments are target entries.
        unsafe { pointers((*self.call).args) }
    }

    /// Whether it is a keyed estimate, which can draw rows by place. A constant key is left for
    /// the aggregate to complain of.
    fn is_sampled(&self) -> bool {
        // SAFETY: an argument is an expression.
        self.is_estimate
            && self
                .entries()
                .nth(1)
                .is_some_and(|key| unsafe { pg_sys::contain_var_clause(key.expr.cast()) })
    }

    /// Changes the call, and says whether it now has keys to rank.
    ///
    /// # Safety
    /// The call is in the query that is being planned, whose scan gives `place`.
    unsafe fn rewrite(&self, originals: &[Oid], place: Option<&Place>, may_rank: bool) -> bool {
        // SAFETY: the caller's promise.
        unsafe {
            let call = &mut *self.call;
            if self.signature.form == Form::Keyed {
                // Its answer is the same in any order. Keys that could fail are still evaluated.
                let is_plain =
                    |it: &TargetEntry| !it.resjunk || (*it.expr).type_ == pg_sys::NodeTag::T_Var;
                if self.entries().all(is_plain) {
                    set_arguments(
                        call,
                        self.entries().filter(|it| !it.resjunk).map(|it| it.expr.cast()).collect(),
                    );
                }
                if place.is_some() && call.aggorder.is_null() && self.is_sampled() {
                    self.use_twin(originals, place, may_rank);
                }
                return false;
            }
            let twinned = settings::rewrite_order_by()
                .then(|| self.use_twin(originals, place, may_rank))
                .flatten();
            twinned.unwrap_or_else(|| {
                ties::keep_in_order(call, self.last, place);
                false
            })
        }
    }

    /// Whether any key has to be ranked, or `None` if no twin can serve.
    ///
    /// # Safety
    /// As for [`rewrite`](Self::rewrite).
    unsafe fn use_twin(
        &self,
        originals: &[Oid],
        place: Option<&Place>,
        may_rank: bool,
    ) -> Option<bool> {
        let (twin, mut signature, mut ranks_keys) =
            (calls::twin(self.last)?, self.signature.shifted(), false);
        let mut arguments: Vec<*mut Node> = self.entries().map(|entry| entry.expr.cast()).collect();
        // SAFETY: the caller's promise. Each clause refers to one of the call's arguments.
        unsafe {
            for clause in pointers::<SortGroupClause>((*self.call).aggorder) {
                let at =
                    self.entries().position(|it| it.ressortgroupref == clause.tleSortGroupRef)?;
                let type_oid = pg_sys::exprType(arguments[at]);
                let wanted = pg_sys::TYPECACHE_LT_OPR | pg_sys::TYPECACHE_GT_OPR;
                let order = &*pg_sys::lookup_type_cache(type_oid, wanted as i32);
                let way =
                    [order.lt_opr, order.gt_opr].iter().position(|&it| it == clause.sortop)?;
                let nulls = if clause.nulls_first { Nulls::First } else { Nulls::Last };
                let argument = u8::try_from(at + 1).ok()?.checked_add(PREAMBLE)?;
                signature = signature.with_key(Input { argument, descending: way == 1, nulls })?;
                ranks_keys |= Column::if_ordered(type_oid, Oid::INVALID)?.kind.is_none();
            }
            (may_rank || !ranks_keys).then_some(())?;
            if let Some(place) = place {
                arguments.extend(place.expressions());
                signature = signature
                    .with_place(arguments.len() as u8 + PREAMBLE, place.has_partitions())?;
            }
            let originals = pg::oid_array(pg_sys::REGPROCEDUREOID, originals);
            let words: Datum = text::to_datum(&signature.to_string());
            let preamble = [(pg_sys::REGPROCEDUREARRAYOID, originals), (pg_sys::TEXTOID, words)]
                .map(pg::constant);
            (*self.call).aggfnoid = twin;
            set_arguments(&mut *self.call, preamble.into_iter().chain(arguments).collect());
        }
        Some(ranks_keys)
    }
}

/// Gives `call` these arguments, and no `ORDER BY`. Its collation stays that of the call as written.
///
/// # Safety
/// The arguments are expressions.
unsafe fn set_arguments(call: &mut Aggref, arguments: Vec<*mut Node>) {
    (call.args, call.aggargtypes, call.aggorder) = (null_mut(), null_mut(), null_mut());
    #[cfg(not(feature = "pg15"))]
    {
        call.aggpresorted = false;
    }
    for (number, argument) in (1..).zip(arguments) {
        // SAFETY: the caller's promise.
        unsafe {
            let entry = pg_sys::makeTargetEntry(argument.cast(), number, null_mut(), false);
            call.args = pg_sys::lappend(call.args, entry.cast());
            call.aggargtypes = pg_sys::lappend_oid(call.aggargtypes, pg_sys::exprType(argument));
        }
    }
}
