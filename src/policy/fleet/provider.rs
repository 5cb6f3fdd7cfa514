//! What the provider is told of the desired count, and what its answers mean for the table of workers.

use muster_provider::ErrorClass;

use super::sync::{Read, WATCH_EVERY};
use super::{Fleet, Pass, draining};
use crate::policy::workers::{Stage, Worker};
use crate::policy::{Action, Cut, Listed, Reason, Time};

/// How many workers a warm pool starts at once, unless `batch` says.
const WARM_BATCH: u32 = 5;

/// Why these workers are stopped, of the `found` that there are, and whether that may cut work.
fn retirement(found: u32, workers: &[&Worker]) -> (Reason, Option<Cut>) {
    let (count, mut dead, mut tasks) = (workers.len() as u32, 0, 0);
    for worker in workers {
        match worker.stage {
            Stage::Stopping(in_hand) => tasks += u64::from(in_hand),
            _ => dead += 1,
        }
    }
    let reason = match (tasks, dead) {
        (0, 0) => Reason::Retire { count },
        (0, count) => Reason::Dead { count },
        _ => Reason::DrainExpired(found, found.saturating_sub(count), tasks),
    };
    (reason, (tasks > 0).then_some(Cut::DrainExpired))
}

impl Fleet {
    /// How many workers the tasks in flight show to be running.
    fn working(&self) -> u32 {
        self.pool.settings.workers_for(self.pool.demand.busy())
    }

    /// How many workers are running or on their way. Of a count that failed for lack of room, that is the
    /// one before, or as many as are seen working. `None` until the provider has been read.
    pub(super) fn standing(&self) -> Option<u32> {
        let (fleet, before) = (self.sync.fleet?, self.sync.achieved);
        let seen = |before: u32| before.max(self.working()).max(fleet.ready.unwrap_or(0));
        let before = before.filter(|_| self.sync.lacks_room());
        Some(before.map_or(fleet.count, seen).min(fleet.count))
    }

    /// The most workers that the pool may have. A learned ceiling stops growth, and takes no worker away.
    pub(super) fn room(&self) -> u32 {
        let running = match (self.sync.achieved, self.sync.lacks_room()) {
            (None, true) => self.working().max(self.sync.proven),
            _ => self.standing().unwrap_or(0),
        };
        (self.sync.ceiling.at(&self.pool)).max(running.min(self.pool.settings.max))
    }

    /// Brings the table and the model up to date.
    pub(super) fn advance(&mut self) {
        let (standing, pool) = (self.standing(), &mut self.pool);
        pool.advance(standing);
        let rows = pool.workers.census.total();
        if let Some(count) = standing.filter(|count| count + pool.workers.unlisted != rows) {
            pool.workers.fit(pool.now, count, Some(pool.now));
            pool.advance(standing);
        }
    }

    /// The same, if a row has changed in this decision.
    pub(super) fn recount(&mut self) {
        if self.pool.workers.census.until <= self.pool.now {
            self.advance();
        }
    }

    /// The provider's count covers listed workers that are draining too, until they are stopped by name.
    fn provider_count(&self) -> u32 {
        let (pool, intake_paused) = (&self.pool, self.gate.paused.is_some());
        let draining =
            |row: &Worker| row.listed().is_some() && matches!(row.stage, Stage::Draining(_));
        match pool.workers.census.leaving > 0 && !intake_paused {
            true => pool.desired + pool.workers.count(draining),
            false => pool.desired,
        }
    }

