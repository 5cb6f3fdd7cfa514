//! Keeps the ledger true: what a launch's outcome means, and when to stop believing in a worker.

use std::time::Duration;

use muster_provider::ErrorClass;

use super::Invoke;
use super::ledger::{Launch, Standing};
use crate::policy::{Action, LaunchId, LaunchOutcome, Reading, Reason, Setback, Time};

/// Where the provider states no lifetime, a worker whose end is not reported is counted this long.
/// It is the longest that a Lambda function usually runs.
const ASSUMED_LIFETIME: Duration = Duration::from_secs(900);
/// An open call gets this long past the worker's time limit to answer.
const ANSWER_GRACE: Duration = Duration::from_secs(30);
/// A worker that ends within this of starting has died at once. One that outlives it is sound.
const INFANCY: Duration = Duration::from_secs(5);
/// How long waiting work may stand still beside idle workers. It doubles each time that happens.
const PATIENCE: Duration = Duration::from_secs(15);
const LONGEST_PATIENCE: Duration = Duration::from_secs(300);
/// A refusal, or the reading that is asked for after a worker's end, comes within this.
const PROMPT: Duration = Duration::from_secs(1);
/// A failure that nothing has repeated for this long is forgotten.
const FORGIVE_AFTER: Duration = Duration::from_secs(120);

impl Invoke {
    /// Changes a launch's standing, and takes it off the roster if it is no longer capacity.
    pub(super) fn restate(&mut self, id: LaunchId, standing: Option<Standing>) {
        if let Some(before) = self.ledger.set(id, standing)
            && before.standing.is_capacity()
            && !standing.is_some_and(Standing::is_capacity)
        {
            self.pool.roster.remove(before.at);
        }
    }

    pub(super) fn note_outcome(&mut self, now: Time, id: LaunchId, outcome: LaunchOutcome) {
        let Some(launch) = self.ledger.get(id) else {
            return;
        };
        match outcome {
            LaunchOutcome::Sent => self.ledger.insert(
                id,
                Launch {
                    sent: true,
                    ..launch
                },
            ),
            LaunchOutcome::Missing => {
                self.restate(id, None);
                self.reclaim_tasks(now);
            }
            LaunchOutcome::Detached
                if self.pool.crew.members.contains_key(&id.to_string())
                    && launch.standing.is_capacity() =>
            {
                self.restate(id, Some(Standing::Beating))
            }
            LaunchOutcome::Detached if launch.standing.is_capacity() => {
                self.restate(id, Some(Standing::Detached));
                self.note_success(launch);
            }
            LaunchOutcome::Detached => self.restate(id, Some(Standing::Lost)),
            LaunchOutcome::Failed(class) => {
                let unknown = class == ErrorClass::OutcomeUnknown;
                self.restate(id, unknown.then_some(Standing::Lost));
                self.reclaim_tasks(now);
                if class == ErrorClass::AtCapacity {
                    // Each refusal of a batch lowers this, so the last leaves those that got through.
                    self.ceiling.learn(now, self.ledger.len());
                } else {
                    self.backoff.fail(now, launch.at, Setback::Provider(class));
                }
            }
            LaunchOutcome::Finished | LaunchOutcome::Crashed => {
                if self.pool.crew.beating {
                    self.pool
                        .crew
                        .bury(now, &id.to_string(), &self.pool.settings);
                }
                self.restate(id, None);
                if launch.standing.is_capacity() {
                    self.note_end(now, launch, outcome == LaunchOutcome::Crashed);
                }
            }
        }
    }

    fn note_success(&mut self, launch: Launch) {
        if self
            .backoff
            .streak()
            .is_some_and(|streak| launch.at > streak.last_round)
        {
            self.backoff.succeed();
        }
    }

    /// Tasks that the shadow queue has on slots that are gone.
    fn displaced(&self, now: Time) -> u64 {
        let slots = self.pool.settings.slots_of(self.pool.ready(now));
        let gone = self.pool.demand.shadow.slots().saturating_sub(slots);
        self.pool.running().saturating_sub(slots).min(gone)
    }

    fn drop_displaced(&mut self, now: Time) -> u64 {
        let displaced = self.displaced(now);
        self.pool
            .demand
            .shadow
            .set_running(self.pool.running() - displaced, now);
        displaced
    }

    /// A worker went without finishing, so whatever the shadow queue gave it is waiting again.
    pub(super) fn reclaim_tasks(&mut self, now: Time) {
        let displaced = self.drop_displaced(now);
        self.pool.demand.requeue(now, displaced);
    }

