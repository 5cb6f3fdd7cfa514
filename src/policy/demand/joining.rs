//! Joins a reading with the events and the model, so that no task is counted twice.
//!
//! A reading was true at some past moment, so it allows a range: no fewer tasks than it says less those
//! begun since, and no more than it says plus those announced since. The model is moved into that range.
//! A fresh reading therefore replaces it, and a stale one corrects only what it can know.

use std::time::Duration;

use super::model::{ARRIVED, ENDED, STARTED};
use super::progress::Change;
use super::readings::{Backlog, News, Source};
use super::tally::SPAN;
use super::{Demand, Last};
use crate::policy::input::MAX_TASKS;
use crate::policy::workers::Table;
use crate::policy::{Reading, Settings, Time};

/// How long after a task has left the backlog its event may still turn up.
const LATE_EVENTS: Duration = Duration::from_secs(5);
/// A little over the default poll, so that tasks not known to be short stay put between readings.
const SHORTEST_GUESS: Duration = Duration::from_millis(1500);
/// A count of tasks in flight that lags its reading by more than this says nothing of free slots.
const FRESH_IN_FLIGHT: Duration = Duration::from_secs(10);
/// Between readings that are further apart than this, a task of a second or two comes and goes unseen.
const SLOW_PACE: Duration = Duration::from_millis(2500);
/// Beyond this, so many do that the readings alone cannot time them.
const SLOWEST_TO_TIME: Duration = Duration::from_secs(15);
/// A finish that could not be timed weighs as this many tasks.
const UNTIMED_FINISH: f64 = 0.001;

impl Demand {
    pub fn note_reading(
        &mut self,
        now: Time,
        (index, reading): (usize, Reading),
        workers: &mut Table,
        settings: &Settings,
    ) {
        let continuous = self.is_known();
        let Some(source) = self.sources.get_mut(index) else {
            return;
        };
        let waited = source.latest.map_or(0, |read| read.waiting);
        let (news, untried) = (source.take(now, reading), source.refresh.is_none());
        let Some(read) = self.backlog() else {
            return;
        };
        let read = read.or_told(now, &workers.census);
        if read.waiting + read.in_flight > 0 {
            self.last_traffic = Some(now);
        }
        match news {
            Some(news) if read.whole => self.join(now, (read, news), continuous, workers, settings),
            // With a source missing, only tasks that the model began and that still wait can be put right.
            Some(_) => {
                let running = self.correct_waiting(now, (&read, waited), settings);
                let running = running.max(read.in_flight.min(self.model.slots));
                (self.model).set_running(running, now + self.learned.task_time);
            }
            None => {}
        }
        // The figures may be an old answer again, or a new one that happens to be the same.
        let unstaffed = workers.census.total() == 0;
        if untried && unstaffed && reading.waiting > 0 && self.model.waiting == 0 {
            self.requeue(now, 1);
        }
        let counted = read.in_flight_as_of.unwrap_or(now);
        self.model.forget_until(read.stated_as_of.min(counted));
    }

