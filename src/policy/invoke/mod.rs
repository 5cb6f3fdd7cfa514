//! The invoke strategy: launch N more workers, each of which ends by itself.

mod ledger;
mod lifeline;
mod sizing;
mod upkeep;

use std::time::Duration;

use muster_provider::ErrorClass;

use self::ledger::{Launch, Ledger};
use super::backoff::Backoff;
use super::ceiling::Ceiling;
use super::time::earliest;
use super::tracker::Tracker;
use super::{
    Action, Decision, Input, Layers, Limit, Reason, Saved, Setback, Settings, Strategy, Time,
    Workers,
};

#[derive(Debug)]
pub struct Invoke {
    pool: Tracker,
    ledger: Ledger,
    ceiling: Ceiling,
    backoff: Backoff,
    /// Spaces out launches for work in flight that no worker picks up. It never delays any other.
    orphans: Backoff,
    lifetime: Option<Duration>,
    /// `initial`, until it has been launched.
    initial: u32,
    /// Launches wait until this for the reading that follows a worker's end.
    reading_due: Time,
    /// A worker that ended cleanly but soon. The next reading tells whether it did any work.
    ended_young: Option<Launch>,
    /// How often workers were written off since work last moved, and when last.
    stalls: u32,
    last_stall: Time,
}

/// Launches that are wanted, by cause, before any limit.
struct Wanted {
    backlog: u32,
    replacement: u32,
    floor: u32,
    reason: Option<Reason>,
}

impl Invoke {
    pub fn new(settings: Settings, now: Time, seed: u64) -> Self {
        Self {
            ledger: Ledger::default(),
            ceiling: Ceiling::new(settings.max),
            backoff: Backoff::new(seed),
            orphans: Backoff::new(seed),
            lifetime: None,
            initial: settings.initial,
            reading_due: now,
            ended_young: None,
            stalls: 0,
            last_stall: Time::ORIGIN,
            pool: Tracker::new(settings, now),
        }
    }

    fn wanted(&self, now: Time, expiring: u32) -> Wanted {
        let pool = &self.pool;
        let mut backlog = sizing::for_backlog(pool, now, expiring);
        let replacement = sizing::for_replacement(pool, expiring).saturating_sub(backlog);
        let mut reason = match (backlog, replacement) {
            (0, 0) => None,
            (0, count) => Some(Reason::Replace { count }),
            _ => Some(Reason::Launch {
                count: backlog + replacement,
                waiting: pool.waiting(),
            }),
        };

        // Only a live worker can pick up what a dead one was holding.
        let in_flight = pool
            .reading(now)
            .and_then(|reading| reading.in_flight)
            .unwrap_or(0);
        if reason.is_none()
            && in_flight > 0
            && pool.running() > 0
            && self.ledger.len() == 0
            && now >= self.orphans.until()
        {
            backlog = 1;
            reason = Some(Reason::Orphaned { in_flight });
        }

        let (floor, _, floor_reason) = match pool.floor(now) {
            (floor, limit, _) if self.initial > floor => (
                self.initial,
                limit,
                Reason::Initial {
                    count: self.initial,
                },
            ),
            floor => floor,
        };
        let floor = pool
            .operators_word(now)
            .and_then(|(count, _)| count)
            .unwrap_or(floor);
        let lasting = pool.roster.total().saturating_sub(expiring);
        let floor =
            floor.saturating_sub(lasting.saturating_add(backlog).saturating_add(replacement));
        let reason = reason.or((floor > 0).then_some(floor_reason));
        Wanted {
            backlog,
            replacement,
            floor,
            reason,
        }
    }

