use std::time::Duration;

use serde::Serialize;

/// How a provider's workers come and go.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize)]
#[serde(rename_all = "snake_case")]
pub enum Model {
    /// Workers are launched one by one and end by themselves.
    Invoke,
    /// The platform keeps a stated number of workers running.
    Fleet,
}

impl Model {
    pub const NAMES: [(&str, Self); 2] = [("invoke", Self::Invoke), ("fleet", Self::Fleet)];

    pub fn name(self) -> &'static str {
        match self {
            Self::Invoke => "invoke",
            Self::Fleet => "fleet",
        }
    }
}

/// How long a scale-in waits for work in flight.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Drain {
    For(Duration),
    Forever,
}

/// A floor of `count` once more than `after` polls in a row have failed.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Fallback {
    pub after: u32,
    pub count: u32,
}

/// Which keys the user has left unset.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Adaptable {
    pub utilization: bool,
    pub warm_reserve: bool,
    pub stabilization: bool,
    pub hold: bool,
    pub drain: bool,
}

impl Adaptable {
    pub const ALL: Self = Self {
        utilization: true,
        warm_reserve: true,
        stabilization: true,
        hold: true,
        drain: true,
    };
}

/// The pool keys that bear on decisions. docs/configuration.md says what each one means.
#[derive(Debug, Clone, PartialEq)]
pub struct Settings {
    pub min: u32,
    pub max: u32,
    pub initial: u32,
    pub slots: u32,
    pub task_time: Duration,
    pub startup: Duration,
    pub wait_target: Duration,
    pub interval: Duration,
    pub utilization: f64,
    pub warm_reserve: u32,
    /// `None` follows the learned start-up time.
    pub event_cooldown: Option<Duration>,
    pub stabilization: Duration,
    /// `None` follows the learned start-up time.
    pub hold: Option<Duration>,
    pub drain: Drain,
    pub granularity: u32,
    pub fallback: Option<Fallback>,
    /// How often the backlog is read. `None` is a pool with no source.
    pub poll: Option<Duration>,
    /// With `tuning = "auto"`, the keys that the pool may choose for itself.
    pub auto: Option<Adaptable>,
}

impl Settings {
    /// The documented defaults.
    pub fn new(model: Model, max: u32) -> Self {
        Self {
            min: 0,
            max,
            initial: 0,
            slots: 1,
            task_time: Duration::from_secs(1),
            startup: Duration::from_secs(match model {
                Model::Invoke => 1,
                Model::Fleet => 20,
            }),
            wait_target: Duration::from_secs(4),
            interval: Duration::from_secs(15),
            utilization: 0.75,
            warm_reserve: 1,
            event_cooldown: None,
            stabilization: Duration::from_secs(300),
            hold: None,
            drain: Drain::For(Duration::from_secs(45)),
            granularity: 1,
            fallback: None,
            poll: None,
            auto: None,
        }
    }

    /// The wait target is what a pool aims at. A task is late once it has waited a quarter longer.
    pub fn late_after(&self) -> Duration {
        self.wait_target.mul_f64(1.25)
    }

    pub(super) fn event_cooldown(&self, startup: Duration) -> Duration {
        self.event_cooldown
            .unwrap_or_else(|| (startup / 4).max(Duration::from_secs(5)))
    }

    pub(super) fn hold(&self, startup: Duration) -> Duration {
        self.hold
            .unwrap_or_else(|| (startup * 2).max(Duration::from_secs(60)))
    }

    /// How many tasks `workers` run at once.
    pub(super) fn slots_of(&self, workers: u32) -> u64 {
        u64::from(workers) * u64::from(self.slots)
    }

    /// How many workers it takes to run `tasks` at once.
    pub(super) fn workers_for(&self, tasks: u64) -> u32 {
        u32::try_from(tasks.div_ceil(self.slots.into())).unwrap_or(u32::MAX)
    }
}
