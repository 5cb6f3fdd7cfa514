//! The values in force of the keys that auto-tuning may choose and caution may lengthen.

use std::time::Duration;

use super::auto::{Auto, Expected};
use super::scale_in::{Gate, TASK_TIMES_IN_GRACE, may_hide_work};
use crate::policy::pool::Pool;
use crate::policy::{Drain, Time, Tuned};

/// The longest that a `drain` which the user has not set waits, before any doubling.
pub const LONGEST_DRAIN: Duration = Duration::from_secs(1800);
const SHORTEST_HOLD: Duration = Duration::from_secs(60);

#[derive(Debug, Clone, Copy)]
pub struct Tuning {
    pub utilization: f64,
    pub warm_reserve: u32,
    pub stabilization: Duration,
    pub hold: Duration,
    pub drain: Drain,
    /// Auto-tuning finds so many workers worth keeping, until then.
    pub keep: (u32, Time),
    /// Auto-tuning expects this burst.
    pub burst: Option<Expected>,
}

impl Tuning {
    pub fn of(pool: &Pool, auto: Option<&Auto>, gate: &Gate) -> Self {
        let (settings, hold) = (&pool.settings, SHORTEST_HOLD.max(pool.startup() * 2));
        let mut tuning = Self {
            utilization: settings.utilization,
            warm_reserve: settings.warm_reserve,
            stabilization: settings.stabilization,
            hold: settings.hold.unwrap_or(hold),
            drain: settings.drain,
            keep: (0, pool.now),
            burst: None,
        };
        auto.inspect(|auto| auto.choose(pool, &mut tuning));
        tuning.with_caution(pool, gate)
    }

    /// Lengthens the waits where cutting work would rest on a guess, or has gone wrong before.
    fn with_caution(mut self, pool: &Pool, gate: &Gate) -> Self {
        let (now, demand, settings) = (pool.now, &pool.demand, &pool.settings);
        let (timed, task_time) = (demand.learned.is_timed(), demand.learned.task_time);
        if demand.is_known() && may_hide_work(pool) {
            let mut quiet = settings.stabilization;
            if timed && demand.sees_arrivals(now) {
                quiet = quiet.min((task_time * TASK_TIMES_IN_GRACE).saturating_sub(settings.grace));
            }
            self.stabilization = gate.doubled(self.stabilization.max(quiet));
        }
        if let (Drain::For(drain), Drain::For(fixed)) = (&mut self.drain, settings.drain) {
            if !timed {
                let sooner = settings.stabilization.saturating_sub(self.stabilization);
                *drain = (fixed + sooner).max(*drain);
            }
            // Work that has outlasted the task time, with no task finishing, is longer than was thought.
            if settings.unset.drain && demand.outlasts(now) {
                *drain = LONGEST_DRAIN;
            }
            *drain = gate.doubled(*drain) + demand.in_flight_age();
        }
        self
    }

    pub fn drain_ends(&self, since: Time) -> Time {
        match self.drain {
            Drain::For(drain) => since + drain,
            Drain::Forever => Time::NEVER,
        }
    }

    /// What auto-tuning has chosen, for the record.
    pub fn chosen(&self, pool: &Pool, warm_reserve: u32) -> Option<Tuned> {
        let (unset, kept_for) = (pool.settings.unset, self.keep.1.since(pool.now));
        let stabilization = kept_for.max(self.stabilization).as_secs();
        pool.settings.auto.then(|| Tuned {
            utilization: unset.utilization.then_some(self.utilization),
            warm_reserve: unset.warm_reserve.then_some(warm_reserve),
            stabilization_seconds: unset.stabilization.then_some(stabilization),
            hold_seconds: unset.hold.then_some(self.hold.as_secs()),
            drain_seconds: match self.drain {
                Drain::For(drain) if unset.drain => Some(drain.as_secs()),
                _ => None,
            },
        })
    }
}
