//! Reads a pool's sources, each on its own schedule, so that one that hangs delays no other.

use std::time::Duration;

use futures::future::{BoxFuture, select_all};

use super::clock::Clock;
use crate::policy::{Flow, Input, Reading, Time};
use crate::sources::{Backlog, Polled, SourceError};
use crate::telemetry::POLL_LATENESS;

/// Reads that are asked for ahead of their turn are a tenth of `poll` apart, within these bounds.
const SHORTEST_GAP: Duration = Duration::from_millis(20);
const LONGEST_GAP: Duration = Duration::from_secs(1);

/// Pools start together, and would poll together for ever. They are spread over this many moments of
/// each `poll`: enough that none waits long for the rest, and few enough that their reads share packets.
const PHASES: u32 = 20;

pub struct Poller {
    clock: Clock,
    sources: Vec<Tracked>,
}

struct Tracked {
    polled: Polled,
    due: Time,
    /// The time to the next read, in `PHASES`ths of `poll`. Only the first is short.
    beat: u32,
    asked: Time,
    /// The read that is under way.
    read: Option<BoxFuture<'static, Result<Backlog, SourceError>>>,
    latest: Option<Result<Backlog, SourceError>>,
}

impl Tracked {
    fn hurry(&mut self, now: Time) {
        let gap = (self.polled.every / 10).clamp(SHORTEST_GAP, LONGEST_GAP);
        self.due = self.due.min(now.max(self.asked + gap));
    }

    /// Waits for its next answer. If this is dropped, a read that is under way carries on next time.
    async fn answer(&mut self, clock: Clock) {
        // A hint from the server brings the read forward.
        while self.read.is_none() {
            tokio::select! {
                biased;
                () = tokio::time::sleep_until(clock.instant(self.due)) => self.begin(clock.now().max(self.due)),
                () = self.polled.source.changed() => self.hurry(clock.now()),
            }
        }
        if let Some(read) = &mut self.read {
            self.latest = Some(read.await);
            self.read = None;
        }
    }

    fn begin(&mut self, now: Time) {
        POLL_LATENESS.observe(now.since(self.due).as_secs_f64());
        // Keeping to the beat stops polls from drifting, and a missed beat is not made up for.
        let every = self.polled.every;
        let next = self.due + every * std::mem::replace(&mut self.beat, PHASES) / PHASES;
        self.due = if next > now { next } else { now + every };
        self.asked = now;
        let polled = self.polled.clone();
        self.read = Some(Box::pin(async move { polled.read().await }));
    }

    fn reading(&self) -> Option<Reading> {
        let backlog = self.latest.as_ref()?.as_ref().ok()?;
        // A throughput of 0 may mean that the queue has none to give.
        let has_rates = backlog.arrival_rate.is_some() || backlog.throughput > 0.0;
        let begun = has_rates.then_some(Flow::Rate(backlog.throughput));
        let added = (backlog.added_total.map(Flow::Total)).or(backlog.arrival_rate.map(Flow::Rate));
        Some(Reading {
            as_of: self.asked - self.polled.source.staleness(),
            waiting: backlog.waiting,
            in_flight: backlog.in_flight,
            in_flight_age: backlog.in_flight_age.unwrap_or_default(),
            next_due: backlog.next_due.map(|span| self.asked + span),
            oldest: backlog.oldest.map(|age| self.asked - age),
            added,
            begun: backlog.begun_total.map(Flow::Total).or(begun),
            limit: backlog.concurrency_limit,
            rate_limited: backlog.rate_limited,
        })
    }
}

impl Poller {
    pub fn new(sources: Vec<Polled>, clock: Clock) -> Self {
        let phase = fastrand::u32(1..=PHASES);
        let track = |polled| Tracked {
            polled,
            due: clock.now(),
            beat: phase,
            asked: Time::ORIGIN,
            read: None,
            latest: None,
        };
        Self {
            clock,
            sources: sources.into_iter().map(track).collect(),
        }
    }

    /// Reads other sources from now on. The old answers stand until the new ones come.
    pub fn replace(&mut self, sources: Vec<Polled>) {
        let old = std::mem::replace(self, Self::new(sources, self.clock));
        if old.sources.len() == self.sources.len() {
            for (new, old) in self.sources.iter_mut().zip(old.sources) {
                new.latest = old.latest;
            }
        }
    }

    /// Brings the next reads forward.
    pub fn hurry(&mut self) {
        let now = self.clock.now();
        self.sources.iter_mut().for_each(|source| source.hurry(now));
    }

    /// Waits for the next answer of any source. Dropping this loses none.
    pub async fn next(&mut self) -> Input {
        let clock = self.clock;
        let index = match &mut self.sources[..] {
            [] => std::future::pending().await,
            [only] => {
                only.answer(clock).await;
                0
            }
            several => {
                let answers = several
                    .iter_mut()
                    .map(|source| Box::pin(source.answer(clock)));
                select_all(answers).await.1
            }
        };
        let reading = self.sources[index].reading();
        reading.map_or(Input::PollFailed(index), |read| Input::Reading(index, read))
    }

    /// The first source whose last read failed.
    pub fn failure(&self) -> Option<&SourceError> {
        let mut results = self
            .sources
            .iter()
            .filter_map(|source| source.latest.as_ref());
        results.find_map(|result| result.as_ref().err())
    }

    /// The sum of the sources, if all of them answer.
    pub fn backlog(&self) -> Option<Backlog> {
        let mut answers =
            (self.sources.iter()).map(|source| source.latest.as_ref()?.as_ref().ok().copied());
        let first = answers.next()??;
        answers.try_fold(first, |sum, next| Some(sum.beside(next?)))
    }
}