    /// How many of `wanted` may leave now, and what holds back the rest.
    fn allowed(&self, now: Time, wanted: u32) -> (u32, Option<(Limit, Reason)>) {
        let workers = self.ledger.len();
        let mut allowed = (wanted, None);
        let mut limit = |room: u32, why: (Limit, Reason)| {
            if room < allowed.0 {
                allowed = (room, Some(why));
            }
        };
        let refusal = self.ceiling.refusal(now, workers.saturating_add(wanted));
        limit(self.ceiling.at(now).saturating_sub(workers), refusal);

        let useful = self
            .pool
            .saturation
            .cap(now, workers)
            .max(self.pool.floor(now).0);
        if let Some((count, reason)) = self.pool.operators_word(now) {
            limit(
                count.unwrap_or(0).saturating_sub(workers),
                (Limit::Override, reason),
            );
        }
        limit(
            useful - workers,
            (Limit::Throughput, Reason::RateLimited { workers }),
        );

        if let (Some(streak), Some(reason)) = (self.backoff.streak(), self.backoff.reason(now)) {
            let passing = matches!(
                streak.cause,
                Setback::Provider(ErrorClass::Throttled { .. } | ErrorClass::Transient)
            );
            if now < streak.until {
                limit(0, (Limit::Backoff, reason));
            } else if streak.rounds > 1 && !passing {
                // What has failed twice is tried with one worker, not with all of them.
                limit(
                    u32::from(self.trial_launch().is_none()),
                    (Limit::Backoff, reason),
                );
            }
        }
        if now < self.reading_due {
            limit(0, (Limit::UnknownBacklog, Reason::AwaitingReading));
        }
        allowed
    }

    /// Why a pool that wants no launch is as it is.
    fn at_rest(&self, now: Time) -> Reason {
        let pool = &self.pool;
        let (floor, limit, floor_reason) = pool.floor(now);
        let inputs = pool.inputs(now);
        let waiting = pool
            .reading(now)
            .map_or(inputs.waiting, |read| read.waiting.max(inputs.waiting));
        if limit == Limit::Fallback {
            floor_reason
        } else if pool.crew.suspects_network(now) {
            Reason::WorkersSilent
        } else if pool.source_failing(now) {
            pool.unknown_backlog(now)
        } else if let Some(reason) = self.backoff.reason(now) {
            reason
        } else if self.stalls > 0 {
            Reason::Stalled {
                waiting,
                stuck: now.since(pool.backlogged_since.unwrap_or(now).max(pool.last_progress)),
            }
        } else if let Some(reason) = self.orphans.reason(now).filter(|_| self.ledger.len() == 0) {
            reason
        } else if waiting + inputs.in_flight > 0 && self.ledger.len() > 0 {
            Reason::Covered {
                waiting,
                in_flight: inputs.in_flight,
                workers: self.ledger.len(),
            }
        } else if floor > 0 {
            floor_reason
        } else {
            Reason::Idle
        }
    }
}

impl Strategy for Invoke {
    fn observe(&mut self, now: Time, input: Input) {
        self.pool.advance(now);
        match input {
            Input::Events(events) => {
                if events.match_failures > 0 && self.pool.backlogged_since.is_none() {
                    self.forget_departed(now, self.pool.running());
                }
                self.pool
                    .note_events(now, events, !self.pool.sees_slots(now));
            }
            Input::Reading(reading) => {
                if reading.waiting > 0 && self.pool.backlogged_since.is_none() {
                    self.forget_departed(now, reading.in_flight.unwrap_or(self.pool.running()));
                }
                self.pool.note_reading(now, reading);
                self.judge_young_end(now, &reading);
                self.reinstate(now, &reading);
                self.reading_due = now;
            }
            Input::PollFailed => {
                self.pool.note_failed_poll();
                self.reading_due = now;
            }
            Input::Limits { lifetime, workers } => {
                self.lifetime = lifetime;
                self.ceiling.state(workers);
            }
            Input::Launched(id, outcome) => self.note_outcome(now, id, outcome),
            Input::Request(ticket, request) => {
                self.note_word(now, &request);
                self.pool.note_request(now, ticket, request, None);
            }
            Input::Checked { worker, passed } => {
                self.pool
                    .crew
                    .note_check(now, &worker, passed, &self.pool.settings)
            }
            Input::FleetRead(_) | Input::FleetListed(..) | Input::Resized(_) => {}
        }
    }

