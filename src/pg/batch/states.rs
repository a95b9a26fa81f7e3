//! The transition states of a built-in aggregate, advanced by its own functions as `nodeAgg.c`
//! would advance them.

use std::cmp::Ordering;
use std::ffi::{c_int, c_void};

use pgrx::pg_sys::{self, Datum, FunctionCallInfo, NodeTag, NullableDatum, Oid};

use super::{Datums, each_guarded};
use crate::pg::catalog::aggregate_field;
use crate::pg::{self, AggregateCall, Context, OwnedContext, Type, Value, vec};

// Declared here to be called behind one handler for many rows.
unsafe extern "C-unwind" {
    fn datumCopy(value: Datum, by_value: bool, len: c_int) -> Datum;
    fn pfree(memory: *mut c_void);
}

/// The aggregates whose states stay small, whose functions ask their caller for nothing but
/// memory, and whose combine functions pass over a NULL.
const NAMES: [&str; 12] = [
    "count", "sum", "avg", "min", "max", "every", "corr", "stddev", "variance", "bit_and",
    "bit_or", "bit_xor",
];
const PREFIXES: [&str; 5] = ["bool_", "stddev_", "var_", "covar_", "regr_"];

/// A call of one of those aggregates.
#[derive(Clone)]
pub struct BuiltIn {
    aggregate: Oid,
    collation: Oid,
    arguments: Vec<Type>,
    state: Type,
    /// Set for `min` or `max` of a type whose datums order as 64-bit integers.
    extreme: Option<Ordering>,
}

impl BuiltIn {
    /// `None` if the call is of another aggregate.
    pub fn of(call: &AggregateCall) -> Option<Self> {
        if call.function.to_u32() >= pg_sys::FirstGenbkiObjectId {
            return None;
        }
        let name = pg::function_name(call.function)?;
        let is_listed = NAMES.contains(&&*name) || PREFIXES.iter().any(|it| name.starts_with(it));
        let [combine, ..] = pg::partial_functions_of(call.function)?;
        let integers = [pg_sys::INT8OID, pg_sys::TIMESTAMPOID, pg_sys::TIMESTAMPTZOID];
        let extreme = match &*name {
            "min" => Some(Ordering::Less),
            "max" => Some(Ordering::Greater),
            _ => None,
        };
        (is_listed && combine != Oid::INVALID).then(|| Self {
            aggregate: call.function,
            collation: call.collation,
            arguments: call.arguments.iter().map(|it| Type::of(it.type_oid())).collect(),
            state: Type::of(call.state_type),
            extreme: extreme.filter(|_| integers.contains(&call.state_type)),
        })
    }

    /// Whether its combine function may leave memory behind in the `Agg` at each call, as those for
    /// `numeric` do.
    pub fn combining_leaks(&self) -> bool {
        let takes = |oid| self.arguments.iter().any(|it| it.oid() == oid);
        self.state.oid() == pg_sys::INTERNALOID
            && (takes(pg_sys::NUMERICOID) || takes(pg_sys::INT8OID))
    }

    /// About how much memory a group's state takes.
    pub fn state_size(&self) -> usize {
        let is_small = self.state.is_by_value() && self.state.oid() != pg_sys::INTERNALOID;
        size_of::<Option<Datum>>() + if is_small { 0 } else { 128 }
    }
}

/// A state for each group. A group has none until a row has come.
pub struct States {
    call: BuiltIn,
    states: Vec<Option<Datum>>,
    initial: Option<Datum>,
    transition: FunctionCallInfo,
    serial: Option<FunctionCallInfo>,
    /// What the states point to.
    memory: OwnedContext,
    /// What the calls are made of.
    _calls: OwnedContext,
}

