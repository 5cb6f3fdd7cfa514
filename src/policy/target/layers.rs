//! The sum that gives a fleet's count.

use crate::policy::{Inputs, Settings, whole};

/// Each layer's share, in workers.
#[derive(Debug, Clone, Copy, Default)]
pub struct Sum {
    pub feedforward: f64,
    pub backlog: f64,
    pub warm_reserve: f64,
}

impl Sum {
    /// With 6 tasks a second of 2 s each, 4 slots and a utilization of 0.75, feedforward is 4.
    /// 96 waiting tasks are 192 slot-seconds, and over a start-up of 20 s and a target of 4 s they
    /// add 2. With a warm reserve of 1, the count is 7.
    pub fn of(settings: &Settings, demand: &Inputs, traffic: bool) -> Self {
        if !traffic {
            return Self::default();
        }
        let slots = f64::from(settings.slots);
        let (waiting, in_flight) = (demand.waiting as f64, demand.in_flight as f64);

        let steady = demand.arrival_rate * demand.task_time_seconds / settings.utilization;
        let feedforward = steady.max(in_flight);

        // Workers that come up after the backlog has gone are pure cost, so it is spread over the
        // time that they take to come as well. The result is a total: starting workers are in it.
        let horizon = demand.startup_seconds + settings.wait_target.as_secs_f64();
        let to_clear = waiting * (demand.task_time_seconds / horizon).min(1.0);
        let without_a_slot = (waiting + in_flight - feedforward).max(0.0);

        Self {
            feedforward: feedforward / slots,
            backlog: to_clear.min(without_a_slot) / slots,
            warm_reserve: settings.warm_reserve.into(),
        }
    }

    /// Whole workers, rounded up to `granularity`.
    pub fn count(&self, granularity: u32) -> u32 {
        let work = self.feedforward + self.backlog;
        let for_work = whole(work).max(u32::from(work > 0.0));
        let count = for_work.saturating_add(whole(self.warm_reserve));
        count.div_ceil(granularity).saturating_mul(granularity)
    }
}
