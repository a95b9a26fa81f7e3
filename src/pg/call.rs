//! Version-1 functions, written bare: a transition function runs once per row, and the
//! conversions of `#[pg_extern]` would be a large part of its cost.

use pgrx::pg_sys::{self, Datum, FunctionCallInfo, NodeTag, Oid};

use super::value::Plain;
use super::{AggregateCall, Context, Expr, PlanNode, Report, SqlState, Value, cast, text};

/// Exports a function to SQL. `None` stands for NULL.
///
/// - `sql_function!(name, body)` takes a safe `fn(Call) -> Option<Value>`. The types of its
///   arguments and its result are checked against the function's declaration.
/// - `sql_function!(unsafe name, body)` takes an `unsafe fn(Call) -> Option<Datum>`, which trusts
///   the extension's script to have declared it as it expects. A `fast` function of the same type
///   may run first, unguarded, and must not panic. If that returns `None`, the other runs.
macro_rules! sql_function {
    (unsafe $name:ident, $body:expr $(, fast = $fast:expr)?) => {
        const _: () = {
            use pgrx::pg_sys::{Datum, FunctionCallInfo, Pg_finfo_record};
            use $crate::pg::Call;

            const BODY: unsafe fn(Call) -> Option<Datum> = $body;

            #[unsafe(export_name = concat!("pg_finfo_", stringify!($name)))]
            extern "C" fn info() -> &'static Pg_finfo_record {
                &Pg_finfo_record { api_version: 1 }
            }

            #[inline(never)]
            unsafe fn guarded(info: FunctionCallInfo) -> Datum {
                // SAFETY: `entry` passes a live call, and neither frame holds anything to drop.
                // The extension's script declares the types that `BODY` expects.
                unsafe {
                    let result = $crate::pg::guard(|| BODY(Call::new(info)));
                    (*info).isnull = result.is_none();
                    result.unwrap_or(Datum::null())
                }
            }

            #[unsafe(export_name = stringify!($name))]
            unsafe extern "C-unwind" fn entry(info: FunctionCallInfo) -> Datum {
                $(const FAST: unsafe fn(Call) -> Option<Datum> = $fast;
                // SAFETY: PostgreSQL passes a live call, with the declared argument types.
                if let Some(result) = unsafe { FAST(Call::new(info)) } {
                    return result;
                })?
                // SAFETY: PostgreSQL passes a live call.
                unsafe { guarded(info) }
            }
        };
    };
    ($name:ident, $body:expr) => {
        $crate::pg::sql_function!(unsafe $name, |call| {
            const SAFE: for<'c> fn(Call<'c>) -> Option<$crate::pg::Value<'c>> = $body;
            SAFE(call).map(|result| call.checked(result))
        });
    };
}
pub(crate) use sql_function;

/// A call from PostgreSQL, which is in progress throughout `'c`.
#[derive(Clone, Copy)]
pub struct Call<'c> {
    info: FunctionCallInfo,
    memory: Context<'c>,
}

impl<'c> Call<'c> {
    /// # Safety
    /// `info` is a call that has just begun, and `'c` ends before it returns.
    #[inline]
    pub unsafe fn new(info: FunctionCallInfo) -> Self {
        // SAFETY: a caller does not reset the context that it calls a function in, during the call.
        Self { info, memory: unsafe { Context::from_raw(pg_sys::CurrentMemoryContext) } }
    }

    pub fn raw(self) -> FunctionCallInfo {
        self.info
    }

