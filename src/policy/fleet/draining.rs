//! The gate's second stage where Muster picks who stops: each such worker is told to drain, and is
//! stopped by name once it is empty.

use std::cmp::Ordering;

use super::Tuning;
use crate::policy::pool::Pool;
use crate::policy::workers::{Id, Notice, Stage, Worker};
use crate::policy::{Rule, RuleKind, Time};

/// Picking is worth it only if each worker's load is known.
pub fn picks_workers(pool: &Pool) -> bool {
    let only_leases = pool.leases.is_used() && !pool.has_source();
    pool.workers.listed && (pool.workers.census.reporting > 0 || only_leases)
}

/// A worker's load for `retire_threshold`: the metric of a headroom rule, its connections or its tasks.
fn weight(pool: &Pool, worker: &Worker) -> f64 {
    let is_headroom = |rule: &&Rule| matches!(rule.kind, RuleKind::Headroom { .. });
    let mut rules = pool.settings.rules.iter().filter(is_headroom);
    let metric = rules.find_map(|rule| rule.of_worker(worker));
    let metric = metric.or(worker.metric("connections"));
    metric.unwrap_or(0.0).max(worker.load().into())
}

pub fn is_protected(pool: &Pool, worker: &Worker) -> bool {
    let over = |most| weight(pool, worker) > most || worker.is_silent(pool.now, &pool.settings);
    pool.settings.retire_threshold.is_some_and(over)
}

/// Whether a draining worker has shown that it holds nothing. `unaccounted` is whether there are tasks
/// in flight that no worker has owned up to.
pub fn is_empty(pool: &Pool, worker: &Worker, unaccounted: bool) -> bool {
    let Stage::Draining(draining) = worker.stage else {
        return !worker.is_alive();
    };
    let (wrapped, took_tasks) = (worker.is_wrapped(), worker.may_have_begun());
    let unsure = worker.is_silent(pool.now, &pool.settings)
        || (worker.busy().is_none() && took_tasks && (unaccounted || wrapped))
        || (draining.notice != Notice::Heeded && took_tasks && worker.report.is_some());
    let used_up = draining.spent && !wrapped;
    worker.leases == 0 && (used_up || (weight(pool, worker) == 0.0 && !unsure))
}

/// The listed workers that fit, those that are best stopped first.
fn ranked(pool: &Pool, fits: impl Fn(&Worker) -> bool) -> Vec<Id> {
    let rank = |id: &Id| {
        let (row, mut rules) = (pool.workers.get(*id)?, pool.settings.rules.iter());
        let silent = row.is_silent(pool.now, &pool.settings);
        let metric = rules.find_map(|rule| rule.of_worker(row));
        Some((row.may_have_begun(), silent, weight(pool, row), metric))
    };
    let mut ids = (pool.workers).select(|row| row.listed().is_some() && fits(row));
    ids.reverse();
    ids.sort_by(|a, b| rank(a).partial_cmp(&rank(b)).unwrap_or(Ordering::Equal));
    ids
}

/// Drains workers by name, or takes them back, until as many are active as are desired.
pub fn steer(pool: &mut Pool, may_shrink: bool, intake_paused: bool) {
    let (now, census, picks) = (pool.now, &pool.workers.census, picks_workers(pool));
    let (active, desired) = (census.active(), pool.desired);
    if picks && active > desired && may_shrink {
        let surplus = ranked(pool, |row| row.is_active() && !is_protected(pool, row));
        // Those that the provider has yet to make go first, with a lower count.
        let is_unmade = |row: &Worker| row.is_active() && row.listed().is_none();
        let count = (active - desired).saturating_sub(pool.workers.count(is_unmade));
        for id in surplus.into_iter().take(count as usize) {
            pool.workers.change(id, |row| row.drain(now, false));
        }
    } else if picks && active < desired && census.leaving > 0 {
        let draining = ranked(pool, Worker::can_be_taken_back);
        for id in draining.into_iter().rev().take((desired - active) as usize) {
            pool.workers.change(id, Worker::take_back);
        }
    } else if !picks && census.leaving > 0 && !intake_paused {
        pool.workers.rows_mut().for_each(Worker::take_back);
    }
}

/// Marks the listed workers that are empty or out of time to be stopped.
pub fn finish(pool: &mut Pool, tuning: &Tuning) {
    let (now, workers, mut done) = (pool.now, &pool.workers, Vec::new());
    if workers.census.leaving == 0 {
        return;
    }
    let unaccounted = pool.figures.in_flight > workers.census.load + pool.leases.wanting();
    for (id, worker) in workers.iter().filter(|(_, row)| row.listed().is_some()) {
        let Stage::Draining(draining) = worker.stage else {
            continue;
        };
        let spared = draining.spent
            || is_protected(pool, worker)
            || (worker.is_wrapped() && pool.settings.unset.drain)
            || workers.suspects_network(now);
        let ends = tuning.drain_ends(if spared { Time::NEVER } else { draining.since });
        match is_empty(pool, worker, unaccounted) {
            true => done.push((id, 0)),
            false if now >= ends => done.push((id, worker.load().max(1))),
            false => pool.wake(ends),
        }
    }
    for (id, cut) in done {
        pool.workers.set_stage(id, Stage::Stopping(cut));
    }
}
