//! Joins events and readings into one count of tasks, with none counted twice.
//!
//! Events feed a [`Shadow`] of the queue. A reading was true at some moment since its `as_of`, so it
//! allows a range: no fewer than it says less those begun since, no more than it says plus those
//! announced since. The shadow is moved into that range. A fresh reading therefore replaces it, and a
//! stale one corrects only what it can know.

use std::time::Duration;

use super::cohorts::Cohorts;
use super::shadow::Shadow;
use crate::policy::input::MAX_TASKS;
use crate::policy::{Events, Reading, Time};

/// How long after a task has left the backlog its event may still turn up.
const LATE_EVENTS: Duration = Duration::from_secs(5);
/// A little over the default poll, so that tasks not known to be short stay put between readings.
const SHORTEST_GUESS: Duration = Duration::from_millis(1500);

#[derive(Debug, Default)]
pub struct Demand {
    pub shadow: Shadow,
    /// When tasks arrived. The queue is first in, first out, so those still waiting are the latest.
    arrivals: Cohorts,
    pub last: Option<Seen>,
    /// Announced since the last reading.
    heard: Events,
    /// Tasks that a reading showed waiting before any event announced them, and until when their
    /// events are expected.
    unannounced: (u64, Time),
}

/// A whole reading, as it was understood.
#[derive(Debug, Clone, Copy)]
pub struct Seen {
    pub at: Time,
    pub reading: Reading,
    /// Tasks in flight: as read, or as inferred where the source cannot tell.
    pub busy: u64,
}

/// What two readings in a row show.
#[derive(Debug, Clone, Copy, Default)]
pub struct Step {
    pub span: Duration,
    pub heard: u64,
    /// The fewest arrivals, beyond those heard, that explain the reading.
    pub unheard: u64,
    /// Too low by any arrivals that were not heard, so it can be negative.
    pub finished: f64,
    /// Tasks that left the backlog. Too low in the same way.
    pub taken: f64,
    pub mean_busy: f64,
    /// Tasks were waiting at both readings.
    pub backlogged: bool,
    /// The reading is not just the last one plus what was heard.
    pub moved: bool,
    /// Some task began or ended.
    pub progressed: bool,
}

impl Demand {
    /// Takes in events. Returns how many were taken for tasks that a reading had already counted.
    /// With `believe`, a match failure shows that every slot is taken, whatever the shadow thinks.
    pub fn announce(
        &mut self,
        now: Time,
        events: Events,
        task_time: Duration,
        believe: bool,
    ) -> u64 {
        let mut news = events;
        for count in [&mut news.match_failures, &mut news.enqueued] {
            let known = (*count).min(self.unannounced.0);
            *count -= known;
            self.unannounced.0 -= known;
        }
        // If the last reading already had tasks waiting, a match failure says nothing new of the
        // workers: the slots that look free may belong to some that are late in starting.
        if believe
            && news.match_failures > 0
            && self.last.is_none_or(|seen| seen.reading.waiting == 0)
        {
            self.shadow.occupy(now, self.shadow.free_slots(), task_time);
        }
        self.shadow.occupy(now, news.matched, task_time);
        self.requeue(now, news.queued());
        self.heard = self.heard.merged(news);
        events.total() - news.total()
    }

    pub fn queued_since_reading(&self) -> u64 {
        self.heard.queued()
    }

    /// Adds tasks to those waiting.
    pub fn requeue(&mut self, now: Time, tasks: u64) {
        if tasks > 0 {
            // Until a reading says otherwise, tasks that only the shadow began may still be waiting.
            let unconfirmed = self
                .last
                .map_or(0, |seen| seen.reading.waiting + self.heard.queued());
            self.arrivals
                .keep_latest(self.shadow.waiting.max(unconfirmed));
            self.arrivals.push(now, tasks);
            self.shadow.enqueue(now, tasks);
        }
    }

    /// The waiting tasks by time of arrival, oldest first.
    pub fn waiting(&self) -> impl Iterator<Item = (Time, u64)> {
        let mut begun = self.arrivals.total().saturating_sub(self.shadow.waiting);
        self.arrivals.iter().filter_map(move |(at, tasks)| {
            let skipped = tasks.min(begun);
            begun -= skipped;
            (tasks > skipped).then_some((at, tasks - skipped))
        })
    }

    /// A reading that lacks a source shows only that there are at least so many tasks in all.
    pub fn read_partial(&mut self, now: Time, reading: Reading) {
        let known = self.shadow.waiting
            + self.shadow.running()
            + self.shadow.moves_since(reading.as_of).ended;
        let least = reading.waiting + reading.in_flight.unwrap_or(0);
        self.requeue(now, least.saturating_sub(known).min(reading.waiting));
    }