    /// Where the result goes. For an aggregate's support function it may last only for this row.
    pub fn memory(self) -> Context<'c> {
        self.memory
    }

    /// A copy of the fixed fields, without the arguments.
    #[inline(always)]
    fn header(self) -> (*mut pg_sys::FmgrInfo, *mut pg_sys::Node, usize) {
        // SAFETY: the call is in progress.
        unsafe { ((*self.info).flinfo, (*self.info).context, (*self.info).nargs as usize) }
    }

    pub fn argument_count(self) -> usize {
        self.header().2
    }

    pub fn collation(self) -> Oid {
        // SAFETY: the call is in progress.
        unsafe { (*self.info).fncollation }
    }

    /// The function that is being called.
    pub fn function(self) -> Oid {
        // SAFETY: an SQL function is called through an `FmgrInfo`.
        unsafe { (*self.header().0).fn_oid }
    }

    /// The expressions of its arguments, unless the caller has none.
    pub fn expressions(self) -> Option<Vec<Expr<'c>>> {
        // SAFETY: `fn_expr` is null or a node of the caller's plan, whose arguments are expressions.
        unsafe {
            let call = cast::<pg_sys::FuncExpr>((*self.header().0).fn_expr, NodeTag::T_FuncExpr)?;
            Some(Expr::all_in(call.args).collect())
        }
    }

    /// An argument's bare datum, or `None` if it is NULL or there is no such argument.
    #[inline(always)]
    pub fn datum(self, index: usize) -> Option<Datum> {
        if index >= self.argument_count() {
            return None;
        }
        // SAFETY: `nargs` arguments follow the fixed fields.
        let arg = unsafe { *(&raw const (*self.info).args).cast::<pg_sys::NullableDatum>().add(index) };
        (!arg.isnull).then_some(arg.value)
    }

    /// The base type of an argument, if the caller has an expression for it.
    pub fn argument_type(self, index: usize) -> Option<Oid> {
        // SAFETY: the function takes any `FmgrInfo` and any index.
        let found = unsafe { pg_sys::get_fn_expr_argtype(self.header().0, index as i32) };
        (found != Oid::INVALID).then(|| super::base_type(found))
    }

    /// An argument, or `None` if it is NULL.
    pub fn value(self, index: usize) -> Option<Value<'c>> {
        let datum = self.datum(index)?;
        let declared = || super::base_type(super::catalog::argument_types(self.function())[index]);
        // SAFETY: the caller passes the type of its expression, or else the one that is declared.
        Some(unsafe { Value::new(self.argument_type(index).unwrap_or_else(declared), datum) })
    }

    /// The same for a number, a boolean or an OID. Panics if it is of another type.
    pub fn argument<T: Plain>(self, index: usize) -> Option<T> {
        self.value(index).map(Value::get)
    }

    /// The same for a `text`.
    pub fn text(self, index: usize) -> Option<String> {
        self.value(index).map(|value| text::from_bytes(value.contents(self.memory)))
    }

    /// The type that the function is declared to return.
    pub fn result_type(self) -> Oid {
        // SAFETY: the first function takes any `FmgrInfo`, and the second is a catalog look-up.
        unsafe {
            let known = pg_sys::get_fn_expr_rettype(self.header().0);
            if known == Oid::INVALID { pg_sys::get_func_rettype(self.function()) } else { known }
        }
    }

    /// The datum to return. Raises an error unless `result` is of the declared type.
    pub fn checked(self, result: Value<'c>) -> Datum {
        if result.type_oid() != self.result_type() {
            super::result::refuse_type();
        }
        result.datum()
    }

    /// Whether an aggregate may be calling. Only it can pass an `internal` that is not NULL too.
    #[inline(always)]
    pub fn has_context(self) -> bool {
        !self.header().1.is_null()
    }

    /// The `Agg` or `WindowAgg` that is calling. Raises an error for any other caller, whose
    /// `internal` arguments could not be trusted to be what our own functions returned.
    pub fn aggregate_node(self) -> PlanNode<'c> {
        let node = self.header().1;
        // SAFETY: a call's context is null or a node that outlasts the call.
        match unsafe { node.as_ref() }.map(|it| it.type_) {
            // SAFETY: both of these are plan states.
            Some(NodeTag::T_AggState | NodeTag::T_WindowAggState) => unsafe { PlanNode::from_raw(node) },
            _ => {
                let message = "aggregate support function called outside an aggregate";
                Report::new(SqlState::ERRCODE_FEATURE_NOT_SUPPORTED, message)
                    .hint("Call an aggregate such as inversion_count instead.")
                    .raise()
            }
        }
    }

    /// The call that an `Agg` is working on.
    pub fn aggregate(self) -> Option<AggregateCall<'c>> {
        // SAFETY: the function returns null or a node of the running plan.
        unsafe { pg_sys::AggGetAggref(self.info).as_ref().map(|it| AggregateCall::of(it)) }
    }

    /// Where the calling aggregate keeps its states.
    pub fn aggregate_context(self) -> Context<'c> {
        self.aggregate_node();
        let mut context = std::ptr::null_mut();
        // SAFETY: the caller is an aggregate, so the function sets `context`, which outlasts the call.
        unsafe {
            pg_sys::AggCheckCallContext(self.info, &mut context);
            Context::from_raw(context)
        }
    }

    /// The calling aggregate's state, which is the first argument.
    ///
    /// # Safety
    /// That argument is NULL or points to a `T`, and nothing else in this call refers to it. The
    /// state outlasts the call, so it is given nothing that lasts only for `'c`.
    pub unsafe fn state<T>(self) -> Option<&'c mut T> {
        self.aggregate_node();
        // SAFETY: an aggregate makes one call at a time, so this is the only reference.
        self.datum(0).map(|state| unsafe { &mut *state.cast_mut_ptr() })
    }

    /// The result of `make`, kept between calls from the same place if the caller allows.
    ///
    /// # Safety
    /// The function always caches the same type, which holds nothing that lasts only for `'c`.
    pub unsafe fn cached<T: Copy>(self, make: impl FnOnce(Context<'c>) -> T) -> &'c T {
        let function = self.header().0;
        // SAFETY: `fn_extra` is ours, and lasts as long as `fn_mcxt`.
        unsafe {
            if (*function).fn_extra.is_null() {
                let context = Context::from_raw((*function).fn_mcxt);
                (*function).fn_extra = std::ptr::from_mut(context.alloc(make(context))).cast();
            }
            &*(*function).fn_extra.cast()
        }
    }
}
