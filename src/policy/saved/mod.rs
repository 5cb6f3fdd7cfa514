//! What a strategy keeps across a restart.
//!
//! This is a stored format. Whatever a release wrote must be read by every later one, so a field may
//! be added, with a default, but none may be renamed or change its meaning.

mod auto;
mod worker;

use std::collections::HashSet;

use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use serde_json::Value;

pub use self::auto::*;
pub use self::worker::SavedWorker;
use super::{LaunchId, Override, Time};

#[derive(Debug, Clone, Default, PartialEq, Serialize)]
pub struct Saved {
    pub(super) at: Time,
    pub(super) learned: Option<SavedLearning>,
    /// Tasks by the model of the queue. They are kept only where no source can tell of them again.
    pub(super) waiting: u64,
    pub(super) running: u64,
    #[serde(rename = "override")]
    pub(super) overridden: Option<SavedOverride>,
    /// Some worker sends heartbeats.
    pub(super) beating: bool,
    pub(super) workers: Vec<(String, SavedWorker)>,
    /// Format 1 has them here. Later ones store each apart, to be added before a restore.
    pub leases: Vec<SavedLease>,
    pub(super) launches: Option<Vec<SavedLaunch>>,
    pub(super) fleet: Option<SavedFleet>,
}

/// A lease's key, and the worker that it now has or `None` if it has ended.
pub type LeaseChange = (String, Option<String>);

/// Stored state that is being read, and what is wrong with the sections that had to be left out.
struct Sections(Value, Vec<String>);

impl Sections {
    fn take<T: DeserializeOwned + Default>(&mut self, path: &str) -> T {
        let value = self.0.pointer_mut(path).map_or(Value::Null, Value::take);
        let read = serde_json::from_value::<Option<T>>(value);
        let read = read.map_err(|error| self.1.push(format!("`{}`: {error}", &path[1..])));
        read.ok().flatten().unwrap_or_default()
    }
}

impl Saved {
    /// Reads it section by section. Also returns what is wrong with those that had to be left out.
    pub fn read(stored: Value) -> (Self, Vec<String>) {
        let mut sections = Sections(stored, Vec::new());
        let auto = sections.take("/fleet/auto");
        let fleet: Option<SavedFleet> = sections.take("/fleet");
        let saved = Self {
            at: sections.take("/at"),
            learned: sections.take("/learned"),
            waiting: sections.take("/waiting"),
            running: sections.take("/running"),
            overridden: sections.take("/override"),
            beating: sections.take("/beating"),
            workers: sections.take("/workers"),
            leases: sections.take("/leases"),
            launches: sections.take("/launches"),
            fleet: fleet.map(|fleet| SavedFleet { auto, ..fleet }),
        };
        (saved, sections.1)
    }

    pub fn overridden(&self) -> Option<Override> {
        (self.overridden).map(|SavedOverride { count, until }| Override { count, until })
    }

    /// For a pool that now has another provider. Its workers are gone, and their tasks wait again.
    pub fn without_workers(self) -> Self {
        Self {
            at: self.at,
            learned: self.learned,
            waiting: self.waiting.saturating_add(self.running),
            overridden: self.overridden,
            ..Self::default()
        }
    }

    /// Counts on launches that were found running, whether or not they could be saved at the time.
    pub fn found_running(&mut self, ids: impl Iterator<Item = LaunchId>) {
        let mut ids: HashSet<_> = ids.collect();
        for launch in self.launches.iter_mut().flatten() {
            launch.relied_on |= ids.remove(&launch.id);
        }
        for id in ids {
            self.launches.get_or_insert_default().push(SavedLaunch {
                id,
                // An id is the time of its launch.
                at: Time::from_micros(id),
                relied_on: true,
                spare: false,
            });
        }
    }
}

#[derive(Debug, Clone, Copy, PartialEq, Serialize, Deserialize)]
pub struct SavedOverride {
    pub count: Option<u32>,
    pub until: Option<Time>,
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct SavedLease {
    pub key: String,
    pub worker: Option<String>,
}

/// Each time is kept with the guess that it began from, so that a changed guess replaces it.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct SavedLearning {
    pub task_seconds: f64,
    pub task_guess_seconds: f64,
    pub busy_seconds: f64,
    pub finished: f64,
    pub startup_seconds: Option<f64>,
    pub startup_guess_seconds: f64,
    pub arrival_rate: f64,
}

#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct SavedLaunch {
    pub id: LaunchId,
    pub at: Time,
    /// Its call is known to have left, and it was counted on to work.
    pub relied_on: bool,
    pub spare: bool,
}

#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct SavedFleet {
    pub desired: u32,
    pub peaks: Vec<(Time, u32)>,
    pub last_scale_out: Option<Time>,
    pub last_change: Option<Time>,
    pub removed: Vec<(Time, u32)>,
    pub auto: Option<SavedAuto>,
    /// The last count that the platform accepted and has not failed, and the last that it carried out.
    pub achieved: Option<u32>,
    pub proven: u32,
    /// How often the waits before a shrink are doubled.
    pub strikes: u32,
    /// When a shrink last may have cut work unseen, if it has yet to be judged.
    pub on_trial: Option<Time>,
}
