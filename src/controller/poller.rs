//! Reads a pool's sources on their schedules, and adds them up.

use std::time::Duration;

use futures::future::{BoxFuture, join_all};

use super::clock::Clock;
use crate::policy::{Input, Reading, Time};
use crate::sources::{Backlog, Polled, SourceError};

/// Reads that are asked for ahead of their turn are this far apart, or a tenth of `poll` if more.
const SHORTEST_GAP: Duration = Duration::from_millis(20);

type Results = Vec<(usize, Result<Backlog, SourceError>)>;

pub struct Poller {
    clock: Clock,
    sources: Vec<Tracked>,
    /// The reads that are under way.
    round: Option<BoxFuture<'static, Results>>,
}

struct Tracked {
    polled: Polled,
    due: Time,
    asked: Time,
    latest: Option<Result<Backlog, SourceError>>,
}

/// All the sources together, after a round.
pub struct Polls {
    pub input: Input,
    pub backlog: Result<Backlog, SourceError>,
}

impl Poller {
    pub fn new(sources: Vec<Polled>, clock: Clock) -> Self {
        let track = |polled| Tracked {
            polled,
            due: clock.now(),
            asked: Time::ORIGIN,
            latest: None,
        };
        Self {
            clock,
            sources: sources.into_iter().map(track).collect(),
            round: None,
        }
    }

    /// Brings the next reads forward.
    pub fn hurry(&mut self) {
        for source in &mut self.sources {
            source.due = source
                .due
                .min(source.asked + SHORTEST_GAP.max(source.polled.every / 10));
        }
    }

    /// Waits for the next round. If this is dropped, a round that is under way carries on next time.
    pub async fn next(&mut self) -> Polls {
        let round = match &mut self.round {
            Some(round) => round,
            None => {
                let Some(due) = self.sources.iter().map(|source| source.due).min() else {
                    return std::future::pending().await;
                };
                tokio::time::sleep_until(self.clock.instant(due)).await;
                let round = self.begin(self.clock.now().max(due));
                self.round.insert(round)
            }
        };
        for (index, result) in round.await {
            self.sources[index].latest = Some(result);
        }
        self.round = None;
        self.sum()
    }

    fn begin(&mut self, now: Time) -> BoxFuture<'static, Results> {
        let due = self
            .sources
            .iter_mut()
            .enumerate()
            .filter(|(_, source)| source.due <= now);
        let reads = due.map(|(index, source)| {
            // Keeping to the beat stops polls from drifting, and a missed beat is not made up for.
            let next = source.due + source.polled.every;
            source.due = if next > now {
                next
            } else {
                now + source.polled.every
            };
            source.asked = now;
            let polled = source.polled.clone();
            async move { (index, polled.read().await) }
        });
        Box::pin(join_all(reads))
    }

    fn sum(&self) -> Polls {
        let mut reading = Reading {
            as_of: Time::NEVER,
            waiting: 0,
            in_flight: Some(0),
            partial: false,
        };
        let mut failure = None;
        for source in &self.sources {
            match &source.latest {
                Some(Ok(backlog)) => {
                    reading.as_of = reading
                        .as_of
                        .min(source.asked - source.polled.source.staleness());
                    reading.waiting = reading.waiting.saturating_add(backlog.waiting);
                    reading.in_flight = reading
                        .in_flight
                        .zip(backlog.in_flight)
                        .map(|(a, b)| a.saturating_add(b));
                }
                Some(Err(error)) => failure = failure.or(Some(error)),
                None => {}
            }
        }
        reading.partial = failure.is_some();
        let whole = Backlog {
            waiting: reading.waiting,
            in_flight: reading.in_flight,
        };
        Polls {
            input: if reading.as_of == Time::NEVER {
                Input::PollFailed
            } else {
                Input::Reading(reading)
            },
            backlog: failure.map_or(Ok(whole), |error| Err(error.clone())),
        }
    }
}
