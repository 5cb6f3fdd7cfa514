//! What is simulated, and what comes of it.

use std::time::Duration;

use serde::Serialize;

use super::view::{Source, View};
use crate::policy::{Model, Settings, Time};

/// One task of a trace, in seconds.
#[derive(Debug, Clone, Copy, PartialEq)]
pub struct Task {
    pub at: f64,
    pub duration: f64,
}

/// The platform and the queue. docs/benchmarks.md describes the model.
#[derive(Debug, Clone, PartialEq)]
pub struct World {
    pub model: Model,
    pub slots: u32,
    pub max: u32,
    /// The true start-up time, whatever a policy guesses.
    pub startup: Duration,
    /// How long a fleet's worker runs on after it is picked to stop.
    pub grace: Duration,
    /// How long a launched worker stays without a task.
    pub idle_exit: Duration,
    /// A task that waits longer than this is late.
    pub late_after: Duration,
    /// Tasks are dealt out to them in turn.
    pub sources: Vec<Source>,
    pub events: Announced,
    pub workers: WorkerKind,
    pub faults: Faults,
    pub seed: u64,
}

/// Which arrivals the policy hears of.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Announced {
    /// Each one, as matched or not.
    All,
    /// Each one, without saying whether it found a worker.
    Enqueued,
    MatchFailures,
    Nothing,
}

/// What workers tell of themselves.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum WorkerKind {
    /// Nothing.
    Stock,
    /// They send heartbeats with their load, and drain when they are told to.
    Reporting,
    /// Stock workers under `muster-worker`. Launched ones have no idle exit of their own.
    Wrapped,
}

/// How often things go wrong, each as a share from 0 to 1.
#[derive(Debug, Clone, Copy, Default, PartialEq)]
pub struct Faults {
    pub lost_events: f64,
    pub repeated_events: f64,
    /// By up to 10 s.
    pub late_events: f64,
    /// By up to 10 s.
    pub stale_polls: f64,
    /// Half of them singly, and half in outages of a minute.
    pub failed_polls: f64,
    pub throttled_calls: f64,
    /// Within two minutes of being asked for.
    pub crashing_workers: f64,
    /// Resizes that take up to 30 s to carry out.
    pub slow_rollouts: f64,
    /// Calls for more workers that meet a quota, which then stands for five minutes. A slow rollout
    /// is accepted, and fails at its end.
    pub quota_refusals: f64,
    /// Minutes in which Muster starts again from what it has saved.
    pub restarts: f64,
    pub lost_heartbeats: f64,
}

impl World {
    /// The benchmark's model in one view, and Muster's default settings for it.
    pub fn benchmark(model: Model, view: View) -> (Self, Settings) {
        let settings = Settings {
            slots: 4,
            ..Settings::new(model, 200)
        };
        let sources = Vec::from_iter(view.source());
        (Self::of(model, &settings, sources, view.events()), settings)
    }

    /// The benchmark's model, with a pool's own size, start-up time and wait target.
    pub fn of(model: Model, settings: &Settings, sources: Vec<Source>, events: Announced) -> Self {
        Self {
            model,
            slots: settings.slots,
            max: settings.max,
            startup: settings.startup,
            grace: Duration::from_secs(10),
            idle_exit: Duration::from_secs(5),
            late_after: settings.late_after(),
            sources,
            events,
            workers: WorkerKind::Stock,
            faults: Faults::default(),
            seed: 1,
        }
    }
}

/// What one policy made of one trace. Times are in seconds.
#[derive(Debug, Clone, Default, PartialEq, Serialize)]
pub struct Results {
    pub tasks: u64,
    /// The share of tasks whose last start came too late.
    pub late: f64,
    /// How many times a task was cut off by its worker's end.
    pub killed: u64,
    /// Tasks that were never done, because the run was given up. They count as late.
    pub unfinished: u64,
    pub wait_p50: f64,
    pub wait_p95: f64,
    pub wait_p99: f64,
    pub wait_max: f64,
    pub worker_seconds: f64,
    pub workers_started: u64,
    pub peak_workers: u32,
    pub seconds: f64,
    /// Worker-seconds, as a multiple of the fewest that could do the work.
    pub cost: f64,
    /// `cost × (1 + 10 × (late + killed ÷ tasks))`. Lower is better.
    pub score: f64,
    #[serde(skip)]
    pub timeline: Timeline,
}

/// A run in up to 1,024 steps of equal length, for charts.
#[derive(Debug, Clone, Default, PartialEq)]
pub struct Timeline {
    /// How often a step's length has been doubled from one second.
    doublings: u32,
    pub steps: Vec<Slice>,
}

#[derive(Debug, Clone, Copy, Default, PartialEq)]
pub struct Slice {
    pub arrivals: u64,
    /// The most that were billed at once.
    pub workers: u32,
    /// The most that waited at once.
    pub waiting: u64,
    /// The longest wait of a task that began.
    pub wait: f64,
}

impl Slice {
    fn merged(self, other: Self) -> Self {
        Self {
            arrivals: self.arrivals + other.arrivals,
            workers: self.workers.max(other.workers),
            waiting: self.waiting.max(other.waiting),
            wait: self.wait.max(other.wait),
        }
    }
}

impl Timeline {
    const MAX_STEPS: u64 = 1024;

    pub fn step_seconds(&self) -> f64 {
        (1_u64 << self.doublings) as f64
    }

    /// The step that holds `now`. Steps that are skipped, and a new one, begin as `standing`.
    pub(super) fn at(&mut self, now: Time, standing: Slice) -> &mut Slice {
        let seconds = now.since(Time::ORIGIN).as_secs();
        while seconds >> self.doublings >= Self::MAX_STEPS {
            self.steps = self
                .steps
                .chunks(2)
                .map(|pair| pair.iter().copied().fold(Slice::default(), Slice::merged))
                .collect();
            self.doublings += 1;
        }
        let index = (seconds >> self.doublings) as usize;
        if index >= self.steps.len() {
            self.steps.resize(index + 1, standing);
        }
        &mut self.steps[index]
    }
}
