//! How many launches it takes for every waiting task to begin within `wait_target`.

use crate::policy::tracker::Tracker;
use crate::policy::{Time, whole};

/// How many tasks one slot begins in `seconds`: one at once, and one more after each task time.
fn turns(seconds: f64, task_time: f64) -> f64 {
    (seconds / task_time).ceil().max(1.0)
}

/// For each cohort of waiting tasks, compares it and those ahead of it with what the workers there
/// are can begin by its deadline. The largest shortfall sets the count.
///
/// With 40 tasks of 1 s, 4 slots, a start-up of 1 s and a target of 4 s, a new worker has 3 s in
/// which to begin 12 tasks, so 4 are launched. With tasks of a minute it begins 4, so 10 are.
pub fn for_backlog(pool: &Tracker, now: Time, expiring: u32) -> u32 {
    if pool.waiting() == 0 {
        return 0;
    }
    let settings = &pool.settings;
    let startup = pool.learned.startup;
    let task_time = pool.learned.task_time.as_secs_f64();
    let lasting_slots = settings.slots_of(pool.ready(now).saturating_sub(expiring)) as f64;

    // Busy slots are relied on to free up only while tasks are seen to finish. Workers that have
    // just come up get time to show it, for the tasks that they were launched for.
    let turning_over = pool.turning_over(now);
    let newest_ready = pool.roster.newest_ready(now, startup);
    let trial = pool.learned.task_time.mul_f64(1.5) + settings.poll.unwrap_or_default();
    let on_trial = now.since(newest_ready) < trial && !pool.finish_overdue(now);

    // A stale source that cannot see work in flight never shows a task finish. There the shadow's
    // own ends are trusted, until tasks are read waiting beside workers that have had their trial.
    let trusted = pool.reading(now).is_some_and(|read| {
        read.in_flight.is_none()
            && now.since(read.as_of) > settings.poll.unwrap_or_default() * 2
            && (read.waiting == 0 || now.since(newest_ready) < trial)
    });

    let mut ahead = 0.0;
    let mut launches = 0;
    for (arrived, tasks) in pool.demand.waiting() {
        ahead += tasks as f64;
        // A new worker cannot help before it is up, however late the task is.
        let deadline = (arrived + settings.wait_target).max(now + startup);
        let left = |from: Time| deadline.since(from).as_secs_f64();
        let mut begun: f64 = pool
            .roster
            .starting(now, startup)
            .map(|(ready, count)| settings.slots_of(count) as f64 * turns(left(ready), task_time))
            .sum();
        if turning_over || (on_trial && arrived < newest_ready) {
            begun += (lasting_slots * left(now) / task_time).floor();
        } else if trusted {
            begun += (pool.demand.shadow.ending_by(now + startup) as f64).min(lasting_slots);
        }
        let by_one_more = f64::from(settings.slots) * turns(left(now + startup), task_time);
        launches = launches.max(whole((ahead - begun) / by_one_more));
    }
    launches
}

/// Launches that take over the work of `expiring` workers, less the slots that are free to do so.
pub fn for_replacement(pool: &Tracker, expiring: u32) -> u32 {
    if expiring == 0 {
        return 0;
    }
    let lasting = pool.roster.total().saturating_sub(expiring);
    let work = pool.settings.workers_for(pool.running() + pool.waiting());
    work.saturating_sub(lasting).min(expiring)
}