impl States {
    pub fn new(call: &BuiltIn) -> Self {
        let (memory, calls) = (OwnedContext::new(), OwnedContext::new());
        let [transition, _] = pg::functions_of(call.aggregate).expect("an aggregate");
        let [_, serial, _] = pg::partial_functions_of(call.aggregate).expect("an aggregate");
        // The functions ask the node that calls them for its memory. This stands in for an `Agg`.
        let (context, node) =
            (calls.get().alloc(pg_sys::ExprContext::default()), pg_sys::AggState::default());
        context.ecxt_per_tuple_memory = memory.get().raw();
        let node = calls.get().alloc(pg_sys::AggState { curaggcontext: context, ..node });
        node.ss.ps.type_ = NodeTag::T_AggState;
        let node = std::ptr::from_mut(node).cast();
        // SAFETY: the call has room for its arguments, and is in the context that it refers to.
        let prepare = |function: Oid, arguments: usize| unsafe {
            let size = size_of::<pg_sys::FunctionCallInfoBaseData>()
                + arguments * size_of::<NullableDatum>();
            let info: FunctionCallInfo = calls.get().zeroed(size).as_mut_ptr().cast();
            (*info).flinfo = calls.get().alloc(pg_sys::FmgrInfo::default());
            pg_sys::fmgr_info_cxt(function, (*info).flinfo, calls.get().raw());
            ((*info).context, (*info).fncollation) = (node, call.collation);
            (*info).nargs = arguments as i16;
            info
        };
        Self {
            call: call.clone(),
            states: Vec::new(),
            initial: calls.get().enter(|| initial_state(call)),
            transition: prepare(transition, 1 + call.arguments.len()),
            serial: (serial != Oid::INVALID).then(|| prepare(serial, 1)),
            memory,
            _calls: calls,
        }
    }

    /// The memory that they take.
    pub fn size(&self) -> usize {
        size_of_val(&self.states[..]) + self.memory.get().size()
    }

    pub fn clear(&mut self) {
        self.states.clear();
        self.memory.scratch(|_| ());
    }

    /// Adds a row to each of `groups`, which are below `group_count`. The functions run in
    /// `scratch`. Panics unless there is a value of each argument's type for each row.
    pub fn advance(
        &mut self,
        groups: &[u32],
        group_count: usize,
        arguments: &[Datums],
        scratch: Context,
    ) {
        vec::grow(&mut self.states, group_count);
        assert!(arguments.iter().map(|it| it.type_of()).eq(self.call.arguments.iter().copied()));
        assert!(arguments.iter().all(|it| it.bare().len() == groups.len()));
        // SAFETY: the call was prepared, and is not in progress.
        let function = unsafe { *(*self.transition).flinfo };
        if [pg_sys::F_INT8INC, pg_sys::F_INT8INC_ANY].contains(&function.fn_oid.to_u32()) {
            return self.count(groups, arguments.first().and_then(|it| it.nulls()));
        }
        assert!(groups.iter().fold(true, |all, &it| all & ((it as usize) < group_count)));
        let (of, is_strict, extreme) = (self.call.state, function.fn_strict, self.call.extreme);
        // SAFETY: the arguments and the groups have been checked. The closures hold nothing to drop.
        scratch.enter(|| unsafe {
            let step = self.step(function.fn_addr.expect("a function"), is_strict, scratch);
            let states = &mut self.states[..];
            match arguments {
                // This loop is the usual one, and has the least to look at.
                [only] if only.nulls().is_none() && of.is_by_value() => {
                    let (mut values, step) = (only.bare(), Step { by_value: true, ..step });
                    // If the rows are of one group, only their extreme can change its state.
                    let best;
                    if let Some(side) = extreme.filter(|_| is_one_group(groups)) {
                        let all = values.iter().map(|it| it.value() as i64);
                        best = if side.is_lt() { all.min() } else { all.max() }.map(Datum::from);
                        values = best.as_slice();
                    }
                    each_guarded(values.len(), move |row| {
                        step.set_argument(1, Some(values[row]));
                        step.call(&mut states[groups[row] as usize]);
                    })
                }
                _ => each_guarded(groups.len(), move |row| {
                    if !is_strict || arguments.iter().all(|it| !it.is_null(row)) {
                        for (at, argument) in (1..).zip(arguments) {
                            step.set_argument(at, argument.get(row).map(Value::datum));
                        }
                        step.call(&mut states[groups[row] as usize]);
                    }
                }),
            }
        });
    }

    fn step(&self, function: Function, is_strict: bool, scratch: Context) -> Step {
        Step {
            function,
            info: self.transition,
            is_strict,
            by_value: self.call.state.is_by_value(),
            len: self.call.state.len(),
            initial: self.initial,
            kept: self.memory.get().raw(),
            scratch: scratch.raw(),
        }
    }

    /// What `count` does, without a call for each row. No scan has 2^63 rows.
    fn count(&mut self, groups: &[u32], nulls: Option<&[bool]>) {
        let mut add = |group: u32, rows: usize| {
            let state = &mut self.states[group as usize];
            *state = Some((state.map_or(0, Datum::value) + rows).into());
        };
        match (groups.first(), nulls) {
            (_, Some(nulls)) => {
                groups.iter().zip(nulls).for_each(|(&group, &null)| add(group, usize::from(!null)))
            }
            (Some(&first), _) if is_one_group(groups) => add(first, groups.len()),
            _ => groups.iter().for_each(|&group| add(group, 1)),
        }
    }

