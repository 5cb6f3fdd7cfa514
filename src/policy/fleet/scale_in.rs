//! The gate that every shrink of a fleet passes, whatever asked for it.
//!
//! A shrink for low demand must first have settled. Then any shrink must be safe for work in flight, or
//! have waited for `drain`. The gate is passed anew at each decision until the provider has the count.

use std::collections::VecDeque;
use std::time::Duration;

use super::{Tuning, draining};
use crate::policy::pool::Pool;
use crate::policy::saved::SavedFleet;
use crate::policy::window::PeakWindow;
use crate::policy::workers::{Tie, Worker};
use crate::policy::{Certainty, Cut, Limit, Reason, Time};

/// Tasks fit in the platform's grace if it is this many task times: then nearly all of them do.
pub const TASK_TIMES_IN_GRACE: u32 = 5;
/// A grace this long is meant to let any task finish.
const AMPLE_GRACE: Duration = Duration::from_secs(600);
/// Tasks that wait within this of a shrink may be ones that it cut, or show that it came too soon.
const TRIAL: Duration = Duration::from_secs(600);
/// Doubled this often, a wait of one second is over a week.
const MOST_STRIKES: u32 = 20;
/// A shrink that leaves workers may spare any task, and in a busy pool every one counts against it.
const MOST_WHILE_BUSY: u32 = 4;
/// A quiet moment is waited for this long, or half of `drain`, before intake is paused to make one.
const PAUSE_AFTER: Duration = Duration::from_secs(20);
/// A pause that `drain` will not end is given up after this long, if tasks are waiting.
const FIRST_PAUSE: Duration = Duration::from_secs(30);
/// A platform that takes longer than this to shrink is not worth stopping the whole queue for.
const LONGEST_ROLLOUT: Duration = Duration::from_secs(120);
/// An idle worker stops within this of being told to.
const PROMPT_STOP: Duration = Duration::from_secs(5);

#[derive(Debug, Default)]
pub struct Gate {
    pub wanted_lately: PeakWindow,
    /// When the desired count last changed, up or down.
    pub last_change: Option<Time>,
    /// The count for which intake is paused, and since when.
    pub paused: Option<(u32, Time)>,
    /// The latest scale-ins, and by how many each.
    removed: VecDeque<(Time, u32)>,
    /// Each shrink that cut work, or was followed by a backlog, doubles the waits before the next.
    strikes: u32,
    /// When a shrink last may have cut work unseen, until it has been judged.
    on_trial: Option<Time>,
    /// Since when only work in flight has kept the pool from shrinking.
    waiting_since: Option<Time>,
}

/// Leave to write a lower count now, and how that may cut work.
#[derive(Debug, Clone, Copy)]
pub struct Pass(pub Option<Cut>);

/// Whether a worker that is stopped may hold tasks that nothing shows.
pub fn may_hide_work(pool: &Pool) -> bool {
    let (demand, certainty) = (&pool.demand, pool.figures.certainty.in_flight);
    let told = pool.workers.census.knows_load || demand.sees_in_flight();
    let fed = pool.has_source() || demand.last_traffic.is_some();
    (fed && !told && certainty != Certainty::Measured) || !demand.is_known()
}

/// Wrapped workers are not cut when `drain` runs out, unless the user set that key.
fn is_spared(pool: &Pool) -> bool {
    pool.settings.unset.drain && pool.workers.rows().any(Worker::is_wrapped)
}

/// The wait for `tasks` in flight, which lasts until `ends` at most.
fn wait_for(pool: &Pool, to: u32, tasks: u64, ends: Time) -> Reason {
    let left = (ends != Time::NEVER).then(|| ends.since(pool.now));
    pool.wake(ends);
    Reason::Draining { to, tasks, left }
}

impl Gate {
    pub fn save(&self, now: Time) -> SavedFleet {
        SavedFleet {
            peaks: self.wanted_lately.save(now),
            last_change: self.last_change,
            removed: self.removed.iter().copied().collect(),
            strikes: self.strikes,
            on_trial: self.on_trial,
            ..SavedFleet::default()
        }
    }

    /// Nothing is known of demand while the pool was `down`, so that time is not time spent low.
    pub fn restore(saved: &SavedFleet, down: Duration) -> Self {
        Self {
            wanted_lately: PeakWindow::restore(&saved.peaks, down),
            last_change: saved.last_change,
            removed: saved.removed.iter().copied().collect(),
            strikes: saved.strikes.min(MOST_STRIKES),
            on_trial: saved.on_trial,
            ..Self::default()
        }
    }

    fn strike(&mut self, workers_left: u32) {
        let room = workers_left == 0 || self.strikes < MOST_WHILE_BUSY;
        self.strikes = (self.strikes + u32::from(room)).min(MOST_STRIKES);
        self.on_trial = None;
    }

