//! Finds the extension's own objects that can serve a call.

use pgrx::pg_sys::{self, Oid};

use crate::aggregate::{ORDERED, Signature};
use crate::pg;

/// The aggregates that are told their order, by the final function that they share.
const ORDERED_AGGREGATES: [(&str, &str); 4] = [
    ("inversions_count", "inversions_ordered_count"),
    ("inversions_ratio", "inversions_ordered_ratio"),
    ("inversions_estimate", "inversions_ordered_estimate"),
    ("inversions_sortedness", "inversions_ordered_sortedness"),
];

/// What the arguments of an aggregate mean, if it is one of ours that users call.
pub fn signature_of(aggregate: Oid) -> Option<Signature> {
    if aggregate.to_u32() < pg_sys::FirstNormalObjectId {
        return None;
    }
    let [transition, _] = pg::functions_of(aggregate)?;
    Signature::of(&pg::own_symbol(transition)?)
}

/// The function of this library with this name and no arguments, if the caller may call it.
/// `neighbour` is any function of the extension.
pub fn own_function(neighbour: Oid, name: &str) -> Option<Oid> {
    pg::find_function(neighbour, name, &[])
        .filter(|&found| pg::may_call(found) && pg::own_symbol(found).as_deref() == Some(name))
}

/// The aggregate that ends with the final function `last` and is told its order, if the caller
/// may call it.
pub fn ordered_aggregate(last: Oid) -> Option<Oid> {
    let symbol = pg::own_symbol(last)?;
    let name = ORDERED_AGGREGATES.iter().find(|it| it.0 == symbol)?.1;
    let types = [pg_sys::REGPROCEDUREARRAYOID, pg_sys::TEXTOID, pg_sys::ANYOID];
    let replacement = pg::find_function(last, name, &types).filter(|&it| pg::may_call(it))?;
    let [transition, own_last] = pg::functions_of(replacement)?;
    (pg::own_symbol(transition).as_deref() == Some(ORDERED) && own_last == last)
        .then_some(replacement)
}