    /// A group's state, as a partial `Agg` would give it.
    pub fn partial<'a>(&'a self, group: u32, memory: Context<'a>) -> Option<Value<'a>> {
        let value = (*self.states.get(group as usize)?)?;
        // SAFETY: the state is of its type, and a serial function makes a `bytea` of it.
        unsafe {
            let Some(info) = self.serial else {
                return Some(Value::new(self.call.state.oid(), value));
            };
            *(&raw mut (*info).args).cast() = NullableDatum { value, isnull: false };
            (*info).isnull = false;
            let address = (*(*info).flinfo).fn_addr?;
            let bytes = memory.enter(|| pg_sys::ffi::pg_guard_ffi_boundary(|| address(info)));
            (!(*info).isnull).then(|| Value::new(pg_sys::BYTEAOID, bytes))
        }
    }
}

fn is_one_group(groups: &[u32]) -> bool {
    groups.first().is_some_and(|first| groups.iter().fold(0, |bits, it| bits | (it ^ first)) == 0)
}

type Function = unsafe extern "C-unwind" fn(FunctionCallInfo) -> Datum;

/// All that one call of the transition function needs, where the compiler can keep it at hand.
#[derive(Clone, Copy)]
struct Step {
    function: Function,
    info: FunctionCallInfo,
    is_strict: bool,
    by_value: bool,
    len: i16,
    initial: Option<Datum>,
    /// The context of the states, and the current one.
    kept: pg_sys::MemoryContext,
    scratch: pg_sys::MemoryContext,
}

impl Step {
    /// # Safety
    /// The call has an argument with this number.
    #[inline(always)]
    unsafe fn argument(self, at: usize) -> *mut NullableDatum {
        // SAFETY: the arguments follow the fixed fields.
        unsafe { (&raw mut (*self.info).args).cast::<NullableDatum>().add(at) }
    }

    /// # Safety
    /// The call has an argument with this number.
    #[inline(always)]
    unsafe fn set_argument(self, at: usize, value: Option<Datum>) {
        let (value, isnull) = (value.unwrap_or(Datum::null()), value.is_none());
        // SAFETY: it has that argument.
        unsafe { *self.argument(at) = NullableDatum { value, isnull } };
    }

    /// A copy of a state that outlasts the row.
    ///
    /// # Safety
    /// As for [`call`](Self::call). `value` is of the state's type.
    #[inline(always)]
    unsafe fn keep(self, value: Datum) -> Datum {
        if self.by_value {
            return value;
        }
        // SAFETY: both contexts are alive, and an error leaves the current one to its handler.
        unsafe {
            pg_sys::CurrentMemoryContext = self.kept;
            let copy = datumCopy(value, false, self.len.into());
            pg_sys::CurrentMemoryContext = self.scratch;
            copy
        }
    }

    /// This is `advance_transition_function`.
    ///
    /// # Safety
    /// The other arguments are set, and none is NULL if the function is strict. `state` is one of
    /// this aggregate's. An error jumps out.
    #[inline(always)]
    unsafe fn call(self, state: &mut Option<Datum>) {
        // SAFETY: a strict function with no initial state takes a first input of the state's type.
        unsafe {
            let old = state.or_else(|| self.initial.map(|it| self.keep(it)));
            if old.is_none() && self.is_strict {
                *state = Some(self.keep((*self.argument(1)).value));
                return;
            }
            self.set_argument(0, old);
            (*self.info).isnull = false;
            let mut new = Some((self.function)(self.info)).filter(|_| !(*self.info).isnull);
            if !self.by_value && new != old {
                new = new.map(|it| self.keep(it));
                old.inspect(|old| pfree(old.cast_mut_ptr()));
            }
            *state = new;
        }
    }
}

/// The aggregate's `initcond`, in the current context.
fn initial_state(call: &BuiltIn) -> Option<Datum> {
    /// Its column in `pg_aggregate`.
    const INITIAL: i16 = 21;
    let (mut input, mut parameter) = (Oid::INVALID, Oid::INVALID);
    // SAFETY: the field is a `text`, and spells a value of the state's type.
    aggregate_field(call.aggregate, INITIAL, |text| unsafe {
        pg_sys::getTypeInputInfo(call.state.oid(), &mut input, &mut parameter);
        let text = pg_sys::text_to_cstring(text.cast_mut_ptr());
        pg_sys::OidInputFunctionCall(input, text, parameter, -1)
    })
}
