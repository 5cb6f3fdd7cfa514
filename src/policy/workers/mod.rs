//! The one table of a pool's workers, with a row for each, whether or not it is known by name.

mod heartbeats;
mod provider;
mod review;
mod worker;

use std::collections::BTreeMap;
use std::ops::Range;
use std::time::Duration;

pub use self::heartbeats::MAX_METRICS;
pub use self::review::Census;
pub use self::worker::{Draining, Notice, Report, Stage, Tie, Worker};
use super::Time;

/// A row's key. Later workers have greater ones, and a launched worker's is its launch's id.
pub type Id = u64;

#[derive(Debug, Default)]
pub struct Table {
    rows: BTreeMap<Id, Worker>,
    names: BTreeMap<String, Id>,
    next_id: Id,
    /// The names of workers that were stopped, with when each was last heard. They must not join again.
    gone: BTreeMap<String, Time>,
    /// Since when every worker has been silent.
    all_silent_since: Option<Time>,
    /// How often a worker that was given up for its silence has been heard again. Each doubles the silence allowed.
    false_alarms: u32,
    /// The last time at which the workers that are not known to be up were seen not to be.
    pub seen_down: Time,
    /// The provider lists its workers, so they can be stopped by name.
    pub listed: bool,
    /// Workers that a provider has told to stop, and that it counts but no longer lists.
    pub unlisted: u32,
    /// The rows summed up, as of the last review. Any change to a row makes the next review due.
    pub census: Census,
}

impl Table {
    pub fn get(&self, id: Id) -> Option<&Worker> {
        self.rows.get(&id)
    }

    pub fn get_mut(&mut self, id: Id) -> Option<&mut Worker> {
        self.touch();
        self.rows.get_mut(&id)
    }

    pub fn named(&self, name: &str) -> Option<Id> {
        self.names.get(name).copied()
    }

    /// Oldest first.
    pub fn iter(&self) -> impl DoubleEndedIterator<Item = (Id, &Worker)> {
        self.rows.iter().map(|(&id, worker)| (id, worker))
    }

    pub fn rows(&self) -> impl DoubleEndedIterator<Item = &Worker> + ExactSizeIterator {
        self.rows.values()
    }

    pub fn rows_mut(&mut self) -> impl DoubleEndedIterator<Item = &mut Worker> {
        self.touch();
        self.rows.values_mut()
    }

    /// The workers that fit, oldest first.
    pub fn select(&self, fits: impl Fn(&Worker) -> bool) -> Vec<Id> {
        let fitting = self.iter().filter(|(_, worker)| fits(worker));
        fitting.map(|(id, _)| id).collect()
    }

    pub fn count(&self, fits: impl Fn(&Worker) -> bool) -> u32 {
        self.rows.values().filter(|worker| fits(worker)).count() as u32
    }

    /// Some workers report, and all of those run under `muster-worker`.
    pub fn all_wrapped(&self) -> bool {
        let other = |row: &Worker| row.is_ours() && row.report.is_some() && !row.is_wrapped();
        self.census.reporting > 0 && !self.rows().any(other)
    }

    /// Notes that a launch's call has left, which changes no count.
    pub fn note_sent(&mut self, id: Id) {
        if let Some(Tie::Attached { sent }) = self.rows.get_mut(&id).map(|row| &mut row.tie) {
            *sent = true;
        }
    }

    /// Makes the next review due.
    pub fn touch(&mut self) {
        self.census.until = Time::ORIGIN;
    }

    pub fn change(&mut self, id: Id, change: impl FnOnce(&mut Worker)) {
        self.get_mut(id).map(change);
    }

    pub fn set_stage(&mut self, id: Id, stage: Stage) {
        self.change(id, |worker| worker.stage = stage);
    }

    /// Adds `count` workers like this one. Ids are taken from the time, so none repeats after a restart.
    pub fn add(&mut self, now: Time, count: u32, worker: &Worker) -> Range<Id> {
        let first = self.next_id.max(now.micros());
        let ids = first..first + u64::from(count);
        let mut worker = worker.clone();
        worker.watched_since = now;
        ids.clone().for_each(|id| self.insert(id, worker.clone()));
        ids
    }

    pub fn insert(&mut self, id: Id, worker: Worker) {
        self.next_id = self.next_id.max(id.saturating_add(1));
        self.names.extend(worker.name.clone().zip(Some(id)));
        self.rows.insert(id, worker);
        self.touch();
    }

    pub fn remove(&mut self, id: Id) -> Option<Worker> {
        let worker = self.rows.remove(&id)?;
        if let Some(name) = &worker.name {
            self.names.remove(name);
        }
        self.touch();
        Some(worker)
    }

    /// At least `count` workers are up, as work is being done. Workers that were asked for together
    /// start together. If it is news, returns the least and the most time that they can have taken.
    pub fn prove(&mut self, now: Time, count: u32, startup: Duration) -> Option<[Duration; 2]> {
        let (mut up, mut batch, seen_down) = (self.census.up, None, self.seen_down);
        if up >= count.min(self.census.active()) {
            return None;
        }
        for worker in (self.rows_mut()).filter(|row| row.up.is_none() && row.is_active()) {
            if up >= count && batch != worker.asked {
                break;
            }
            let due = Some(worker.due(startup)).filter(|&due| due <= now);
            worker.up = worker.asked.max(Some(seen_down)).max(due);
            (up, batch) = (up + 1, worker.asked);
        }
        batch.map(|asked| [seen_down.since(asked), now.since(asked)])
    }

    /// There is no work by which to tell, so the workers that are presumed ready are taken to be up.
    pub fn settle(&mut self, startup: Duration) {
        if self.census.ready > self.census.up {
            for worker in self.rows_mut().filter(|row| row.stage == Stage::Ready) {
                worker.up = worker.up.or(Some(worker.due(startup)));
            }
        }
    }
}