    pub fn doubled(&self, wait: Duration) -> Duration {
        wait * (1 << self.strikes)
    }

    /// Comes when low demand lowers the desired count.
    pub fn note_scale_in(&mut self, pool: &Pool, to: u32, unseen: bool) {
        if pool.settings.scale_in_step.is_some() {
            self.removed.push_back((pool.now, pool.desired - to));
        }
        if unseen && !pool.demand.sees_arrivals(pool.now) {
            self.wanted_lately = PeakWindow::default();
            self.wanted_lately.push(pool.now, to);
        }
        // The next step down, if there is one, has a wait of its own to report.
        pool.wake(pool.now + Duration::from_secs(1));
    }

    /// Comes when a shrink's call leaves.
    pub fn note_call(&mut self, pool: &Pool, cut: Option<Cut>) {
        match cut {
            Some(Cut::DrainExpired) => self.strike(pool.desired),
            Some(Cut::InFlightUnknown) => self.on_trial = Some(pool.now),
            None => self.strikes = self.strikes.saturating_sub(1),
        }
    }

    /// Judges the last shrink by whether tasks have come to wait since.
    pub fn judge(&mut self, pool: &Pool) {
        if self.on_trial.take_if(|at| pool.now > *at + TRIAL).is_some() {
            self.strikes = self.strikes.saturating_sub(1);
        } else if self.on_trial.is_some() && pool.figures.waiting > 0 {
            self.strike(pool.desired);
        }
    }

    /// `cooldown` bars any change for a while after one.
    pub fn cooled_down(&self, pool: &Pool, wanted: u32) -> Result<(), Reason> {
        match self.last_change.map(|at| at + pool.settings.cooldown) {
            Some(ends) if pool.now < ends => Err(pool.wait(Limit::Cooldown, wanted, ends)),
            _ => Ok(()),
        }
    }

    /// The first stage: the lowest count that low demand has earned, or what keeps the pool where it is.
    pub fn settled(&mut self, pool: &Pool, tuning: &Tuning, wanted: u32) -> Result<u32, Reason> {
        let (now, settings, desired) = (pool.now, &pool.settings, pool.desired);
        let (peak, peak_ends) = self.wanted_lately.peak(now, tuning.stabilization);
        let hold_ends = pool.last_growth.map_or(now, |at| at + tuning.hold);
        let blind = may_hide_work(pool);
        let cautious = |until: Time| {
            pool.wake(until);
            Err(Reason::Cautious(wanted, until.since(now)))
        };
        if now < hold_ends && (peak < desired || peak_ends < hold_ends) {
            return Err(pool.wait(Limit::Hold, wanted, hold_ends));
        } else if peak >= desired && blind {
            return cautious(peak_ends);
        } else if peak >= desired {
            return Err(pool.wait(Limit::Stabilization, wanted, peak_ends));
        }
        self.cooled_down(pool, wanted)?;
        let mut to = peak.max(tuning.keep.0.next_multiple_of(settings.granularity));
        if to >= desired {
            pool.wake(tuning.keep.1);
            return Err(Reason::WorthKeeping(desired, tuning.keep.1.since(now)));
        }
        if blind && settings.unset.stabilization {
            let doubt = pool.demand.model.doubt_left();
            to = to.max((!doubt.is_zero()).into());
            if to == desired {
                return cautious(now + doubt);
            }
            // Where a pool that copes hears of no task at all, silence shows only that it has enough.
            if !pool.demand.sees_arrivals(now) && desired > 2 {
                to = to.max(desired / 2);
            }
        }
        if let Some(step) = settings.scale_in_step {
            self.removed.retain(|&(at, _)| at + step.per > now);
            let removed = self.removed.iter().map(|&(_, count)| count);
            to = to.max(desired.saturating_sub(removed.fold(step.count, u32::saturating_sub)));
            if let Some(&(at, _)) = self.removed.front().filter(|_| to == desired) {
                return Err(pool.wait(Limit::ScaleInStep, wanted, at + step.per));
            }
        }
        let protected = |row: &Worker| row.is_active() && draining::is_protected(pool, row);
        let workers = pool.workers.count(protected);
        // A platform that picks for itself might pick a protected worker.
        if workers >= desired || (workers > 0 && !draining::picks_workers(pool)) {
            return Err(Reason::Protected { wanted, workers });
        }
        Ok(to.max(workers))
    }

