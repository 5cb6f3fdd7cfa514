//! How many workers a fleet wants: the largest of what its queue and its rules ask, within bounds.

use std::time::Duration;

use super::Tuning;
use super::draining::picks_workers;
use super::layers::Sum;
use crate::policy::Reason;
use crate::policy::pool::Pool;
use crate::policy::workers::{Stage, Tie, Worker};

/// Workers that get nothing are let go after this long, or three start-ups. Until then they may be slow.
const USELESS_AFTER: Duration = Duration::from_secs(120);

pub struct Want {
    pub sum: Sum,
    /// The largest count that a rule asks for.
    pub rules: u32,
    /// The count, within its bounds.
    pub count: u32,
    /// The part of it that waits for neither a match failure nor the interval.
    pub at_once: u32,
    /// Why the count is what it is, where that is not simply the queue.
    pub cause: Option<Reason>,
}

/// The layers for the queue, and the count for it. Tasks in flight beyond the slots that there are, are
/// held: they keep the workers that there are, or wake one, and add none.
fn for_queue(pool: &Pool, tuning: &Tuning) -> (Sum, u32) {
    let (now, demand, settings) = (pool.now, &pool.demand, &pool.settings);
    let (census, leased, mut tasks) = (&pool.workers.census, pool.leases.is_used(), pool.figures);
    let quiet_from = demand.last_traffic.map_or(now, |at| at + settings.interval);
    if now >= quiet_from && tasks.waiting + tasks.in_flight == 0 {
        return (Sum::default(), 0);
    }
    pool.wake(quiet_from);
    let read = demand.in_flight();
    let held = read.saturating_sub(settings.slots_of(census.total() - census.starting()));
    tasks.waiting -= demand.held_back(settings).min(tasks.waiting);
    tasks.in_flight -= held.min(tasks.in_flight);
    let turning_over = demand.turning_over(now) && !leased;
    let mut sum = Sum::of(settings, tuning, &tasks, turning_over);
    let behind = now.since(demand.progress.backlog_since.unwrap_or(now)) > pool.startup();
    if behind && settings.auto && settings.unset.warm_reserve {
        sum = sum.hurried(settings, &tasks);
    }
    let mut count = sum.count(settings.granularity);
    // Until workers are seen to be busy, a lasting backlog keeps them, however short tasks are thought.
    if behind && !(demand.sees_in_flight() && read > 0) {
        count = count.max(settings.workers_for(tasks.waiting).min(pool.desired));
    }
    if held > 0 && tasks.waiting == 0 && !leased {
        let kept = settings.workers_for(read).max(count).min(pool.desired);
        return (sum, kept.max(1));
    }
    (sum, count.max((pool.figures.waiting > 0).into()))
}

impl Want {
    /// `rule` is the most that any rule asks for, and why.
    pub fn of(pool: &Pool, tuning: &Tuning, rule: Option<(u32, Reason)>) -> Self {
        let (mut sum, mut queue) = for_queue(pool, tuning);
        let (settings, census, figures) = (&pool.settings, &pool.workers.census, &pool.figures);
        let (leased, in_flight) = (pool.leases.is_used(), figures.in_flight);
        // Workers that were ready and can take no work now are made up for. A silent one, only while a lease waits.
        let sidelined = |row: &Worker| {
            let silent = pool.leases.wanting() > 0 && row.is_silent(pool.now, settings);
            let was_ready = row.is_active() && row.up.is_some() && row.report.is_some();
            was_ready && (row.stage == Stage::Starting || silent)
        };
        if queue > 0 && census.reporting > 0 {
            queue = queue.saturating_add(pool.workers.count(sidelined));
        }
        // A client is waiting for a lease's worker, and the reserve is there for the next one.
        let mut at_once = if leased { queue } else { queue.min(1) };
        let orphaned = pool.desired == 0 && figures.waiting == 0 && in_flight > 0 && !leased;
        let mut cause = orphaned.then_some(Reason::Orphaned { in_flight });
        if let Some(due) = tuning.burst.filter(|due| due.burst.workers >= queue) {
            (at_once, cause) = (due.burst.workers, Some(due.reason()));
            sum.warm_reserve += f64::from(at_once.saturating_sub(sum.count(1)));
            queue = sum.count(settings.granularity);
        }
        let rules = rule.map_or(0, |(count, _)| count);
        if rules > 0 && rules > sum.count(1) {
            cause = rule.map(|(_, reason)| reason);
        }

        // What is wanted is cut to what is useful, and raised to the floor.
        let ruled = (rules.div_ceil(settings.granularity)).saturating_mul(settings.granularity);
        let mut count = queue.max(ruled);
        let useful = pool.useful(pool.desired, USELESS_AFTER.max(pool.startup() * 3));
        if let Some((useful, reason)) = useful.filter(|(useful, _)| ruled.max(*useful) < count) {
            (count, cause) = (useful.max(ruled), Some(reason));
        }
        let (floor, reason) = pool.floor();
        if floor > count {
            (count, cause) = (floor, Some(reason));
        }
        // Dead workers that cannot be stopped are made up for. A rule that only holds the count has them in it.
        if count > ruled && census.leaving > 0 {
            let is_wasted = |row: &Worker| row.tie == Tie::Counted && !row.is_alive();
            count = count.saturating_add(pool.workers.count(is_wasted));
        }
        Self {
            sum,
            rules,
            count,
            at_once: at_once.max(rules),
            cause,
        }
    }

    /// Why a pool that has what it wants is as it is.
    pub fn at_rest(&self, pool: &Pool) -> Reason {
        let count = pool.workers.census.leaving - pool.workers.unlisted;
        match self.cause {
            Some(cause) if cause.limit().is_some() => cause,
            _ if count > 0 && picks_workers(pool) => Reason::DrainingWorkers { count },
            Some(cause) if pool.desired > 0 => cause,
            _ => pool.at_rest(pool.desired),
        }
    }
}
