//! What a strategy keeps across a restart.
//!
//! This is a stored format. Whatever a release wrote must be read by every later one, so a field may
//! be added, with a default, but none may be renamed or change its meaning.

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
