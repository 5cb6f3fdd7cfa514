//! `tuning = "auto"`: chooses the keys that the user left unset, from the pool's own history.
//!
//! It trades waits against cost at one rate: 1 % of tasks late weighs as much as 10 % more compute.

mod ladder;
mod recurrence;

use std::time::Duration;

use self::ladder::{Ladder, Replay};
pub use self::recurrence::Expected;
use self::recurrence::Recurrence;
use super::tuning::{LONGEST_DRAIN, Tuning};
use crate::policy::pool::Pool;
use crate::policy::saved::SavedAuto;
use crate::policy::time::seconds;
use crate::policy::{Drain, Time};

/// A late task weighs as much as the compute of this many tasks.
const LATE_WEIGHT: f64 = 10.0;
/// A task that overflows also delays those behind it.
const OVERFLOW_WEIGHT: f64 = 1.7;
/// It weighs this much more for each minute between a source's figures, which miss the tasks in between.
const SLOW_SOURCE_WEIGHT: f64 = 1.2;
/// Until it knows better, a pool takes its compute to be dear, as if it had spent this much on so
/// many tasks' work. That makes it slow to let workers go while it has seen little.
const IMAGINED_TASKS: f64 = 20.0;
const IMAGINED_COST: f64 = 10.0;
/// Every pool is late at first, so its share of late tasks counts in full only after this long.
const TEETHING_SECONDS: f64 = 14_400.0;
const COST_MEMORY_SECONDS: f64 = 86_400.0;
/// Spare slots for steady load, in standard deviations of that load.
const HEADROOM: f64 = 1.25;
/// The shortest stabilization, which only smooths the sum. The ladder makes it longer.
const SMOOTHING: Duration = Duration::from_secs(15);
const STEP: Duration = Duration::from_secs(1);

#[derive(Debug, Default)]
pub struct Auto {
    ladder: Ladder,
    recurrence: Recurrence,
    worker_seconds: f64,
    tasks: f64,
    /// Tasks that came to a backlog too long to be begun in time.
    late: f64,
    /// Since the first task.
    age_seconds: f64,
    /// When it last learned, and how many tasks had arrived by then.
    last_step: Option<(Time, u64)>,
}

impl Auto {
    pub fn save(&self) -> SavedAuto {
        SavedAuto {
            ladder: self.ladder.save(),
            recurrence: self.recurrence.save(),
            worker_seconds: self.worker_seconds,
            tasks: self.tasks,
            late: self.late,
            age_seconds: self.age_seconds,
        }
    }

    pub fn restore(saved: SavedAuto) -> Self {
        Self {
            ladder: Ladder::restore(saved.ladder),
            recurrence: Recurrence::restore(saved.recurrence),
            worker_seconds: saved.worker_seconds,
            tasks: saved.tasks,
            late: saved.late,
            age_seconds: saved.age_seconds,
            last_step: None,
        }
    }

    /// Learns from what has happened since the last step.
    pub fn learn(&mut self, pool: &Pool) {
        let (now, workers) = (pool.now, pool.desired);
        let (settings, model, learned) = (&pool.settings, &pool.demand.model, &pool.demand.learned);
        let (then, arrived) = self.last_step.unwrap_or((now - STEP, learned.arrivals));
        if now.since(then) < STEP && self.last_step.is_some() {
            return;
        }
        self.last_step = Some((now, learned.arrivals));
        let seconds = now.since(then).max(STEP).as_secs_f64();
        // A backlog that was there before the pool is work too, or its workers would seem to be for nothing.
        let found = model.waiting * u64::from(self.tasks == 0.0);
        let arrivals = learned.arrivals.wrapping_sub(arrived).max(found) as f64;
        let (task_time, startup) = (learned.task_time.as_secs_f64(), learned.startup);
        let late_after = settings.late_after().as_secs_f64();

        let kept = (-seconds / COST_MEMORY_SECONDS).exp();
        self.worker_seconds = self.worker_seconds * kept + f64::from(workers) * seconds;
        self.tasks = self.tasks * kept + arrivals;
        let is_late = model.waiting as f64 > model.slots as f64 * late_after / task_time;
        self.late = self.late * kept + if is_late { arrivals } else { 0.0 };
        self.age_seconds += if self.tasks > 0.0 { seconds } else { 0.0 };

        // Where many tasks are late whatever is done, as in rare spikes, saving one more is worth less.
        let late_share = (self.age_seconds / TEETHING_SECONDS).min(1.0) * self.late
            / (self.tasks + IMAGINED_TASKS);
        let overflow_weight =
            OVERFLOW_WEIGHT + SLOW_SOURCE_WEIGHT * pool.demand.pace().as_secs_f64() / 60.0;
        let step = Replay {
            seconds,
            arrivals,
            task_time,
            slots: settings.slots.into(),
            late_after,
            reaction: startup + settings.event_cooldown(startup),
            price: self.late_price(pool) * overflow_weight / (1.0 + LATE_WEIGHT * late_share),
            foreseen: self.expected(pool).is_some(),
            max: settings.max,
        };
        let needed = self.ladder.replay(now, &step);
        self.recurrence.observe(now, seconds, needed);
    }

    /// What one late task weighs, in worker-seconds.
    fn late_price(&self, pool: &Pool) -> f64 {
        let task = pool.demand.learned.task_time.as_secs_f64() / f64::from(pool.settings.slots);
        LATE_WEIGHT * (self.worker_seconds + IMAGINED_TASKS * IMAGINED_COST * task)
            / (self.tasks + IMAGINED_TASKS)
    }

    /// Replaces the fixed values of the keys that are unset.
    pub fn choose(&self, pool: &Pool, tuning: &mut Tuning) {
        let (settings, figures, unset) = (&pool.settings, &pool.figures, pool.settings.unset);
        let (task_time, late_after) = (figures.task_time_seconds, settings.late_after());
        // Load that comes at random varies by its square root. Tasks that are short beside the wait
        // target can queue through some of that.
        let load = figures.arrival_rate * task_time;
        let spread = (load * task_time / (task_time + 2.0 * late_after.as_secs_f64())).sqrt();
        if unset.utilization {
            tuning.utilization = (load / (load + HEADROOM * spread)).max(0.5);
        }
        if unset.warm_reserve {
            (tuning.warm_reserve, tuning.burst) = (0, self.expected(pool));
        }
        pool.wake(self.recurrence.deadline(pool.now, pool.startup()));
        if unset.stabilization {
            tuning.stabilization = SMOOTHING;
            tuning.keep = self.ladder.keep(pool.now).unwrap_or(tuning.keep);
        }
        tuning.hold = settings.hold.unwrap_or(SMOOTHING.max(pool.startup() * 2));
        if unset.drain {
            // Wait for as long as it takes an idle worker to cost what cutting its tasks would.
            let workers = f64::from(pool.workers.census.active().max(1));
            let busy_slots = (figures.in_flight as f64 / workers).min(settings.slots.into());
            let cut = busy_slots * (-settings.grace.as_secs_f64() / task_time).exp();
            tuning.drain = Drain::For(seconds(cut * self.late_price(pool)).min(LONGEST_DRAIN));
        }
    }

    /// The burst that is due, which takes the place of a warm reserve.
    fn expected(&self, pool: &Pool) -> Option<Expected> {
        let lead = pool.startup() + pool.demand.pace() / 2;
        let due = self.recurrence.due(pool.now, lead);
        due.filter(|_| pool.settings.unset.warm_reserve)
    }
}