    fn decide(&mut self, now: Time) -> Decision {
        let mut actions = Vec::new();
        self.pool.advance(now);

        let crew = self.pool.review_crew(now, self.ledger.len());
        crew.dead
            .iter()
            .for_each(|worker| self.note_death(now, worker, &mut actions));
        let next_expiry = self.expire(now, &mut actions);
        let next_review = self.review_backoff(now);
        let word = self.pool.operators_word(now);
        let stalled = word
            .is_none()
            .then(|| self.break_stall(now, &mut actions))
            .flatten();
        let (expiring, next_expiring) = self.expiring(now);

        let wanted = self.wanted(now, expiring);
        let for_tasks = wanted.backlog.saturating_add(wanted.replacement);
        let total = for_tasks.saturating_add(wanted.floor);
        let (count, held_back) = self.allowed(now, total);
        let desired = self
            .ledger
            .len()
            .saturating_add(total)
            .min(self.ceiling.at(now));

        if count > 0 {
            actions.push(Action::Launch(self.ledger.open(now, count, for_tasks == 0)));
            self.pool.roster.add(now, count);
            self.pool.saturation.note_growth(now);
            self.initial = 0;
            if matches!(wanted.reason, Some(Reason::Orphaned { .. })) {
                self.orphans.fail(now, now, Setback::WorkUnclaimed);
            }
        }
        self.pool
            .flush(matches!(word, Some((Some(0), _))), &mut actions);

        let reason = word
            .map(|(_, reason)| reason)
            .or(stalled)
            .or(held_back.map(|(_, reason)| reason))
            .or(wanted.reason);
        let ready = self.pool.ready(now);
        let capacity = self.pool.roster.total();
        let deadlines = [
            now + self.pool.settings.interval,
            self.pool.deadline(now),
            self.ceiling.deadline(now),
            self.backoff.until(),
            self.orphans.until(),
            self.reading_due,
            crew.next,
            next_expiry,
            next_review,
            next_expiring,
        ];
        Decision {
            actions,
            desired: match held_back {
                _ if let Some((count, _)) = word => count.unwrap_or(self.ledger.len()),
                Some((Limit::Throughput | Limit::UnknownBacklog, _)) => self.ledger.len(),
                _ => desired,
            },
            ceiling: self.ceiling.at(now),
            workers: Workers {
                starting: capacity - ready,
                ready,
                draining: self.ledger.len() - capacity,
            },
            inputs: self.pool.inputs(now),
            layers: Layers::Invoke {
                backlog: wanted.backlog,
                replacement: wanted.replacement,
                floor: wanted.floor,
            },
            tuned: None,
            overridden: self.pool.overridden,
            arrivals: self.pool.learned.arrivals,
            limited_by: word
                .map(|_| Limit::Override)
                .or(held_back.map(|(limit, _)| limit)),
            reason: reason.unwrap_or_else(|| self.at_rest(now)),
            degraded: self.pool.source_failing(now)
                || self.backoff.streak().is_some()
                || self.stalls > 0
                || self.pool.crew.suspects_network(now),
            next: earliest(now, deadlines),
        }
    }

    fn reconfigure(&mut self, settings: Settings) {
        self.ceiling.set_max(settings.max);
        self.pool.reconfigure(settings);
    }

    fn save(&self, now: Time) -> Saved {
        Saved {
            launches: Some(self.save_launches(now)),
            ..self.pool.save(now)
        }
    }

    fn restore(&mut self, now: Time, mut saved: Saved) {
        let launches = saved.launches.take();
        self.pool.restore(now, saved);
        if let Some(launches) = launches {
            self.restore_launches(launches);
        }
    }
}
