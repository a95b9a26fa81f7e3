//! Turns `f(value ORDER BY keys)` into a call of an aggregate that does its own sorting.
//!
//! For an aggregate with an `ORDER BY`, PostgreSQL sorts each group's rows as tuples and then feeds
//! them in. That costs many times the count, and one such call rules out hashed and parallel plans
//! for its whole query level. Our own sort works on 64-bit keys, and does nothing if they arrive
//! in order.
//!
//! So the planner's [support function](super) has the call changed in place into one of
//! `inversions_ordered_count` or its like. That has the same final function, takes the keys as
//! further arguments, and is told in a constant how each sorts: see [`Signature`]. It also lists the
//! aggregates that it stands for, so that their grants are still checked when the plan runs.
//! [`ties`] adds what keeps tied rows in order.
//!
//! The obvious way would be to turn the call into the keyed form, `f(value, key)`. But that has
//! another answer for ties and NULLs, so it would need a proof from the catalog that there are
//! none, which views and joins cannot give. A `planner_hook` would also come too late for the
//! session's first query, unless the library were preloaded.

use pgrx::pg_sys::Oid;

use super::calls;
use super::ties::{self, Needs, Position, Ties};
use crate::aggregate::{Input, PREAMBLE, Signature};
use crate::pg;
use crate::pg::planner::{Aggref, Planner, Rel, Settings, SortKey};
use crate::rows::{Column, Form, Nulls};
use crate::settings;

/// PostgreSQL's sort is the quicker for keys without a fixed width in groups smaller than this.
const RANK_FROM: f64 = 32.0;

/// A call of one of the extension's aggregates.
struct Ours<'p> {
    call: Aggref<'p>,
    signature: Signature,
    final_function: Oid,
}

/// The ordered aggregate that can take a call's place, and what it is to be told.
struct Ordered {
    function: Oid,
    signature: Signature,
    /// Whether any key has no fixed width.
    ranks_keys: bool,
}

/// Rewrites the calls of a query level whose grouping is about to be planned.
pub fn take_over(planner: Planner) {
    let calls = planner.aggrefs();
    let ours: Vec<Ours> = calls.all.iter().filter_map(|&call| Ours::new(call)).collect();
    let Some(source) = planner.source().filter(|_| !ours.is_empty()) else { return };
    if may_run_elsewhere(planner) {
        return;
    }
    let is_sorted = |call: &Aggref| call.is_distinct() || !call.order_by().is_empty();
    let own_sorts = ours.iter().filter(|it| is_sorted(&it.call)).count();
    let others_sort = calls.all.iter().filter(|it| is_sorted(it)).count() > own_sorts;
    let (keyed, ordered): (Vec<_>, Vec<_>) =
        ours.into_iter().partition(|it| it.signature.form == Form::Keyed);
    // Set-returning functions in the select list make the planner copy calls out of reach.
    if planner.has_set_returning_targets() {
        if !ordered.is_empty() {
            ties::keep_serial(source);
        }
        return;
    }
    if settings::rewrite_order_by() {
        keyed.iter().for_each(Ours::drop_order_by);
    }
    let others_sort = others_sort || keyed.iter().any(|it| is_sorted(&it.call));
    let ranks_keys = !ordered.is_empty() && rewrite(source, &ordered, others_sort);
    calls.renumber();
    if ranks_keys {
        // Ranking is quick if keys arrive in order, which they would not from several workers.
        planner.forbid_partial_aggregates();
    }
}

/// Rewrites the calls whose answers depend on the order of the rows, and says whether any now has
/// keys to rank.
fn rewrite<'p>(source: Rel<'p>, calls: &[Ours<'p>], others_sort: bool) -> bool {
    let planner = source.planner();
    let may_rank =
        !planner.has_group_by() || source.rows() / planner.count_groups(source.rows()) >= RANK_FROM;
    let replacements: Vec<Option<Ordered>> =
        calls.iter().map(|it| it.ordered_aggregate(may_rank)).collect();
    let has_keys = |it: &Ours| !it.call.order_by().is_empty();
    let needs = Needs {
        tied_keys: common_keys(planner, calls),
        has_call_with_keys: calls.iter().any(has_keys),
        has_points: calls.iter().any(|it| it.signature.form == Form::Coloured),
        postgres_sorts: calls
            .iter()
            .zip(&replacements)
            .any(|(it, replacement)| has_keys(it) && replacement.is_none()),
        others_sort,
        row_counter: calls::own_function(calls[0].final_function, "inversions_arrival"),
    };
    let ties = ties::settle(source, &needs);
    // A call without `ORDER BY` has no partial states, which the page scan needs.
    let may_scan_pages =
        settings::page_scan() && (source.table().is_some() || source.has_members());

    let mut originals: Vec<Oid> = calls.iter().map(|it| it.call.function()).collect();
    originals.sort_unstable_by_key(|oid| oid.to_u32());
    originals.dedup();
    // Whether an ordered aggregate may be used depends on grants.
    planner.depend_on_grants(&originals);
    for (own, replacement) in calls.iter().zip(&replacements) {
        match (replacement, &ties) {
            (_, Ties::ByArrival) if !has_keys(own) && !may_scan_pages => {}
            (Some(replacement), _) => own.use_ordered(planner, replacement, &originals, &ties),
            (None, Ties::ByPosition(position)) => own.order_ties_by(position),
            (None, _) => {}
        }
    }
    replacements.iter().flatten().any(|replacement| replacement.ranks_keys)
}

