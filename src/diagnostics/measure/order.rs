//! The physical order of a heap's columns, from some or all of its block ranges.

use inversions_core::{BlockRange, Layout, layout};

use super::sample::{Plan, with_plan};
use crate::diagnostics::access::{Attribute, Heap};
use crate::diagnostics::progress::Progress;
use crate::pg::{Value, text, vec};
use crate::rows::Rows;
use crate::storage::{Pool, with_workspace};

/// A sample is this many ranges. Where outliers decide, one range's share of reads varies by
/// about 0.3, so their mean is good to about 0.05.
const SAMPLE_RANGES: u64 = 128;

/// Small ranges are sampled until they add up to this many pages.
const MIN_SAMPLE_PAGES: u64 = 4096;

/// Large ranges are sampled only until they add up to this many, but no fewer than 32 of them.
const MAX_SAMPLE_PAGES: u64 = 65_536;
const MIN_SAMPLE_RANGES: u64 = 32;

/// One column's figures.
pub struct Order {
    /// `None` if it had no values.
    pub layout: Option<Layout>,
    pub rows_read: u64,
    pub is_sampled: bool,
    /// Block ranges in the whole heap.
    pub ranges: u64,
    /// The share of pages in ranges that have any value.
    pub occupied: f64,
}

/// Each attribute's figures.
pub fn measure(
    heap: &Heap,
    attributes: &[Attribute],
    (pages_per_range, exact): (u64, bool),
    progress: &mut Progress,
) -> Vec<Order> {
    let most = (MAX_SAMPLE_PAGES / pages_per_range).max(MIN_SAMPLE_RANGES);
    let count = SAMPLE_RANGES.max(MIN_SAMPLE_PAGES / pages_per_range).min(most);
    // Each extent of the sample is one block range.
    with_plan(&[heap], pages_per_range, (!exact).then_some(count), |plan, context| {
        let pool = Pool::of(context);
        let mut columns = vec::collect(attributes.iter().map(|attribute| {
            let ranges = plan.extents.iter().map(|it| BlockRange { pages: it.size(), rows: 0 });
            (Rows::keyed(pool, attribute.column()), vec::collect(ranges))
        }));
        let rows_read = plan.read(attributes, |range, row| {
            for (at, (rows, ranges)) in columns.iter_mut().enumerate() {
                if let Some(value) = row.get(at) {
                    rows.push(&[Some(value), Some(Value::of(row.tid.0))], row.context);
                    ranges[range].rows += 1;
                }
            }
            progress.row(|| {
                format!("read {}% of {}", 100 * range / plan.extents.len(), heap.relation.name())
            });
        })?;
        Ok(vec::collect(attributes.iter().zip(&columns).map(|(attribute, (rows, ranges))| {
            progress.step(|| {
                format!(
                    "measuring column {} of {}",
                    text::quoted(&attribute.name),
                    heap.relation.name()
                )
            });
            Order::new(plan, heap.pages.div_ceil(pages_per_range), rows_read, rows, ranges)
        })))
    })
}

impl Order {
    /// `rows` are a column's values, which lay in the `sampled` ranges.
    fn new(plan: &Plan, ranges: u64, rows_read: u64, rows: &Rows, sampled: &[BlockRange]) -> Self {
        let layout = with_workspace(|ws| {
            let reader = rows.reader(ws)?;
            reader.in_sequence(&*reader.values(None)?, |keys| {
                layout(ws, keys, sampled, (ranges, plan.all_pages))
            })
        });
        let occupied: u64 = sampled.iter().filter(|it| it.rows > 0).map(|it| it.pages).sum();
        let occupied = occupied as f64 / plan.pages_read.max(1) as f64;
        Self { layout, rows_read, is_sampled: !plan.is_whole, ranges, occupied }
    }
}
