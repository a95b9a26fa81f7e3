//! The BRIN operator classes that a type really has.

use pgrx::pg_sys::{self, Datum, Oid};

use crate::diagnostics::access::Key;
use crate::pg::text;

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
    fn new(name: String, family: Oid, input_type: Oid) -> Option<Self> {
        // SAFETY: this is a catalog look-up.
        let summary = match unsafe { pg_sys::get_opfamily_proc(family, input_type, input_type, 1) }
            .to_u32()
        {
            pg_sys::F_BRIN_MINMAX_OPCINFO => Summary::MinMax,
            pg_sys::F_BRIN_MINMAX_MULTI_OPCINFO => Summary::Multi(32),
            pg_sys::F_BRIN_INCLUSION_OPCINFO => Summary::Inclusion,
            pg_sys::F_BRIN_BLOOM_OPCINFO => {
                Summary::Bloom { distinct: -0.1, false_positives: 0.01 }
            }
            _ => return None,
        };
        Some(Self { qualified_name: name.clone(), name, summary, family, input_type })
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
            let cache = pg_sys::SysCacheIdentifier::CLAAMNAMENSP as i32;
            let list = pg_sys::SearchSysCacheList(cache, 1, pg_sys::BRIN_AM_OID.into(), none, none);
            for at in 0..(*list).n_members as usize {
                let member = *(&raw const (*list).members).cast::<*mut pg_sys::CatCTup>().add(at);
                let form = &*pg_sys::heap_tuple_get_struct::<pg_sys::FormData_pg_opclass>(
                    &raw mut (*member).tuple,
                );
                if form.opcintype == input_type {
                    let is_built_in = form.opcnamespace.to_u32() == pg_sys::PG_CATALOG_NAMESPACE;
                    let schema = if is_built_in {
                        std::ptr::null_mut()
                    } else {
                        pg_sys::get_namespace_name(form.opcnamespace)
                    };
                    let name = text::from_c(pg_sys::quote_qualified_identifier(
                        schema,
                        form.opcname.data.as_ptr(),
                    ));
                    let prefix = if is_built_in { "pg_catalog." } else { "" };
                    let class = Self::new(name, form.opcfamily, input_type)
                        .map(|it| Self { qualified_name: format!("{prefix}{}", it.name), ..it })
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
        let mut class = Self::new(String::new(), key.family, key.input_type)?;
        // SAFETY: these are the layouts of the two built-in classes' options.
        unsafe {
            match &mut class.summary {
                _ if key.options.is_null() => {}
                Summary::Multi(values) => {
                    *values = (*key.options.add(4).cast::<i32>()).max(8) as usize
                }
                Summary::Bloom { distinct, false_positives } => {
                    [*distinct, *false_positives] = *key.options.add(8).cast()
                }
                _ => {}
            }
        }
        Some(class)
    }

    /// One of its own support functions, which are numbered from 11. It lasts as long as the
    /// current memory context.
    pub fn support(&self, number: i16, collation: Oid) -> Option<Support> {
        // SAFETY: these are catalog look-ups.
        unsafe {
            let function =
                pg_sys::get_opfamily_proc(self.family, self.input_type, self.input_type, number);
            let info =
                (function != Oid::INVALID).then(|| crate::pg::node(pg_sys::FmgrInfo::default()))?;
            pg_sys::fmgr_info(function, info);
            Some(Support(info, collation))
        }
    }
}

#[derive(Clone, Copy)]
pub struct Support(*mut pg_sys::FmgrInfo, Oid);

impl Support {
    /// # Safety
    /// The datums are of the class's type. A function of one argument ignores the second.
    pub unsafe fn call(self, first: Datum, second: Datum) -> Datum {
        // SAFETY: the caller's promise.
        unsafe { pg_sys::FunctionCall2Coll(self.0, self.1, first, second) }
    }

    /// # Safety
    /// The same, and the function returns a boolean.
    pub unsafe fn holds(self, first: Datum, second: Datum) -> bool {
        // SAFETY: the caller's promise.
        unsafe { self.call(first, second) }.value() as u8 != 0
    }
}
