//! The checks that a `SELECT` would make.

use std::ffi::c_void;
use std::ptr::null_mut;

use pgrx::pg_sys::{self, Oid, Query};

use super::Relation;
use crate::pg;
use crate::pg::relation::ACCESS_SHARE;

/// What a set of columns adds to a column's number, to make room for system columns.
const OFFSET: i32 = -pg_sys::FirstLowInvalidHeapAttributeNumber;

/// `SELECT FROM ONLY relation`, as the parser would leave it, in the current memory context.
pub(super) fn select_from(relation: &Relation) -> *mut Query {
    // SAFETY: the relation is open under the lock named, and each node gets its own tag.
    unsafe {
        let state = pg_sys::make_parsestate(null_mut());
        let (open, alias) = (relation.raw(), null_mut());
        pg_sys::addRangeTableEntryForRelation(state, open, ACCESS_SHARE, alias, false, true);
        let reference = pg_sys::RangeTblRef { type_: pg_sys::NodeTag::T_RangeTblRef, rtindex: 1 };
        pg::node(Query {
            type_: pg_sys::NodeTag::T_Query,
            commandType: pg_sys::CmdType::CMD_SELECT,
            canSetTag: true,
            rtable: (*state).p_rtable,
            #[cfg(not(feature = "pg15"))]
            rteperminfos: (*state).p_rteperminfos,
            jointree: pg_sys::makeFromExpr(pg::list([pg::node(reference)]), null_mut()),
            ..Default::default()
        })
    }
}

/// Runs the executor's own check, so extensions that audit or restrict reads see this one. With
/// no columns it asks for a grant on any, and column 0 stands for all.
pub(super) fn require_columns(relation: &Relation, columns: impl IntoIterator<Item = i16>) {
    let query = select_from(relation);
    // SAFETY: the query has one table, and so one entry in each list.
    unsafe {
        #[cfg(feature = "pg15")]
        let needs = pg_sys::list_nth((*query).rtable, 0).cast::<pg_sys::RangeTblEntry>();
        #[cfg(not(feature = "pg15"))]
        let needs = pg_sys::list_nth((*query).rteperminfos, 0).cast::<pg_sys::RTEPermissionInfo>();
        for column in columns {
            let member = i32::from(column) + OFFSET;
            (*needs).selectedCols = pg_sys::bms_add_member((*needs).selectedCols, member);
        }
        #[cfg(feature = "pg15")]
        pg_sys::ExecCheckRTPerms((*query).rtable, true);
        #[cfg(not(feature = "pg15"))]
        pg_sys::ExecCheckPermissions((*query).rtable, (*query).rteperminfos, true);
    }
}

/// Raises an error unless the caller could compute one of an index's
/// [stored expressions](Relation::stored_expression) on its table. Nothing is run.
pub(super) fn require_expression(table: &Relation, index: &Relation, field: u32) {
    let expression = index.stored_expression(field);
    unsafe extern "C-unwind" fn check(function: Oid, _: *mut c_void) -> bool {
        // SAFETY: PostgreSQL calls this, and the frame holds nothing to drop.
        unsafe { pg::guard(|| pg::require_execute(function)) };
        false
    }
    // SAFETY: these functions only walk the tree, and take a null one. `used` is a set that
    // `pull_varattnos` made, and `check` catches its own errors.
    unsafe {
        let (mut used, mut member) = (null_mut(), -1);
        pg_sys::pull_varattnos(expression, 1, &mut used);
        let columns = std::iter::from_fn(|| {
            member = pg_sys::bms_next_member(used, member);
            (member >= 0).then(|| (member - OFFSET) as i16)
        });
        require_columns(table, columns);
        pg::any_node(expression, &mut |node| {
            pg_sys::check_functions_in_node(node, Some(check), null_mut())
        });
    }
}
