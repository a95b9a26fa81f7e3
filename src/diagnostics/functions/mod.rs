//! The SQL functions, one to a file: their arguments and their result rows.

#![forbid(unsafe_code)]

mod arguments;
pub mod brin_advice;
pub mod brin_health;
pub mod index_clustering;
pub mod index_locality;
pub mod locality;
pub mod locality_stats;
pub mod query_advice;
pub mod query_locality;
pub mod sortedness_plot;
pub mod sortedness_report;
pub mod table_sortedness;
