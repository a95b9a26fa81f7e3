//! Runs a plan that we built, as the caller and under the active snapshot.

use std::ffi::{CStr, c_int};
use std::ptr::null_mut;

use pgrx::pg_sys::{self, Datum, DestReceiver, Oid, PlannedStmt, TupleDesc, TupleTableSlot};

use super::{Report, SqlState, guard};

/// What other extensions' hooks are told is the text of such a plan.
pub const INTERNAL_QUERY: &CStr = c"/* inversions: the rows that row security shows */";

#[repr(C)]
struct Receiver<'a> {
    base: DestReceiver,
    type_oid: Oid,
    visit: &'a mut dyn FnMut(Datum),
}

/// Calls `visit` with each row's first column, which must have type `type_oid`, unless it is NULL.
///
/// # Safety
/// `plan` is a `SELECT` whose tables are locked. Each argument is of the type beside it.
pub unsafe fn run(
    plan: *mut PlannedStmt,
    arguments: &[(Oid, Datum)],
    type_oid: Oid,
    visit: &mut dyn FnMut(Datum),
) {
    // Some executor hooks crash on a list of parameters that is empty rather than absent.
    assert!(!arguments.is_empty());
    let base = DestReceiver {
        receiveSlot: Some(receive),
        rStartup: Some(start),
        rShutdown: Some(stop),
        rDestroy: Some(stop),
        mydest: pg_sys::CommandDest::DestTuplestore,
    };
    let mut receiver = Receiver { base, type_oid, visit };
    // SAFETY: the plan's tables are locked. The list is made with room for every argument. It and the
    // receiver outlive the execution.
    unsafe {
        let params = pg_sys::makeParamList(arguments.len() as c_int);
        for (at, &(ptype, value)) in arguments.iter().enumerate() {
            let pflags = pg_sys::PARAM_FLAG_CONST as u16;
            let argument = pg_sys::ParamExternData { value, isnull: false, pflags, ptype };
            (&raw mut (*params).params).cast::<pg_sys::ParamExternData>().add(at).write(argument);
        }
        let (text, snapshot) = (INTERNAL_QUERY.as_ptr(), pg_sys::GetActiveSnapshot());
        let to = (&raw mut receiver).cast();
        let query =
            pg_sys::CreateQueryDesc(plan, text, snapshot, null_mut(), to, params, null_mut(), 0);
        pg_sys::ExecutorStart(query, 0);
        #[cfg(not(feature = "pg18"))]
        pg_sys::ExecutorRun(query, pg_sys::ScanDirection::ForwardScanDirection, 0, true);
        #[cfg(feature = "pg18")]
        pg_sys::ExecutorRun(query, pg_sys::ScanDirection::ForwardScanDirection, 0);
        pg_sys::ExecutorFinish(query);
        pg_sys::ExecutorEnd(query);
        pg_sys::FreeQueryDesc(query);
        pg_sys::pfree(params.cast());
    }
}

extern "C-unwind" fn start(_: *mut DestReceiver, _: c_int, _: TupleDesc) {}

extern "C-unwind" fn stop(_: *mut DestReceiver) {}

unsafe extern "C-unwind" fn receive(slot: *mut TupleTableSlot, to: *mut DestReceiver) -> bool {
    // SAFETY: `to` is a `Receiver`, and the slot holds a row, whose type is checked first.
    let take_row = || unsafe {
        let Receiver { type_oid, visit, .. } = &mut *to.cast();
        if pg_sys::SPI_gettypeid((*slot).tts_tupleDescriptor, 1) != *type_oid {
            let message = "another extension changed the result type of an internal query";
            Report::new(SqlState::ERRCODE_DATATYPE_MISMATCH, message).raise();
        }
        let mut is_null = false;
        let value = pg_sys::slot_getattr(slot, 1, &mut is_null);
        if !is_null {
            visit(value);
        }
    };
    // SAFETY: this frame holds nothing to drop.
    unsafe { guard(take_row) };
    true
}
