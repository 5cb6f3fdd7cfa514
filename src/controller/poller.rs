//! Reads a pool's sources on their schedules, and adds them up.

use std::time::Duration;

use futures::future::{BoxFuture, join_all, select_all};

use super::clock::Clock;
use crate::policy::{Input, Reading, Time};
use crate::sources::{Backlog, Polled, SourceError};
use crate::telemetry::POLL_LATENESS;

/// Reads that are asked for ahead of their turn are a tenth of `poll` apart, within these bounds.
const SHORTEST_GAP: Duration = Duration::from_millis(20);
const LONGEST_GAP: Duration = Duration::from_secs(1);

/// Pools start together, and would poll together for ever. They are spread over this many moments of
/// each `poll`: enough that none waits long for the rest, and few enough that their reads share packets.
const PHASES: u32 = 20;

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
    /// The time to the next read, in `PHASES`ths of `poll`. Only the first is short.
    beat: u32,
    asked: Time,
    latest: Option<Result<Backlog, SourceError>>,
}

impl Tracked {
    fn hurry(&mut self, now: Time) {
        let gap = (self.polled.every / 10).clamp(SHORTEST_GAP, LONGEST_GAP);
        self.due = self.due.min(now.max(self.asked + gap));
    }
}

/// All the sources together, after a round.
pub struct Polls {
    pub input: Input,
    pub backlog: Result<Backlog, SourceError>,
}

impl Poller {
    pub fn new(sources: Vec<Polled>, clock: Clock) -> Self {
        let phase = fastrand::u32(1..=PHASES);
        let track = |polled| Tracked {
            polled,
            due: clock.now(),
            beat: phase,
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
        let now = self.clock.now();
        self.sources.iter_mut().for_each(|source| source.hurry(now));
    }

    /// Waits for the next round. If this is dropped, a round that is under way carries on next time.
    pub async fn next(&mut self) -> Polls {
        let round = match &mut self.round {
            Some(round) => round,
            None => {
                let due = self.until_due().await;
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

    /// Waits for the next read's turn, which a hint from a server brings forward.
    async fn until_due(&mut self) -> Time {
        loop {
            let Some(due) = self.sources.iter().map(|source| source.due).min() else {
                return std::future::pending().await;
            };
            let hints = select_all(
                self.sources
                    .iter()
                    .map(|source| source.polled.source.changed()),
            );
            let hinted = tokio::select! {
                biased;
                () = tokio::time::sleep_until(self.clock.instant(due)) => return due,
                ((), index, _) = hints => index,
            };
            self.sources[hinted].hurry(self.clock.now());
        }
    }

    fn begin(&mut self, now: Time) -> BoxFuture<'static, Results> {
        let due = self
            .sources
            .iter_mut()
            .enumerate()
            .filter(|(_, source)| source.due <= now);
        let reads = due.map(|(index, source)| {
            POLL_LATENESS.observe(now.since(source.due).as_secs_f64());
            // Keeping to the beat stops polls from drifting, and a missed beat is not made up for.
            let next = source.due
                + source.polled.every * std::mem::replace(&mut source.beat, PHASES) / PHASES;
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
        let results = self
            .sources
            .iter()
            .filter_map(|source| Some((source, source.latest.as_ref()?)));
        let failure = results
            .clone()
            .find_map(|(_, result)| result.as_ref().err())
            .cloned();
        let answers = results.filter_map(|(source, result)| Some((source, *result.as_ref().ok()?)));
        let whole = answers
            .clone()
            .map(|(_, backlog)| backlog)
            .reduce(Backlog::plus);
        let reading = whole.map(|whole| {
            let times = |time: fn(&Tracked, Backlog) -> Option<Time>| {
                answers
                    .clone()
                    .filter_map(|(source, backlog)| time(source, backlog))
                    .min()
            };
            Reading {
                as_of: times(|source, _| Some(source.asked - source.polled.source.staleness()))
                    .unwrap_or_default(),
                waiting: whole.waiting,
                in_flight: whole.in_flight,
                partial: failure.is_some(),
                next_due: times(|source, backlog| Some(source.asked + backlog.next_due?)),
                oldest: times(|source, backlog| Some(source.asked - backlog.oldest?)),
                throughput: whole.throughput,
                rate_limited: whole.rate_limited,
            }
        });
        Polls {
            input: reading.map_or(Input::PollFailed, Input::Reading),
            backlog: failure.map_or(Ok(whole.unwrap_or_default()), Err),
        }
    }
}
