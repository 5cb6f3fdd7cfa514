//! What a strategy keeps across a restart.
//!
//! This is a stored format. Whatever a release wrote must be read by every later one, so a field may
//! be added, with a default, but none may be renamed or change its meaning.

use std::collections::HashSet;
use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::crew::{Member, SavedLease};
use super::target::SavedAuto;
use super::{LaunchId, Override, Time};

#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct Saved {
    pub(super) at: Time,
    pub(super) learned: Option<SavedLearning>,
    /// Tasks by the shadow queue. They are kept only where no source can tell of them again.
    pub(super) waiting: u64,
    pub(super) running: u64,
    #[serde(rename = "override")]
    pub(super) overridden: Option<Override>,
    pub(super) beating: bool,
    pub(super) workers: Vec<(String, Member)>,
    pub(super) leases: Vec<SavedLease>,
    pub(super) launches: Option<Vec<SavedLaunch>>,
    pub(super) fleet: Option<SavedFleet>,
}

impl Saved {
    pub fn overridden(&self) -> Option<Override> {
        self.overridden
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
                at: Time::ORIGIN + Duration::from_micros(id),
                relied_on: true,
                spare: false,
            });
        }
        if let Some(launches) = &mut self.launches {
            launches.sort_by_key(|launch| launch.id);
        }
    }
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
}
