use std::fmt;
use std::time::Duration;

use muster_provider::ErrorClass;

use super::{Certainty, Inputs, Limit, Metric};

/// Why a pool has the workers it has. Logs and the API show its code and its text.
#[derive(Debug, Clone, Copy, PartialEq)]
#[rustfmt::skip]
pub enum Reason {
    /// No task is known of. The first figure is for waiting tasks, and the second for those in flight.
    Idle(Certainty, Certainty),
    /// So many workers, with so many slots, are enough.
    Covered(u32, u64, Tasks),
    Held { in_flight: u64, slots: u64 },
    Launch { count: u32, waiting: u64 },
    Replace { count: u32 },
    Orphaned { in_flight: u64 },
    Stranded { tasks: u64, stuck: Duration },
    Stalled { waiting: u64, stuck: Duration },
    AwaitingReading,
    Unreported,
    DueSoon,
    Scheduled { min: u32 },
    Paused { left: Option<Duration> },
    Pinned { count: u32, left: Option<Duration> },
    /// The rule at this index, on a metric with this value, needs so many workers.
    Rule(u32, Metric, Option<f64>, u32),
    /// So many workers are wanted, and a limit bars that for so much longer.
    Waiting(Limit, u32, Duration),
    /// The same for `stabilization`, where tasks in flight cannot be seen.
    Cautious(u32, Duration),
    Protected { wanted: u32, workers: u32 },
    IntakePaused { wanted: u32 },
    DrainingWorkers { count: u32 },
    Retire { count: u32 },
    Dead { count: u32 },
    WorkersSilent,
    ScaleOut { from: u32, to: u32, tasks: Tasks },
    ScaleIn { from: u32, to: u32, unseen: bool },
    /// A shrink from one count to another, with so many tasks still in flight.
    DrainExpired(u32, u32, u64),
    Correct { found: u32, desired: u32 },
    AwaitingFleet,
    Initial { count: u32 },
    AtMin { min: u32 },
    AtMax { wanted: u32, max: u32 },
    AtCeiling { wanted: u32, ceiling: u32 },
    Fallback { count: u32, failed: u32 },
    RateLimited { workers: u32 },
    QueueLimit { tasks: u64 },
    BacklogUnknown { failed: u32 },
    WorthKeeping(u32, Duration),
    Expecting { workers: u32, period: Duration },
    Draining { to: u32, tasks: u64, left: Option<Duration> },
    Backoff { cause: Setback, left: Duration },
}

/// The tasks that a reason speaks of, each count with how well it is known.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Tasks {
    pub waiting: (u64, Certainty),
    pub in_flight: (u64, Certainty),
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
            Self::Idle(..) => "idle",
            Self::Covered(..) => "covered",
            Self::Held { .. } => "held_work",
            Self::Launch { .. } => "launch",
            Self::Replace { .. } => "replace",
            Self::Orphaned { .. } => "orphaned_work",
            Self::Stranded { .. } => "stranded_work",
            Self::Stalled { .. } => "stalled",
            Self::AwaitingReading => "awaiting_reading",
            Self::Unreported => "unreported",
            Self::DueSoon => "due_soon",
            Self::Scheduled { .. } => "schedule",
            Self::Paused { .. } => "paused",
            Self::Pinned { .. } => "pinned",
            Self::Rule(_, _, None, _) => "awaiting_metric",
            Self::Rule(..) => "rule",
            Self::Waiting(Limit::Cooldown, ..) => "cooldown",
            Self::Waiting(Limit::ScaleInStep, ..) => "scale_in_step",
            Self::Waiting(Limit::Hold, ..) => "holding",
            Self::Waiting(Limit::Stabilization, ..) | Self::Cautious(..) => "stabilizing",
            Self::Waiting(..) => "deferred",
            Self::Protected { .. } => "retire_threshold",
            Self::IntakePaused { .. } => "intake_paused",
            Self::DrainingWorkers { .. } | Self::Draining { .. } => "draining",
            Self::Retire { .. } => "retire",
            Self::Dead { .. } => "dead_workers",
            Self::WorkersSilent => "workers_silent",
            Self::ScaleOut { .. } => "scale_out",
            Self::ScaleIn { .. } => "scale_in",
            Self::DrainExpired(..) => "drain_expired",
            Self::Correct { .. } => "correct",
            Self::AwaitingFleet => "awaiting_fleet",
            Self::Initial { .. } => "initial",
            Self::AtMin { .. } => "at_min",
            Self::AtMax { .. } => "at_max",
            Self::AtCeiling { .. } => "at_ceiling",
            Self::Fallback { .. } => "fallback",
            Self::RateLimited { .. } | Self::QueueLimit { .. } => "rate_limited",
            Self::BacklogUnknown { .. } => "backlog_unknown",
            Self::WorthKeeping(..) => "worth_keeping",
            Self::Expecting { .. } => "expecting_burst",
            Self::Backoff { cause, .. } => match cause {
                Setback::WorkersDying => "workers_dying",
                Setback::WorkUnclaimed => "orphaned_work",
                Setback::Provider(_) => "provider_backoff",
            },
        }
    }

    /// What it says is keeping the count from what the layers ask for.
    pub(super) fn limit(self) -> Option<Limit> {
        Some(match self {
            Self::Waiting(limit, ..) => limit,
            Self::AtMin { .. } => Limit::Min,
            Self::AtMax { .. } => Limit::Max,
            Self::AtCeiling { .. } => Limit::Ceiling,
            Self::Fallback { .. } => Limit::Fallback,
            Self::DueSoon => Limit::DueSoon,
            Self::Scheduled { .. } => Limit::Schedule,
            Self::Paused { .. } | Self::Pinned { .. } => Limit::Override,
            Self::RateLimited { .. } | Self::QueueLimit { .. } => Limit::Throughput,
            Self::Protected { .. } => Limit::RetireThreshold,
            Self::Backoff { .. } => Limit::Backoff,
            Self::BacklogUnknown { .. } => Limit::UnknownBacklog,
            Self::AwaitingReading | Self::WorkersSilent => Limit::UnknownBacklog,
            Self::Cautious(..) | Self::WorthKeeping(..) => Limit::Stabilization,
            Self::Draining { .. } | Self::IntakePaused { .. } => Limit::Drain,
            _ => return None,
        })
    }
}

