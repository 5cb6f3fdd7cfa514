//! What a launch's outcome means, for its worker's tasks and for the launches to come.

use std::time::Duration;

use muster_provider::ErrorClass;

use super::Lifetime;
use crate::policy::backoff::Backoff;
use crate::policy::ceiling::Ceiling;
use crate::policy::pool::Pool;
use crate::policy::saved::SavedLaunch;
use crate::policy::workers::{Id, Stage, Tie, Worker};
use crate::policy::{Action, LaunchOutcome, Setback, Time};

/// A worker that ends within this of starting has died at once. One that outlives it is sound.
pub const INFANCY: Duration = Duration::from_secs(5);
/// A call leaves within this, and a refusal or a reading that is asked for comes within it.
pub const PROMPT: Duration = Duration::from_secs(1);
/// A failure that nothing has repeated for this long is forgotten.
const FORGIVE_AFTER: Duration = Duration::from_secs(120);

#[derive(Debug, Default)]
pub struct Launches {
    pub ceiling: Ceiling,
    pub backoff: Backoff,
    pub lifetime: Lifetime,
    /// Launches wait until this for the reading that follows a worker's end, or the pool's start.
    pub reading_due: Time,
    /// When a worker was launched that ended cleanly but soon. The next reading tells whether it did any work.
    ended_young: Option<Time>,
    /// How long a worker must last to end a back-off.
    trial: Duration,
}

/// Comes after workers have gone. Takes the tasks that the model had given them out of it.
pub fn drop_displaced(pool: &mut Pool) -> u64 {
    let before = pool.demand.model.slots;
    pool.advance(None);
    pool.demand.model.displace(before)
}

/// Workers went without finishing, so whatever the model gave them is waiting again.
pub fn reclaim_tasks(pool: &mut Pool) {
    let displaced = drop_displaced(pool);
    pool.demand.requeue(pool.now, displaced);
}

/// With no source, nothing would show the tasks that a worker may have left behind.
pub fn suspect_a_task(pool: &mut Pool) {
    if !pool.has_source() && pool.demand.model.waiting == 0 {
        pool.demand.requeue(pool.now, 1);
    }
}

impl Launches {
    pub fn note_outcome(&mut self, pool: &mut Pool, id: Id, outcome: LaunchOutcome) {
        let (now, workers) = (pool.now, &mut pool.workers);
        let Some(mut worker) = workers.get(id).cloned() else {
            return;
        };
        let (launched, was_ready) = (worker.asked.unwrap_or(now), worker.stage == Stage::Ready);
        let failure = match outcome {
            LaunchOutcome::Sent => return workers.note_sent(id),
            // One that runs may still be loading its app, so only its work shows that it is ready.
            LaunchOutcome::Running(runs) => {
                let began = now - pool.demand.learned.startup;
                worker.asked = worker.asked.max(worker.platform_ready.map(|_| began));
                worker.platform_ready = (!runs).then_some(false);
                return workers.insert(id, worker);
            }
            LaunchOutcome::Detached => {
                workers.change(id, |row| row.tie = Tie::Detached);
                return self.note_success(launched);
            }
            LaunchOutcome::Finished | LaunchOutcome::Crashed => {
                workers.bury(now, id, &pool.settings);
                return self.note_end(pool, &worker, outcome == LaunchOutcome::Crashed);
            }
            LaunchOutcome::Missing => None,
            LaunchOutcome::Failed(class) => Some(class),
        };
        workers.remove(id);
        let left = workers.rows().len() as u32;
        match failure {
            // Each refusal of a batch lowers this, so the last leaves those that got through.
            Some(ErrorClass::AtCapacity) => self.ceiling.learn(pool, left),
            Some(class) => self.backoff.fail(pool, launched, Setback::Provider(class)),
            None => {}
        }
        if failure == Some(ErrorClass::OutcomeUnknown) {
            if worker.report.is_none() {
                worker.stage = Stage::WrittenOff;
            }
            worker.tie = Tie::Detached;
            pool.workers.insert(id, worker);
        }
        if was_ready {
            reclaim_tasks(pool);
        }
    }

    /// A worker whose call is open has ended only when that answers.
    pub fn note_goodbye(&mut self, pool: &mut Pool, name: &str) {
        let id = pool.workers.named(name).or(name.parse().ok());
        match id.and_then(|id| Some((id, &pool.workers.get(id)?.tie))) {
            Some((id, Tie::Detached)) => self.note_outcome(pool, id, LaunchOutcome::Finished),
            Some((id, Tie::Stray)) => drop(pool.workers.remove(id)),
            _ => {}
        }
    }

    fn note_success(&mut self, launched: Time) {
        (self.backoff.streak).take_if(|streak| launched > streak.last_round);
    }

    /// A worker that was `launched` then has ended, and nothing shows that it ever worked.
    pub fn note_death(&mut self, pool: &Pool, launched: Time) {
        self.trial = pool.now.since(launched).min(FORGIVE_AFTER);
        self.backoff.fail(pool, launched, Setback::WorkersDying);
    }