    /// Whether a task left the backlog between the last reading and this one.
    pub fn shows_task_taken(&self, reading: &Reading) -> bool {
        let expected = self.last.map_or(0, |seen| seen.reading.waiting) + self.heard.queued();
        reading.waiting < expected
    }

    /// Takes in a whole reading. `turning_over` says that tasks have lately been seen to finish.
    pub fn read(
        &mut self,
        now: Time,
        reading: Reading,
        task_time: Duration,
        turning_over: bool,
    ) -> Step {
        let taken = self.shows_task_taken(&reading);
        let heard = std::mem::take(&mut self.heard);
        let before = self.last.unwrap_or(Seen {
            at: now,
            reading: Reading {
                waiting: 0,
                in_flight: reading.in_flight,
                ..reading
            },
            busy: reading.in_flight.unwrap_or(0),
        });
        let expected = before.reading.waiting + heard.queued();
        let flight_changed = reading.in_flight != before.reading.in_flight;
        let moved = reading.waiting != expected || flight_changed;

        let believed = self.shadow.waiting + self.shadow.running();
        // A backlog that grew unannounced hides how many tasks were taken from it.
        let most_taken = expected
            .checked_sub(reading.waiting)
            .map_or(MAX_TASKS, |taken| taken + heard.matched);
        let busy = self.correct_shadow(now, reading, most_taken, task_time, turning_over);
        let raised = (self.shadow.waiting + self.shadow.running()).saturating_sub(believed);

        let growth =
            (reading.waiting + busy) as f64 - (before.reading.waiting + before.busy) as f64;
        let finished = heard.total() as f64 - growth;
        let unheard = match reading.in_flight {
            Some(_) => (-finished) as u64,
            None => reading.waiting.saturating_sub(expected),
        };
        // A stale source shows announced tasks late. The shadow has them already, so is not raised.
        let unheard = unheard.min(raised);
        self.note_unheard(now, &reading, unheard);

        self.last = Some(Seen {
            at: now,
            reading,
            busy,
        });
        Step {
            span: now.since(before.at),
            heard: heard.total(),
            unheard,
            finished,
            taken: (before.reading.waiting + heard.total()) as f64 - reading.waiting as f64,
            mean_busy: (before.busy + busy) as f64 / 2.0,
            backlogged: before.reading.waiting > 0 && reading.waiting > 0,
            moved,
            progressed: taken || flight_changed || heard.matched > 0,
        }
    }

    /// Moves the shadow into the range that the reading allows. Returns the tasks in flight.
    fn correct_shadow(
        &mut self,
        now: Time,
        reading: Reading,
        most_taken: u64,
        task_time: Duration,
        turning_over: bool,
    ) -> u64 {
        let shadow = &mut self.shadow;
        let since = shadow.moves_since(reading.as_of);
        let within = |believed: u64, read: u64, left: u64, came: u64| {
            believed.clamp(read.saturating_sub(left), read.saturating_add(came))
        };
        let believed = shadow.waiting;
        shadow.waiting = within(believed, reading.waiting, since.started, since.arrived);

        if let Some(in_flight) = reading.in_flight {
            let running = within(shadow.running(), in_flight, since.ended, since.started);
            if turning_over {
                shadow.respread(running, now, task_time);
            } else {
                shadow.respread(running, now + task_time.max(SHORTEST_GUESS), Duration::ZERO);
            }
            return in_flight;
        }

        // The source cannot see work in flight. Tasks that wait suggest that every slot is taken,
        // but no more slots can have filled than tasks have left the backlog.
        let most_busy = (self.last.map_or(0, |seen| seen.busy) + most_taken).min(shadow.slots());
        if shadow.waiting > believed {
            shadow.set_running(most_busy, now + task_time);
        } else {
            shadow.occupy(now, believed - shadow.waiting, task_time);
        }
        if reading.waiting == 0 {
            shadow.running()
        } else {
            shadow.running().min(most_busy)
        }
    }

    fn note_unheard(&mut self, now: Time, reading: &Reading, unheard: u64) {
        let read_waiting = reading.waiting;
        let mut undated = unheard;
        if let Some(oldest) = reading.oldest
            && self.arrivals.total() == 0
            && undated > 0
        {
            self.arrivals.push(oldest.min(now), 1);
            undated -= 1;
        }
        let missing = self.shadow.waiting.saturating_sub(self.arrivals.total());
        self.arrivals.push(now, undated.max(missing));
        self.arrivals
            .keep_latest(self.shadow.waiting.max(read_waiting));

        let (tasks, until) = &mut self.unannounced;
        *tasks = (*tasks + unheard.min(read_waiting)).min(MAX_TASKS);
        if read_waiting >= *tasks {
            *until = now + LATE_EVENTS;
        } else if now >= *until {
            *tasks = read_waiting;
        }
    }
}