    /// Works out what has happened since the last whole reading.
    fn join(
        &mut self,
        now: Time,
        (read, news): (Backlog, News),
        continuous: bool,
        workers: &mut Table,
        settings: &Settings,
    ) {
        let seen = read.in_flight_as_of;
        let (then, waited) = self.last.map_or((now, 0), |last| (last.at, last.waiting));
        // A count that has only now come into view is no change in the work.
        let comparable = self.last.filter(|last| last.seen || seen.is_none());
        let was_busy = comparable.map_or(read.in_flight, |last| last.in_flight);
        let fresh = seen.is_some_and(|at| read.as_of.since(at) <= FRESH_IN_FLIGHT);
        let longer = read.waiting as f64 - waited as f64;
        let growth = longer + seen.map_or(0.0, |_| read.in_flight as f64 - was_busy as f64);

        // Arrivals: those that the source counts, or else the fewest that explain the reading.
        let counted = news.added;
        let announced = self.uncounted.drop_first(counted.unwrap_or(0));
        self.uncounted.drop_until(read.stated_as_of - SPAN);
        let mut unheard = counted.unwrap_or(0) - announced;
        self.unread.push(read.stated_as_of, unheard);
        let explained = self.unread.drop_first(growth as u64);
        let settled = read.stated_as_of - seen.map_or(Duration::ZERO, |at| read.as_of.since(at));
        let arrived = (growth as u64) + self.unread.drop_until(settled);
        if counted.is_none() {
            unheard = growth as u64 - explained;
        }
        // A count of tasks begun is surer than arrivals less growth, where one task turns into another.
        let begun = news.begun.map_or(arrived as f64 - longer, |n| n as f64);
        let taken = begun as u64;

        // Work that is being done proves workers ready. Work that is left waiting shows that they are not.
        let (startup, slots_up) = (self.learned.startup, settings.slots_of(workers.census.up));
        let working = settings.workers_for(read.in_flight);
        let proven = working.max((waited > 0 && taken > 0).into());
        if self.last.is_some()
            && (taken > 0 || (seen.is_some() && read.in_flight > was_busy))
            && let Some(took) = workers.prove(now, proven, startup)
        {
            self.learned.note_startup(took);
            let up = workers.count(|row| row.is_active() && row.up.is_some());
            self.model.slots = self.model.slots.max(settings.slots_of(up));
        }
        let untouched = taken == 0 && (longer == 0.0 || read.counts) && workers.census.up == 0;
        if read.waiting > 0 && (fresh || untouched) {
            workers.seen_down = workers.seen_down.max(read.as_of);
        } else {
            workers.settle(startup);
        }

        let believed = self.model.waiting;
        let running = self.correct_waiting(now, (&read, waited), settings);
        let live_slots = settings.slots_of(workers.census.total());
        let busy = match seen.filter(|_| fresh) {
            Some(as_of) => self.correct_running(now, running, (read.in_flight, as_of), live_slots),
            None => {
                // Arrivals that are hidden can have filled any slot, and before the backlog any that was up.
                let filled = match (unheard > 0 && !read.counts, waited) {
                    (true, _) => MAX_TASKS,
                    (_, 0) => was_busy.max(slots_up) + taken,
                    _ => was_busy + taken,
                };
                let filled = (read.waiting > 0).then_some(filled);
                let begun_unseen = unheard.saturating_sub(longer as u64);
                let inferred = self.infer_running(now, believed, filled, begun_unseen);
                inferred.max(read.in_flight.min(live_slots))
            }
        };
        self.date_arrivals(now, then, &read, unheard);
        let held = seen.map_or(busy, |_| read.in_flight);
        self.last = Some(Last {
            at: now,
            waiting: read.waiting,
            in_flight: held,
            seen: seen.is_some(),
        });

        if unheard > 0 || taken > 0 {
            self.last_traffic = Some(now);
            self.last_arrival = self.last_arrival.max((unheard > 0).then_some(read.as_of));
        }
        let half_a_poll = settings.poll().unwrap_or_default() / 2;
        let change = Change {
            finish_within: self.learned.task_time.mul_f64(1.5) + half_a_poll,
            span: now.since(then),
            waiting: (waited, read.waiting),
            busy,
            in_flight: seen.map(|_| read.in_flight),
            taken,
            finished: begun - (held as f64 - was_busy as f64),
            hides_arrivals: unheard > 0 && !read.counts,
            held_back: self.sources.iter().all(Source::holds_back),
            moved: taken > 0 || (seen.is_some() && held != was_busy),
        };
        if continuous {
            self.learned.note_arrivals(now, unheard, self.pace() / 2);
        }
        // Held tasks take no slot's time, and their going is no finish.
        if continuous && (seen.is_none() || was_busy.max(held) <= live_slots) {
            let busy = (was_busy.min(live_slots), held.min(live_slots));
            self.learn(now, &change, busy, settings.task_time.as_secs_f64());
        }
        let terms = (now, settings, self.learned.startup, self.lag());
        self.progress.note(&change, &workers.census, terms);
    }

    /// The task time is busy slot-seconds ÷ finished tasks, wherever both can be told.
    fn learn(&mut self, now: Time, change: &Change, (was_busy, busy): (u64, u64), guess: f64) {
        let (seconds, (waited, waiting)) = (change.span.as_secs_f64(), change.waiting);
        let backlogged = waited > 0 && waiting > 0;
        // Behind a backlog every arrival is a match failure, and with no events at all a backlog that
        // does not grow is the best there is.
        let counted = self.sees_arrivals(now)
            || (backlogged && (now < self.hears.0 || !change.hides_arrivals));
        // Otherwise only a fall in the tasks in flight shows finishes, and only if readings are frequent.
        // Between slow ones, a task is taken to have run only if it is in both.
        let slow = change.span > SLOW_PACE;
        let untried = self.sources.iter().any(|source| source.refresh.is_none());
        let uncounted_ok = self.pace() < SLOWEST_TO_TIME && !(slow && untried);
        let mean_busy = match slow && !counted {
            true => was_busy.min(busy) as f64,
            false => (was_busy + busy) as f64 / 2.0,
        };
        // A stale source's count covers the time since its last figures, whatever was read in between.
        let counted_over = seconds.max(self.lag().as_secs_f64());
        let (learned, slots) = (&mut self.learned, self.model.slots);
        let seen = change.in_flight.is_some();
        if self.sources.iter().any(|it| it.begun.is_young(now)) {
            // A young rate counts too few. It shows that tasks finish, and not how long they take.
            if change.finished >= 1.0 {
                learned.finished = learned.finished.max(UNTIMED_FINISH);
            }
        } else if (seen && uncounted_ok) || (counted && (seen || backlogged)) {
            if mean_busy + change.finished.abs() > 0.0 {
                learned.note_work((mean_busy * seconds, change.finished), busy, guess);
            }
        } else if !seen && waiting == 0 && slots > 0 {
            // More tasks were taken than there were free slots, so the rest took no longer than this.
            let begun = change.taken + was_busy * u64::from(waited > 0);
            let finished = begun.saturating_sub(slots) as f64;
            let longest = slots as f64 * counted_over;
            let is_news = longest < finished * learned.task_time.as_secs_f64();
            if finished >= 1.0 && (is_news || !learned.is_timed()) {
                learned.note_work((longest, finished), slots, guess);
            }
        }
    }