/// The keys in which tied rows are equal, whichever call they are tied in.
fn common_keys<'p>(planner: Planner<'p>, calls: &[Ours<'p>]) -> Vec<SortKey<'p>> {
    let mut keys = calls[0].call.order_by();
    for other in calls[1..].iter().map(|it| it.call.order_by()) {
        keys.retain(|key| {
            other.iter().any(|it| it.expr == key.expr && it.equality == key.equality)
        });
    }
    if !planner.has_grouping_sets() {
        keys.extend(planner.group_keys());
    }
    keys
}

/// Whether another server may be given the aggregates, as they are written.
fn may_run_elsewhere(planner: Planner) -> bool {
    let any_takes_them = planner.rels().any(Rel::may_push_down_aggregates);
    let all_take_them = planner.rels().filter(|it| it.is_base()).all(Rel::may_push_down_aggregates);
    let by_partition = Settings::current().partitionwise_aggregate && planner.has_group_by();
    (any_takes_them && (all_take_them || by_partition))
        || planner.tables().into_iter().any(pg::is_distributed)
}

impl<'p> Ours<'p> {
    /// `None` unless the call is one of ours that may be changed.
    fn new(call: Aggref<'p>) -> Option<Self> {
        let [_, final_function] = pg::functions_of(call.function())?;
        let signature = calls::signature_of(call.function())?;
        let may_change = !call.is_distinct() && pg::may_call(call.function());
        may_change.then_some(Self { call, signature, final_function })
    }

    /// A keyed call has the same answer in any order. Keys that could fail are still evaluated.
    fn drop_order_by(&self) {
        let call = self.call;
        if !call.order_by().is_empty() && call.extra_keys().iter().all(|it| it.var().is_some()) {
            // SAFETY: the function and its arguments stay as they are.
            unsafe { call.replace(call.function(), &call.arguments()) };
        }
    }

    /// `None` if PostgreSQL has to do the sorting, or is the quicker at it.
    fn ordered_aggregate(&self, may_rank: bool) -> Option<Ordered> {
        if !settings::rewrite_order_by() {
            return None;
        }
        let mut signature = self.signature.shifted();
        let mut ranks_keys = false;
        for key in self.call.order_by() {
            let order = pg::default_order(key.expr.type_oid())?;
            if ![order.less, order.greater].contains(&key.sort_operator) {
                return None;
            }
            signature = signature.with_key(Input {
                argument: u8::try_from(key.entry + 1).ok()?.checked_add(PREAMBLE)?,
                descending: key.sort_operator == order.greater,
                nulls: if key.nulls_first { Nulls::First } else { Nulls::Last },
            })?;
            ranks_keys |= Column::if_ordered(key.expr.type_oid(), Oid::INVALID)?.kind.is_none();
        }
        if !signature.has_room() || (ranks_keys && !may_rank) {
            return None;
        }
        Some(Ordered {
            function: calls::ordered_aggregate(self.final_function)?,
            signature,
            ranks_keys,
        })
    }

    fn use_ordered(
        &self,
        planner: Planner<'p>,
        replacement: &Ordered,
        originals: &[Oid],
        ties: &Ties<'p>,
    ) {
        let mut arguments = self.call.arguments();
        arguments.extend(self.call.extra_keys());
        let mut signature = replacement.signature;
        if let Ties::Impossible = ties {
            signature = signature.without_ties();
        }
        if let Ties::ByPosition(position) = ties {
            arguments.extend(position.parts());
            let last = arguments.len() as u8 + PREAMBLE;
            signature =
                signature.with_position(last, position.base.is_some()).expect("room was left");
        }
        let preamble = [planner.procedures(originals), planner.text(&signature.to_string())];
        // SAFETY: the ordered aggregate has the call's final function, and takes the preamble and
        // then anything. `ties` has given every path the position.
        unsafe { self.call.replace(replacement.function, &[&preamble[..], &arguments].concat()) };
    }

    /// PostgreSQL's sort is not stable, so it is given what decides between tied rows.
    fn order_ties_by(&self, position: &Position<'p>) {
        for key in position.parts() {
            // SAFETY: `ties` has given every path the position.
            unsafe { self.call.then_order_by(key) };
        }
    }
}
