use std::fmt;
use std::time::Duration;

use muster_provider::ErrorClass;

use super::Metric;

/// Why a pool has the workers it has. Logs and the API show its code and its text.
#[derive(Debug, Clone, Copy, PartialEq)]
pub enum Reason {
    Idle,
    Covered {
        waiting: u64,
        in_flight: u64,
        workers: u32,
    },
    Launch {
        count: u32,
        waiting: u64,
    },
    Replace {
        count: u32,
    },
    Orphaned {
        in_flight: u64,
    },
    Stalled {
        waiting: u64,
        stuck: Duration,
    },
    AwaitingReading,
    Unreported,
    DueSoon,
    Scheduled {
        min: u32,
    },
    Paused {
        left: Option<Duration>,
    },
    Pinned {
        count: u32,
        left: Option<Duration>,
    },
    Rule {
        index: u32,
        metric: Metric,
        value: Option<f64>,
        count: u32,
    },
    CoolingDown {
        wanted: u32,
        left: Duration,
    },
    Stepping {
        wanted: u32,
        left: Duration,
    },
    Protected {
        wanted: u32,
        workers: u32,
    },
    IntakePaused {
        wanted: u32,
    },
    DrainingWorkers {
        count: u32,
    },
    Retire {
        count: u32,
    },
    Dead {
        count: u32,
    },
    WorkersSilent,
    ScaleOut {
        from: u32,
        to: u32,
        waiting: u64,
        in_flight: u64,
    },
    ScaleIn {
        from: u32,
        to: u32,
    },
    DrainExpired {
        from: u32,
        to: u32,
        in_flight: u64,
    },
    Correct {
        found: u32,
        desired: u32,
    },
    AwaitingFleet,
    Initial {
        count: u32,
    },
    AtMin {
        min: u32,
    },
    AtMax {
        wanted: u32,
        max: u32,
    },
    AtCeiling {
        wanted: u32,
        ceiling: u32,
    },
    Fallback {
        count: u32,
        failed_polls: u32,
    },
    RateLimited {
        workers: u32,
    },
    BacklogUnknown {
        failed_polls: u32,
    },
    Deferred {
        wanted: u32,
        left: Duration,
    },
    Stabilizing {
        wanted: u32,
        left: Duration,
    },
    WorthKeeping {
        workers: u32,
        left: Duration,
    },
    Expecting {
        workers: u32,
        period: Duration,
    },
    Holding {
        wanted: u32,
        left: Duration,
    },
    Draining {
        wanted: u32,
        in_flight: u64,
        left: Option<Duration>,
    },
    Backoff {
        cause: Setback,
        left: Duration,
    },
}

/// What a pool backs off from.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Setback {
    Provider(ErrorClass),
    WorkersDying,
    WorkUnclaimed,
}

impl Reason {
    /// The stable name that programs match on.
    pub fn code(&self) -> &'static str {
        match self {
            Self::Idle => "idle",
            Self::Covered { .. } => "covered",
            Self::Launch { .. } => "launch",
            Self::Replace { .. } => "replace",
            Self::Orphaned { .. } => "orphaned_work",
            Self::Stalled { .. } => "stalled",
            Self::AwaitingReading => "awaiting_reading",
            Self::Unreported => "unreported",
            Self::DueSoon => "due_soon",
            Self::Scheduled { .. } => "schedule",
            Self::Paused { .. } => "paused",
            Self::Pinned { .. } => "pinned",
            Self::Rule { value: None, .. } => "awaiting_metric",
            Self::Rule { .. } => "rule",
            Self::CoolingDown { .. } => "cooldown",
            Self::Stepping { .. } => "scale_in_step",
            Self::Protected { .. } => "retire_threshold",
            Self::IntakePaused { .. } => "intake_paused",
            Self::DrainingWorkers { .. } => "draining",
            Self::Retire { .. } => "retire",
            Self::Dead { .. } => "dead_workers",
            Self::WorkersSilent => "workers_silent",
            Self::ScaleOut { .. } => "scale_out",
            Self::ScaleIn { .. } => "scale_in",
            Self::DrainExpired { .. } => "drain_expired",
            Self::Correct { .. } => "correct",
            Self::AwaitingFleet => "awaiting_fleet",
            Self::Initial { .. } => "initial",
            Self::AtMin { .. } => "at_min",
            Self::AtMax { .. } => "at_max",
            Self::AtCeiling { .. } => "at_ceiling",
            Self::Fallback { .. } => "fallback",
            Self::RateLimited { .. } => "rate_limited",
            Self::BacklogUnknown { .. } => "backlog_unknown",
            Self::Deferred { .. } => "deferred",
            Self::Stabilizing { .. } => "stabilizing",
            Self::WorthKeeping { .. } => "worth_keeping",
            Self::Expecting { .. } => "expecting_burst",
            Self::Holding { .. } => "holding",
            Self::Draining { .. } => "draining",
            Self::Backoff {
                cause: Setback::WorkersDying,
                ..
            } => "workers_dying",
            Self::Backoff {
                cause: Setback::WorkUnclaimed,
                ..
            } => "orphaned_work",
            Self::Backoff { .. } => "provider_backoff",
        }
    }
}

