//! All the findings for one table. What cannot be measured is a finding too.

use std::time::Instant;

use pgrx::pg_sys::Oid;

use super::column::{self, Request, Verdict};
use super::{Advice, Finding, MIN_SCANS, btree, health, upkeep};
use crate::diagnostics::access::{Definition, Index, Listed, Method, Relation, Table};
use crate::diagnostics::measure::{brin, locality};
use crate::diagnostics::progress::Progress;
use crate::pg::{Failure, SqlState, attempt, text, vec};

/// About how many pages of each B-tree are read.
const INDEX_PAGES: u64 = 4096;

/// How sure it is that a finding costs real queries anything. The report lists the surest first.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Evidence {
    IndexInUse,
    UnusedIndex,
    NoIndex,
    None,
}

pub struct Entry {
    pub evidence: Evidence,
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
        let advice = Advice::new(sentence).found(Finding::NotMeasured, 0.0);
        Self { evidence: Evidence::None, index, column: None, advice }
    }

    /// `None` unless the advice is a finding. `scale` is for pages that are a share of the table.
    fn found(index: Option<&Listed>, column: &str, mut advice: Advice, scale: f64) -> Option<Self> {
        let (finding, pages) = advice.finding.as_mut()?;
        *pages = (*pages * scale).max(0.0);
        let evidence = match index {
            _ if *finding == Finding::NotMeasured => Evidence::None,
            Some(it) if it.usage.scans > 0.0 => Evidence::IndexInUse,
            Some(_) => Evidence::UnusedIndex,
            None => Evidence::NoIndex,
        };
        let (index, column) = (index.map(|it| it.definition.oid), Some(column.to_owned()));
        Some(Self { evidence, index, column, advice })
    }

    pub fn pages(&self) -> f64 {
        self.advice.finding.map_or(0.0, |it| it.1)
    }
}

/// What has been found so far.
struct Review<'p> {
    entries: Vec<Entry>,
    /// How many times as large the table is as the heaps that are read.
    scale: f64,
    deadline: Option<Instant>,
    progress: &'p mut Progress,
}

/// `heaps` are the ones to read, of a table that is `scale` times as large.
pub fn review(
    oid: Oid,
    (heaps, scale): (&[Oid], f64),
    deadline: Option<Instant>,
    progress: &mut Progress,
) -> Vec<Entry> {
    let mut review = Review { entries: Vec::new(), scale, deadline, progress };
    review.try_to(None, |review| {
        // The table is locked before its partitions, as everywhere in PostgreSQL.
        let named = Relation::open(oid);
        let is_lost = |&heap: &Oid| {
            heap != oid && Relation::try_open(heap).is_some_and(|it| it.is_lost_in_recovery())
        };
        let (lost, heaps): (Vec<Oid>, Vec<Oid>) = heaps.iter().copied().partition(is_lost);
        let table = Table::part(oid, &heaps);
        review.progress.step(|| format!("measuring {}", named.name()));
        // The caller has not chosen the table, and so has not chosen to run its policies' code.
        table.refuse_policies();
        if !lost.is_empty() {
            let message = "its unlogged partitions cannot be read during recovery".to_owned();
            review.fail(None, SqlState::ERRCODE_FEATURE_NOT_SUPPORTED, message);
        }
        review.table(&table, lost.is_empty() && scale <= 1.0);
    });
    review.entries
}

