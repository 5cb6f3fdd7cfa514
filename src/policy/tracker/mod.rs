//! What both strategies know of a pool: its demand, its workers, and what has been learned.

mod cohorts;
mod demand;
mod learned;
mod roster;
mod saturation;
mod shadow;
mod workers;

use std::time::Duration;

use self::demand::{Demand, Seen, Step};
use self::learned::Learned;
use self::roster::Roster;
use self::saturation::{Saturation, Snapshot};
use super::crew::{Crew, Leases};
use super::input::MAX_TASKS;
use super::time::earliest;
use super::{
    Action, Events, Inputs, Limit, Override, Reading, Reason, Saved, Settings, Ticket, Time,
};

/// A reading is stale once three polls, and this much more, have passed without another.
const READING_GRACE: Duration = Duration::from_secs(2);
/// A kind of event that was heard this recently is taken to be sent for every such task.
const SENDER_MEMORY: Duration = Duration::from_secs(600);

#[derive(Debug)]
pub struct Tracker {
    pub settings: Settings,
    pub demand: Demand,
    pub roster: Roster,
    pub learned: Learned,
    pub saturation: Saturation,
    pub crew: Crew,
    pub leases: Leases,
    pub overridden: Option<Override>,
    /// Actions that go out with the next decision.
    pub outbox: Vec<Action>,
    /// Heartbeats are answered after the decision that they may have changed.
    unanswered_beats: Vec<(Ticket, String)>,
    /// The schedule's floor, and until when it holds.
    scheduled: (u32, Time),
    /// When a task last arrived, or was last seen waiting or in flight.
    pub last_traffic: Option<Time>,
    pub last_arrival: Option<Time>,
    /// When a task was last seen to begin or end.
    pub last_progress: Time,
    /// Since when every reading has had tasks waiting.
    pub backlogged_since: Option<Time>,
    /// Only a reading can tell whether some events were new tasks.
    pub wants_poll: bool,
    /// While slots are busy: the time by which some task should have finished, if the task time is right.
    finish_due: Option<Time>,
    seen_a_finish: bool,
    hears_failures_until: Time,
    hears_all_until: Time,
    failed_polls: u32,
    began: Time,
}

impl Tracker {
    pub fn new(settings: Settings, now: Time) -> Self {
        Self {
            demand: Demand::default(),
            roster: Roster::default(),
            learned: Learned::new(&settings, now),
            saturation: Saturation::default(),
            crew: Crew::default(),
            leases: Leases::default(),
            overridden: None,
            outbox: Vec::new(),
            unanswered_beats: Vec::new(),
            scheduled: (0, now),
            last_traffic: None,
            last_arrival: None,
            last_progress: now,
            backlogged_since: None,
            wants_poll: false,
            finish_due: None,
            seen_a_finish: false,
            hears_failures_until: now,
            hears_all_until: now,
            failed_polls: 0,
            began: now,
            settings,
        }
    }

    /// Brings the shadow queue up to `now`. Comes before anything else that is done at that time.
    pub fn advance(&mut self, now: Time) {
        self.overridden
            .take_if(|word| word.until.is_some_and(|until| now >= until));
        if now >= self.scheduled.1 {
            self.consult_schedule(now);
        }
        if self.settings.poll.is_none() {
            self.roster.settle(now, self.learned.startup);
        }
        let slots = self.settings.slots_of(self.ready(now));
        self.demand
            .shadow
            .advance(now, slots, self.learned.task_time);
        if self.settings.poll.is_none() {
            self.demand.shadow.moves_since(now);
        }
        if self.crew.beating && self.crew.busy() > self.running() && !self.sees_slots(now) {
            self.demand
                .shadow
                .set_running(self.crew.busy(), now + self.learned.task_time);
        }
        if self.waiting() + self.running() + self.crew.load() > 0 {
            self.last_traffic = Some(now);
        }
    }

