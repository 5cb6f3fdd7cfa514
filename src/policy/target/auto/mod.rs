//! `tuning = "auto"`: chooses the keys that the user left unset, from the pool's own history.
//!
//! It trades waits against cost at one rate: 1 % of tasks late weighs as much as 10 % more compute.

mod ladder;
mod recurrence;

use std::time::Duration;

use serde::{Deserialize, Serialize};

use self::ladder::{Ladder, Replay};
use self::recurrence::{Expected, Recurrence};
use crate::policy::tracker::Tracker;
use crate::policy::{Adaptable, Drain, Time, Tuned};

/// A late task weighs as much as the compute of this many tasks.
const LATE_WEIGHT: f64 = 10.0;
/// A task that overflows also delays those behind it.
const OVERFLOW_WEIGHT: f64 = 1.7;
/// Until it knows better, a pool takes its compute to be dear, as if it had spent this much on so
/// many tasks' work. That makes it slow to let workers go while it has seen little.
const IMAGINED_TASKS: f64 = 20.0;
const IMAGINED_COST: f64 = 15.0;
/// Every pool is late at first, so its share of late tasks counts in full only after this long.
const TEETHING_SECONDS: f64 = 7200.0;
const COST_MEMORY_SECONDS: f64 = 86_400.0;
/// Spare slots for steady load, in standard deviations of that load.
const HEADROOM: f64 = 1.5;
/// The shortest stabilization, which only smooths the sum. The ladder makes it longer.
const SMOOTHING: Duration = Duration::from_secs(15);
/// What a stopped worker is assumed to get between SIGTERM and SIGKILL.
const GRACE_SECONDS: f64 = 10.0;
const LONGEST_DRAIN_SECONDS: f64 = 1800.0;
const STEP: Duration = Duration::from_secs(1);

#[derive(Debug)]
pub struct Auto {
    keys: Adaptable,
    history: SavedAuto,
    last_step: Option<Time>,
    arrivals_seen: u64,
}

/// All that it has learned. It is stored as it is, so its fields, and theirs, are part of the format.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct SavedAuto {
    ladder: Ladder,
    recurrence: Recurrence,
    worker_seconds: f64,
    tasks: f64,
    /// Tasks that came to a backlog too long to be begun in time.
    late: f64,
    /// Since the first task.
    age_seconds: f64,
}

impl Auto {
    pub fn new(keys: Adaptable) -> Self {
        Self {
            keys,
            history: SavedAuto::default(),
            last_step: None,
            arrivals_seen: 0,
        }
    }

    pub fn with_keys(self, keys: Adaptable) -> Self {
        Self { keys, ..self }
    }

    pub fn save(&self) -> SavedAuto {
        self.history.clone()
    }

    pub fn restore(&mut self, history: SavedAuto) {
        self.history = history;
    }

