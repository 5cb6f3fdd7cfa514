use std::time::Duration;

use muster_provider::ErrorClass;

use super::Time;

/// Counts from outside are cut to this, so that no sum of them can overflow.
pub const MAX_TASKS: u64 = 1_000_000_000_000;

/// Something that happened to a pool.
#[derive(Debug, Clone, Copy, PartialEq)]
pub enum Input {
    Events(Events),
    Reading(Reading),
    PollFailed,
    /// What the provider says of its own limits.
    Limits {
        lifetime: Option<Duration>,
        workers: Option<u32>,
    },
    /// The answer to [`Action::Launch`](super::Action::Launch), for one of its workers.
    Launched(LaunchId, LaunchOutcome),
    /// The answer to [`Action::ReadFleet`](super::Action::ReadFleet).
    FleetRead(Result<FleetView, ErrorClass>),
    /// The answer to [`Action::Resize`](super::Action::Resize).
    Resized(Result<(), ErrorClass>),
}

/// Tasks that were announced, by kind.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub struct Events {
    /// Found no free worker.
    pub match_failures: u64,
    /// Found a worker.
    pub matched: u64,
    /// The sender cannot tell.
    pub enqueued: u64,
}

impl Events {
    pub fn merged(self, other: Self) -> Self {
        let sum = |a: u64, b: u64| a.saturating_add(b).min(MAX_TASKS);
        Self {
            match_failures: sum(self.match_failures, other.match_failures),
            matched: sum(self.matched, other.matched),
            enqueued: sum(self.enqueued, other.enqueued),
        }
    }

    /// Those that may be in the backlog.
    pub(super) fn queued(self) -> u64 {
        self.match_failures + self.enqueued
    }

    pub fn total(self) -> u64 {
        self.queued() + self.matched
    }
}

/// The backlog, summed over a pool's sources.
#[derive(Debug, Clone, Copy, Default, PartialEq)]
pub struct Reading {
    /// The figures were true at some moment between this and their arrival.
    pub as_of: Time,
    pub waiting: u64,
    /// `None` where the source cannot tell.
    pub in_flight: Option<u64>,
    /// One source failed and others answered, so the figures are only a lower bound.
    pub partial: bool,
    /// When the next scheduled task falls due. Often only a running worker moves it to the queue.
    pub next_due: Option<Time>,
    /// When the task that has waited longest arrived.
    pub oldest: Option<Time>,
    /// Tasks handed to workers a second, from a source that cannot count those in flight.
    pub throughput: f64,
    /// The queue says that it is holding tasks back.
    pub rate_limited: bool,
}

/// Names one launch within its pool. Later launches have greater ids.
pub type LaunchId = u64;

/// What became of one launch.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum LaunchOutcome {
    Finished,
    Crashed,
    /// Accepted, and its end will not be reported.
    Detached,
    Failed(ErrorClass),
}

/// A fleet as its provider reported it.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub struct FleetView {
    pub count: u32,
    pub ready: Option<u32>,
    pub draining: u32,
    /// The platform is still carrying out the latest change.
    pub changing: bool,
    /// The platform could not carry out the latest change.
    pub failure: Option<ErrorClass>,
}
