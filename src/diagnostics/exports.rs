//! The symbols that the SQL script declares. They are apart from `functions`, which forbids the
//! `unsafe` that exporting a symbol takes.

use super::functions::*;
use crate::pg::sql_function;

sql_function!(inversions_brin_advice, brin_advice::brin_advice);
sql_function!(inversions_brin_health, brin_health::brin_health);
sql_function!(inversions_index_clustering, index_clustering::index_clustering);
sql_function!(inversions_index_locality, index_locality::index_locality);
sql_function!(inversions_locality_adopt, locality::locality_adopt);
sql_function!(inversions_locality_analyze, locality::locality_analyze);
sql_function!(inversions_locality_forget, locality::locality_forget);
sql_function!(inversions_locality_rows, locality::locality_rows);
sql_function!(inversions_locality_stats, locality_stats::locality_stats);
sql_function!(inversions_query_advice, query_advice::query_advice);
sql_function!(inversions_query_locality, query_locality::query_locality);
sql_function!(inversions_sortedness_plot, sortedness_plot::sortedness_plot);
sql_function!(inversions_sortedness_report, sortedness_report::sortedness_report);
sql_function!(inversions_table_sortedness, table_sortedness::table_sortedness);
