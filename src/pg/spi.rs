//! Read-only queries, run as the caller and under the caller's snapshot.
//!
//! Rows go straight from the executor to a closure, so a whole table can be read without
//! collecting or copying it.

use std::ffi::c_int;

use pgrx::pg_sys::{self, Datum, DestReceiver, Oid, TupleTableSlot};

use super::session::{CATALOG_ONLY, with_settings};
use super::{Field, OwnedContext, guard, pointers, text};

/// A connection to the server programming interface.
pub struct Spi(());

impl Spi {
    pub fn connect<T>(body: impl FnOnce(&Self) -> T) -> T {
        // SAFETY: any function may connect. After an error, the abort disconnects.
        unsafe { pg_sys::SPI_connect() };
        let result = body(&Self(()));
        // SAFETY: this pairs with the call above, and no statement outlives `body`.
        unsafe { pg_sys::SPI_finish() };
        result
    }

    pub fn prepare(&self, sql: &str, parameters: &[Oid]) -> Statement<'_> {
        let (count, types) = (parameters.len() as c_int, parameters.as_ptr().cast_mut());
        // SAFETY: the text and the types are only read, and are copied.
        let plan = unsafe { pg_sys::SPI_prepare(text::to_c(sql).as_ptr(), count, types) };
        assert!(!plan.is_null());
        Statement { plan, _spi: self }
    }

    /// What `convert` makes of each row of a query on the catalogs, whatever the search path.
    pub fn catalog<T>(&self, sql: &str, arguments: &[Field], convert: impl Fn(Row) -> T) -> Vec<T> {
        with_settings(&[CATALOG_ONLY], || self.collect(sql, arguments, convert))
    }

    /// The result of `call`, which turns a stored expression into SQL, and whose own names are all
    /// qualified. That SQL means the same under the current search path, and its constants are
    /// spelt so that they read back unchanged.
    pub fn deparse(&self, call: &str, arguments: &[Field]) -> Option<String> {
        let exact = [
            (c"DateStyle", c"ISO"),
            (c"IntervalStyle", c"postgres"),
            (c"extra_float_digits", c"3"),
        ];
        with_settings(&exact, || {
            self.collect(&format!("SELECT {call}"), arguments, |row| row.text(0))
        })
        .pop()?
    }

    fn collect<T>(&self, sql: &str, arguments: &[Field], convert: impl Fn(Row) -> T) -> Vec<T> {
        let types: Vec<Oid> = arguments.iter().map(|argument| argument.type_oid).collect();
        let mut rows = Vec::new();
        self.prepare(sql, &types).run(arguments, &mut |row| rows.push(convert(row)));
        rows
    }
}

pub struct Statement<'s> {
    plan: pg_sys::SPIPlanPtr,
    _spi: &'s Spi,
}

#[repr(C)]
struct Receiver<'a> {
    base: DestReceiver,
    memory: OwnedContext,
    visit: &'a mut dyn FnMut(Row),
}

