//! What each source last said. Each has its own pace, age and limit.

use std::time::Duration;

use super::tally::Tally;
use crate::policy::input::MAX_TASKS;
use crate::policy::workers::Census;
use crate::policy::{Flow, Reading, Time};

/// A reading is stale once three polls, and this much more, have passed without another.
pub const GRACE: Duration = Duration::from_secs(2);

#[derive(Debug, Default)]
pub struct Source {
    pub poll: Duration,
    pub latest: Option<Reading>,
    /// When it last answered, or else when the pool began.
    pub answered: Time,
    /// While it is failing, how many polls in a row have. That is 0 if its reading has only gone stale.
    pub failures: Option<u32>,
    /// When its figures last differed from those before.
    changed: Time,
    /// When it last had no task waiting, or may have handed one out.
    pub served: Time,
    /// How often its figures change while there is work, once that has been seen.
    pub refresh: Option<Duration>,
    added: Tally,
    pub begun: Tally,
}

/// What is new in a source's answer. The counts are of tasks since the last, if the source can tell.
pub struct News {
    pub added: Option<u64>,
    pub begun: Option<u64>,
}

impl Source {
    pub fn new(poll: Duration, now: Time) -> Self {
        let mut source = Self::default();
        (source.poll, source.answered) = (poll, now);
        source
    }

    /// It may be another queue from now on, whose totals have nothing to do with the last.
    pub fn reconfigure(&mut self, poll: Duration) {
        (self.poll, self.added, self.begun) = (poll, Tally::default(), Tally::default());
    }

    pub fn expires(&self) -> Time {
        self.answered + GRACE + self.poll + self.poll + self.poll
    }

    /// The latest reading, unless a poll has failed since or it has gone stale.
    pub fn reading(&self) -> Option<&Reading> {
        self.latest.as_ref().filter(|_| self.failures.is_none())
    }

    /// When the latest reading was likely true. A source states how old it may be, which for SQS is a
    /// minute, but figures that have just changed are taken to be new. Unchanged ones are as old as the
    /// source's figures usually get: if they change once a minute, they are not news until then.
    pub fn as_of(&self) -> Time {
        let cached = self.refresh.map(|span| self.answered + self.poll - span);
        let stated = self.latest.map(|reading| reading.as_of);
        (cached.max(stated)).map_or(self.changed, |at| at.clamp(self.changed, self.answered))
    }

    /// How old the latest reading may have been when it came.
    pub fn age(&self) -> Option<Duration> {
        Some(self.answered.since(self.latest?.as_of))
    }

    /// How long it usually is from one set of new figures to the next.
    pub fn pace(&self) -> Duration {
        (self.refresh.min(self.age())).map_or(self.poll, |refresh| refresh.max(self.poll))
    }

    /// Whether its own limit explains any tasks that it has waiting.
    pub fn holds_back(&self) -> bool {
        self.reading().is_some_and(|read| {
            let at_limit = |most| read.in_flight.unwrap_or(most) >= most;
            read.waiting == 0 || read.rate_limited || read.limit.is_some_and(at_limit)
        })
    }

    /// Returns `None` for an answer that is only the last one again.
    pub fn take(&mut self, now: Time, mut reading: Reading) -> Option<News> {
        reading.waiting = reading.waiting.min(MAX_TASKS);
        reading.in_flight = reading.in_flight.map(|tasks| tasks.min(MAX_TASKS));
        let (was_known, as_of) = (self.reading().is_some(), self.as_of());
        let before = self.latest.replace(reading);
        let figures = |read: Reading| (read.waiting, read.in_flight, read.added, read.begun);
        if !was_known || before.map(figures) != Some(figures(reading)) {
            // Temporal keeps its rates for as long as it says, though a part of its count is always new.
            if let Some(Flow::Rate(_)) = reading.added {
                self.refresh = Some(now.since(reading.as_of).max(self.poll));
            } else if was_known && before.is_some_and(|before| before.waiting > 0) {
                // New figures can happen to equal the last, so a short standstill shows nothing.
                let slower = now.since(self.changed) >= self.poll * 4;
                let longest = self.refresh.map(|span| span * (1 + u32::from(slower)));
                let longest = longest.unwrap_or(Duration::MAX);
                self.refresh = Some(now.since(self.changed).min(longest).max(self.poll));
            }
            self.changed = now;
        }
        let kept = |last: Reading| last.waiting <= reading.waiting && last.begun == reading.begun;
        let untaken = reading.waiting > 0 && reading.in_flight == Some(0) && !reading.rate_limited;
        if !(untaken && before.is_some_and(kept)) || now >= self.expires() {
            self.served = now;
        }
        (self.answered, self.failures) = (now, None);
        if self.changed != now && self.as_of() <= as_of {
            return None;
        }
        let longer = reading.waiting as i64 - before.unwrap_or(reading).waiting as i64;
        let begun = (self.begun).count(now, reading.as_of, reading.begun, -longer);
        let added = (self.added).count(now, reading.as_of, reading.added, longer);
        let implying = begun.filter(|_| reading.added.is_none());
        let added = added.or(implying.map(|begun| self.added.imply(now, begun as i64 + longer)));
        Some(News { added, begun })
    }
}

/// The sources that answer, added up.
#[derive(Debug, Clone, Copy, Default)]
pub struct Backlog {
    /// Every source answers. A pool with no source has no `Backlog`.
    pub whole: bool,
    pub waiting: u64,
    /// Only those that can be seen.
    pub in_flight: u64,
    /// When every task in flight was last seen, if they can be.
    pub in_flight_as_of: Option<Time>,
    /// When all of the figures were likely true, and when they certainly were.
    pub as_of: Time,
    pub stated_as_of: Time,
    /// Every source counts its tasks as they pass.
    pub counts: bool,
}

impl Backlog {
    /// Workers that have all said how busy they are stand in for a source that cannot tell.
    pub fn or_told(mut self, now: Time, census: &Census) -> Self {
        if self.in_flight_as_of.is_none() && census.knows_load {
            (self.in_flight, self.in_flight_as_of) = (census.load, Some(now));
        }
        self
    }

    pub fn of(sources: &[Source]) -> Option<Self> {
        let mut sum = Self {
            whole: true,
            in_flight_as_of: Some(Time::NEVER),
            as_of: Time::NEVER,
            stated_as_of: Time::NEVER,
            counts: true,
            ..Self::default()
        };
        for source in sources {
            let (read, as_of) = (source.reading(), source.as_of());
            sum.whole &= read.is_some();
            let Some(read) = read else { continue };
            let seen = read.in_flight.map(|_| as_of - read.in_flight_age);
            sum.waiting = (sum.waiting + read.waiting).min(MAX_TASKS);
            sum.in_flight = (sum.in_flight + read.in_flight.unwrap_or(0)).min(MAX_TASKS);
            sum.in_flight_as_of = sum.in_flight_as_of.min(seen);
            sum.as_of = sum.as_of.min(as_of);
            sum.stated_as_of = sum.stated_as_of.min(read.as_of);
            sum.counts &= read.added.or(read.begun).is_some();
        }
        (sum.as_of < Time::NEVER).then_some(sum)
    }
}
