//! All the findings for one table. What cannot be measured is a finding too.

use std::time::Instant;

use pgrx::pg_sys::Oid;

use super::btree::{self, Beneficiary, Proposal, Usage};
use super::column::{self, Request};
use super::{Advice, Finding, USEFUL, health};
use crate::diagnostics::access::{Definition, Index, Method, Table};
use crate::diagnostics::measure::{brin, locality};
use crate::diagnostics::progress::Progress;
use crate::pg::{Failure, SqlState, attempt, text};

/// About how many pages of each B-tree are read.
const INDEX_PAGES: u64 = 4096;

pub struct Entry {
    pub index: Option<Oid>,
    pub column: Option<String>,
    pub advice: Advice,
}

impl Entry {
    fn failed(index: Option<Oid>, failure: Failure) -> Self {
        let sentence = match failure {
            Failure::OutOfTime => "Out of time: raise time_limit.".to_owned(),
            Failure::Error(SqlState::ERRCODE_INSUFFICIENT_PRIVILEGE, message) => {
                format!("No grant: {message}.")
            }
            Failure::Error(SqlState::ERRCODE_LOCK_NOT_AVAILABLE, _) => {
                "A lock: another session holds one, so try again later.".to_owned()
            }
            Failure::Error(_, message) => format!("An error: {message}."),
        };
        Self { index, column: None, advice: Advice::new(sentence).found(Finding::NotMeasured, 0.0) }
    }
}

/// What has been found so far.
#[derive(Default)]
struct Review {
    entries: Vec<Entry>,
    beneficiaries: Vec<Beneficiary>,
    proposals: Vec<(Oid, String, Proposal)>,
    /// How many times as large the table is as the heaps that are read.
    scale: f64,
}

/// `heaps` are the ones to read, of a table that is `scale` times as large.
pub fn review(
    oid: Oid,
    (heaps, scale): (&[Oid], f64),
    deadline: Option<Instant>,
    progress: &mut Progress,
) -> Vec<Entry> {
    let mut review = Review { scale, ..Default::default() };
    let outcome = attempt(deadline, || {
        let table = Table::part(oid, heaps);
        progress.step(|| format!("measuring {}", table.relation.name()));
        // The caller has not chosen the table, and so has not chosen to run its policies' code.
        table.refuse_policies();
        review.table(&table, deadline, progress);
    });
    review.entries.extend(outcome.err().map(|failure| Entry::failed(None, failure)));
    review.entries
}

impl Review {
    /// Keeps the advice if it is a finding. `scale` is for pages that are a share of the table.
    fn add(&mut self, index: Option<Oid>, column: &str, mut advice: Advice, scale: f64) {
        if let Some((_, pages)) = &mut advice.finding {
            *pages = (*pages * scale).max(0.0);
            self.entries.push(Entry { index, column: Some(column.to_owned()), advice });
        }
    }

    /// Each index and the columns get an attempt of their own, so one failure loses no others.
    fn table(&mut self, table: &Table, deadline: Option<Instant>, progress: &mut Progress) {
        let indexes = table.indexes();
        let mut unknown = Vec::new();
        for definition in indexes.iter().filter(|it| it.method.is_some()) {
            if let Err(failure) = attempt(deadline, || self.index(table, definition, progress)) {
                self.entries.push(Entry::failed(Some(definition.oid), failure));
                let name = format!("perhaps {}", definition.name);
                unknown.push(Beneficiary { name, column: definition.columns[0], pages: 0.0 });
            }
        }
        for (heap, definition) in
            table.partitions_indexes().iter().filter(|it| it.1.method.is_some())
        {
            let mut own = Review { scale: 1.0, ..Default::default() };
            let outcome = attempt(deadline, || {
                let heap = Table::part(*heap, &[*heap]);
                heap.refuse_policies();
                own.index(&heap, definition, progress);
            });
            self.entries.append(&mut own.entries);
            self.entries.extend(outcome.err().map(|it| Entry::failed(Some(definition.oid), it)));
            self.beneficiaries
                .extend(own.beneficiaries.into_iter().map(|it| Beneficiary { column: 0, ..it }));
        }
        if let Err(failure) = attempt(deadline, || self.columns(table, &indexes, progress)) {
            self.entries.push(Entry::failed(None, failure));
        }
        self.beneficiaries.append(&mut unknown);
        self.choose_cluster();
    }