    /// The second stage, where the platform picks who stops: leave to go down to `to`, or what it waits for.
    pub fn drained(&mut self, pool: &mut Pool, tuning: &Tuning, to: u32) -> Result<Pass, Reason> {
        let (now, census, demand) = (pool.now, &pool.workers.census, &pool.demand);
        let since = *self.waiting_since.get_or_insert(now);
        let (ends, blind) = (tuning.drain_ends(since), may_hide_work(pool));
        let silent = |row: &Worker| row.is_ours() && row.is_silent(now, &pool.settings);
        let unread = !demand.is_known() && !census.knows_load;
        let unsure = unread || demand.began_unseen() || pool.workers.rows().any(silent);
        let tasks = pool.figures.in_flight.max(unsure.into());
        let (settings, task_time) = (&pool.settings, demand.learned.task_time);
        let grace = settings.grace;
        let timed = demand.learned.is_timed() && !demand.finish_overdue(now);
        let short = timed && task_time * TASK_TIMES_IN_GRACE <= grace;
        let fits = (short || grace >= AMPLE_GRACE.max(task_time * 2)) && !pool.leases.is_used();

        let pausing = pool.workers.all_wrapped() || self.paused.is_some();
        if census.total() == census.starting() && census.reporting == 0 && tasks == 0 && !blind {
            return Ok(Pass(None));
        } else if !pausing && (fits || tasks == 0) {
            self.waiting_since = None;
            return Ok(Pass((blind && !fits).then_some(Cut::InFlightUnknown)));
        } else if !pausing && now >= ends {
            return Ok(Pass(Some(Cut::DrainExpired)));
        } else if !(pausing || (pool.settings.pause_intake && census.knows_load)) {
            return Err(wait_for(pool, to, tasks, ends));
        }
        let due = since + self.doubled(PAUSE_AFTER).min(ends.since(since) / 2);
        // Low demand is no reason to keep tasks that are already late waiting for longer.
        let late = now.since(demand.progress.backlog_since.unwrap_or(now)) > settings.late_after();
        if self.paused.is_none() && ((now < due && tasks > 0) || (late && to < pool.desired)) {
            let ends = if is_spared(pool) { Time::NEVER } else { ends };
            pool.wake(due);
            return Err(wait_for(pool, to, tasks, ends));
        }
        self.pause(pool, to, ends)
    }

    /// Makes a moment with nothing in flight, by telling every worker to take no work. `drain` runs out
    /// at `ends`. Workers that are spared are not cut then.
    fn pause(&mut self, pool: &mut Pool, to: u32, ends: Time) -> Result<Pass, Reason> {
        let (now, every, spared) = (pool.now, pool.settings.heartbeat.every, is_spared(pool));
        let since = self.paused.map_or(now, |(_, since)| since);
        self.paused = Some((to, since));
        if pool.workers.census.active() > 0 {
            (pool.workers.rows_mut()).for_each(|row| row.drain(now, false));
        }
        // A worker that has yet to report may be about to take a task, unless it is long overdue.
        let holding = |row: &Worker| {
            let unheard = row.report.is_none() && now < row.watched_since + LONGEST_ROLLOUT;
            (unheard && row.is_alive()) || !draining::is_empty(pool, row, row.report.is_some())
        };
        let mut workers = pool.workers.rows().filter(|row| row.tie != Tie::Stray);
        let empty = !workers.any(holding);
        // With no source, workers that were slow to stop may have left a backlog that nothing shows.
        let was_busy = to == 0 && !pool.has_source() && now.since(since) > every + PROMPT_STOP;
        let endless = (spared || ends == Time::NEVER) && !empty && pool.figures.waiting > 0;
        let in_vain = endless && to > 0 && now >= since + self.doubled(FIRST_PAUSE);
        if in_vain || (was_busy && pool.overridden.is_none()) {
            self.strike(to);
            self.wanted_lately.push(now, pool.desired);
            self.stop_waiting();
            pool.wake(now + every);
            let tasks = pool.figures.in_flight.max(1);
            return Err(wait_for(pool, to, tasks, Time::NEVER));
        } else if empty || (now >= ends && !spared) {
            return Ok(Pass((!empty).then_some(Cut::DrainExpired)));
        }
        pool.wake(ends);
        Err(Reason::IntakePaused { wanted: to })
    }

    /// Returns whether intake was paused.
    pub fn stop_waiting(&mut self) -> bool {
        self.waiting_since = None;
        self.paused.take().is_some()
    }

    /// Once the lower count has been written, intake stays paused while the platform is carrying it out.
    pub fn await_rollout(&mut self, pool: &Pool, under_way: bool) -> Option<Reason> {
        let ends = self.last_change.unwrap_or_default() + LONGEST_ROLLOUT;
        let goes_on = |&(to, _): &(u32, Time)| to == pool.desired && under_way && pool.now < ends;
        (self.paused, self.waiting_since) = (self.paused.filter(goes_on), None);
        let (wanted, _) = self.paused?;
        pool.wake(ends);
        Some(Reason::IntakePaused { wanted })
    }
}
