//! Reads pages of one leaf table as the caller, and chooses which pages.

use std::ops::Range;

use inversions_wire::Kind;
use pgrx::pg_sys::{self, Datum};
use rand::rngs::Xoshiro256PlusPlus;
use rand::{RngExt, SeedableRng};

use super::target::Relation;
use crate::pg::{Field, Row, Spi, Statement};
use crate::rows::to_key;
use crate::settings;

/// A row's place: its page times this, plus its number there.
pub const PAGE: i64 = 1 << 16;

/// A query for the rows of one leaf. Its first column is `ctid`.
pub struct Reader<'s> {
    spi: &'s Spi,
    sql: String,
}

impl<'s> Reader<'s> {
    /// Selects `outputs` from `leaf`, one of the leaves of `named`.
    ///
    /// Grants and policies are those of the table that the caller named. A leaf is read directly
    /// only where that makes no difference.
    pub fn new(spi: &'s Spi, named: &Relation, leaf: &Relation, outputs: &[String]) -> Self {
        let outputs: String = outputs.iter().map(|output| format!(", {output}")).collect();
        let source =
            if leaf.oid == named.oid || (named.is_open_to_caller() && leaf.is_open_to_caller()) {
                format!("ONLY {} WHERE true", leaf.name)
            } else {
                format!(
                    "{} WHERE tableoid OPERATOR(pg_catalog.=) '{}'{}",
                    named.name,
                    leaf.oid.to_u32(),
                    bounds(spi, named, leaf)
                )
            };
        Self { spi, sql: format!("SELECT ctid{outputs} FROM {source}") }
    }

    /// The query, with `rest` after its condition.
    fn prepare(&self, rest: &str, parameters: &[pg_sys::Oid]) -> Statement<'s> {
        let mut statement = self.spi.prepare(&format!("{} {rest}", self.sql), parameters);
        statement.waive_grants_on_row_location();
        statement
    }

    /// Calls `visit` with each row and its place. `rest` adds conditions or an order.
    pub fn read_all(&self, rest: &str, visit: &mut dyn FnMut(i64, Row)) {
        self.prepare(rest, &[]).run(&[], &mut |row| visit(place_of(row), row));
    }

    /// The same for the rows whose places are in `spans`, in no promised order.
    pub fn read(&self, spans: impl Iterator<Item = Range<i64>>, visit: &mut dyn FnMut(i64, Row)) {
        let within = "AND ctid OPERATOR(pg_catalog.>=) $1 AND ctid OPERATOR(pg_catalog.<) $2";
        let statement = self.prepare(within, &[pg_sys::TIDOID; 2]);
        for span in spans {
            let ends = [span.start, span.end]
                .map(|place| [place >> 32, place >> 16, place].map(|part| part as u16));
            let ends = ends.each_ref().map(|tid| Field {
                type_oid: pg_sys::TIDOID,
                datum: Some(Datum::from(tid.as_ptr())),
            });
            statement.run(&ends, &mut |row| visit(place_of(row), row));
        }
    }
}

/// The leaf's partition constraint as a condition, which lets the planner skip the other leaves.
fn bounds(spi: &Spi, named: &Relation, leaf: &Relation) -> String {
    // The constraint names key columns, which a caller with only some grants may not read.
    let call = "pg_catalog.pg_get_partition_constraintdef($1)";
    let constraint = named.is_granted().then(|| spi.deparse(call, &[Field::of(leaf.oid)]));
    constraint.flatten().map(|constraint| format!(" AND {constraint}")).unwrap_or_default()
}

#[inline]
fn place_of(row: Row) -> i64 {
    // SAFETY: the first column is `ctid`.
    row.datum(0).map_or(0, |tid| unsafe { to_key(Kind::Tid, tid) })
}

pub fn places(pages: Range<u64>) -> Range<i64> {
    pages.start as i64 * PAGE..pages.end as i64 * PAGE
}

/// One number from each of `count` equal parts of `0..total`, or `None` if reading everything
/// costs little more.
pub fn sample(total: u64, count: u64) -> Option<Vec<u64>> {
    let mut rng = Xoshiro256PlusPlus::seed_from_u64(settings::seed());
    let draw = |part: u64| rng.random_range(part * total / count..(part + 1) * total / count);
    (total > count + count / 2).then(|| (0..count).map(draw).collect())
}