    /// Moves the model's waiting tasks into the range that the readings allow, each by its own age.
    /// Returns its running tasks, less those of the `waited` of the last reading that it began too soon.
    fn correct_waiting(&mut self, now: Time, read: (&Backlog, u64), settings: &Settings) -> u64 {
        let ((read, waited), believed) = (read, self.model.waiting);
        let (mut least, mut most) = (0, self.model.since(read.stated_as_of, ARRIVED));
        for source in &self.sources {
            let takeable = self.takeable(source, settings);
            least += takeable.saturating_sub(self.model.since(source.as_of(), STARTED));
            most = most.saturating_add(takeable);
        }
        let most = if read.whole { most } else { MAX_TASKS };
        let model = &mut self.model;
        model.waiting = model.waiting.min(most).max(least).min(MAX_TASKS);
        if !read.whole {
            let undated = model.waiting.saturating_sub(model.arrivals.total());
            model.arrivals.push(now, undated);
        }
        let unbegun = model.waiting.saturating_sub(believed).min(waited);
        model.running().saturating_sub(unbegun)
    }

    /// A source's waiting tasks, less those that its own limit keeps from any worker for now.
    pub(super) fn takeable(&self, source: &Source, settings: &Settings) -> u64 {
        let horizon = self.learned.startup + settings.wait_target;
        let turns = horizon.div_duration_f64(self.learned.task_time).ceil();
        source.reading().map_or(0, |read| {
            let most = read.limit.or(read.rate_limited.then_some(1));
            let most = most.map_or(MAX_TASKS, |most| (most as f64 * turns.max(1.0)) as u64);
            read.waiting.min(most)
        })
    }

    /// Returns how many slots are busy. Tasks in flight beyond the slots that there are, are held.
    fn correct_running(&mut self, now: Time, running: u64, seen: (u64, Time), slots: u64) -> u64 {
        let (task_time, turning_over) = (self.learned.task_time, self.turning_over(now));
        let ((in_flight, as_of), model) = (seen, &mut self.model);
        let least = in_flight.saturating_sub(model.since(as_of, ENDED));
        let most = in_flight.saturating_add(model.since(as_of, STARTED));
        let running = running.clamp(least, most).min(slots);
        if turning_over {
            model.respread(running, now, task_time);
        } else {
            model.respread(running, now + task_time.max(SHORTEST_GUESS), Duration::ZERO);
        }
        in_flight.min(slots)
    }

    /// Guesses how many slots are busy, where no source tells. With tasks waiting, all are, up to the
    /// number that can have been `filled`. Otherwise the model's own count stands, plus the tasks that
    /// it `believed` were waiting and the `unseen` ones that began between two readings.
    fn infer_running(&mut self, now: Time, believed: u64, filled: Option<u64>, unseen: u64) -> u64 {
        let (model, task_time) = (&mut self.model, self.learned.task_time);
        let most = filled.unwrap_or(0).min(model.slots);
        if model.waiting > believed {
            model.set_running(most, now + task_time);
        } else {
            model.occupy(now, believed - model.waiting + unseen, task_time);
        }
        filled.map_or(model.running(), |_| most)
    }

    /// Gives a time to the tasks that a reading has added to the model, and expects their events.
    fn date_arrivals(&mut self, now: Time, then: Time, read: &Backlog, unheard: u64) {
        let (oldest, model) = (self.oldest(), &mut self.model);
        let oldest = oldest.filter(|_| model.arrivals.total() == 0);
        let new = unheard.min(read.waiting);
        let mut undated = new.max(model.waiting.saturating_sub(model.arrivals.total()));
        if let Some(oldest) = oldest.filter(|_| undated > 0) {
            model.arrivals.push(oldest.min(now), 1);
            undated -= 1;
        }
        let span = Some(now.since(then)).filter(|&span| span > SLOW_PACE);
        let midway = now - span.unwrap_or_default() / 2;
        model.arrivals.push(midway, undated);
        model.arrivals.keep_latest(model.waiting.max(read.waiting));

        let (tasks, until) = &mut self.unannounced;
        *tasks = (*tasks + new).min(MAX_TASKS);
        if read.waiting >= *tasks {
            *until = now + LATE_EVENTS;
        } else if now >= *until {
            *tasks = read.waiting;
        }
    }
}
