use std::time::Duration;

use serde::Serialize;
use utoipa::ToSchema;

/// What a queue holds, in the terms of its own client library.
#[derive(Debug, Clone, Copy, Default, PartialEq, Serialize, ToSchema)]
pub struct Backlog {
    /// Tasks that a worker could take now, scheduled ones whose time has come included.
    pub waiting: u64,
    /// `None` where the queue cannot tell.
    pub in_flight: Option<u64>,
    /// Scheduled tasks that fall due within five minutes.
    #[serde(skip_serializing_if = "is_default")]
    pub due_soon: u64,
    /// How long until the first of those does.
    #[serde(
        rename = "next_due_seconds",
        serialize_with = "seconds",
        skip_serializing_if = "is_default"
    )]
    #[schema(value_type = Option<f64>)]
    pub next_due: Option<Duration>,
    /// How long the oldest waiting task has waited.
    #[serde(
        rename = "oldest_seconds",
        serialize_with = "seconds",
        skip_serializing_if = "is_default"
    )]
    #[schema(value_type = Option<f64>)]
    pub oldest: Option<Duration>,
    /// Tasks handed to workers a second, where the queue gives that instead of `in_flight`.
    #[serde(skip_serializing_if = "is_default")]
    pub throughput: f64,
    /// The queue says that it is holding tasks back.
    #[serde(skip_serializing_if = "is_default")]
    pub rate_limited: bool,
}

fn is_default<T: Default + PartialEq>(value: &T) -> bool {
    *value == T::default()
}

fn seconds<S: serde::Serializer>(
    span: &Option<Duration>,
    serializer: S,
) -> Result<S::Ok, S::Error> {
    span.map(|span| span.as_secs_f64()).serialize(serializer)
}

impl Backlog {
    pub fn new(waiting: u64, in_flight: Option<u64>) -> Self {
        Self {
            waiting,
            in_flight,
            ..Self::default()
        }
    }

    /// Two queues as one. If either cannot tell what is in flight, nor can their sum.
    pub fn plus(self, other: Self) -> Self {
        Self {
            waiting: self.waiting.saturating_add(other.waiting),
            in_flight: self
                .in_flight
                .zip(other.in_flight)
                .map(|(a, b)| a.saturating_add(b)),
            due_soon: self.due_soon.saturating_add(other.due_soon),
            next_due: self.next_due.into_iter().chain(other.next_due).min(),
            oldest: self.oldest.max(other.oldest),
            throughput: self.throughput + other.throughput,
            rate_limited: self.rate_limited || other.rate_limited,
        }
    }
}

impl std::fmt::Display for Backlog {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        match self.in_flight {
            Some(in_flight) => write!(f, "{} waiting, {in_flight} in flight", self.waiting)?,
            None => write!(f, "{} waiting, an unknown number in flight", self.waiting)?,
        }
        if self.due_soon > 0 {
            write!(f, ", {} due soon", self.due_soon)?;
        }
        if let Some(oldest) = self.oldest {
            write!(f, ", the oldest for {}s", oldest.as_secs())?;
        }
        Ok(())
    }
}
