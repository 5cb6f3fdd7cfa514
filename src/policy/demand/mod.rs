//! A pool's tasks: what events and readings show, the model between them, what is learned from them,
//! and whether they are getting done.

pub(super) mod cohorts;
mod figures;
mod joining;
mod learned;
mod model;
mod plateau;
mod progress;
mod readings;
mod tally;

use std::time::Duration;

use self::cohorts::Cohorts;
pub use self::learned::Learned;
use self::model::QueueModel;
pub use self::progress::Progress;
use self::readings::Source;
pub use self::readings::{Backlog, GRACE};
use super::time::earliest;
use super::{Certainty, Events, Reading, Settings, Time};

/// After a kind of event has been heard, it is taken to be sent for every such task for this long.
const SENDER_MEMORY: Duration = Duration::from_secs(600);

/// With no source, the last worker stays until tasks of this length would be done. Longer ones outlast
/// a worker's stop, and so show themselves.
const LONG_TASK: Duration = Duration::from_secs(20);

#[derive(Debug, Default)]
pub struct Demand {
    pub model: QueueModel,
    pub learned: Learned,
    pub progress: Progress,
    sources: Vec<Source>,
    last: Option<Last>,
    /// Tasks that events have announced, and that the sources' own counts have yet to include.
    uncounted: Cohorts,
    /// Tasks that are known to have come, and that no reading has yet shown waiting, in flight or done.
    unread: Cohorts,
    /// Tasks that a reading showed before any event announced them, and until when those may come.
    unannounced: (u64, Time),
    /// Until when every match failure is taken to be heard of, and until when every task.
    hears: (Time, Time),
    pub last_arrival: Option<Time>,
    /// When a task last arrived, or was last known to be waiting or in flight.
    pub last_traffic: Option<Time>,
    /// The longest wait of the last minute: when it was seen, and how well it is known.
    longest_wait: (Duration, Time, Certainty),
}

/// The last whole reading.
#[derive(Debug, Clone, Copy)]
struct Last {
    at: Time,
    waiting: u64,
    /// As they were `seen`, or else as they were taken to be.
    in_flight: u64,
    seen: bool,
}

impl Demand {
    pub fn new(settings: &Settings, now: Time) -> Self {
        let source = |&poll| Source::new(poll, now);
        Self {
            learned: Learned::new(settings, now),
            sources: settings.polls.iter().map(source).collect(),
            ..Self::default()
        }
    }

    pub fn reconfigure(&mut self, now: Time, old: &Settings, settings: &Settings) {
        self.learned.reconfigure(old, settings);
        if settings.polls.len() != self.sources.len() {
            self.sources = Self::new(settings, now).sources;
            (self.last, self.progress) = (None, Progress::default());
        }
        let polls = self.sources.iter_mut().zip(&settings.polls);
        polls.for_each(|(source, &poll)| source.reconfigure(poll));
    }

    /// Brings the model up to `now`, when `slots` are ready.
    pub fn advance(&mut self, now: Time, slots: u64) {
        self.model.advance(now, slots, self.learned.task_time);
        for stale in self.sources.iter_mut().filter(|it| now >= it.expires()) {
            stale.failures.get_or_insert(0);
        }
        if self.sources.is_empty() {
            self.model.forget_until(now);
        }
        if self.model.waiting + self.model.running() > 0 {
            self.last_traffic = Some(now);
        }
    }

    /// With `believe`, a match failure shows that every slot is taken, whatever the model thinks.
    /// Returns whether a poll should settle what the events leave in doubt.
    pub fn note_events(&mut self, now: Time, events: Events, believe: bool) -> bool {
        let (mut news, task_time) = (events.merged(Events::default()), self.learned.task_time);
        let doubted = !believe && news.match_failures > 0 && self.model.free_slots() > 0;
        // A task that a reading has already shown is old news.
        let expected = self.unannounced.0;
        for count in [&mut news.match_failures, &mut news.enqueued] {
            let known = (*count).min(self.unannounced.0);
            (*count, self.unannounced.0) = (*count - known, self.unannounced.0 - known);
        }
        // If tasks were already read waiting, a match failure says nothing new of the workers: the slots
        // that look free may belong to some that are late in starting.
        if believe && news.match_failures > 0 && self.progress.backlog_since.is_none() {
            self.model.occupy(now, self.model.free_slots(), task_time);
        }
        self.model.occupy(now, news.matched, task_time);
        self.requeue(now, news.queued());
        let tasks = news.total();
        if self.sources.is_empty() {
            (self.model).doubt(news.queued(), LONG_TASK.max(task_time * 2));
        } else {
            self.uncounted.push(now, tasks);
            self.unread.push(now, tasks);
        }
        self.learned.note_arrivals(now, tasks, Duration::ZERO);
        (self.last_arrival, self.last_traffic) = (Some(now), Some(now));
        self.hears.0 = now + SENDER_MEMORY;
        if events.matched.max(events.enqueued) > 0 {
            self.hears.1 = now + SENDER_MEMORY;
        }
        doubted || self.unannounced.0 < expected
    }