    fn note_end(&mut self, pool: &mut Pool, worker: &Worker, crashed: bool) {
        let (now, launched) = (pool.now, worker.asked.unwrap_or(pool.now));
        let (slots, displaced) = (pool.demand.model.slots, drop_displaced(pool));
        let (age, startup, polled) = (now.since(launched), pool.startup(), pool.has_source());
        let (last, demand) = (pool.workers.census.active() == 0, &mut pool.demand);
        // The last reading is from before this worker's last tasks, and must not launch another.
        self.reading_due = self.reading_due.max(now);
        if polled && demand.model.waiting + displaced > 0 {
            pool.outbox.push(Action::Poll);
            self.reading_due = now + PROMPT;
        }
        match worker.stage {
            Stage::Starting | Stage::Ready if crashed => demand.requeue(now, displaced),
            Stage::Starting | Stage::Ready => {
                let served = pool.settings.slots_of((age < startup).into());
                (demand.progress).note_offer(now, slots, demand.busy(), &pool.settings);
                demand.model.serve(now, served);
            }
            // One that was slow to stop was busy, so the queue may not be empty.
            Stage::Draining(told) if last && now.since(told.since) > INFANCY => {
                return suspect_a_task(pool);
            }
            _ => return,
        }
        // A task can arrive just as the last worker is leaving.
        let raced = demand.last_arrival > Some(launched.max(now - PROMPT));
        if last && ((crashed && !worker.spare) || raced) {
            suspect_a_task(pool);
        }

        // With no source and no heartbeat, nothing shows that a worker that crashed had ever worked.
        let young = age < startup + INFANCY;
        let unproven = young || (!polled && worker.report.is_none());
        let out_of_time = self.lifetime.0.is_some_and(|lifetime| age >= lifetime);
        if (crashed && unproven) || (worker.spare && age < PROMPT && !out_of_time) {
            self.note_death(pool, launched);
        } else if polled && young && !out_of_time {
            self.ended_young = Some(launched);
        } else {
            self.note_success(launched);
        }
    }

    /// Judges launches by the reading that has just come, if one has.
    pub fn note_poll(&mut self, pool: &mut Pool) {
        let (now, last_move) = (pool.now, pool.demand.progress.last_move);
        self.reading_due = self.reading_due.min(now);
        let Some(read) = pool.demand.backlog() else {
            return;
        };
        // A worker that ended young and cleanly did well, unless the work is all still there.
        let did_well = |launched: &mut Time| read.waiting == 0 || last_move > *launched;
        if let Some(launched) = self.ended_young.take_if(did_well) {
            self.note_success(launched);
        } else if let Some(launched) = self.ended_young.take_if(|at| read.stated_as_of > *at) {
            self.backoff.fail(pool, launched, Setback::WorkersDying);
        }
        // New work in flight, more than the ready workers can hold, shows that written-off ones were only slow.
        let (working, workers) = (pool.settings.workers_for(read.in_flight), &mut pool.workers);
        let unexplained = working.saturating_sub(workers.census.ready) as usize;
        if unexplained > 0 && workers.census.leaving > 0 && last_move == now {
            let slow = workers.select(|row| row.stage == Stage::WrittenOff && row.is_attached());
            for &id in slow.iter().take(unexplained) {
                workers.set_stage(id, Stage::Ready);
            }
        }
    }

    /// Ends a back-off once a launch made after it has lasted.
    pub fn review_backoff(&mut self, pool: &Pool) {
        let Some(streak) = self.backoff.streak else {
            return;
        };
        let trial = match streak.cause {
            Setback::WorkersDying => self.trial.max(pool.startup()) + INFANCY,
            _ => PROMPT,
        };
        let passed = self.trial_launch(pool).map(|launched| launched + trial);
        let ends = passed.unwrap_or(streak.until + FORGIVE_AFTER);
        self.backoff.streak.take_if(|_| pool.now >= ends);
        pool.wake(ends);
    }

    /// What has failed twice is tried with one worker, not with all of them.
    pub fn allowed_by_backoff(&self, pool: &Pool) -> u32 {
        use ErrorClass::{Throttled, Transient};
        let passing = |cause| matches!(cause, Setback::Provider(Throttled { .. } | Transient));
        match self.backoff.streak {
            Some(streak) if pool.now < streak.until => 0,
            Some(streak) if streak.rounds > 1 && !passing(streak.cause) => {
                self.trial_launch(pool).is_none().into()
            }
            _ => u32::MAX,
        }
    }

    /// When the first launch since the latest failure left, of those that still stand.
    fn trial_launch(&self, pool: &Pool) -> Option<Time> {
        let failed = Some(self.backoff.streak?.last_round);
        let active = pool.workers.rows().rev().filter(|row| row.is_active());
        active.take_while(|row| row.asked > failed).last()?.asked
    }
}

pub fn save(pool: &Pool, now: Time) -> Vec<SavedLaunch> {
    let save = |(id, worker): (Id, &Worker)| {
        let at = worker.asked.filter(|_| worker.tie != Tie::Stray)?;
        let sent = worker.tie != Tie::Attached { sent: false } || now.since(at) >= PROMPT;
        Some(SavedLaunch {
            id,
            at,
            relied_on: sent && worker.is_active(),
            spare: worker.spare,
        })
    };
    pool.workers.iter().filter_map(save).collect()
}

/// Every launch counts towards `max` until its provider says what became of it. One that may never
/// have left is not relied on, unless a source will show whether its tasks were taken.
pub fn restore(pool: &mut Pool, launches: Vec<SavedLaunch>) {
    for launch in launches {
        let sent = launch.relied_on || pool.has_source();
        let mut worker = Worker::new(Tie::Attached { sent }, Some(launch.at));
        worker.spare = launch.spare;
        if !sent {
            worker.stage = Stage::WrittenOff;
        }
        pool.workers.insert(launch.id, worker);
        pool.outbox.push(Action::Adopt(launch.id));
    }
}
