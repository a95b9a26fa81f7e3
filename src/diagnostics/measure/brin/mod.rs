//! What a BRIN index reads: one that exists, in `health`, or one that might, in `survey`.
//!
//! **The problem.** A BRIN index keeps one summary for each range of pages, and a query reads every
//! range whose summary might match. How much of the table that is depends on the operator class and
//! on `pages_per_range`. We want the figure for each choice without building an index.
//!
//! **Why not the obvious ways.** The planner's correlation describes the bulk of the rows, but a
//! summary is set by the extremes: one stray value in each range leaves the correlation at 1.000
//! and can make a query read half the table. A sample of scattered rows, as `ANALYZE` takes, misses
//! most of those values. Building each index would read the whole table many times.
//!
//! **The method** is to simulate the indexes on whole ranges.
//!
//! 1. `sample` reads some extents, which are runs of pages. Each is a whole number of ranges of
//!    every size to be tried, so a range that is in the sample at all has its true summary.
//! 2. Quantiles of the sampled values stand for typical queries. They are sorted, so the queries
//!    that an interval of values matches are consecutive, and two binary searches find them.
//! 3. `simulation` goes through the pages once. `summaries` works out what each class would store
//!    for a range, and each finished range is merged into the open range of the next size up.
//! 4. `reads` adds up the pages that each query would read, scales that to the table, and gives an
//!    error by the jackknife.
//!
//! `health` draws its queries in the same way, but puts them to the real index. A gap between its
//! answer and the simulation's is what summarizing or rebuilding would gain.

pub mod forecast;
pub mod health;
pub mod pruning;
mod reads;
pub mod sample;
mod simulation;
mod summaries;
pub mod survey;