    /// Adds tasks to those waiting.
    pub fn requeue(&mut self, now: Time, tasks: u64) {
        // Until a reading says otherwise, tasks that only the model began may still be waiting.
        let (model, unread) = (&mut self.model, self.unread.total());
        let unconfirmed = self.last.map_or(0, |last| last.waiting + unread);
        model.arrivals.keep_latest(model.waiting.max(unconfirmed));
        model.enqueue(now, tasks);
    }

    pub fn note_failed_poll(&mut self, source: usize) {
        if let Some(source) = self.sources.get_mut(source) {
            source.failures = Some(source.failures.unwrap_or(0).saturating_add(1));
            // One lost poll leaves too short a gap to hide anything.
            if source.failures > Some(2) {
                self.progress.interrupt();
            }
        }
    }

    /// How long tasks have stood still beside idle slots: all of them, or those of one queue.
    pub fn standstill_beside_idle_slots(&self, now: Time) -> Option<Duration> {
        let (idle, served) = (self.progress.idle?, self.sources.iter().map(|it| it.served));
        let (all, one) = (self.progress.standstill(now)?, now.since(served.min()?));
        Some(all.max(one).min(now.since(idle.since)))
    }

    /// The tasks that were in flight at the last whole reading, or were taken to be.
    pub fn busy(&self) -> u64 {
        self.last.map_or(0, |last| last.in_flight)
    }

    /// What the sources that answer say.
    pub fn backlog(&self) -> Option<Backlog> {
        Backlog::of(&self.sources)
    }

    /// The tasks in flight that they can see.
    pub fn in_flight(&self) -> u64 {
        self.readings().filter_map(|read| read.in_flight).sum()
    }

    fn readings(&self) -> impl Iterator<Item = &Reading> {
        self.sources.iter().filter_map(Source::reading)
    }

    /// Every source answers. A pool with no source knows all that it ever will.
    pub fn is_known(&self) -> bool {
        self.sources.iter().all(|it| it.reading().is_some())
    }

    /// If a source is failing, the most polls in a row that one has failed.
    pub fn failed_polls(&self) -> Option<u32> {
        self.sources.iter().filter_map(|it| it.failures).max()
    }

    /// When the next scheduled task falls due.
    pub fn next_due(&self) -> Option<Time> {
        self.readings().filter_map(|read| read.next_due).min()
    }

    /// Whether a poll can tell, at once, if any slot is free.
    pub fn sees_slots(&self) -> bool {
        let is_fresh = self.lag() + self.in_flight_age() < Duration::from_secs(1);
        is_fresh && self.is_known() && self.sees_in_flight()
    }

    /// How much further behind the count of tasks in flight may be.
    pub fn in_flight_age(&self) -> Duration {
        let age = |source: &Source| Some(source.latest?.in_flight_age);
        let ages = self.sources.iter().filter_map(age);
        ages.max().unwrap_or_default()
    }

    /// How long a task can wait before the quickest source shows it.
    pub fn pace(&self) -> Duration {
        (self.sources.iter().map(Source::pace).min()).unwrap_or_default()
    }

    /// How far behind the truth the readings may be.
    pub fn lag(&self) -> Duration {
        (self.sources.iter().filter_map(Source::age).max()).unwrap_or_default()
    }

    /// Whether every task is heard of or counted, and not only those that are caught waiting.
    pub fn sees_arrivals(&self, now: Time) -> bool {
        now < self.hears.1 || self.backlog().is_some_and(|read| read.counts)
    }

    /// Whether every source tells of its tasks in flight.
    pub fn sees_in_flight(&self) -> bool {
        let tells = |source: &Source| source.latest.is_some_and(|read| read.in_flight.is_some());
        !self.sources.is_empty() && self.sources.iter().all(tells)
    }

    /// Whether a task has come since those in flight were last counted.
    pub fn began_unseen(&self) -> bool {
        let counted = self.backlog().and_then(|read| read.in_flight_as_of);
        counted.is_some() && self.last_arrival > counted
    }

    /// Whether tasks are seen in flight, and none has finished for longer than the task time explains.
    pub fn outlasts(&self, now: Time) -> bool {
        let long_overdue = |(since, due): (Time, Time)| now > due + due.since(since);
        self.progress.busy.is_some_and(long_overdue) && self.in_flight() > 0
    }

    /// Whether tasks are seen to finish, so that busy slots can be expected to free up.
    pub fn turning_over(&self, now: Time) -> bool {
        self.learned.finished > 0.0 && !self.finish_overdue(now)
    }

    /// Whether slots have been busy for well over the task time, and no task has finished.
    pub fn finish_overdue(&self, now: Time) -> bool {
        self.progress.busy.is_some_and(|(_, due)| now > due)
    }

    /// When the picture next changes by itself.
    pub fn deadline(&self, now: Time) -> Time {
        // Readings wake a pool anyway. Without them the model needs a pulse of its own.
        let second = Duration::from_secs(1);
        let polled = |source: &Source| source.poll <= second && source.failures.is_none();
        let busy = self.model.waiting + self.model.running() > 0;
        let pulse = (busy && !self.sources.iter().any(polled)).then(|| now + second);
        earliest(now, self.sources.iter().map(Source::expires).chain(pulse))
    }
}
