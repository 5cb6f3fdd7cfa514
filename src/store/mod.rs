//! What is kept of a pool apart from its strategy: the history of its decisions, in memory.

use std::collections::VecDeque;
use std::sync::{Mutex, MutexGuard, PoisonError};

use jiff::Timestamp;
use serde::Serialize;
use serde::ser::SerializeStruct;

use crate::policy::{Inputs, Layers, Limit, Reason, Tuned, Workers};

/// Decisions kept for each pool. One is recorded only when something changes, so these go far back.
const MAX_DECISIONS: usize = 1000;

/// One decision, as the API shows it.
#[derive(Debug, Clone, Serialize)]
pub struct Record {
    /// Rises by one with each decision of the pool.
    pub id: u64,
    pub at: Timestamp,
    pub desired: u32,
    pub workers: Workers,
    pub inputs: Inputs,
    pub layers: Layers,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub tuned: Option<Tuned>,
    pub limited_by: Option<Limit>,
    pub reason: Explained,
    pub action: Option<Call>,
    pub outcome: Outcome,
}

/// A reason, with the words of whatever is failing and what auto-tuning chose.
#[derive(Debug, Clone)]
pub struct Explained {
    pub reason: Reason,
    pub trouble: Option<std::sync::Arc<str>>,
    pub tuned: Option<Tuned>,
}

impl Explained {
    pub fn text(&self) -> String {
        match (&self.trouble, self.tuned) {
            (Some(trouble), _) => format!("{} ({trouble})", self.reason),
            (None, Some(tuned)) if self.reason != Reason::Idle => {
                format!("{}; {tuned}", self.reason)
            }
            _ => self.reason.to_string(),
        }
    }
}

impl Serialize for Explained {
    fn serialize<S: serde::Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        let mut object = serializer.serialize_struct("Reason", 2)?;
        object.serialize_field("code", self.reason.code())?;
        object.serialize_field("text", &self.text())?;
        object.end()
    }
}

/// What a decision asked of the provider.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize)]
#[serde(tag = "op", content = "count", rename_all = "snake_case")]
pub enum Call {
    Launch(u32),
    Resize(u32),
    /// Stop so many workers, by name.
    Retire(u32),
}

#[derive(Debug, Clone, PartialEq, Eq, Serialize)]
#[serde(tag = "status", rename_all = "snake_case")]
pub enum Outcome {
    /// Nothing was asked of the provider.
    NoCall,
    DryRun,
    /// Not answered yet. A launch whose call stays open is answered when its worker ends.
    Sent,
    Accepted,
    /// The call, or one of the launches, was refused, or its worker crashed.
    Failed {
        error: String,
    },
}

/// The latest decisions of one pool.
#[derive(Debug, Default)]
pub struct History {
    records: Mutex<VecDeque<Record>>,
}

impl History {
    fn records(&self) -> MutexGuard<'_, VecDeque<Record>> {
        self.records.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// Appends the record that `make` builds from the next id.
    pub fn append(&self, make: impl FnOnce(u64) -> Record) -> u64 {
        let mut records = self.records();
        let id = records.back().map_or(1, |last| last.id + 1);
        if records.len() == MAX_DECISIONS {
            records.pop_front();
        }
        records.push_back(make(id));
        id
    }

    /// Notes an answer to a decision's call. Of several, the first failure stands.
    pub fn conclude(&self, id: u64, outcome: Outcome) {
        let mut records = self.records();
        if let Ok(index) = records.binary_search_by_key(&id, |record| record.id)
            && matches!(records[index].outcome, Outcome::Sent | Outcome::Accepted)
        {
            records[index].outcome = outcome;
        }
    }

    /// Up to `limit` records with ids below `before`, newest first.
    pub fn page(&self, before: u64, limit: usize) -> Vec<Record> {
        self.records()
            .iter()
            .rev()
            .filter(|record| record.id < before)
            .take(limit)
            .cloned()
            .collect()
    }
}
