//! The sizes and the indexes of a heap that a query scanned.

use pgrx::pg_sys::Oid;

use crate::diagnostics::access::{Class, Definition, HeapIndex, Index, Method, Relation, Table};
use crate::diagnostics::measure::sample::stratified;
use crate::pg::relation::{is_within, name_text};
use crate::pg::{attempt, vec};

pub struct HeapFacts {
    pub oid: Oid,
    /// The table that the query named.
    pub table: Oid,
    pub pages: f64,
    pub rows_per_page: f64,
    /// Whether each indexed column has statistics.
    pub is_analysed: bool,
    /// The name of each column, dropped ones included.
    pub(super) names: Vec<String>,
    /// The valid ones.
    pub indexes: Vec<IndexFacts>,
}

pub struct IndexFacts {
    pub oid: Oid,
    /// The table and the index that a statement would name: a partitioned one, if it is part of one.
    pub owner: (Oid, Oid),
    pub method: Option<Method>,
    pub is_whole: bool,
    /// The heap's column for each key, or 0 for an expression, and that column's name.
    pub columns: Vec<i16>,
    pub names: Vec<String>,
    pub pages: f64,
    /// Set for a BRIN index that the caller may ask about.
    pub brin: Option<BrinFacts>,
}

pub struct BrinFacts {
    pub pages_per_range: u64,
    pub unsummarized_pages: f64,
    classes: Vec<Option<Class>>,
}

impl IndexFacts {
    /// The class that a BRIN index has for a column.
    pub fn class_of(&self, column: i16) -> Option<&Class> {
        self.brin.as_ref()?.classes[self.columns.iter().position(|&it| it == column)?].as_ref()
    }

    /// Whether it is a B-tree on all the rows, with this column first.
    pub fn leads_with(&self, column: i16) -> bool {
        self.method == Some(Method::BTree) && self.is_whole && self.columns[0] == column
    }
}

impl HeapFacts {
    pub(super) fn new(table: Oid, oid: Oid) -> Self {
        let (named, heap) = (Table::part(table, &[oid]), Relation::open(oid));
        let mut facts = Self {
            oid,
            table,
            pages: heap.pages() as f64,
            rows_per_page: rows_per_page(&named, &heap).max(1.0),
            names: vec::collect(heap.columns().map(|it| name_text(&it.attname))),
            is_analysed: true,
            indexes: Vec::new(),
        };
        let of_table = named.indexes();
        for own in Definition::all_of(&heap).into_iter().filter(|it| it.is_valid) {
            let whole = of_table.iter().find(|it| is_within(own.oid, it.oid));
            let owner = whole.map_or((oid, own.oid), |it| (table, it.oid));
            facts.is_analysed &= own.columns.iter().all(|&it| it == 0 || heap.has_statistics(it));
            let is_brin = own.method == Some(Method::Brin);
            let index = IndexFacts {
                oid: own.oid,
                owner,
                method: own.method,
                is_whole: own.is_whole(),
                names: own
                    .columns
                    .iter()
                    .map(|&it| facts.name(it).unwrap_or_default().into())
                    .collect(),
                columns: own.columns,
                pages: Relation::try_open(own.oid).map_or(0.0, |it| it.pages() as f64),
                brin: is_brin.then(|| attempt(None, || BrinFacts::new(owner, oid)).ok()?).flatten(),
            };
            vec::push(&mut facts.indexes, index);
        }
        facts
    }

    pub fn rows(&self) -> f64 {
        self.pages * self.rows_per_page
    }

    pub fn name(&self, column: i16) -> Option<&str> {
        self.names.get(usize::try_from(column - 1).ok()?).map(|it| &**it)
    }

    pub fn column(&self, name: &str) -> Option<i16> {
        self.names.iter().position(|it| it == name).map(|at| at as i16 + 1)
    }

    pub fn index(&self, oid: Oid) -> Option<&IndexFacts> {
        self.indexes.iter().find(|it| it.oid == oid)
    }
}

/// What `ANALYZE` or `VACUUM` last found, or else what a few pages hold.
fn rows_per_page(named: &Table, heap: &Relation) -> f64 {
    const PAGES: u64 = 32;
    let class = heap.class();
    if class.relpages > 0 && class.reltuples > 0.0 {
        return f64::from(class.reltuples) / f64::from(class.relpages);
    }
    named.read(|heaps| {
        let (count, mut rows) = (PAGES.min(heaps[0].pages), 0.0);
        heaps[0].read(&[], stratified(heaps[0].pages, count).map(|it| it..it + 1), |_| rows += 1.0);
        rows / count.max(1) as f64
    })
}

impl BrinFacts {
    fn new((table, index): (Oid, Oid), heap: Oid) -> Option<Self> {
        let table = Table::part(table, &[heap]);
        let index = Index::open(&table, index);
        let classes =
            (0..index.definition.columns.len()).map(|at| Class::of(&index.key(at))).collect();
        let sizes = |own: &HeapIndex| (own.pages_per_range(), own.unsummarized_pages() as f64);
        let (pages_per_range, unsummarized_pages) = index.read(|parts| parts.first().map(sizes))?;
        Some(Self { pages_per_range, unsummarized_pages, classes })
    }
}
