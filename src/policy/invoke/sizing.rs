//! How many launches it takes for every waiting task to begin within `wait_target`.

use crate::policy::pool::Pool;
use crate::policy::workers::Stage;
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
pub fn for_backlog(pool: &Pool, expiring: u32) -> u32 {
    let (settings, census, demand) = (&pool.settings, &pool.workers.census, &pool.demand);
    if demand.model.waiting == 0 {
        return 0;
    }
    let (now, startup) = (pool.now, pool.startup());
    let task_time = demand.learned.task_time.as_secs_f64();
    let poll = settings.poll().unwrap_or_default();
    let lasting_slots = settings.slots_of(census.ready.saturating_sub(expiring)) as f64;

    // Busy slots are relied on to free up only while tasks are seen to finish, and are counted or a mistake
    // would show in time. Workers that have just come up get time to show it, for the tasks they came for.
    let checked = demand.pace() <= settings.late_after() || demand.sees_arrivals(now);
    let turning_over = demand.turning_over(now) && checked;
    let ready = (pool.workers.rows()).filter(|row| row.is_active() && row.stage == Stage::Ready);
    let since = ready.map(|row| row.up.unwrap_or(row.due(startup)));
    let newest_ready = since.max().unwrap_or_default();
    let trial_ends = newest_ready + demand.learned.task_time.mul_f64(1.5) + poll;
    let on_trial = now < trial_ends && !demand.finish_overdue(now);

    // A stale source that cannot see work in flight never shows a task finish. There the model's own ends
    // are trusted, until tasks are read waiting after the trial. A few in an older reading do not count.
    let trusted = demand.backlog().is_some_and(|read| {
        let few = read.as_of < trial_ends && (read.waiting as f64) < lasting_slots / 2.0;
        let unrefuted = read.waiting == 0 || now < trial_ends || few;
        read.in_flight_as_of.is_none() && demand.lag() > poll * 2 && unrefuted
    });

    let (mut ahead, mut launches) = (0.0, 0);
    for (arrived, tasks) in demand.model.arrivals.latest(demand.model.waiting) {
        ahead += tasks as f64;
        // A new worker cannot help before it is up, however late the task is. After a long wait
        // for the reading, a moment more hardly matters.
        let deadline = (arrived + settings.wait_target).max(now + startup + demand.pace() / 32);
        let left = |from: Time| deadline.since(from).as_secs_f64();
        let by_starting = |&(due, count): &(Time, u32)| {
            settings.slots_of(count) as f64 * turns(left(due.max(now)), task_time)
        };
        let mut begun: f64 = census.due.iter().map(by_starting).sum();
        if turning_over || (on_trial && arrived < newest_ready) {
            begun += (lasting_slots * left(now) / task_time).floor();
        } else if trusted {
            begun += (demand.model.ending_by(now + startup) as f64).min(lasting_slots);
        }
        let by_one_more = f64::from(settings.slots) * turns(left(now + startup), task_time);
        launches = launches.max(whole((ahead - begun) / by_one_more));
    }
    launches
}

/// Launches that take over the work of `expiring` workers, less the slots that are free to do so.
pub fn for_replacement(pool: &Pool, expiring: u32) -> u32 {
    let model = &pool.demand.model;
    let lasting = pool.workers.census.active().saturating_sub(expiring);
    let work = pool.settings.workers_for(model.running() + model.waiting);
    work.saturating_sub(lasting).min(expiring)
}