impl Tasks {
    pub fn of(figures: &Inputs) -> Self {
        Self {
            waiting: (figures.waiting, figures.certainty.waiting),
            in_flight: (figures.in_flight, figures.certainty.in_flight),
        }
    }
}

/// "1 worker", "2 workers".
fn counted(count: impl Into<u64>, noun: &str) -> String {
    let count = count.into();
    format!("{count} {noun}{}", if count == 1 { "" } else { "s" })
}

/// A span in whole seconds, rounded up.
fn span(span: Duration) -> humantime::FormattedDuration {
    humantime::format_duration(Duration::from_secs(span.as_secs_f64().ceil() as u64))
}

impl fmt::Display for Tasks {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let figure = |(count, certainty): (u64, Certainty)| match certainty {
            Certainty::Measured => count.to_string(),
            Certainty::Estimated => format!("about {count}"),
            Certainty::Unknown => "an unknown number".into(),
        };
        let (waiting, in_flight) = (figure(self.waiting), figure(self.in_flight));
        write!(f, "{waiting} waiting and {in_flight} in flight")
    }
}

impl fmt::Display for Reason {
    #[rustfmt::skip]
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        use Certainty::Measured;
        let workers = |count: u32| counted(count, "worker");
        let tasks = |count: u64| counted(count, "task");
        let more = |left: Option<Duration>| left.map_or_else(String::new, |left| format!(" for {} more", span(left)));
        let would_do = |wanted: u32, but: String| format!("{} would do; {but}", workers(wanted));
        f.write_str(&match *self {
            Self::Idle(Measured, Measured) => "no task is waiting or in flight".into(),
            Self::Idle(Measured, _) => "no task is waiting; those in flight cannot be seen".into(),
            Self::Idle(..) => "no task is known to be waiting or in flight".into(),
            Self::Covered(count, slots, tasks) => match tasks {
                Tasks { waiting: (waiting, Measured), in_flight: (in_flight, Measured) } if waiting + in_flight <= slots => {
                    format!("{} can handle {tasks}", workers(count))
                }
                _ => format!("{} should be enough for {tasks}", workers(count)),
            },
            Self::Held { in_flight, slots } => format!(
                "{} in flight on {}: the rest are held, and more workers would not get them",
                tasks(in_flight), counted(slots, "slot")
            ),
            Self::Launch { count, waiting } => format!("launching {} for {} waiting", workers(count), tasks(waiting)),
            Self::Replace { count } => format!("launching {} to take over from those near their time limit", workers(count)),
            Self::Orphaned { in_flight } => format!("starting a worker: {} in flight and no worker is alive", tasks(in_flight)),
            Self::Stranded { tasks: count, stuck } => format!(
                "{} stranded: in flight for {}, since a time with no worker; unless one has taken them up, queue them again",
                tasks(count), span(stuck)
            ),
            Self::Stalled { waiting, stuck } => format!("{} waiting, and no worker has taken one for {}", tasks(waiting), span(stuck)),
            Self::AwaitingReading => "waiting for a fresh reading of the backlog".into(),
            Self::Unreported => "the pool's workers are unknown, as its owner has not reported here".into(),
            Self::DueSoon => "a scheduled task is about to fall due, and needs a worker".into(),
            Self::Scheduled { min } => format!("keeping {}, as the schedule asks", workers(min)),
            Self::Paused { left } => format!("paused{}: no worker is started or stopped", more(left)),
            Self::Pinned { count, left } => format!("pinned at {}{}", workers(count), more(left)),
            Self::Rule(index, metric, value, count) => match value.map(|value| (value * 100.0).round() / 100.0) {
                Some(value) => format!("{metric} is {value}, for which rule {} needs {}", index + 1, workers(count)),
                None => format!("keeping {} until rule {} has enough samples of {metric}", workers(count), index + 1),
            },
            Self::Waiting(Limit::Cooldown, wanted, left) => format!("{} wanted; the cooldown lasts {} more", workers(wanted), span(left)),
            Self::Waiting(Limit::ScaleInStep, wanted, left) => would_do(wanted, format!("the next step down is in {}", span(left))),
            Self::Protected { wanted, workers: count } => would_do(wanted, format!("the load on {} is over retire_threshold", workers(count))),
            Self::IntakePaused { wanted } => would_do(wanted, "intake is paused so that all can finish first".into()),
            Self::DrainingWorkers { count } => format!("waiting for {} to finish and be stopped", workers(count)),
            Self::Retire { count } => format!("stopping {} with no work left", workers(count)),
            Self::Dead { count } => format!("stopping and replacing {} that showed no sign of life", workers(count)),
            Self::WorkersSilent => "all workers fell silent together, so the network is suspected and none is stopped".into(),
            Self::ScaleOut { from, to, tasks } => format!("scaling out from {from} to {to} for {tasks}"),
            Self::ScaleIn { from, to, unseen } => format!(
                "scaling in from {from} to {to}: demand has stayed lower{}",
                if unseen { ", but tasks in flight cannot be seen, so work may be cut" } else { "" }
            ),
            Self::DrainExpired(from, to, in_flight) => format!(
                "scaling in from {from} to {to}: drain ran out with {} in flight, so work may be cut",
                tasks(in_flight)
            ),
            Self::Correct { found, desired } => format!("the provider has {}; setting it to {desired}", workers(found)),
            Self::AwaitingFleet => "reading the fleet's count from the provider".into(),
            Self::Initial { count } => format!("starting with {}, the initial count", workers(count)),
            Self::AtMin { min } => format!("keeping {}, the minimum", workers(min)),
            Self::AtMax { wanted, max } => format!("{} wanted, but max is {max}", workers(wanted)),
            Self::AtCeiling { wanted, ceiling } => format!("{} wanted, but the provider has room for {ceiling}", workers(wanted)),
            Self::Fallback { count, failed } => format!(
                "keeping at least {}, the fallback, after {} in a row",
                workers(count), counted(failed, "failed poll")
            ),
            Self::RateLimited { workers: count } => format!(
                "staying at {}: more did not raise throughput; the queue may limit its own rate, busy workers may have reserved the tasks, or workers may be taking none",
                workers(count)
            ),
            Self::QueueLimit { tasks: count } => format!("the queue is taken to let only {} run just now, so more workers would get none", tasks(count)),
            Self::BacklogUnknown { failed: 0 } => "there is no recent reading of the backlog, so the pool will not shrink".into(),
            Self::BacklogUnknown { failed } => format!(
                "the backlog is unknown after {}, so the pool will not shrink",
                counted(failed, "failed poll")
            ),
            Self::Waiting(Limit::Stabilization, wanted, left) => would_do(wanted, format!("scaling in if demand stays lower for {} more", span(left))),
            Self::Cautious(wanted, left) => format!(
                "{} may do, but unseen tasks could be running; scaling in if none shows for {} more",
                workers(wanted), span(left)
            ),
            Self::WorthKeeping(count, left) => format!(
                "keeping {} for {} more, in case more tasks come: that is likely to be worth their cost",
                workers(count), span(left)
            ),
            Self::Expecting { workers: count, period } => format!("keeping {} ready for a burst that comes every {}", workers(count), span(period)),
            Self::Waiting(Limit::Hold, wanted, left) => would_do(wanted, format!("holding for {} more after the last scale-out", span(left))),
            Self::Waiting(_, wanted, left) => format!("{} wanted; scaling out in {}", workers(wanted), span(left)),
            Self::Draining { to: wanted, tasks: in_flight, left } => {
                let limit = left.map_or_else(String::new, |left| format!(" up to {}", span(left)));
                would_do(wanted, format!("waiting{limit} for {} in flight to finish", tasks(in_flight)))
            }
            Self::Backoff { cause, left } if left.is_zero() => format!("{cause}; trying again"),
            Self::Backoff { cause, left } => format!("{cause}; trying again in {}", span(left)),
        })
    }
}

impl fmt::Display for Setback {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::WorkUnclaimed => "tasks are still in flight after the last worker has left",
            Self::WorkersDying => "workers end without doing work",
            Self::Provider(ErrorClass::Throttled { .. }) => "the provider is throttling calls",
            Self::Provider(ErrorClass::AtCapacity) => "the provider is at capacity",
            Self::Provider(ErrorClass::Conflict) => "another change got to the provider first",
            Self::Provider(ErrorClass::Permanent) => "the provider refuses the call",
            Self::Provider(ErrorClass::OutcomeUnknown) => "a provider call got no clear answer",
            Self::Provider(_) => "a provider call failed",
        })
    }
}