/// "1 worker", "2 workers".
struct Count<N>(N, &'static str);

impl<N: Copy + Into<u64>> fmt::Display for Count<N> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let count = self.0.into();
        write!(f, "{count} {}{}", self.1, if count == 1 { "" } else { "s" })
    }
}

/// A span in whole seconds, rounded up.
fn span(span: Duration) -> humantime::FormattedDuration {
    humantime::format_duration(Duration::from_secs(span.as_secs_f64().ceil() as u64))
}

impl fmt::Display for Reason {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let workers = |count: u32| Count(count, "worker");
        let tasks = |count: u64| Count(count, "task");
        let more = |left: Option<Duration>| {
            left.map_or_else(String::new, |left| format!(" for {} more", span(left)))
        };
        let text = match *self {
            Self::Unreported => {
                "the pool's workers are unknown, as its owner has not reported here".into()
            }
            Self::Scheduled { min } => format!("keeping {}, as the schedule asks", workers(min)),
            Self::Paused { left } => {
                format!("paused{}: no worker is started or stopped", more(left))
            }
            Self::Pinned { count, left } => format!("pinned at {}{}", workers(count), more(left)),
            Self::Rule {
                index,
                metric,
                value: Some(value),
                count,
            } => {
                format!(
                    "{metric} is {}, for which rule {} needs {}",
                    (value * 100.0).round() / 100.0,
                    index + 1,
                    workers(count)
                )
            }
            Self::Rule {
                index,
                metric,
                count,
                ..
            } => {
                format!(
                    "keeping {} until rule {} has enough samples of {metric}",
                    workers(count),
                    index + 1
                )
            }
            Self::CoolingDown { wanted, left } => format!(
                "{} wanted; the cooldown lasts {} more",
                workers(wanted),
                span(left)
            ),
            Self::Stepping { wanted, left } => format!(
                "{} would do; the next step down is in {}",
                workers(wanted),
                span(left)
            ),
            Self::Protected {
                wanted,
                workers: count,
            } => {
                format!(
                    "{} would do, but the load on {} is over retire_threshold",
                    workers(wanted),
                    workers(count)
                )
            }
            Self::IntakePaused { wanted } => format!(
                "{} would do; intake is paused so that all can finish first",
                workers(wanted)
            ),
            Self::DrainingWorkers { count } => {
                format!("waiting for {} to finish and be stopped", workers(count))
            }
            Self::Retire { count } => format!("stopping {} with no work left", workers(count)),
            Self::Dead { count } => format!(
                "stopping and replacing {} that showed no sign of life",
                workers(count)
            ),
            Self::WorkersSilent => {
                "all workers fell silent together, so the network is suspected and none is stopped"
                    .into()
            }
            Self::Idle => "no task is waiting or in flight".into(),
            Self::Covered {
                waiting,
                in_flight,
                workers: count,
            } => format!(
                "{} can handle {waiting} waiting and {in_flight} in flight",
                workers(count)
            ),
            Self::Launch { count, waiting } => {
                format!(
                    "launching {} for {} waiting",
                    workers(count),
                    tasks(waiting)
                )
            }
            Self::Replace { count } => format!(
                "launching {} to take over from those near their time limit",
                workers(count)
            ),
            Self::Orphaned { in_flight } => format!(
                "launching a worker: {} in flight and no worker is alive",
                tasks(in_flight)
            ),
            Self::Stalled { waiting, stuck } => format!(
                "{} waiting and none was taken for {}, so idle workers are written off",
                tasks(waiting),
                span(stuck)
            ),
            Self::AwaitingReading => "reading the backlog before acting".into(),
            Self::ScaleOut {
                from,
                to,
                waiting,
                in_flight,
            } => format!(
                "scaling out from {from} to {to} for {waiting} waiting and {in_flight} in flight"
            ),
            Self::ScaleIn { from, to } => {
                format!("scaling in from {from} to {to}: demand has stayed lower")
            }
            Self::DrainExpired {
                from,
                to,
                in_flight,
            } => format!(
                "scaling in from {from} to {to}: drain ran out with {} in flight, so work may be cut",
                tasks(in_flight)
            ),
            Self::Correct { found, desired } => {
                format!(
                    "the provider has {}; setting it to {desired}",
                    workers(found)
                )
            }
            Self::DueSoon => "a scheduled task is about to fall due, and needs a worker".into(),
            Self::AwaitingFleet => "reading the fleet's count from the provider".into(),
            Self::Initial { count } => {
                format!("starting with {}, the initial count", workers(count))
            }
            Self::AtMin { min } => format!("keeping {}, the minimum", workers(min)),
            Self::AtMax { wanted, max } => format!("{} wanted, but max is {max}", workers(wanted)),
            Self::AtCeiling { wanted, ceiling } => format!(
                "{} wanted, but the provider has room for {ceiling}",
                workers(wanted)
            ),
            Self::Fallback {
                count,
                failed_polls,
            } => format!(
                "keeping at least {}, the fallback, after {} in a row",
                workers(count),
                Count(failed_polls, "failed poll")
            ),
            Self::RateLimited { workers: count } => format!(
                "staying at {}: more did not raise throughput, so the queue seems to limit its own rate",
                workers(count)
            ),
            Self::BacklogUnknown { failed_polls: 0 } => {
                "there is no recent reading of the backlog, so the pool will not shrink".into()
            }
            Self::BacklogUnknown { failed_polls } => format!(
                "the backlog is unknown after {}, so the pool will not shrink",
                Count(failed_polls, "failed poll")
            ),
            Self::Deferred { wanted, left } => {
                format!("{} wanted; scaling out in {}", workers(wanted), span(left))
            }
            Self::Stabilizing { wanted, left } => format!(
                "{} would do; scaling in if demand stays lower for {} more",
                workers(wanted),
                span(left)
            ),
            Self::WorthKeeping {
                workers: count,
                left,
            } => format!(
                "keeping {} for {} more: lately that many have been needed again soon enough to pay",
                workers(count),
                span(left)
            ),
            Self::Expecting {
                workers: count,
                period,
            } => format!(
                "keeping {} ready for a burst that comes every {}",
                workers(count),
                span(period)
            ),
            Self::Holding { wanted, left } => format!(
                "{} would do; holding for {} more after the last scale-out",
                workers(wanted),
                span(left)
            ),
            Self::Draining {
                wanted,
                in_flight,
                left,
            } => format!(
                "{} would do; waiting{} for {} in flight to finish",
                workers(wanted),
                left.map_or_else(String::new, |left| format!(" up to {}", span(left))),
                tasks(in_flight)
            ),
            Self::Backoff { cause, left } if left.is_zero() => format!("{cause}; trying again"),
            Self::Backoff { cause, left } => format!("{cause}; trying again in {}", span(left)),
        };
        f.write_str(&text)
    }
}

impl fmt::Display for Setback {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::WorkUnclaimed => "a worker left work in flight that nobody holds",
            Self::WorkersDying => "workers end at once without doing work",
            Self::Provider(ErrorClass::Throttled { .. }) => "the provider is throttling calls",
            Self::Provider(ErrorClass::AtCapacity) => "the provider is at capacity",
            Self::Provider(ErrorClass::Conflict) => "another change got to the provider first",
            Self::Provider(ErrorClass::Permanent) => "the provider refuses the call",
            Self::Provider(ErrorClass::OutcomeUnknown) => "a provider call got no clear answer",
            Self::Provider(_) => "a provider call failed",
        })
    }
}
