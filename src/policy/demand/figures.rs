//! Demand as best it is known, and how well that is.

use std::time::Duration;

use super::Demand;
use super::readings::Source;
use crate::policy::workers::Table;
use crate::policy::{Certainties, Certainty, Inputs, Settings, Time};

/// A wait is shown for this long after it was seen.
const WAIT_MEMORY: Duration = Duration::from_secs(60);

impl Demand {
    /// What a source has read beats what the model thinks, which adds only the tasks that have come since.
    pub fn figures(&mut self, now: Time, workers: &Table) -> Inputs {
        let (model, census, learned) = (&self.model, &workers.census, &self.learned);
        let backlog = self.backlog().map(|read| read.or_told(now, census));
        let (read, seen) = backlog.map_or((0, 0), |read| (read.waiting, read.in_flight));
        let whole = backlog.filter(|read| read.whole);
        let seen_as_of = match self.sources.is_empty() {
            true => census.knows_load.then_some(now),
            false => whole.and_then(|read| read.in_flight_as_of),
        };
        // Tasks that the model has begun since the reading must be counted as one or the other.
        let modelled = model.waiting + model.running();
        let waiting = read.max(model.waiting);
        let (waiting, in_flight) = match (backlog, seen_as_of) {
            (Some(backlog), Some(as_of)) if as_of >= backlog.as_of - super::GRACE => {
                let unseen = modelled.saturating_sub(seen);
                (waiting.max(unseen.min(read + self.unread.total())), seen)
            }
            _ => (waiting, modelled.saturating_sub(waiting).max(seen)),
        };
        let in_flight = in_flight.max(census.load);
        let is_current = in_flight == seen.max(census.load) && self.last_arrival <= seen_as_of;
        let (counted, seen) = (self.sees_arrivals(now), seen_as_of.is_some());
        let rate = learned.arrival_rate(now);
        let (timed, started) = (learned.is_timed() && counted, learned.timed_a_start);
        let heard = waiting > 0 || (counted && self.sources.is_empty());
        let reported = census.reporting > 0 && !workers.all_wrapped();
        let is_read = whole.is_some() && waiting == read;
        let mut figures = Inputs {
            waiting,
            in_flight,
            arrival_rate: rate,
            task_time_seconds: learned.task_time.as_secs_f64(),
            startup_seconds: learned.startup.as_secs_f64(),
            wait_seconds: 0.0,
            certainty: Certainties {
                waiting: Certainty::of(is_read, whole.is_some() || heard),
                in_flight: Certainty::of(seen && is_current, seen || in_flight > 0 || timed),
                arrival_rate: Certainty::of(counted, seen || rate >= 0.05),
                task_time: Certainty::of(timed && seen, learned.finished >= 1.0),
                startup: Certainty::of(started && reported, started),
                wait: Certainty::Unknown,
            },
        };
        self.note_wait(now, waiting, figures.certainty.waiting);
        let (wait, _, certainty) = self.longest_wait;
        (figures.wait_seconds, figures.certainty.wait) = (wait.as_secs_f64(), certainty);
        figures
    }

    /// When the task that has waited longest arrived, if the sources that have any waiting can tell.
    pub(super) fn oldest(&self) -> Option<Time> {
        let waiting = self.readings().filter(|read| read.waiting > 0);
        waiting.map(|read| read.oldest).min().flatten()
    }

    fn note_wait(&mut self, now: Time, waiting: u64, known: Certainty) {
        let modelled = self.model.arrivals.latest(waiting).next();
        let (since, certainty) = match (self.oldest(), modelled) {
            (Some(oldest), _) => (oldest, known.max(Certainty::Estimated)),
            (None, Some((since, _))) => (since, Certainty::Estimated),
            (None, None) => (now, known),
        };
        let (longest, at, _) = self.longest_wait;
        if now.since(since) >= longest || now.since(at) > WAIT_MEMORY {
            self.longest_wait = (now.since(since), now, certainty);
        }
    }

    /// The waiting tasks that their queues keep from any worker for now.
    pub fn held_back(&self, settings: &Settings) -> u64 {
        let held = |source: &Source| {
            let read = source.reading().filter(|read| read.waiting > 0)?;
            Some(read.waiting - self.takeable(source, settings))
        };
        self.sources.iter().filter_map(held).sum()
    }

    /// The most tasks that could run at once, if the queues' own limits bound that. A queue that is
    /// holding tasks back could run those that it has in flight. One with no limit could run all it has.
    pub fn most_at_once(&self) -> Option<u64> {
        let (mut most, mut all_limited, mut binds) = (0_u64, true, false);
        for source in &self.sources {
            let read = source.reading()?;
            let in_flight = read.in_flight.unwrap_or(self.model.running());
            let held = (read.rate_limited && read.limit.is_none_or(|limit| in_flight < limit))
                .then_some(in_flight.max(1));
            let (limit, tasks) = (held.or(read.limit), read.waiting + in_flight);
            most = most.saturating_add(limit.unwrap_or(tasks + self.unread.total()));
            all_limited &= limit.is_some();
            binds |= limit.is_some_and(|limit| tasks > limit);
        }
        (binds || (all_limited && !self.sources.is_empty())).then_some(most)
    }
}
