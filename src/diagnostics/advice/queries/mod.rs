//! Advice from queries that have been run. `docs/queries.md` gives the rules.
//!
//! `diagnosis` says what is wrong with one scan, and which steps might cure it. `plan` chooses among
//! the steps of all the scans, and `wording` gives each its sentence and its statements.

pub mod diagnosis;
pub mod plan;
mod wording;
