//! The BRIN operator classes that a type really has, and their support functions.

use std::ffi::CStr;

use bytemuck::pod_read_unaligned;
use pgrx::pg_sys::{self, Datum, Oid};

use super::Key;
use crate::pg::relation::{name_text, schema_name};
use crate::pg::{self, Context, Value, text};
use crate::rows::Column;

// The numbers of the support functions, from `brin_internal.h`, `brin_minmax_multi.c` and
// `brin_inclusion.c`.
const OPCINFO: i16 = 1;
const ADD_VALUE: i16 = 2;
const DISTANCE: i16 = 11;
const MERGE: i16 = 11;
const MERGEABLE: i16 = 12;
const CONTAINS: i16 = 13;
const EMPTY: i16 = 14;

/// What a class keeps for each range.
#[derive(Clone, Copy, PartialEq)]
pub enum Summary {
    MinMax,
    /// Up to this many values, as points and the ends of intervals.
    Multi(usize),
    Inclusion,
    /// A filter sized for this many values, or this share of a range's rows if it is negative.
    Bloom {
        distinct: f64,
        false_positives: f64,
    },
}

impl Summary {
    pub const DEFAULT_MULTI: Self = Self::Multi(32);
    pub const DEFAULT_BLOOM: Self = Self::Bloom { distinct: -0.1, false_positives: 0.01 };
}

#[derive(Clone)]
pub struct Class {
    /// Quoted, and with its schema unless that is the catalog.
    pub name: String,
    /// Quoted, and always with its schema.
    pub qualified_name: String,
    pub summary: Summary,
    pub family: Oid,
    input_type: Oid,
}

impl Class {
    fn new(family: Oid, input_type: Oid, schema: &str, name: &str) -> Option<Self> {
        let summary = match support_function(family, input_type, OPCINFO).to_u32() {
            pg_sys::F_BRIN_MINMAX_OPCINFO => Summary::MinMax,
            pg_sys::F_BRIN_MINMAX_MULTI_OPCINFO => Summary::DEFAULT_MULTI,
            pg_sys::F_BRIN_INCLUSION_OPCINFO => Summary::Inclusion,
            pg_sys::F_BRIN_BLOOM_OPCINFO => Summary::DEFAULT_BLOOM,
            _ => return None,
        };
        let qualified_name = format!("{}.{}", text::quoted(schema), text::quoted(name));
        let name = qualified_name.strip_prefix("pg_catalog.").unwrap_or(&qualified_name).to_owned();
        Some(Self { name, qualified_name, summary, family, input_type })
    }

    /// The classes worth advising for a type, with its default first.
    pub fn all_for(type_oid: Oid) -> Vec<Self> {
        let mut found = Vec::new();
        // SAFETY: these are catalog look-ups. Each row of the list is read before its release.
        unsafe {
            let default = pg_sys::GetDefaultOpClass(type_oid, pg_sys::BRIN_AM_OID);
            if default == Oid::INVALID {
                return found;
            }
            let (input_type, none) = (pg_sys::get_opclass_input_type(default), Datum::null());
            // A type such as `citext` converts to one that has classes, but its queries use
            // operators of its own, which those classes do not serve.
            let compared = pg::default_order(type_oid)
                .map(|it| pg::argument_types(pg::function_of_operator(it.equal)));
            if compared.is_some_and(|it| it != [input_type; 2]) {
                return found;
            }
            let cache = pg_sys::SysCacheIdentifier::CLAAMNAMENSP as i32;
            let list = pg_sys::SearchSysCacheList(cache, 1, pg_sys::BRIN_AM_OID.into(), none, none);
            for at in 0..(*list).n_members as usize {
                let member = *(&raw const (*list).members).cast::<*mut pg_sys::CatCTup>().add(at);
                let row = &raw mut (*member).tuple;
                let form = &*pg_sys::heap_tuple_get_struct::<pg_sys::FormData_pg_opclass>(row);
                if form.opcintype == input_type {
                    let (schema, name) = (schema_name(form.opcnamespace), name_text(&form.opcname));
                    let class = Self::new(form.opcfamily, input_type, &schema, &name)
                        .filter(|it| !matches!(it.summary, Summary::Bloom { .. }));
                    let at = if form.opcdefault { 0 } else { found.len() };
                    found.splice(at..at, class);
                }
            }
            pg_sys::ReleaseCatCacheList(list);
        }
        found
    }

    /// The class of an index's key, with its options, if it is of a known kind.
    pub fn of(key: &Key) -> Option<Self> {
        let (schema, name) = pg::class_name(key.class)?;
        let mut class = Self::new(key.family, key.input_type, &schema, &name)?;
        // Options follow the varlena's header, each at its own alignment.
        match (&mut class.summary, &key.options) {
            (Summary::Multi(values), Some(options)) => {
                *values = pod_read_unaligned::<i32>(&options[4..8]).max(8) as usize;
            }
            (Summary::Bloom { distinct, false_positives }, Some(options)) => {
                [*distinct, *false_positives] = pod_read_unaligned(&options[8..24]);
            }
            _ => {}
        }
        Some(class)
    }

    pub fn is_multi(&self) -> bool {
        matches!(self.summary, Summary::Multi(_))
    }