    fn note_end(&mut self, now: Time, launch: Launch, crashed: bool) {
        let age = now.since(launch.at);
        let startup = self.pool.learned.startup;
        let young = age < startup + INFANCY;
        let out_of_time = self.lifetime.is_some_and(|lifetime| age >= lifetime);
        let polled = self.pool.settings.poll.is_some();

        // The last reading is from before this worker's last tasks, and must not launch another.
        if polled && self.pool.waiting() + self.displaced(now) > 0 {
            self.pool.wants_poll = true;
            self.reading_due = now + PROMPT;
        }
        if crashed {
            self.reclaim_tasks(now);
        } else {
            self.drop_displaced(now);
            if age < startup {
                self.pool
                    .demand
                    .shadow
                    .serve(now, self.pool.settings.slots.into());
            }
            // A task that arrived as the last worker was leaving has nothing else to show it.
            let raced = self.pool.last_arrival > Some(launch.at.max(now - PROMPT));
            if !polled && raced && self.ledger.len() == 0 && self.pool.waiting() == 0 {
                self.pool.demand.requeue(now, 1);
            }
        }

        if (crashed && young) || (launch.spare && age < PROMPT && !out_of_time) {
            self.backoff.fail(now, launch.at, Setback::WorkersDying);
        } else if polled && young && !out_of_time {
            self.ended_young = Some(launch);
        } else {
            self.note_success(launch);
        }
    }

    /// A worker that ended young and cleanly did well, unless the work is all still there.
    pub(super) fn judge_young_end(&mut self, now: Time, reading: &Reading) {
        if reading.in_flight == Some(0) {
            self.orphans.succeed();
        }
        let Some(launch) = self.ended_young else {
            return;
        };
        if reading.waiting == 0 || self.pool.last_progress > launch.at {
            self.note_success(launch);
        } else if reading.as_of > launch.at {
            self.backoff.fail(now, launch.at, Setback::WorkersDying);
        } else {
            return;
        }
        self.ended_young = None;
    }

    /// More work in flight than the roster can hold shows that written-off workers were only slow.
    pub(super) fn reinstate(&mut self, now: Time, reading: &Reading) {
        if self.ledger.len() == self.pool.roster.total() {
            return;
        }
        let working = self
            .pool
            .settings
            .workers_for(reading.in_flight.unwrap_or(0));
        let unexplained = working.saturating_sub(self.pool.ready(now));
        for id in self.pick(unexplained, |launch| {
            launch.standing == Standing::WrittenOff
        }) {
            self.ledger.set(id, Some(Standing::Attached));
            self.pool.roster.adopt(1);
        }
    }

    /// Ends a back-off once a launch made after it has lasted.
    pub(super) fn review_backoff(&mut self, now: Time) -> Time {
        let Some(streak) = self.backoff.streak() else {
            return Time::NEVER;
        };
        let trial = match streak.cause {
            Setback::WorkersDying => self.pool.learned.startup + INFANCY,
            _ => PROMPT,
        };
        let verdict = match self.trial_launch() {
            Some(launch) => launch.at + trial,
            None => streak.until + FORGIVE_AFTER,
        };
        if now >= verdict {
            self.backoff.succeed();
        }
        verdict
    }

    /// The first launch since the latest failure that is still standing.
    pub(super) fn trial_launch(&self) -> Option<Launch> {
        let streak = self.backoff.streak()?;
        let since = self
            .ledger
            .iter()
            .rev()
            .take_while(|(_, launch)| launch.at > streak.last_round);
        since
            .map(|(_, launch)| launch)
            .filter(|launch| launch.standing.is_capacity())
            .last()
    }

    /// A task found no worker, so detached workers that had nothing to do must have left.
    pub(super) fn forget_departed(&mut self, now: Time, busy: u64) {
        if !self.ledger.has_detached() {
            return;
        }
        let idle = self
            .pool
            .ready(now)
            .saturating_sub(self.pool.settings.workers_for(busy));
        let settled = now - self.pool.learned.startup - INFANCY;
        let departed = self.pick(idle, |launch| {
            launch.standing == Standing::Detached && launch.at <= settled
        });
        for id in departed {
            self.restate(id, None);
        }
        self.pool.advance(now);
    }

    /// Up to `count` launches that fit, oldest first.
    fn pick(&self, count: u32, fits: impl Fn(&Launch) -> bool) -> Vec<LaunchId> {
        let fitting = self.ledger.iter().filter(|(_, launch)| fits(launch));
        fitting.map(|(id, _)| id).take(count as usize).collect()
    }