impl Statement<'_> {
    /// Lets the statement read `ctid` and `tableoid` of its one table without a grant on them,
    /// which a grant on other columns does not include. Those columns are checked as usual.
    pub fn waive_grants_on_row_location(&mut self) {
        // SAFETY: the plan holds one analysed query on one table, which has not been planned
        // yet, and a set may be changed in place.
        unsafe {
            let sources = pg_sys::SPI_plan_get_plan_sources(self.plan);
            let source = pointers::<pg_sys::CachedPlanSource>(sources).next().expect("a statement");
            let query = pointers::<pg_sys::Query>(source.query_list).next().expect("a query");
            #[cfg(feature = "pg15")]
            let table = pg_sys::list_nth(query.rtable, 0).cast::<pg_sys::RangeTblEntry>();
            #[cfg(not(feature = "pg15"))]
            let table = pg_sys::list_nth(query.rteperminfos, 0).cast::<pg_sys::RTEPermissionInfo>();
            for column in [pg_sys::SelfItemPointerAttributeNumber, pg_sys::TableOidAttributeNumber]
            {
                let member = column - pg_sys::FirstLowInvalidHeapAttributeNumber;
                (*table).selectedCols = pg_sys::bms_del_member((*table).selectedCols, member);
            }
        }
    }

    /// Calls `visit` with each row, in a memory context that lasts for that row.
    pub fn run(&self, arguments: &[Field], visit: &mut dyn FnMut(Row)) {
        extern "C-unwind" fn start(_: *mut DestReceiver, _: c_int, _: pg_sys::TupleDesc) {}
        extern "C-unwind" fn stop(_: *mut DestReceiver) {}
        unsafe extern "C-unwind" fn receive(
            slot: *mut TupleTableSlot,
            to: *mut DestReceiver,
        ) -> bool {
            // SAFETY: `to` is the `Receiver` below, and the slot holds a row for this call.
            guard(|| unsafe {
                let columns = (*(*slot).tts_tupleDescriptor).natts;
                if c_int::from((*slot).tts_nvalid) < columns {
                    pg_sys::slot_getsomeattrs_int(slot, columns);
                }
                let Receiver { memory, visit, .. } = &mut *to.cast();
                memory.scratch(|| visit(Row(&*slot)));
            });
            true
        }
        let base = DestReceiver {
            receiveSlot: Some(receive),
            rStartup: Some(start),
            rShutdown: Some(stop),
            rDestroy: Some(stop),
            mydest: pg_sys::CommandDest::DestTuplestore,
        };
        let mut receiver = Receiver { base, memory: OwnedContext::new(), visit };
        // SAFETY: the list is made with room for every argument, and the executor checks their
        // types. It and the receiver outlive the execution.
        unsafe {
            let params = pg_sys::makeParamList(arguments.len() as c_int);
            for (at, argument) in arguments.iter().enumerate() {
                (*params).params.as_mut_ptr().add(at).write(pg_sys::ParamExternData {
                    value: argument.datum.unwrap_or(Datum::null()),
                    isnull: argument.datum.is_none(),
                    pflags: pg_sys::PARAM_FLAG_CONST as u16,
                    ptype: argument.type_oid,
                });
            }
            let dest = (&raw mut receiver).cast();
            let options =
                pg_sys::SPIExecuteOptions { params, read_only: true, dest, ..Default::default() };
            assert!(pg_sys::SPI_execute_plan_extended(self.plan, &options) >= 0);
            pg_sys::pfree(params.cast());
        }
    }
}

/// A row of a result. Columns count from 0.
#[derive(Clone, Copy)]
pub struct Row<'a>(&'a TupleTableSlot);

impl Row<'_> {
    #[inline]
    pub fn datum(self, column: usize) -> Option<Datum> {
        assert!(column < self.0.tts_nvalid as usize);
        // SAFETY: that many columns have been extracted.
        unsafe { (!*self.0.tts_isnull.add(column)).then(|| *self.0.tts_values.add(column)) }
    }

    pub fn oid(self, column: usize) -> Oid {
        self.datum(column).map_or(Oid::INVALID, super::to_oid)
    }

    pub fn is_true(self, column: usize) -> bool {
        self.datum(column).is_some_and(|datum| datum.value() as u8 != 0)
    }

    /// A column of any type, as its output function spells it.
    pub fn text(self, column: usize) -> Option<String> {
        let datum = self.datum(column)?;
        let (mut output, mut is_varlena) = (Oid::INVALID, false);
        // SAFETY: the output function is that of the column's own type.
        unsafe {
            let type_oid = pg_sys::SPI_gettypeid(self.0.tts_tupleDescriptor, column as c_int + 1);
            pg_sys::getTypeOutputInfo(type_oid, &mut output, &mut is_varlena);
            Some(text::from_c(pg_sys::OidOutputFunctionCall(output, datum)))
        }
    }
}