    /// The distance function, if this is a `minmax_multi` class.
    pub fn distance<'m>(&self, column: Column, context: Context<'m>) -> Option<Distance<'m>> {
        let kind = pg_sys::F_BRIN_MINMAX_MULTI_ADD_VALUE;
        self.support(kind, DISTANCE, (column.of.oid(), column.collation), context).map(Distance)
    }

    /// The functions of an inclusion class, for values of this type.
    pub fn inclusion<'m>(&self, type_oid: Oid, context: Context<'m>) -> Option<Inclusion<'m>> {
        let kind = pg_sys::F_BRIN_INCLUSION_ADD_VALUE;
        let support = |number| self.support(kind, number, (type_oid, Oid::INVALID), context);
        Some(Inclusion {
            merge: support(MERGE)?,
            mergeable: support(MERGEABLE),
            contains: support(CONTAINS)?,
            is_empty: support(EMPTY),
        })
    }

    /// Support functions are declared on `internal`, so what they take is known only if the class
    /// adds values with PostgreSQL's own `add_value`, which passes them the column's values.
    fn support<'m>(
        &self,
        add_value: u32,
        number: i16,
        (type_oid, collation): (Oid, Oid),
        context: Context<'m>,
    ) -> Option<Support<'m>> {
        let [adds, function] =
            [ADD_VALUE, number].map(|it| support_function(self.family, self.input_type, it));
        if adds.to_u32() != add_value || function == Oid::INVALID {
            return None;
        }
        let info = std::ptr::from_mut(context.alloc(pg_sys::FmgrInfo::default()));
        // SAFETY: the function exists, and `info` is in the context that it is told to cache in.
        unsafe {
            pg_sys::fmgr_info_cxt(function, info, context.raw());
            let fits = pg_sys::IsBinaryCoercible(type_oid, self.input_type);
            fits.then_some(Support { info, type_oid, collation, _context: context })
        }
    }
}

fn support_function(family: Oid, input_type: Oid, number: i16) -> Oid {
    // SAFETY: the function looks up any key, and gives no OID if there is no such row.
    unsafe { pg_sys::get_opfamily_proc(family, input_type, input_type, number) }
}

impl Key {
    /// Equality, or `>=` and `<=`. `None` if the key's class cannot serve such a query.
    pub fn operators(&self, is_range: bool) -> Option<Vec<Oid>> {
        let Self { family, input_type, .. } = *self;
        // The kinds of class number their operators differently, so these go by name.
        let named = |names: &[&CStr]| {
            // SAFETY: both functions look up any key. A name is a C string, or null.
            (1..=pg_sys::RTMaxStrategyNumber as i16).find_map(|strategy| unsafe {
                let operator =
                    pg_sys::get_opfamily_member(family, input_type, input_type, strategy);
                let name = pg_sys::get_opname(operator);
                (!name.is_null() && names.contains(&CStr::from_ptr(name))).then_some(operator)
            })
        };
        if is_range {
            Some(vec![named(&[c">="])?, named(&[c"<="])?])
        } else {
            Some(vec![named(&[c"=", c"~="])?])
        }
    }
}

/// A support function that takes one or two values of a type.
#[derive(Clone, Copy)]
struct Support<'m> {
    info: *mut pg_sys::FmgrInfo,
    type_oid: Oid,
    collation: Oid,
    _context: Context<'m>,
}

impl Support<'_> {
    fn call(self, a: Value, b: Value) -> Datum {
        assert!(a.type_oid() == self.type_oid && b.type_oid() == self.type_oid);
        // SAFETY: the function's context is alive, and the values are of the type that it was
        // looked up for. A function of one argument ignores the second.
        unsafe { pg_sys::FunctionCall2Coll(self.info, self.collation, a.datum(), b.datum()) }
    }

    fn holds(self, a: Value, b: Value) -> bool {
        self.call(a, b).value() as u8 != 0
    }
}

/// A `numeric` as the nearest `float8`, which may be infinite. `None` for any other type.
pub fn numeric_as_float(value: Value) -> Option<f64> {
    if value.type_oid() != pg_sys::NUMERICOID {
        return None;
    }
    // SAFETY: the function takes a `numeric`, and returns a `float8`.
    unsafe {
        pgrx::direct_function_call(pg_sys::numeric_float8_no_overflow, &[Some(value.datum())])
    }
}

/// How far apart `minmax_multi` takes two values to be.
#[derive(Clone, Copy)]
pub struct Distance<'m>(Support<'m>);

impl Distance<'_> {
    pub fn between(self, lesser: Value, greater: Value) -> f64 {
        f64::from_bits(self.0.call(lesser, greater).value() as u64)
    }
}

/// The functions of an inclusion class.
#[derive(Clone, Copy)]
pub struct Inclusion<'m> {
    merge: Support<'m>,
    mergeable: Option<Support<'m>>,
    contains: Support<'m>,
    is_empty: Option<Support<'m>>,
}

impl Inclusion<'_> {
    pub fn is_empty(self, value: Value) -> bool {
        self.is_empty.is_some_and(|it| it.holds(value, value))
    }

    pub fn are_mergeable(self, a: Value, b: Value) -> bool {
        self.mergeable.is_none_or(|it| it.holds(a, b))
    }

    pub fn contains(self, outer: Value, inner: Value) -> bool {
        self.contains.holds(outer, inner)
    }

    pub fn merge<'v>(self, a: Value<'v>, b: Value<'v>, context: Context<'v>) -> Value<'v> {
        let merged = context.enter(|| self.merge.call(a, b));
        // SAFETY: the union has its arguments' type, and is one of them or is new in `context`.
        unsafe { Value::new(a.type_oid(), merged) }
    }
}
