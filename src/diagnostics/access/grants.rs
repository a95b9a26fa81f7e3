//! The checks that a `SELECT` would make.

use std::ffi::c_void;
use std::ptr::null_mut;

use pgrx::pg_sys::{self, AclMode, AclResult, Node, ObjectType, Oid, Query};

use super::Relation;
use crate::pg;
use crate::pg::relation::ACCESS_SHARE;

/// What a set of columns adds to a column's number, to make room for system columns.
const OFFSET: i32 = -pg_sys::FirstLowInvalidHeapAttributeNumber;

pub(super) fn require_schema(relation: &Relation) {
    let schema = relation.class().relnamespace;
    // SAFETY: these are catalog look-ups. The last raises an error unless the verdict is good.
    unsafe {
        let (user, mode) = (pg_sys::GetUserId(), pg_sys::ACL_USAGE as AclMode);
        #[cfg(feature = "pg15")]
        let verdict = pg_sys::pg_namespace_aclcheck(schema, user, mode);
        #[cfg(not(feature = "pg15"))]
        let verdict = pg_sys::object_aclcheck(pg_sys::NamespaceRelationId, schema, user, mode);
        let name = pg_sys::get_namespace_name(schema);
        pg_sys::aclcheck_error(verdict, ObjectType::OBJECT_SCHEMA, name);
    }
}

pub(super) fn may_read(relation: &Relation, column: i16) -> bool {
    let (oid, mode) = (relation.oid(), pg_sys::ACL_SELECT as AclMode);
    // SAFETY: these are catalog look-ups, of a table that is locked.
    unsafe {
        let user = pg_sys::GetUserId();
        pg_sys::pg_class_aclcheck(oid, user, mode) == AclResult::ACLCHECK_OK
            || pg_sys::pg_attribute_aclcheck(oid, column, user, mode) == AclResult::ACLCHECK_OK
    }
}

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

/// Raises an error unless the caller could compute `expression` on `table`. Nothing is run.
///
/// # Safety
/// `expression` is null, or an expression or list of them whose only relation is `table`.
pub(super) unsafe fn require_expression(table: &Relation, expression: *mut Node) {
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