    pub(super) fn note_read(&mut self, read: Read, list: Option<Vec<Listed>>) {
        let (now, first, pool) = (self.pool.now, self.sync.fleet.is_none(), &mut self.pool);
        let workers = &mut pool.workers;
        workers.listed = read.map_or(workers.listed, |_| list.is_some());
        if let Some(list) = list {
            workers.reconcile(now, list, first, &pool.settings);
        }
        // Only the list shows that a worker has exited, and until then its seats are handed out.
        let every = match pool.settings.interval {
            interval if workers.listed && pool.leases.is_used() => interval.min(WATCH_EVERY),
            interval => interval,
        };
        let wanted = self.provider_count();
        self.sync.note_read(&self.pool, read, wanted, every);
        let (Ok(fleet), Some(standing)) = (read, self.standing()) else {
            return;
        };
        let (workers, desired) = (&mut self.pool.workers, &mut self.pool.desired);
        if first {
            workers.fit(now, fleet.ready.unwrap_or(standing).min(standing), None);
            // Workers that are found running may have had tasks all along, seen or not.
            let (demand, settings) = (&mut self.pool.demand, &self.pool.settings);
            demand.progress.orphans.take_if(|_| standing > 0);
            if standing > 0 && settings.rules.is_empty() && settings.schedule.is_empty() {
                demand.last_traffic.get_or_insert(Time::ORIGIN);
            }
            // What is running was wanted by somebody, so it goes only as any other surplus would.
            let leaving = workers.count(|row| row.listed().is_some() && !row.is_active());
            let active = standing.saturating_sub(leaving);
            if active > *desired || self.unwritten.is_some() {
                *desired = active.max(*desired);
                self.gate.wanted_lately.push(now, *desired);
            }
        }
        if std::mem::replace(&mut workers.unlisted, fleet.draining) != fleet.draining {
            workers.touch();
        }
        if let Some(ready) = fleet.ready {
            workers.fit(now, standing, Some(now));
            workers.note_ready(ready);
        }
    }

    pub(super) fn note_written(&mut self, result: Result<(), ErrorClass>) {
        let (now, before) = (self.pool.now, self.standing());
        self.sync.note_written(&self.pool, result);
        // The hold is for the new workers' sake, so it runs from when they were started.
        if result.is_ok() && self.unwritten.is_some() && self.standing() > before {
            self.pool.last_growth = Some(now);
        }
    }

    /// Makes the call that is due. Only a `pass` lets the count go down. Returns the call's reason or
    /// what holds it back, and whether it may cut work.
    pub(super) fn call_provider(&mut self, pass: Option<Pass>) -> (Option<Reason>, Option<Cut>) {
        let (pool, now, paused) = (&self.pool, self.pool.now, self.pool.is_paused());
        let (read, standing) = (self.sync.fleet.map(|it| it.count), self.standing());
        let listed = || pool.workers.rows().filter(|row| row.listed().is_some());
        let mut desired = self.provider_count().min(self.room());
        if draining::picks_workers(pool) {
            desired = desired.max(listed().filter(|row| row.is_alive()).count() as u32);
        }
        self.unwritten.take_if(|_| read == Some(desired));
        let mut stopping = Vec::new();
        if pool.workers.census.leaving > 0 && !paused {
            stopping.extend(listed().filter(|row| !row.is_alive()));
        }
        let name = |row: &&Worker| Some((row.listed()?.id.clone(), row.is_dead()));
        let names = stopping.iter().filter_map(name).collect();

        let (settings, found) = (&pool.settings, read.unwrap_or(0));
        let warm = settings.single_use || (pool.leases.is_used() && settings.slots == 1);
        let batch = settings.batch.or(warm.then_some(WARM_BATCH));
        let count = batch.map_or(desired, |batch| desired.min(found.saturating_add(batch)));
        let shrinks = Some(desired) < standing;
        let allowed = !paused && (!shrinks || pass.is_some());
        let action = self.sync.call(now, allowed.then_some(count), names);

        let (reason, shrink) = match action {
            Some(Action::Retire(_)) => {
                let (reason, cut) = retirement(found, &stopping);
                (Some(reason), Some(Pass(cut)))
            }
            Some(Action::Resize(_)) => {
                let reason = self.unwritten.or(Some(Reason::Correct { found, desired }));
                (reason, pass.filter(|_| shrinks))
            }
            _ => {
                let (backoff, owed) = (&self.sync.backoff, allowed && found != desired);
                let barred = !paused && (owed || read.is_none() || now < backoff.until());
                (backoff.reason(now).filter(|_| barred), None)
            }
        };
        shrink.inspect(|pass| self.gate.note_call(pool, pass.0));
        self.pool.outbox.extend(action);
        (reason, shrink.and_then(|pass| pass.0))
    }
}