    /// Strikes out launches that are past their time limit. Returns when the next one will be.
    pub(super) fn expire(&mut self, now: Time, actions: &mut Vec<Action>) -> Time {
        let life = self.pool.learned.startup + self.lifetime.unwrap_or(ASSUMED_LIFETIME);
        let mut next = Time::NEVER;
        let mut expired = Vec::new();
        for (id, launch) in self.ledger.iter() {
            let end = match (launch.standing.is_reported(), self.lifetime) {
                (false, _) => launch.at + life,
                (true, Some(_)) => launch.at + life + ANSWER_GRACE,
                (true, None) => Time::NEVER,
            };
            if end <= now {
                expired.push((id, launch));
            } else if launch.at + life > now {
                next = next.min(launch.at + life);
                break;
            } else {
                next = next.min(end);
            }
        }
        for (id, launch) in expired {
            self.restate(id, None);
            if launch.standing.is_open() {
                actions.push(Action::Abandon(id));
                self.reclaim_tasks(now);
                // It may never have come up, and with no source nothing else would show its tasks.
                if self.pool.settings.poll.is_none() && !launch.spare && self.pool.waiting() == 0 {
                    self.pool.demand.requeue(now, 1);
                }
            } else {
                self.drop_displaced(now);
            }
            self.pool.advance(now);
        }
        next
    }

    /// How many ready workers are near their time limit, and when the next one will be.
    pub(super) fn expiring(&self, now: Time) -> (u32, Time) {
        let Some(lifetime) = self.lifetime else {
            return (0, Time::NEVER);
        };
        let startup = self.pool.learned.startup;
        // The successor should be up in time, but a short life is not to be spent mostly in twos.
        let overlap = (startup + PROMPT).min(lifetime / 4);
        let workers = self
            .ledger
            .iter()
            .filter(|(_, launch)| launch.standing.is_capacity());
        let mut count = 0;
        for (_, launch) in workers {
            let from = launch.at + startup + lifetime - overlap;
            if from > now {
                return (count, from);
            }
            count += 1;
        }
        (count, Time::NEVER)
    }

    /// The progress guarantee. When waiting work has stood still for too long, workers that should
    /// have taken it stop counting as capacity, and room is made for others where that is safe.
    pub(super) fn break_stall(&mut self, now: Time, actions: &mut Vec<Action>) -> Option<Reason> {
        let reading = self.pool.reading(now);
        let waiting = reading.map_or(self.pool.waiting(), |reading| reading.waiting);
        if waiting == 0 || self.pool.last_progress > self.last_stall {
            self.stalls = 0;
        }
        if waiting == 0 || self.pool.saturation.is_limited() {
            return None;
        }
        let startup = self.pool.learned.startup;
        let lag = self
            .pool
            .demand
            .last
            .map_or(Duration::ZERO, |seen| seen.at.since(seen.reading.as_of));
        let patience = (PATIENCE * (1 << self.stalls.min(8)))
            .min(LONGEST_PATIENCE)
            .max(startup)
            + lag;
        let stuck_since = match (reading, self.pool.backlogged_since) {
            (Some(_), Some(since)) => since.max(self.pool.last_progress),
            // With no readings, work is known to stand still only when there is nobody to do it.
            _ if self.pool.roster.total() == 0 => self.pool.demand.waiting().next()?.0,
            _ => return None,
        };
        let stuck = now.since(stuck_since);
        if stuck < patience {
            return None;
        }
        let overdue = |launch: &Launch| launch.at + startup + patience <= now;
        let busy = reading
            .and(self.pool.demand.last)
            .map_or(0, |seen| seen.busy);
        let busy_workers = self.pool.settings.workers_for(busy);
        let in_flight = reading.and_then(|reading| reading.in_flight);

        // The work in flight is credited to the oldest, as the newest are likeliest never to have come up.
        let mut useless = self.pick(u32::MAX, |launch| {
            launch.standing.is_capacity() && overdue(launch)
        });
        useless.drain(..useless.len().min(busy_workers as usize));
        let mut acted = !useless.is_empty();
        for id in useless {
            let attached = self
                .ledger
                .get(id)
                .is_some_and(|launch| launch.standing.is_open());
            self.restate(id, attached.then_some(Standing::WrittenOff));
        }
        self.reclaim_tasks(now);
        self.pool.advance(now);

        if self.ledger.len() >= self.ceiling.at(now) {
            // With nothing in flight, no task can be cut.
            if in_flight == Some(0) {
                for id in self.pick(u32::MAX, |launch| launch.standing == Standing::WrittenOff) {
                    self.restate(id, Some(Standing::Stopping));
                    actions.push(Action::Stop(id));
                    acted = true;
                }
            }
            let may_be_gone = match in_flight {
                Some(_) => self.ledger.len() > busy_workers,
                None => stuck >= self.pool.settings.task_time * 2,
            };
            let count = u32::from(may_be_gone && now.since(self.last_stall) >= patience);
            for id in self.pick(count, |launch| {
                !launch.standing.is_reported() && overdue(launch)
            }) {
                self.restate(id, None);
                self.drop_displaced(now);
                acted = true;
            }
        }
        if acted {
            self.stalls += 1;
            self.last_stall = now;
        }
        (self.stalls > 0).then_some(Reason::Stalled { waiting, stuck })
    }
}