    /// Learns from what has happened since the last step, and rewrites the pool's unset keys.
    pub fn adapt(&mut self, now: Time, pool: &mut Tracker, workers: u32) {
        let span = self.last_step.map_or(STEP, |at| now.since(at));
        if span < STEP {
            return;
        }
        self.last_step = Some(now);
        let seconds = span.as_secs_f64();
        let arrivals = pool.learned.arrivals.wrapping_sub(self.arrivals_seen) as f64;
        self.arrivals_seen = pool.learned.arrivals;
        let (task_time, startup) = (pool.learned.task_time.as_secs_f64(), pool.learned.startup);
        let slots = f64::from(pool.settings.slots);
        let late_after = pool.settings.late_after().as_secs_f64();

        let kept = (-seconds / COST_MEMORY_SECONDS).exp();
        self.history.worker_seconds =
            self.history.worker_seconds * kept + f64::from(workers) * seconds;
        self.history.tasks = self.history.tasks * kept + arrivals;
        let is_late =
            pool.waiting() as f64 > pool.demand.shadow.slots() as f64 * late_after / task_time;
        self.history.late = self.history.late * kept + if is_late { arrivals } else { 0.0 };
        self.history.age_seconds += if self.history.tasks > 0.0 {
            seconds
        } else {
            0.0
        };
        let imagined = IMAGINED_TASKS * IMAGINED_COST * task_time / slots;
        let late_price = LATE_WEIGHT * (self.history.worker_seconds + imagined)
            / (self.history.tasks + IMAGINED_TASKS);

        let price = late_price * OVERFLOW_WEIGHT / (1.0 + LATE_WEIGHT * self.late_share());
        let needed = self.history.ladder.replay(
            now,
            &Replay {
                seconds,
                arrivals,
                task_time,
                slots,
                late_after,
                reaction: startup + pool.settings.event_cooldown(startup),
                price,
                foreseen: self.expected(now, startup).is_some(),
                max: pool.settings.max,
            },
        );
        self.history.recurrence.observe(now, seconds, needed);

        let load = pool.learned.arrival_rate(now) * task_time;
        let busy_slots = (pool.inputs(now).in_flight as f64 / f64::from(workers.max(1))).min(slots);
        let settings = &mut pool.settings;
        if self.keys.utilization {
            // Load that comes at random varies by its square root. Tasks that are short beside the
            // wait target can queue through some of that.
            let spread = (load * task_time / (task_time + 2.0 * late_after)).sqrt();
            settings.utilization = (load / (load + HEADROOM * spread)).max(0.5);
        }
        if self.keys.warm_reserve {
            settings.warm_reserve = 0;
        }
        if self.keys.stabilization {
            settings.stabilization = SMOOTHING;
        }
        if self.keys.hold {
            settings.hold = Some((startup * 2).max(SMOOTHING));
        }
        if self.keys.drain {
            // Wait for as long as it takes an idle worker to cost what cutting its tasks would.
            let cut = busy_slots * (-GRACE_SECONDS / task_time).exp();
            settings.drain = Drain::For(Duration::from_secs_f64(
                (cut * late_price).min(LONGEST_DRAIN_SECONDS),
            ));
        }
    }

    /// Where many tasks are late whatever is done, as in rare spikes, saving one more is worth less.
    fn late_share(&self) -> f64 {
        let history = &self.history;
        (history.age_seconds / TEETHING_SECONDS).min(1.0) * history.late
            / (history.tasks + IMAGINED_TASKS)
    }

    /// The stabilization that it chose: how many workers are worth keeping, and until when.
    pub fn keep(&self, now: Time) -> Option<(u32, Time)> {
        self.history
            .ladder
            .keep(now)
            .filter(|_| self.keys.stabilization)
    }

    /// The warm reserve that it chose: workers for a burst that is due.
    pub fn expected(&self, now: Time, startup: Duration) -> Option<Expected> {
        self.history
            .recurrence
            .due(now, startup)
            .filter(|_| self.keys.warm_reserve)
    }

    /// Whether it may add a reserve for a backlog that persists.
    pub fn may_hurry(&self) -> bool {
        self.keys.warm_reserve
    }

    pub fn deadline(&self, now: Time, startup: Duration) -> Time {
        self.history.recurrence.deadline(now, startup)
    }

    /// What it has chosen, for the record.
    pub fn chosen(&self, now: Time, pool: &Tracker, warm_reserve: f64) -> Tuned {
        let (keys, settings) = (self.keys, &pool.settings);
        let kept_for = self
            .keep(now)
            .map_or(Duration::ZERO, |(_, until)| until.since(now));
        Tuned {
            utilization: keys.utilization.then_some(settings.utilization),
            warm_reserve: keys.warm_reserve.then_some(warm_reserve as u32),
            stabilization_seconds: keys
                .stabilization
                .then(|| kept_for.max(SMOOTHING).as_secs()),
            hold_seconds: keys
                .hold
                .then(|| settings.hold(pool.learned.startup).as_secs()),
            drain_seconds: match settings.drain {
                Drain::For(drain) if keys.drain => Some(drain.as_secs()),
                _ => None,
            },
        }
    }
}
