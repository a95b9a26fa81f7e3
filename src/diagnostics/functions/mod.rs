//! The SQL functions, one to a file: their arguments and their result rows.

#![forbid(unsafe_code)]

mod arguments;
mod brin_advice;
mod brin_health;
mod index_clustering;
mod index_locality;
mod sortedness_plot;
mod sortedness_report;
mod table_sortedness;
