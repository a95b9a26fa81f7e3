//! Some queries that have been run, and what their scans would read if the tables were changed.
//!
//! Each scan's trace says which rows it wanted. `facts` has what the catalog says of its heap, and
//! `orders` how the orders of that heap's columns are related. To judge a change, `predict` has the
//! planner plan each query again as if it had been made, and works out the pages of each new scan
//! from the rows of the old one.

mod facts;
mod orders;
mod predict;

use std::cell::OnceCell;
use std::rc::Rc;

use hashbrown::HashMap;
use pgrx::pg_sys::{self, Oid};

use super::brin::forecast::{Forecast, Request, forecast};
use crate::diagnostics::access::{Attribute, Class, Heap, Index, Method, Table};
use crate::figures::Figures;
use crate::pg::relation::is_within;
use crate::pg::statement::{Access, Bound, ScanNode, Statement, Trace};
use crate::pg::{self, Context, Failure, Snapshot, SqlState, attempt, vec};
pub use facts::{HeapFacts, IndexFacts};
pub use orders::Orders;
pub use predict::{Change, Misjudged, Step};

/// About how many pages of a table are read to simulate BRIN indexes on a column.
const FORECAST_PAGES: f64 = 8192.0;

/// The errors that say that a table is not for the caller to measure.
const REFUSALS: [SqlState; 3] = [
    SqlState::ERRCODE_INSUFFICIENT_PRIVILEGE,
    SqlState::ERRCODE_FEATURE_NOT_SUPPORTED,
    SqlState::ERRCODE_WRONG_OBJECT_TYPE,
];

pub struct Scan<'m> {
    /// Its position among the workload's scans, and that of its query among the queries.
    pub number: usize,
    pub query: usize,
    pub node: ScanNode<'m>,
    pub trace: Trace,
    /// The table that the query named: the heap, or one that it is a partition of.
    pub table: Oid,
    /// The same, or a table that the heap inherits from.
    pub parent: Oid,
    /// Whether the caller's own `SELECT` could tell what it read.
    pub is_visible: bool,
}

impl Scan<'_> {
    /// Whether it is visible, and ran. Pruning or a `LIMIT` can spare a scan.
    pub fn is_measured(&self) -> bool {
        self.is_visible && self.trace.passes > 0
    }
}

struct Measured {
    facts: HeapFacts,
    /// Its share of the pages of the heaps that were scanned for the same table.
    share: f64,
    scans: Vec<usize>,
    orders: OnceCell<Orders>,
    figures: OnceCell<Option<Rc<Figures>>>,
    /// For each column, once it is asked for, the forecast for each of those scans.
    forecasts: Vec<OnceCell<Vec<Option<Forecast>>>>,
}

pub struct Workload<'m> {
    statements: Vec<Statement<'m>>,
    pub scans: Vec<Scan<'m>>,
    heaps: HashMap<Oid, Measured>,
    memory: Context<'m>,
}

impl<'m> Workload<'m> {
    /// Runs the queries, as the caller, and calls `judge` with the result. All is then undone.
    pub fn with<T>(queries: &[String], judge: impl FnOnce(&Workload) -> T) -> T {
        // The page scan would hide a sequential scan's rows.
        pg::read_only(&[(c"inversions.page_scan", c"off")], || {
            let memory = pg::OwnedContext::new();
            judge(&Workload::run(queries, memory.get()))
        })
    }

