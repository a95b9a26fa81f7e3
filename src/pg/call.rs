//! Version-1 functions, written bare: a transition function runs once per row, and the
//! conversions of `#[pg_extern]` would be a large part of its cost.

use pgrx::pg_sys::{self, AggState, Datum, FunctionCallInfo, NodeTag, WindowAggState};

use super::{Context, Report, SqlState, cast};

/// Exports a function to SQL, given an `unsafe fn(Call) -> Option<Datum>`, where `None` is NULL.
///
/// A `fast` function of the same type runs first, unguarded, and must not panic. If it returns
/// `None` the other runs.
macro_rules! sql_function {
    ($name:ident, $body:expr) => {
        $crate::pg::sql_function!($name, $body, fast = |_| None);
    };
    ($name:ident, $body:expr, fast = $fast:expr) => {
        const _: () = {
            use pgrx::pg_sys::{Datum, FunctionCallInfo, Pg_finfo_record};
            use $crate::pg::Call;

            const FAST: unsafe fn(Call) -> Option<Datum> = $fast;
            const BODY: unsafe fn(Call) -> Option<Datum> = $body;

            #[unsafe(export_name = concat!("pg_finfo_", stringify!($name)))]
            extern "C" fn info() -> &'static Pg_finfo_record {
                &Pg_finfo_record { api_version: 1 }
            }

            #[inline(never)]
            fn guarded(call: Call) -> Datum {
                // SAFETY: the extension's script declares the argument types that `BODY` reads.
                call.finish($crate::pg::guard(|| unsafe { BODY(call) }))
            }

            #[unsafe(export_name = stringify!($name))]
            unsafe extern "C-unwind" fn entry(info: FunctionCallInfo) -> Datum {
                // SAFETY: PostgreSQL passes a live call, with the declared argument types.
                unsafe {
                    let call = Call::new(info);
                    FAST(call).unwrap_or_else(|| guarded(call))
                }
            }
        };
    };
}
pub(crate) use sql_function;

/// A call from PostgreSQL that is in progress.
#[derive(Clone, Copy)]
pub struct Call(FunctionCallInfo);

impl Call {
    /// # Safety
    /// `info` stays valid for as long as the result is used.
    #[inline]
    pub unsafe fn new(info: FunctionCallInfo) -> Self {
        Self(info)
    }

    pub fn raw(self) -> FunctionCallInfo {
        self.0
    }

    #[inline]
    pub fn info(&self) -> &pg_sys::FunctionCallInfoBaseData {
        // SAFETY: the promise made to `new`.
        unsafe { &*self.0 }
    }

    /// An argument, or `None` if it is NULL or there is no such argument.
    #[inline]
    pub fn arg(self, index: usize) -> Option<Datum> {
        if index >= self.info().nargs as usize {
            return None;
        }
        // SAFETY: `nargs` arguments follow the fixed fields.
        let arg =
            unsafe { *(&raw const (*self.0).args).cast::<pg_sys::NullableDatum>().add(index) };
        (!arg.isnull).then_some(arg.value)
    }

    /// What to return to PostgreSQL for `result`.
    pub fn finish(self, result: Option<Datum>) -> Datum {
        // SAFETY: the promise made to `new`.
        unsafe { (*self.0).isnull = result.is_none() };
        result.unwrap_or(Datum::null())
    }

    /// The `Agg` node that is calling.
    pub fn agg_node(&self) -> Option<&AggState> {
        // SAFETY: a call's context is null or a node that outlives the call.
        unsafe { cast(self.info().context, NodeTag::T_AggState) }
    }

    /// The `WindowAgg` node that is calling.
    pub fn window_node(&self) -> Option<&WindowAggState> {
        // SAFETY: a call's context is null or a node that outlives the call.
        unsafe { cast(self.info().context, NodeTag::T_WindowAggState) }
    }

    /// Raises an error unless the caller is an aggregate, whose `internal` arguments can be
    /// trusted to be what our own functions returned.
    pub fn require_aggregate(self) {
        if self.agg_node().is_none() && self.window_node().is_none() {
            let message = "aggregate support function called outside an aggregate";
            Report::new(SqlState::ERRCODE_FEATURE_NOT_SUPPORTED, message)
                .hint("Call an aggregate such as inversion_count instead.")
                .raise();
        }
    }

    /// Where the calling aggregate keeps its states.
    pub fn aggregate_context(self) -> Context {
        self.require_aggregate();
        let mut context = std::ptr::null_mut();
        // SAFETY: the caller is an aggregate, so the function sets `context`, which lasts as
        // long as the states in it.
        unsafe {
            pg_sys::AggCheckCallContext(self.0, &mut context);
            Context::new(context)
        }
    }

    /// The calling aggregate's state, which is the first argument.
    ///
    /// # Safety
    /// That argument is NULL or points to a `T`.
    pub unsafe fn state<'a, T>(self) -> Option<&'a mut T> {
        self.require_aggregate();
        // SAFETY: the caller's promise. An aggregate makes one call at a time.
        self.arg(0).map(|state| unsafe { &mut *state.cast_mut_ptr() })
    }

    /// The result of `make`, kept between calls from the same place if the caller allows.
    ///
    /// # Safety
    /// A function always caches the same type, and the result is not used after the call.
    pub unsafe fn cached<'a, T: Copy>(self, make: impl FnOnce(Context) -> T) -> &'a T {
        let function = self.info().flinfo;
        // SAFETY: `fn_extra` is ours, and lasts as long as `fn_mcxt`.
        unsafe {
            if (*function).fn_extra.is_null() {
                let context = Context::new((*function).fn_mcxt);
                (*function).fn_extra = context.place(make(context)).cast();
            }
            &*(*function).fn_extra.cast()
        }
    }
}

pub fn to_oid(datum: Datum) -> pg_sys::Oid {
    (datum.value() as u32).into()
}

/// The elements of an array, which last as long as it and the current context do.
///
/// # Safety
/// `datum` is an array of `oid` or of an alias of it.
pub unsafe fn array_of_oids<'a>(datum: Datum) -> &'a [pg_sys::Oid] {
    // SAFETY: the caller's promise. With no NULLs, the elements follow the dimensions, aligned.
    unsafe {
        let array = pg_sys::pg_detoast_datum(datum.cast_mut_ptr()).cast::<pg_sys::ArrayType>();
        if (*array).ndim != 1 || (*array).dataoffset != 0 {
            let message = "array must have one dimension, and no NULLs";
            Report::new(SqlState::ERRCODE_INVALID_PARAMETER_VALUE, message).raise();
        }
        let dimensions = array.add(1).cast::<i32>();
        std::slice::from_raw_parts(dimensions.add(2).cast(), *dimensions as usize)
    }
}