    fn index(&mut self, table: &Table, definition: &Definition, progress: &mut Progress) {
        let (oid, name) = (definition.oid, definition.name.clone());
        if !definition.is_valid {
            let state = SqlState::ERRCODE_OBJECT_NOT_IN_PREREQUISITE_STATE;
            let failure = Failure::Error(state, format!("{name} is not valid"));
            return self.entries.push(Entry::failed(Some(oid), failure));
        }
        let index = Index::open(table, oid);
        let usage = Usage::of(&index);
        if definition.method == Some(Method::BTree) {
            let (key, locality) = (index.key(0).text, locality::measure(&index, Some(INDEX_PAGES)));
            self.beneficiaries.extend(btree::beneficiary(&index, &locality, usage));
            if let Some(advice) = btree::mispricing(&index, &locality, usage) {
                self.add(Some(oid), &key, advice, 1.0);
            }
            let proposal = btree::proposal(&index, &locality, usage);
            self.proposals.extend(proposal.map(|it| (oid, key, it)));
            return;
        }
        let keys = brin::health::measure(&index, 0.0, progress);
        // One statement mends all the keys, so only the worst is listed.
        let all = (0..keys.len()).map(|at| (at, health::advise(&index, &keys, at, 0.0)));
        let pages = |it: &(usize, Advice)| it.1.finding.map_or(-1.0, |it| it.1);
        if let Some((at, advice)) = all.rev().max_by(|a, b| pages(a).total_cmp(&pages(b))) {
            self.add(Some(oid), &keys[at].key.text, advice, self.scale);
        }
        let at_best =
            |key: &brin::health::Health| key.rebuilt.or(key.read).map_or(1.0, |it| it.value);
        if let Some((key, &column)) =
            keys.iter().zip(&definition.columns).find(|it| at_best(it.0) <= USEFUL)
        {
            let pages = usage.scans.max(1.0) * (1.0 - at_best(key)) * key.pages;
            self.beneficiaries.push(Beneficiary { name, column, pages });
        }
    }

    /// Columns that no index leads with, and that are in no BRIN index.
    fn columns(&mut self, table: &Table, indexes: &[Definition], progress: &mut Progress) {
        let serves = |index: &Definition, column| {
            index.is_whole()
                && (index.columns[0] == column
                    || index.method == Some(Method::Brin) && index.columns.contains(&column))
        };
        let mut attributes = table.attributes(None);
        if attributes.len() < table.relation.columns().filter(|it| !it.attisdropped).count() {
            let message =
                format!("permission denied for some columns of {}", table.relation.name());
            let failure = Failure::Error(SqlState::ERRCODE_INSUFFICIENT_PRIVILEGE, message);
            self.entries.push(Entry::failed(None, failure));
        }
        attributes.retain(|it| !indexes.iter().any(|index| serves(index, it.number())));
        let request = Request { fraction: 0.0, exact: false, even_if_wide: false };
        let verdicts = column::advise(table, &attributes, request, progress);
        for verdict in verdicts.into_iter().filter(|it| it.advice.finding.is_some()) {
            let name = format!("the order of {}", text::quoted(&verdict.name));
            self.beneficiaries.push(Beneficiary { name, column: 0, pages: 0.0 });
            self.add(None, &verdict.name, verdict.advice, self.scale);
        }
    }

    fn choose_cluster(&mut self) {
        let proposals = std::mem::take(&mut self.proposals);
        let weighed = proposals
            .into_iter()
            .filter_map(|(oid, key, it)| Some((oid, key, it.weigh(self.beneficiaries.iter())?)));
        if let Some((oid, key, (advice, _))) = weighed.max_by(|a, b| a.2.1.total_cmp(&b.2.1)) {
            self.add(Some(oid), &key, advice, 1.0);
        }
    }
}