    fn run(queries: &[String], memory: Context<'m>) -> Self {
        let statements = vec::collect(queries.iter().map(|it| Statement::parse(it, memory)));
        let mut scans: Vec<Scan> = Vec::new();
        for (query, statement) in statements.iter().enumerate() {
            // What one query sets is not to reach the next.
            let (nodes, traces, named) =
                pg::with_settings(&[], || Snapshot::with(|_| statement.run()));
            let (parents, first, mut hides_something) = (parents_among(&named), scans.len(), false);
            for (node, trace) in nodes.into_iter().zip(traces) {
                let parent = parents.get(&node.heap).copied().unwrap_or(node.heap);
                let table = if is_within(node.heap, parent) { parent } else { node.heap };
                // Any error but a refusal is met again outside the attempt, and ends the call.
                let shown = match attempt(None, || shows_everything(table, &node)) {
                    Ok(shown) => shown,
                    Err(Failure::Error(state, _)) if REFUSALS.contains(&state) => None,
                    Err(_) => shows_everything(table, &node),
                };
                hides_something |= shown != Some(true);
                let (number, is_visible) = (scans.len(), shown.is_some());
                vec::push(
                    &mut scans,
                    Scan { number, query, node, trace, table, parent, is_visible },
                );
            }
            // A scan that hidden rows or columns steer, or can cut short, would tell of those.
            if hides_something {
                for scan in &mut scans[first..] {
                    scan.is_visible &= !scan.node.has_parameters
                        && scan.trace.passes == 1
                        && scan.trace.reached_end;
                }
            }
        }
        let (mut heaps, mut sizes) = (HashMap::<Oid, Measured>::new(), HashMap::<Oid, f64>::new());
        for scan in scans.iter().filter(|it| it.is_measured()) {
            let measured = heaps.entry(scan.node.heap).or_insert_with(|| {
                let facts = HeapFacts::new(scan.table, scan.node.heap);
                *sizes.entry(facts.table).or_default() += facts.pages;
                let forecasts = vec::collect(facts.names.iter().map(|_| OnceCell::new()));
                Measured {
                    facts,
                    share: 1.0,
                    scans: Vec::new(),
                    orders: OnceCell::new(),
                    figures: OnceCell::new(),
                    forecasts,
                }
            });
            vec::push(&mut measured.scans, scan.number);
        }
        for heap in heaps.values_mut() {
            heap.share = heap.facts.pages / sizes[&heap.facts.table].max(1.0);
        }
        Self { statements, scans, heaps, memory }
    }

    pub fn len(&self) -> usize {
        self.statements.len()
    }

    /// The scans that ran or are hidden, with those of one table's partitions together if alike.
    pub fn families(&self) -> Vec<Vec<&Scan<'m>>> {
        let (mut known, mut all) = (HashMap::new(), Vec::<Vec<&Scan>>::new());
        for scan in self.scans.iter().filter(|it| it.trace.passes > 0 || !it.is_visible) {
            let index =
                self.index_of(scan).map(|it| (it.names.clone(), it.method == Some(Method::Brin)));
            let key =
                (scan.query, scan.node.family, scan.parent, scan.node.name, index, scan.is_visible);
            let at = *known.entry(key).or_insert(all.len());
            all.resize_with(all.len().max(at + 1), Vec::new);
            vec::push(&mut all[at], scan);
        }
        all
    }

    /// Panics unless the scan is measured.
    pub fn facts(&self, scan: &Scan) -> &HeapFacts {
        &self.heaps[&scan.node.heap].facts
    }

    pub fn index_of(&self, scan: &Scan) -> Option<&IndexFacts> {
        self.heaps
            .get(&scan.node.heap)
            .filter(|_| scan.is_visible)?
            .facts
            .index(scan.node.access.index()?)
    }

    /// Calls `read` with a heap, and those of its columns with these numbers that can be measured.
    fn read<T>(
        &self,
        facts: &HeapFacts,
        columns: &[i16],
        read: impl FnOnce(&Heap, &[(i16, Attribute)]) -> T,
    ) -> T {
        let table = Table::part(facts.table, &[facts.oid]);
        let readable = table.attributes(None);
        let attribute = |&number: &i16| {
            let found = readable.iter().find(|it| Some(&*it.name) == facts.name(number))?;
            found.order.map(|_| (number, found.clone()))
        };
        let attributes = vec::collect(columns.iter().filter_map(attribute));
        table.read(|heaps| read(&heaps[0], &attributes))
    }

    /// How the orders of the columns that matter are related, in the heap of a measured scan.
    pub fn orders(&self, heap: Oid) -> &Orders {
        let Measured { facts, share, scans, orders, .. } = &self.heaps[&heap];
        orders.get_or_init(|| {
            let scans = vec::collect(scans.iter().map(|&at| &self.scans[at]));
            let restricted = scans.iter().flat_map(|it| &it.node.columns).copied();
            let sorted = scans.iter().filter_map(|it| it.node.top?.sorted_by);
            let indexed = facts.indexes.iter().flat_map(|it| &it.columns).copied();
            let mut columns = vec::collect(restricted.chain(sorted).chain(indexed));
            columns.sort_unstable();
            columns.dedup();
            self.read(facts, &columns, |heap, attributes| {
                Orders::new(heap, facts, attributes, &scans, *share)
            })
        })
    }

    /// What `locality_analyze` would store for the heap of a measured scan, if the caller could run it.
    fn figures(&self, heap: Oid) -> Option<Rc<Figures>> {
        let Measured { share, figures, .. } = &self.heaps[&heap];
        let measure = || attempt(None, || super::figures::measure(heap, *share)).ok().map(Rc::new);
        figures.get_or_init(measure).clone()
    }

    /// What a measured scan would read under BRIN indexes on a column, if it bounds that.
    pub fn forecast(&self, scan: &Scan, column: i16) -> Option<&Forecast> {
        let Measured { facts, share, scans, forecasts, .. } = &self.heaps[&scan.node.heap];
        scan.node.restrictions.iter().find(|it| it.column == column && it.value.is_some())?;
        let all = forecasts.get(column as usize - 1)?.get_or_init(|| {
            let each = vec::collect(scans.iter().map(|&at| self.request(&self.scans[at], column)));
            let has_request = vec::collect(each.iter().map(Option::is_some));
            let requests = vec::collect(each.into_iter().flatten());
            let mut found = self
                .read(facts, &[column], |heap, attributes| {
                    let ([(_, attribute)], false) = (attributes, requests.is_empty()) else {
                        return Vec::new();
                    };
                    let mut classes = Class::all_for(attribute.type_oid());
                    for own in facts.indexes.iter().filter_map(|it| it.class_of(column)) {
                        if !classes.iter().any(|it| it.summary == own.summary) {
                            let mut own = own.clone();
                            own.name.clear();
                            classes.push(own);
                        }
                    }
                    forecast(heap, attribute, &classes, &requests, (share * FORECAST_PAGES) as u64)
                })
                .into_iter();
            vec::collect(
                has_request.into_iter().map(|it| if it { found.next().flatten() } else { None }),
            )
        });
        all[scans.iter().position(|&it| it == scan.number)?].as_ref()
    }

    fn request<'a>(&'a self, scan: &'a Scan<'m>, column: i16) -> Option<Request<'a>> {
        let own = scan
            .node
            .restrictions
            .iter()
            .filter(|it| it.column == column && it.bound != Bound::Unequal);
        let bounds = vec::collect(own.filter_map(|it| Some((it.bound, it.values(self.memory)?))));
        // Only the first pass's bounds are known, and those of the others may differ.
        let is_steady = scan.trace.passes == 1 || !scan.node.has_parameters;
        (is_steady && !bounds.is_empty())
            .then_some(Request { bounds, returned: &scan.trace.returned })
    }
}

