//! A pool's decisions in memory. With a database, they stay here only until they are stored.

use std::collections::{BTreeMap, VecDeque};
use std::sync::{Mutex, MutexGuard, PoisonError};

use serde_json::{Value, json};

use super::record::{Outcome, Record};
use crate::store::{Database, Journal, MAX_DECISIONS, StoreError};

/// The latest decisions of one pool.
#[derive(Debug, Default)]
pub struct History(Mutex<Kept>);

#[derive(Debug, Default)]
struct Kept {
    last_id: u64,
    records: VecDeque<Record>,
    /// Answers that the database has yet to learn of. `None` where there is no database.
    outcomes: Option<BTreeMap<u64, Outcome>>,
}

impl History {
    fn kept(&self) -> MutexGuard<'_, Kept> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// Carries on from a stored history, whose newest decision has `last_id`.
    pub fn resume(&self, last_id: u64) {
        *self.kept() = Kept {
            last_id,
            records: VecDeque::new(),
            outcomes: Some(BTreeMap::new()),
        };
    }

    /// Appends the record that `make` builds from the next id.
    pub fn append(&self, make: impl FnOnce(u64) -> Record) -> u64 {
        let kept = &mut *self.kept();
        kept.last_id += 1;
        if kept.records.len() == MAX_DECISIONS {
            kept.records.pop_front();
        }
        // Most of many pools are idle, and never have more than a record or two.
        if kept.records.len() < 4 {
            kept.records.reserve_exact(1);
        }
        kept.records.push_back(make(kept.last_id));
        kept.last_id
    }

    /// Notes an answer to a decision's call.
    pub fn conclude(&self, id: u64, outcome: Outcome) {
        let kept = &mut *self.kept();
        if let Ok(index) = kept.records.binary_search_by_key(&id, |record| record.id) {
            kept.records[index].outcome.update(outcome.clone());
        }
        if let Some(outcomes) = &mut kept.outcomes {
            outcomes.entry(id).or_insert(Outcome::Sent).update(outcome);
            if outcomes.len() > MAX_DECISIONS {
                outcomes.pop_first();
            }
        }
    }

    /// What has yet to be stored.
    pub fn journal(&self) -> Journal {
        let kept = self.kept();
        let row = |record: &Record| {
            let text = serde_json::to_string(record).unwrap_or_default();
            (record.id, text, json!(record.outcome).to_string())
        };
        let outcomes = kept.outcomes.iter().flatten();
        Journal {
            last_id: kept.last_id,
            records: kept.records.iter().map(row).collect(),
            outcomes: outcomes
                .map(|(&id, outcome)| (id, json!(outcome).to_string()))
                .collect(),
        }
    }

    /// Drops from memory what has been stored.
    pub fn forget(&self, stored: &Journal) {
        let kept = &mut *self.kept();
        kept.records.retain(|record| record.id > stored.last_id);
        kept.records.shrink_to_fit();
        if let Some(outcomes) = &mut kept.outcomes {
            for (id, written) in &stored.outcomes {
                let now = outcomes.get(id).map(|outcome| json!(outcome).to_string());
                if now.as_ref() == Some(written) {
                    outcomes.remove(id);
                }
            }
        }
    }

    /// Up to `limit` of the records in memory with ids below `before`, newest first.
    pub fn page(&self, before: u64, limit: usize) -> Vec<Record> {
        self.kept()
            .records
            .iter()
            .rev()
            .filter(|record| record.id < before)
            .take(limit)
            .cloned()
            .collect()
    }

    /// The same, of those in memory and those that are stored for `pool`.
    pub(super) async fn whole_page(
        &self,
        database: Option<&Database>,
        pool: &str,
        before: u64,
        limit: usize,
    ) -> Result<Vec<Value>, StoreError> {
        // Memory comes first, since a record leaves it only once it is stored.
        let fresh = self.page(before, limit);
        let outcomes = self.kept().outcomes.clone().unwrap_or_default();
        let before = fresh.last().map_or(before, |oldest| oldest.id);
        let mut page: Vec<_> = fresh.iter().map(|record| json!(record)).collect();
        let Some(database) = database else {
            return Ok(page);
        };
        for stored in database.decisions(pool, before, limit - page.len()).await? {
            let mut outcome = Value::Object(stored.outcome);
            if let Some(newer) = outcomes.get(&stored.id)
                && outcome["status"] != "failed"
                && outcome["status"] != "dry_run"
            {
                outcome = json!(newer);
            }
            let mut record = stored.record;
            record.insert("outcome".into(), outcome);
            page.push(record.into());
        }
        Ok(page)
    }
}