    /// Cron expressions name whole minutes, so the floor holds until the next one.
    fn consult_schedule(&mut self, now: Time) {
        let schedule = &self.settings.schedule;
        let floor = schedule
            .iter()
            .filter(|period| period.is_active(now))
            .map(|period| period.min)
            .max();
        let next_minute =
            Time::ORIGIN + Duration::from_secs((now.since(Time::ORIGIN).as_secs() / 60 + 1) * 60);
        self.scheduled = (
            floor.unwrap_or(0),
            if schedule.is_empty() {
                Time::NEVER
            } else {
                next_minute
            },
        );
    }

    pub fn reconfigure(&mut self, settings: Settings) {
        self.learned.reconfigure(&settings);
        if settings.poll.is_none() {
            (self.demand.last, self.backlogged_since, self.failed_polls) = (None, None, 0);
        }
        self.scheduled.1 = Time::ORIGIN;
        self.settings = settings;
    }

    pub fn save(&self, now: Time) -> Saved {
        let unpolled = |tasks| {
            if self.settings.poll.is_none() {
                tasks
            } else {
                0
            }
        };
        Saved {
            at: now,
            learned: Some(self.learned.save(now)),
            waiting: unpolled(self.waiting()),
            running: unpolled(self.running()),
            overridden: self.overridden,
            beating: self.crew.beating,
            workers: self
                .crew
                .members
                .iter()
                .map(|(id, member)| (id.clone(), member.clone()))
                .collect(),
            leases: self.leases.save(),
            ..Saved::default()
        }
    }

    pub fn restore(&mut self, now: Time, saved: Saved) {
        if let Some(learned) = &saved.learned {
            self.learned.restore(saved.at, learned);
        }

        self.demand.requeue(now, saved.waiting.min(MAX_TASKS));
        self.demand.shadow.set_running(
            saved.running.min(MAX_TASKS),
            (saved.at + self.learned.task_time).max(now + READING_GRACE),
        );
        self.overridden = saved.overridden;
        (self.crew.beating, self.crew.members) =
            (saved.beating, saved.workers.into_iter().collect());
        self.crew.forgive(now);
        self.leases
            .restore(now, saved.leases, &mut self.crew, &self.settings);
    }

    /// With `believe`, a match failure shows that every slot is taken. Without, a poll is to settle it.
    pub fn note_events(&mut self, now: Time, events: Events, believe: bool) {
        let events = events.merged(Events::default());
        if events.total() == 0 {
            return;
        }
        self.wants_poll |=
            !believe && events.match_failures > 0 && self.demand.shadow.free_slots() > 0;
        let counted_before = self
            .demand
            .announce(now, events, self.learned.task_time, believe);
        self.wants_poll |= counted_before > 0;
        self.learned
            .note_arrivals(now, events.total() - counted_before);
        self.last_arrival = Some(now);
        self.last_traffic = Some(now);
        self.hears_failures_until = now + SENDER_MEMORY;
        if events.matched + events.enqueued > 0 {
            self.hears_all_until = now + SENDER_MEMORY;
        }
    }

    pub fn note_failed_poll(&mut self) {
        self.failed_polls = self.failed_polls.saturating_add(1);
    }

    pub fn note_reading(&mut self, now: Time, mut reading: Reading) {
        reading.waiting = reading.waiting.min(MAX_TASKS);
        reading.in_flight = reading.in_flight.map(|tasks| tasks.min(MAX_TASKS));
        if reading.in_flight.is_none() && self.crew.knows_busy(self.ready(now)) {
            reading.in_flight = Some(self.crew.busy());
        }
        self.learned.note_throughput(now, reading.throughput);
        if reading.waiting + reading.in_flight.unwrap_or(0) > 0 || reading.throughput > 0.0 {
            self.last_traffic = Some(now);
        }
        if reading.partial {
            self.note_failed_poll();
            self.demand.read_partial(now, reading);
            return;
        }
        // A cached answer that comes again is no newer than it was the first time.
        let staleness = now.since(reading.as_of);
        if let Some(last) = self.demand.last.map(|seen| seen.reading)
            && reading.waiting > 0
            && (last.waiting, last.in_flight, last.throughput)
                == (reading.waiting, reading.in_flight, reading.throughput)
            && reading.as_of.since(last.as_of) < staleness + Duration::from_millis(500)
            && self.settings.poll.is_some_and(|poll| staleness > poll)
        {
            reading.as_of = last.as_of;
        }
        let continuous = self.backlog_known(now);
        self.failed_polls = 0;
        self.check_readiness(now, &reading);
        let step = self
            .demand
            .read(now, reading, self.learned.task_time, self.turning_over(now));
        if step.progressed {
            self.last_progress = now;
        }
        let since = self.backlogged_since.filter(|_| continuous).unwrap_or(now);
        self.backlogged_since = (reading.waiting > 0).then_some(since);
        if continuous {
            self.learn(now, &reading, &step);
        }
    }

