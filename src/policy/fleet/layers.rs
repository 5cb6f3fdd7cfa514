//! The sum that gives a fleet's count.

use super::Tuning;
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
    ///
    /// `turning_over` says that tasks are seen to finish at about the task time.
    pub fn of(settings: &Settings, tuning: &Tuning, demand: &Inputs, turning_over: bool) -> Self {
        let slots = f64::from(settings.slots);
        let (waiting, in_flight) = (demand.waiting as f64, demand.in_flight as f64);
        let (task_time, startup) = (demand.task_time_seconds, demand.startup_seconds);
        let reserve = f64::from(tuning.warm_reserve);

        // A ripple of short tasks will be gone before a new worker is up. It may use the reserve.
        let steady = demand.arrival_rate * task_time / tuning.utilization;
        let outlasting = turning_over.then(|| (-startup / task_time).exp());
        let lasting = in_flight * outlasting.unwrap_or(1.0);
        let feedforward = steady.max(lasting);

        // Workers that come up after the backlog has gone are pure cost, so it is spread over the
        // time that they take to come as well. The result is a total: starting workers are in it.
        let horizon = startup + settings.wait_target.as_secs_f64();
        let without_a_slot = (waiting + in_flight - feedforward).max(0.0);
        let backlog = (waiting * (task_time / horizon).min(1.0)).min(without_a_slot);

        Self {
            feedforward: feedforward.max(in_flight - backlog - reserve * slots) / slots,
            backlog: backlog / slots,
            warm_reserve: reserve,
        }
    }

    /// A backlog that has outlasted a start-up is no blip, and each second of it makes more tasks late.
    /// This doubles the workers for it, as a reserve, but still to no more than a slot for each task.
    pub fn hurried(mut self, settings: &Settings, demand: &Inputs) -> Self {
        let for_all = (demand.waiting + demand.in_flight) as f64 / f64::from(settings.slots);
        let without_a_slot = for_all - self.feedforward - self.backlog;
        self.warm_reserve += self.backlog.min(without_a_slot).max(0.0).round();
        self
    }

    /// Whole workers, rounded up to `granularity`.
    pub fn count(&self, granularity: u32) -> u32 {
        let work = self.feedforward + self.backlog;
        let for_work = whole(work).max(u32::from(work > 0.0));
        let count = for_work.saturating_add(whole(self.warm_reserve));
        count.div_ceil(granularity).saturating_mul(granularity)
    }
}
