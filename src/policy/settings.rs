use std::time::Duration;

use serde::Serialize;
use utoipa::ToSchema;

use super::Period;

/// How a provider's workers come and go.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, ToSchema)]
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
        Self::NAMES[self as usize].0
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

/// At most `count` workers are removed in any span of `per`.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Step {
    pub count: u32,
    pub per: Duration,
}

/// How often workers send heartbeats, and how many in a row a dead one has missed.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Liveness {
    pub every: Duration,
    pub misses: u32,
    /// The config says that they do, so not even the first worker is ready without one.
    pub expected: bool,
}

impl Liveness {
    /// The silence after which a worker is dead. The last heartbeat gets half a beat to arrive.
    pub fn silence(self) -> Duration {
        self.every * self.misses + self.every / 2
    }
}

#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Health {
    /// The path to get over HTTP. With `None`, a TCP connection is enough.
    pub path: Option<String>,
    pub every: Duration,
    pub timeout: Duration,
    pub misses: u32,
    /// Where an address that a heartbeat reports must lie to be checked.
    pub networks: Vec<ipnet::IpNet>,
}

#[derive(Debug, Clone, PartialEq)]
pub struct Rule {
    pub kind: RuleKind,
    pub metric: Metric,
    /// `None` takes the latest sample.
    pub window: Option<Duration>,
    pub aggregate: Aggregate,
}

#[derive(Debug, Clone, Copy, PartialEq)]
pub enum RuleKind {
    Target {
        target: f64,
    },
    Headroom {
        capacity: f64,
        per_instance: f64,
        offset: f64,
        hysteresis: f64,
    },
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Aggregate {
    Max,
    Min,
    Mean,
    Median,
    Range,
    Sum,
}

/// A metric's name. It is held in place so that a reason can carry it and still be copied freely.
pub type Metric = arrayvec::ArrayString<40>;

/// Which keys the user has left unset, for the pool to choose or to stretch.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Unset {
    pub utilization: bool,
    pub warm_reserve: bool,
    pub stabilization: bool,
    pub hold: bool,
    pub drain: bool,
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
    /// How often each source is read.
    pub polls: Vec<Duration>,
    /// `tuning = "auto"`.
    pub auto: bool,
    pub unset: Unset,
    pub cooldown: Duration,
    pub scale_in_step: Option<Step>,
    pub retire_threshold: Option<f64>,
    pub schedule: Vec<Period>,
    pub rules: Vec<Rule>,
    pub heartbeat: Liveness,
    pub health: Option<Health>,
    pub pause_intake: bool,
    pub lease_ttl: Duration,
    pub single_use: bool,
    pub batch: Option<u32>,
    /// How long the platform lets a worker run on once it has picked it to stop.
    pub grace: Duration,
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
            polls: Vec::new(),
            auto: false,
            unset: Unset {
                utilization: true,
                warm_reserve: true,
                stabilization: true,
                hold: true,
                drain: true,
            },
            cooldown: Duration::ZERO,
            scale_in_step: None,
            retire_threshold: None,
            schedule: Vec::new(),
            rules: Vec::new(),
            heartbeat: Liveness {
                every: Duration::from_secs(5),
                misses: 3,
                expected: false,
            },
            health: None,
            pause_intake: false,
            lease_ttl: Duration::from_secs(60),
            single_use: false,
            batch: None,
            grace: Duration::ZERO,
        }
    }

    /// How often the quickest source is read. `None` is a pool with no source.
    pub fn poll(&self) -> Option<Duration> {
        self.polls.iter().copied().min()
    }

    /// The wait target is what a pool aims at. A task is late once it has waited a quarter longer.
    pub fn late_after(&self) -> Duration {
        self.wait_target.saturating_add(self.wait_target / 4)
    }

    pub(super) fn event_cooldown(&self, startup: Duration) -> Duration {
        self.event_cooldown
            .unwrap_or_else(|| (startup / 4).max(Duration::from_secs(5)))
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