    /// Work that is being done proves workers ready. Work that is left waiting shows that they are not.
    fn check_readiness(&mut self, now: Time, reading: &Reading) {
        let proven = match reading.in_flight {
            Some(tasks) => self.settings.workers_for(tasks),
            None => 0,
        };
        let was_waiting = self.backlogged_since.is_some();
        let proven = proven.max(u32::from(
            was_waiting && self.demand.shows_task_taken(reading),
        ));
        // Tasks that were in flight before these workers were launched prove nothing of them.
        let flight_before = self.demand.last.and_then(|seen| seen.reading.in_flight);
        let is_news = self.demand.last.is_some()
            && (reading.in_flight > flight_before || self.demand.shows_task_taken(reading));
        if is_news && let Some(took) = self.roster.prove(now, proven, self.learned.startup) {
            self.learned.note_startup(took);
            self.advance(now);
        }
        let unmoved = self
            .demand
            .last
            .is_some_and(|seen| seen.reading.waiting == reading.waiting);
        if reading.waiting > 0
            && (reading.in_flight.is_some() || (unmoved && self.roster.up() == 0))
        {
            self.roster.note_down(reading.as_of);
        } else {
            self.roster.settle(now, self.learned.startup);
        }
    }

    fn learn(&mut self, now: Time, reading: &Reading, step: &Step) {
        self.learned.note_arrivals(now, step.unheard);
        let staleness = now.since(reading.as_of);
        let busy = self.demand.last.map_or(0, |seen| seen.busy);
        // Finished tasks can be counted only if arrivals were. Behind a backlog every arrival is a
        // match failure, and with no events at all a backlog that does not grow is the best there is.
        let counted = now < self.hears_all_until
            || (step.backlogged && (now < self.hears_failures_until || step.unheard == 0));
        let busy_known = reading.in_flight.is_some() || (step.backlogged && staleness < step.span);
        if counted && busy_known && step.mean_busy + step.heard as f64 > 0.0 {
            self.learned.note_work(
                step.mean_busy * step.span.as_secs_f64(),
                step.finished,
                busy,
            );
        }
        if busy_known && step.finished >= 1.0 {
            self.seen_a_finish = true;
            self.finish_due = None;
        }
        let due =
            now + self.learned.task_time.mul_f64(1.5) + self.settings.poll.unwrap_or_default() / 2;
        self.finish_due = (busy > 0).then(|| self.finish_due.unwrap_or(due));
        let pool = Snapshot {
            workers: self.roster.total(),
            slots_each: self.settings.slots.into(),
            ready_slots: self.demand.shadow.slots(),
            in_flight: reading.in_flight,
            lag: self.learned.startup + staleness,
            rate_limited: reading.rate_limited,
        };
        self.saturation.observe(now, step, &pool);
    }

    pub fn waiting(&self) -> u64 {
        self.demand.shadow.waiting
    }

    pub fn running(&self) -> u64 {
        self.demand.shadow.running()
    }

    pub fn ready(&self, now: Time) -> u32 {
        self.roster.ready(now, self.learned.startup)
    }

    /// Whether slots have been busy for well over the task time, and no task has finished.
    pub fn finish_overdue(&self, now: Time) -> bool {
        self.finish_due.is_some_and(|due| now > due)
    }

    /// Whether tasks are seen to finish, so that busy slots can be expected to free up.
    pub fn turning_over(&self, now: Time) -> bool {
        self.seen_a_finish && !self.finish_overdue(now)
    }

    fn reading_expires(&self) -> Time {
        let from = self.demand.last.map_or(self.began, |seen| seen.at);
        self.settings
            .poll
            .map_or(Time::NEVER, |poll| from + poll * 3 + READING_GRACE)
    }