/// For each table that has a parent among these relations, the first such parent.
fn parents_among(named: &[Oid]) -> HashMap<Oid, Oid> {
    let mut parents = HashMap::new();
    // A table comes before its partitions and children in the range table.
    for &table in named.iter().filter(|&&it| matches!(pg::relation::kind_of(it), b'r' | b'p')) {
        if !parents.contains_key(&table) {
            for child in pg::relation::inheritors(table, pg_sys::NoLock as _) {
                parents.entry(child).or_insert(table);
            }
        }
    }
    parents
}

/// Whether the caller may read all of a scan's table. This raises an error, or gives `None`, unless
/// the caller could select what the scan looked at from the table itself.
fn shows_everything(table: Oid, scan: &ScanNode) -> Option<bool> {
    let (table, heap) = (Table::part(table, &[scan.heap]), pg::Relation::open(scan.heap));
    table.refuse_policies();
    let mut used = scan.columns.clone();
    used.extend(scan.top.and_then(|it| it.sorted_by));
    if let Some(oid) = scan.access.index().filter(|_| scan.access != Access::Other) {
        // The order of an index tells of its keys, and its entries tell of its predicate.
        match table.indexes().into_iter().find(|it| is_within(oid, it.oid)) {
            Some(own) => drop(Index::open(&table, own.oid)),
            None => drop(Index::open(&Table::part(scan.heap, &[scan.heap]), oid)),
        }
    }
    let is_used = |number: i16| used.contains(&number) || used.contains(&0);
    let columns = heap.columns().filter(|it| !it.attisdropped && is_used(it.attnum));
    table.attributes(Some(&vec::collect(columns.map(|it| pg::relation::name_text(&it.attname)))));
    table.read(|heaps| heaps.first().map(Heap::shows_everything))
}