impl Review<'_> {
    /// Each index and the columns get an attempt of their own, so one failure loses no others.
    fn try_to(&mut self, index: Option<Oid>, work: impl FnOnce(&mut Self)) {
        if let Err(failure) = attempt(self.deadline, || work(self)) {
            self.entries.push(Entry::failed(index, failure));
        }
    }

    fn fail(&mut self, index: Option<Oid>, state: SqlState, message: String) {
        self.entries.push(Entry::failed(index, Failure::Error(state, message)));
    }

    /// `is_whole` says whether the table comes with all its partitions.
    fn table(&mut self, table: &Table, is_whole: bool) {
        let mut indexes = table.all_indexes();
        let of_partitions =
            vec::collect(indexes.iter().filter_map(|it| Some((it.partition?, it.definition.oid))));
        self.indexes(table, &mut indexes, is_whole, |it| it.partition.is_none());
        let scale = std::mem::replace(&mut self.scale, 1.0);
        for own in of_partitions.chunk_by(|a, b| a.0 == b.0) {
            self.try_to(Some(own[0].1), |review| {
                let partition = Table::part(own[0].0, &[own[0].0]);
                partition.refuse_policies();
                let is_own = |it: &Listed| own.iter().any(|own| own.1 == it.definition.oid);
                review.indexes(&partition, &mut partition.all_indexes(), true, is_own);
            });
        }
        self.scale = scale;
        self.try_to(None, |review| review.columns(table, &indexes));
    }

    /// Measures the `wanted` indexes, and removes from the list those that are to be dropped.
    fn indexes(
        &mut self,
        table: &Table,
        indexes: &mut Vec<Listed>,
        is_whole: bool,
        wanted: impl Fn(&Listed) -> bool,
    ) {
        let first = self.entries.len();
        let is_due = |it: &Listed, method| {
            wanted(it) && it.definition.is_valid && it.definition.method == Some(method)
        };
        for Listed { definition, .. } in indexes.iter().filter(|it| wanted(it)) {
            if !definition.is_valid && definition.method.is_some() {
                let state = SqlState::ERRCODE_OBJECT_NOT_IN_PREREQUISITE_STATE;
                self.fail(Some(definition.oid), state, format!("{} is not valid", definition.name));
            }
        }
        for listed in indexes.iter().filter(|it| is_due(it, Method::Brin)) {
            self.try_to(Some(listed.definition.oid), |review| review.brin(table, listed));
        }
        let is_dropped =
            |entry: &&Entry| entry.advice.is(Finding::BrinUseless) && entry.advice.ddl.is_some();
        for entry in self.entries[first..].iter().filter(is_dropped) {
            indexes.retain(|it| Some(it.definition.oid) != entry.index);
        }
        let mut scattered = Vec::new();
        for listed in indexes.iter().filter(|it| is_due(it, Method::BTree)) {
            self.try_to(Some(listed.definition.oid), |review| {
                scattered.extend(review.btree(table, listed, is_whole.then_some(indexes)));
            });
        }
        // A table has one order, so it gets one such finding.
        let worth = |it: &Entry| (it.advice.ddl.is_some(), it.pages() as u64);
        if let Some(entry) = scattered.into_iter().max_by_key(worth) {
            if entry.advice.ddl.is_some() {
                // The planner's prices are those of an order that is about to go.
                let mispricings = [Finding::PlannerOverprices, Finding::PlannerUnderprices];
                let mut own = self.entries.split_off(first);
                own.retain(|it| !mispricings.iter().any(|&finding| it.advice.is(finding)));
                self.entries.append(&mut own);
            }
            self.entries.push(entry);
        }
    }

    fn brin(&mut self, table: &Table, listed: &Listed) {
        let index = Index::open(table, listed.definition.oid);
        let keys = brin::health::measure(&index, 0.0, self.progress);
        let entry = |at: usize| {
            let scale = if keys[at].is_pruned { 1.0 } else { self.scale };
            Entry::found(Some(listed), &keys[at].key.text, health::advise(&index, &keys, at), scale)
        };
        // One statement mends all the keys, so only the most thorough is listed.
        let thoroughness = |it: &Entry| {
            let cures = [Finding::BrinUnsummarized, Finding::BrinStale, Finding::BrinWrongSettings];
            let cure = cures.iter().position(|&finding| it.advice.is(finding));
            (it.advice.ddl.as_ref().map(|_| cure), it.pages() as u64)
        };
        let worst = (0..keys.len()).rev().filter_map(entry).max_by_key(thoroughness);
        self.entries.extend(worst);
    }

    /// Lists a mispricing, and returns the finding if the index's rows are scattered.
    fn btree(&mut self, table: &Table, listed: &Listed, all: Option<&[Listed]>) -> Option<Entry> {
        let index = Index::open(table, listed.definition.oid);
        let rows = btree::range_rows(listed.usage)?;
        let (key, locality) = (
            index.key(0).text,
            locality::measure_up_to(&index, Some(INDEX_PAGES), rows.round() as u64),
        );
        let entry = |advice: Option<Advice>| Entry::found(Some(listed), &key, advice?, 1.0);
        self.entries.extend(entry(btree::mispricing(&index, &locality, listed.usage)));
        entry(btree::scattering(&index, &locality, all))
    }

    /// Lists at most one new BRIN index, on a column that no index leads with.
    fn columns(&mut self, table: &Table, indexes: &[Listed]) {
        let mut attributes = table.attributes(None);
        if attributes.len() < table.relation.columns().filter(|it| !it.attisdropped).count() {
            let message =
                format!("permission denied for some columns of {}", table.relation.name());
            self.fail(None, SqlState::ERRCODE_INSUFFICIENT_PRIVILEGE, message);
        }
        // Whoever has chosen a BRIN index or an order for the table knows more than we do.
        let definitions = || indexes.iter().map(|it| &it.definition);
        let is_chosen = |it: &Definition| it.method == Some(Method::Brin) || it.is_clustered;
        let scans = table.sequential_scans();
        if scans < MIN_SCANS
            || definitions().any(is_chosen)
            || self.entries.iter().any(|it| it.advice.is(Finding::ClusterCandidate))
            || upkeep::lost_hot_updates(table, Method::Brin).is_some()
        {
            return;
        }
        attributes.retain(|it| {
            !definitions().any(|index| index.is_whole() && index.columns[0] == it.number())
        });
        let request = Request { fraction: 0.0, exact: false, even_if_wide: false };
        let verdicts = column::advise(table, &attributes, request, self.progress);
        let worth = |it: &Verdict| (it.is_time, it.advice.finding.map(|it| it.1 as u64));
        let found = verdicts.into_iter().rev().filter(|it| it.advice.finding.is_some());
        if let Some(Verdict { name, is_pruned, mut advice, .. }) = found.max_by_key(worth) {
            advice.sentence = format!(
                "Sequential scans have read the table about {scans:.0} times, and may filter by {}. {}",
                text::quoted(&name),
                advice.sentence
            );
            let scale = if is_pruned { 1.0 } else { self.scale };
            self.entries.extend(Entry::found(None, &name, advice, scale));
        }
    }
}