    /// The latest reading, unless a poll has failed since or it has gone stale.
    pub fn reading(&self, now: Time) -> Option<Reading> {
        let seen = self.demand.last?;
        (!self.source_failing(now)).then_some(seen.reading)
    }

    /// Whether a poll can tell, at once, if any slot is free.
    pub fn sees_slots(&self, now: Time) -> bool {
        let is_fresh = |seen: Seen| seen.at.since(seen.reading.as_of) < Duration::from_secs(1);
        self.reading(now)
            .is_some_and(|reading| reading.in_flight.is_some())
            && self.demand.last.is_some_and(is_fresh)
    }

    /// A pool with no source knows all that it ever will.
    pub fn backlog_known(&self, now: Time) -> bool {
        self.settings.poll.is_none() || self.reading(now).is_some()
    }

    pub fn source_failing(&self, now: Time) -> bool {
        self.failed_polls > 0 || now >= self.reading_expires()
    }

    pub fn unknown_backlog(&self, now: Time) -> Reason {
        if self.source_failing(now) {
            Reason::BacklogUnknown {
                failed_polls: self.failed_polls,
            }
        } else {
            Reason::AwaitingReading
        }
    }

    /// The fewest workers that the pool may have, and why.
    pub fn floor(&self, now: Time) -> (u32, Limit, Reason) {
        let (min, failed_polls) = (self.settings.min.max(self.scheduled.0), self.failed_polls);
        // The next reading could be too late, and a worker may take a moment to look at its schedule.
        let lead =
            self.learned.startup + self.settings.poll.unwrap_or_default() + Duration::from_secs(1);
        let due = self
            .reading(now)
            .and_then(|reading| reading.next_due)
            .is_some_and(|at| at <= now + lead);
        match self.settings.fallback {
            Some(fallback) if failed_polls > fallback.after && fallback.count > min => {
                let count = fallback.count;
                (
                    count,
                    Limit::Fallback,
                    Reason::Fallback {
                        count,
                        failed_polls,
                    },
                )
            }
            _ if due && min == 0 => (1, Limit::DueSoon, Reason::DueSoon),
            _ if min > self.settings.min => (min, Limit::Schedule, Reason::Scheduled { min }),
            _ => (min, Limit::Min, Reason::AtMin { min }),
        }
    }

    /// Demand as best it is known. What a source reports in flight beats the shadow's guess.
    pub fn inputs(&self, now: Time) -> Inputs {
        let (waiting, in_flight) = match self.reading(now) {
            Some(Reading {
                waiting,
                in_flight: Some(in_flight),
                ..
            }) => {
                // Tasks that the shadow has begun since the reading must be counted as one or the other.
                let unread = (self.waiting() + self.running())
                    .saturating_sub(in_flight)
                    .min(waiting + self.demand.queued_since_reading());
                (waiting.max(self.waiting()).max(unread), in_flight)
            }
            Some(reading) => (
                self.waiting(),
                self.running().max((reading.throughput > 0.0).into()),
            ),
            None => (self.waiting(), self.running()),
        };
        Inputs {
            waiting,
            in_flight: in_flight.max(self.crew.load()) + self.leases.unseated(),
            arrival_rate: self.learned.arrival_rate(now),
            task_time_seconds: self.learned.task_time.as_secs_f64(),
            startup_seconds: self.learned.startup.as_secs_f64(),
        }
    }

    /// When the picture next changes by itself.
    pub fn deadline(&self, now: Time) -> Time {
        let ready = self
            .roster
            .starting(now, self.learned.startup)
            .map(|(at, _)| at);
        let busy = self.waiting() + self.running() > 0;
        // Readings wake a pool anyway. Without them the shadow queue needs a pulse of its own.
        let polled = self
            .settings
            .poll
            .is_some_and(|poll| poll <= Duration::from_secs(1));
        let pulse =
            (busy && (!polled || self.failed_polls > 0)).then(|| now + Duration::from_secs(1));
        earliest(
            now,
            ready
                .chain(pulse)
                .chain([self.reading_expires(), self.scheduled.1])
                .chain(self.overridden.and_then(|word| word.until)),
        )
    }
}
