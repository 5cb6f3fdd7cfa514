//! The one place where an invoke pool gives up workers: the dead, those that take no work, and wrapped
//! ones that it does not need. It stops none that may hold a task.

use std::time::Duration;

use super::launches::{INFANCY, Launches, drop_displaced, reclaim_tasks};
use crate::policy::pool::Pool;
use crate::policy::window::PeakWindow;
use crate::policy::workers::{Id, Stage, Worker};
use crate::policy::{Action, LaunchOutcome, Reason};

/// How long waiting work may stand still beside idle workers, if they start more quickly than this.
const STALL_AFTER: Duration = Duration::from_secs(15);
/// Each replacement gets half as long as the work has stood, up to this.
const LONGEST_CHANCE: Duration = Duration::from_secs(300);
/// A wrapped worker is kept for this long and a start-up after it was last needed.
const LINGER: Duration = Duration::from_secs(4);

pub fn stall_after(pool: &Pool) -> Duration {
    STALL_AFTER.max(pool.startup())
}

/// Gives up the dead, and those that take no work. Returns why it stopped workers, if it did.
pub fn give_up(pool: &mut Pool, launches: &mut Launches, stall: Option<Reason>) -> Option<Reason> {
    let count = stop_dead(pool, launches);
    if pool.overridden.is_none() {
        write_off(pool, launches.ceiling.at(pool), stall);
    }
    (count > 0).then_some(Reason::Dead { count })
}

fn stop(pool: &mut Pool, id: Id) {
    pool.workers.set_stage(id, Stage::Stopping(0));
    pool.outbox.push(Action::Stop(id));
}

/// A dead worker whose call is open is stopped. Any other has crashed.
fn stop_dead(pool: &mut Pool, launches: &mut Launches) -> u32 {
    if pool.workers.census.leaving == 0 {
        return 0;
    }
    let (now, dead) = (pool.now, pool.workers.select(Worker::is_dead));
    for &id in &dead {
        let worker = pool.workers.get(id).cloned().unwrap_or_default();
        if worker.report.is_none() {
            launches.note_death(pool, worker.asked.unwrap_or(now));
        }
        match worker.is_attached() {
            true => stop(pool, id),
            false => launches.note_outcome(pool, id, LaunchOutcome::Crashed),
        }
    }
    if !dead.is_empty() {
        let lost = pool.demand.model.displace(u64::MAX);
        pool.demand.requeue(now, lost);
    }
    dead.len() as u32
}

/// A task found no worker, so the idle ones whose end would not show must have left.
pub fn forget_departed(pool: &mut Pool, in_flight: Option<u64>) {
    let busy = in_flight.unwrap_or(pool.demand.model.running());
    let idle = (pool.workers.census.ready).saturating_sub(pool.settings.workers_for(busy));
    if idle > 0 && pool.demand.progress.backlog_since.is_none() {
        let settled =
            |row: &Worker| row.is_active() && row.due(pool.startup() + INFANCY) <= pool.now;
        let departed = (pool.workers).select(|row| row.is_unwatched() && settled(row));
        for &id in departed.iter().take(idle as usize) {
            pool.workers.remove(id);
        }
        pool.advance(None);
    }
}

/// Tasks wait, and every worker may have left during a restart. They still count, but are not relied on.
pub fn all_may_have_departed(pool: &Pool) -> bool {
    let unsure = |row: &Worker| row.is_unwatched() && row.is_adopted() && row.stage == Stage::Ready;
    let mut active = pool.workers.rows().filter(|row| row.is_active());
    pool.figures.waiting > 0 && pool.workers.census.ready > 0 && active.all(unsure)
}

/// When waiting work has stood still for too long, workers that should have taken it stop counting
/// as capacity, and room is made for others where that is safe.
fn write_off(pool: &mut Pool, ceiling: u32, stall: Option<Reason>) {
    let (now, stalled) = (pool.now, stall.is_some());
    let stuck = match stall {
        Some(Reason::Stalled { stuck, .. }) => stuck,
        _ => pool.demand.progress.standstill(now).unwrap_or_default(),
    };
    if stuck < stall_after(pool) + pool.demand.lag() {
        return;
    }
    let given = pool.startup() + (stuck / 2).min(LONGEST_CHANCE).max(stall_after(pool));
    let overdue = |worker: &Worker| worker.due(given) <= now && !worker.is_pending();
    if stalled {
        // The work in flight is credited to the oldest, as the newest are likeliest never to have come up.
        let busy = pool.settings.workers_for(pool.demand.busy());
        let useless = pool.workers.select(|row| row.is_active() && overdue(row));
        for &id in useless.iter().skip(busy as usize) {
            match pool.workers.get(id).is_some_and(Worker::is_unwatched) {
                true => drop(pool.workers.remove(id)),
                false => pool.workers.set_stage(id, Stage::WrittenOff),
            }
        }
        reclaim_tasks(pool);
    }
    if pool.workers.census.total() < ceiling {
        return;
    }
    let (workers, read) = (&pool.workers, pool.demand.backlog());
    let seen = read.is_some_and(|read| read.whole && read.in_flight_as_of.is_some());
    let written_off = workers.select(|row| row.stage == Stage::WrittenOff && row.is_attached());
    let unwatched = workers.select(|row| row.is_unwatched() && overdue(row));
    // With nothing in flight, no task can be cut.
    if seen && pool.figures.in_flight == 0 {
        written_off.into_iter().for_each(|id| stop(pool, id));
    }
    let may_be_gone = (seen && stalled) || (!seen && stuck >= pool.settings.task_time * 2);
    let due = pool.last_growth.is_none_or(|at| at + given <= now);
    if let Some(&id) = unwatched.first().filter(|_| may_be_gone && due) {
        pool.workers.remove(id);
        drop_displaced(pool);
    }
}

/// Tells the wrapped workers beyond the need to finish and leave. A pin at 0 tells every worker.
pub fn drain_surplus(pool: &mut Pool, needed_lately: &mut PeakWindow) {
    let (now, census, figures) = (pool.now, &pool.workers.census, &pool.figures);
    if census.reporting == 0 {
        return;
    }
    let in_doubt = !pool.demand.model.doubt_left().is_zero();
    let tasks = (figures.waiting + figures.in_flight).max(in_doubt.into());
    let mut needed = pool.settings.workers_for(tasks);
    if let Some((useful, _)) = pool.useful(census.active(), stall_after(pool) * 2) {
        needed = needed.min(useful);
    }
    let blind = pool.blindness().map(|_| census.active());
    needed_lately.push(now, blind.unwrap_or(needed.max(pool.floor().0)));
    let linger = LINGER + pool.startup();
    let (peak, ends) = needed_lately.peak(now, linger);
    pool.wake(ends);
    let pinned = pool.overridden.and_then(|word| word.count);
    let mut surplus = census.active().saturating_sub(pinned.unwrap_or(peak));
    if surplus + census.leaving == 0 {
        return;
    }
    for worker in pool.workers.rows_mut() {
        let told = (worker.is_wrapped() && worker.due(linger) <= now)
            || (pinned == Some(0) && worker.report.is_some());
        if told && worker.is_active() && surplus > 0 {
            worker.drain(now, false);
            surplus -= 1;
        } else if worker.stage == Stage::WrittenOff && worker.is_wrapped() {
            worker.stage = Stage::Draining(Default::default());
        } else if !worker.is_wrapped() && pinned != Some(0) {
            worker.take_back();
        }
    }
}
