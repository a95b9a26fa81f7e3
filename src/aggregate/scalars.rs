//! The types that are numbers, dates or times, which is what sketches and slopes need.

use inversions_core::{Result, Source, Tape, Workspace};
use inversions_wire::Kind;
use pgrx::pg_sys::{self, Oid};

use crate::pg::{Call, OwnedContext, Report, SqlState, text};
use crate::rows::{Column, Rows, Values, float_key, kind_of, to_number};

/// A sketch stores a type as its place here, from 1. So this list may only grow at its end.
const TYPES: [Oid; 10] = [
    pg_sys::INT2OID,
    pg_sys::INT4OID,
    pg_sys::INT8OID,
    pg_sys::FLOAT4OID,
    pg_sys::FLOAT8OID,
    pg_sys::NUMERICOID,
    pg_sys::DATEOID,
    pg_sys::TIMEOID,
    pg_sys::TIMESTAMPOID,
    pg_sys::TIMESTAMPTZOID,
];

/// PostgreSQL counts from 2000.
const DAYS_FROM_1970: i64 = 10_957;

#[derive(Clone, Copy)]
pub struct Scalar(Oid);

impl Scalar {
    /// The types of the value and the key, for a final function that is given their arguments.
    pub fn of_arguments(call: Call, rows: Option<&Rows>, aggregate: &str) -> [Self; 2] {
        [0, 1].map(|at| {
            let declared = call.argument_type(at + 1);
            // Citus gives no types, so the rows have to tell.
            let column = rows.map(|it| it.shape.fields[at].column);
            let holds = |&it: &Oid| {
                column.is_none_or(|own: Column| {
                    own.bare_kind().map_or(own.of.oid() == it, |kind| kind_of(it) == Some(kind))
                })
            };
            let found = TYPES
                .into_iter()
                .filter(holds)
                .rfind(|&it| declared.is_none_or(|declared| declared == it));
            found.map(Self).unwrap_or_else(|| {
                let given = declared.map_or_else(|| "this type".to_owned(), text::type_name);
                let message = format!("{aggregate} needs numbers, dates or times, not {given}");
                Report::new(SqlState::ERRCODE_DATATYPE_MISMATCH, message)
                    .hint("Cast the argument, as with extract(epoch FROM an_interval).")
                    .raise()
            })
        })
    }

    pub fn type_oid(self) -> Oid {
        self.0
    }

    pub fn code(self) -> u8 {
        TYPES.iter().position(|&it| it == self.0).map_or(0, |at| at as u8 + 1)
    }

    pub fn is_code(code: u8) -> bool {
        (1..=TYPES.len()).contains(&code.into())
    }

    pub fn name_of(code: u8) -> Option<String> {
        TYPES.get(usize::from(code).checked_sub(1)?).map(|&it| text::type_name(it))
    }

    /// The number that a key stands for. Dates and times are in seconds from 1970.
    pub fn number(self, key: i64) -> f64 {
        let infinity = f64::INFINITY.copysign(key as f64);
        match self.0 {
            pg_sys::DATEOID if key == i64::from(i32::MIN) || key == i64::from(i32::MAX) => infinity,
            pg_sys::DATEOID => (key as f64 + DAYS_FROM_1970 as f64) * 86_400.0,
            pg_sys::TIMEOID => key as f64 / 1e6,
            pg_sys::TIMESTAMPOID | pg_sys::TIMESTAMPTZOID if key == i64::MIN || key == i64::MAX => {
                infinity
            }
            pg_sys::TIMESTAMPOID | pg_sys::TIMESTAMPTZOID => {
                key.saturating_add(DAYS_FROM_1970 * 86_400_000_000) as f64 / 1e6
            }
            other => to_number(kind_of(other).unwrap_or(Kind::Float8), key),
        }
    }

    /// Keys for a field of this type, in order of arrival. A `numeric` has the key of the nearest
    /// `float8`.
    pub fn keys<'a>(
        self,
        ws: &'a Workspace,
        rows: &'a Rows,
        field: usize,
    ) -> Result<Box<dyn Source<i64> + 'a>> {
        if self.0 != pg_sys::NUMERICOID {
            return Ok(Box::new(rows.store.column(field, &[])));
        }
        let mut keys = Tape::new(ws, rows.count)?;
        each_decimal(rows.values_of(field), |text| keys.push(float_key(text.parse().unwrap_or(f64::NAN))))?;
        Ok(Box::new(keys))
    }
}

/// Calls `visit` with the text of each `numeric`.
pub fn each_decimal(values: &Values, mut visit: impl FnMut(&str) -> Result<()>) -> Result<()> {
    let (mut room, mut memory) = (Vec::new(), OwnedContext::new());
    values.each(|_, value| {
        crate::pg::poll();
        let value = value.to_value(&mut room);
        memory.scratch(|_| value.with_output(|text| visit(text.to_str().unwrap_or_default())))
    })
}
