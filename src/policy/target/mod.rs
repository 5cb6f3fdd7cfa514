//! The target strategy: keep a fleet at the count that its demand needs.

mod auto;
mod layers;
mod link;
mod shrink;
mod window;

use std::time::Duration;

use self::auto::{Auto, Expected};
use self::layers::Sum;
use self::link::Link;
use self::window::PeakWindow;
use super::time::earliest;
use super::tracker::Tracker;
use super::{
    Action, Decision, FleetView, Input, Inputs, Layers, Limit, Reason, Settings, Strategy, Time,
    Workers,
};

/// A run of match failures is broken by a gap of this length, and believed once it has lasted this long.
const FAILURE_GAP: Duration = Duration::from_secs(10);
const FAILURES_PERSIST: Duration = Duration::from_secs(60);

#[derive(Debug)]
pub struct Target {
    pool: Tracker,
    link: Link,
    auto: Option<Auto>,
    desired: u32,
    wanted_lately: PeakWindow,
    next_periodic: Time,
    /// The highest sum at a match failure that has not been acted on. `Some(0)` has yet to be summed.
    fast_path: Option<u32>,
    /// A match failure has come since the last decision.
    new_failure: bool,
    /// The first and the latest of an unbroken run of match failures.
    failing: (Time, Time),
    cooldown_until: Time,
    last_scale_out: Option<Time>,
    /// Since when only work in flight has kept the pool from shrinking.
    draining_since: Option<Time>,
    /// Since when work in flight has kept the provider's count above `desired`.
    surplus_since: Option<Time>,
    /// Why `desired` last changed, until the provider has accepted it.
    unwritten: Option<Reason>,
}

/// What one stage concluded.
struct Verdict {
    reason: Reason,
    limit: Option<Limit>,
    /// When it could conclude otherwise.
    until: Time,
}

impl Verdict {
    fn free(reason: Reason) -> Self {
        Self {
            reason,
            limit: None,
            until: Time::NEVER,
        }
    }

    fn limited(limit: Limit, reason: Reason, until: Time) -> Self {
        Self {
            reason,
            limit: Some(limit),
            until,
        }
    }
}

impl Target {
    pub fn new(settings: Settings, now: Time, seed: u64) -> Self {
        Self {
            link: Link::new(settings.max, now, seed),
            auto: settings.auto.map(Auto::new),
            desired: settings.initial,
            wanted_lately: PeakWindow::default(),
            next_periodic: now,
            fast_path: None,
            new_failure: false,
            failing: (now, now),
            surplus_since: None,
            cooldown_until: now,
            last_scale_out: None,
            draining_since: None,
            unwritten: None,
            pool: Tracker::new(settings, now),
        }
    }

    fn sum(&self, now: Time, demand: &Inputs) -> Sum {
        let lately = self
            .pool
            .last_traffic
            .is_some_and(|at| now < at + self.pool.settings.interval);
        let traffic = lately || demand.waiting + demand.in_flight > 0;
        let sum = match traffic {
            true => Sum::of(&self.pool.settings, demand, self.pool.turning_over(now)),
            false => Sum::default(),
        };
        let behind = self
            .pool
            .backlogged_since
            .is_some_and(|since| now.since(since) > self.pool.learned.startup);
        let sum = if behind && self.auto.as_ref().is_some_and(Auto::may_hurry) {
            sum.hurried(&self.pool.settings, demand)
        } else {
            sum
        };
        sum.at_least(self.expected(now).map_or(0, |burst| burst.workers))
    }

    fn expected(&self, now: Time) -> Option<Expected> {
        self.auto.as_ref()?.expected(now, self.pool.learned.startup)
    }

    fn count(&self, sum: Sum) -> u32 {
        sum.count(self.pool.settings.granularity)
    }

    /// Cuts `wanted` to what is useful and allowed, and says what did so.
    fn bound(&self, now: Time, wanted: u32) -> (u32, Option<Verdict>) {
        let (floor, floor_limit, floor_reason) = self.pool.floor(now);
        let useful = self.pool.saturation.cap(now, self.desired);
        let ceiling = self.link.ceiling.at(now);
        let count = wanted.min(useful).max(floor);
        let (limit, reason) = if count > ceiling {
            self.link.ceiling.refusal(now, wanted.max(floor))
        } else if count > wanted {
            (floor_limit, floor_reason)
        } else if count < wanted {
            (Limit::Throughput, Reason::RateLimited { workers: count })
        } else {
            return (count, None);
        };
        (
            count.min(ceiling),
            Some(Verdict::limited(limit, reason, Time::NEVER)),
        )
    }

    /// With no source, only match failures that go on and on can show that the task time is too low.
    /// One alone is not taken to mean that every slot is busy: a sender that reports each task as a
    /// failure would ratchet the fleet up to `max`.
    fn failures_persist(&mut self, now: Time) -> bool {
        let (since, latest) = self.failing;
        let since = if now.since(latest) > FAILURE_GAP {
            now
        } else {
            since.max(self.last_scale_out.unwrap_or(since))
        };
        self.failing = (since, now);
        self.pool.settings.poll.is_none()
            && now.since(since) > self.pool.learned.startup + FAILURES_PERSIST
    }

    fn set_desired(&mut self, count: u32, reason: Reason) {
        self.desired = count;
        self.unwritten = Some(reason);
        self.draining_since = None;
    }

    /// Scales out in one step: periodically, after a match failure, or when a bound has moved.
    fn scale_out(
        &mut self,
        now: Time,
        count: u32,
        demand: &Inputs,
        bound: Option<Verdict>,
    ) -> Verdict {
        let fast = self.fast_path.is_some() && now >= self.cooldown_until;
        let below_floor = self.desired < self.pool.floor(now).0.min(count);
        let expected = self.expected(now).filter(|burst| burst.workers >= count);
        if !(fast || below_floor || expected.is_some() || now >= self.next_periodic) {
            let until = match self.fast_path {
                Some(_) => self.cooldown_until.min(self.next_periodic),
                None => self.next_periodic,
            };
            let reason = Reason::Deferred {
                wanted: count,
                left: until.since(now),
            };
            return Verdict::limited(Limit::EventCooldown, reason, until);
        }
        if self.fast_path.take().is_some() {
            self.cooldown_until =
                now + self.pool.settings.event_cooldown(self.pool.learned.startup);
        }
        let reason = Reason::ScaleOut {
            from: self.desired,
            to: count,
            waiting: demand.waiting,
            in_flight: demand.in_flight,
        };
        let verdict = bound.unwrap_or(Verdict::free(expected.map_or(reason, Expected::reason)));
        self.set_desired(count, verdict.reason);
        self.last_scale_out = Some(now);
        self.pool.saturation.note_growth(now);
        verdict
    }

    /// Moves `desired`, or says why it stays.
    fn choose(&mut self, now: Time, demand: &Inputs, sum: Sum) -> Verdict {
        let wanted = self.count(sum).max(self.fast_path.unwrap_or(0));
        let (count, bound) = self.bound(now, wanted);

        let ceiling = self.link.ceiling.at(now);
        if self.desired > ceiling {
            let (limit, reason) = self.link.ceiling.refusal(now, self.desired);
            self.set_desired(ceiling, reason);
            return Verdict::limited(limit, reason, Time::NEVER);
        }
        if count > self.desired {
            let verdict = self.scale_out(now, count, demand, bound);
            self.wanted_lately.push(now, self.desired);
            self.draining_since = None;
            return verdict;
        }
        self.fast_path = None;

        // The shadow queue may think that tasks are done. Only a reading can let their workers go.
        let needed = match self.pool.reading(now) {
            Some(read) => {
                let as_read = Inputs {
                    waiting: read.waiting,
                    ..*demand
                };
                count.max(self.count(self.sum(now, &as_read)))
            }
            None if self.pool.backlog_known(now) => count,
            None => self.desired,
        };
        self.wanted_lately.push(now, needed.min(self.desired));
        let fallback = bound
            .as_ref()
            .is_some_and(|bound| bound.limit == Some(Limit::Fallback));
        let at_fallback = fallback && count == self.desired;
        let unknown = !(self.pool.backlog_known(now) || at_fallback);
        if needed < self.desired
            || (unknown && (count < self.desired || self.pool.source_failing(now)))
        {
            let running = if self.pool.last_arrival > self.pool.demand.last.map(|seen| seen.at) {
                self.pool.running()
            } else {
                0
            };
            return self.scale_in(now, count, demand.in_flight.max(running));
        }
        self.draining_since = None;
        bound.unwrap_or(Verdict::free(match (self.desired, self.expected(now)) {
            (0, _) => Reason::Idle,
            (workers, Some(burst)) if burst.workers >= workers => burst.reason(),
            (workers, _) => Reason::Covered {
                waiting: demand.waiting,
                in_flight: demand.in_flight,
                workers,
            },
        }))
    }

    fn note_fleet(&mut self, now: Time, fleet: FleetView, first: bool) {
        let roster = &mut self.pool.roster;
        if first {
            // What is running was wanted by somebody, so it goes only as any other surplus would.
            roster.adopt(fleet.ready.unwrap_or(fleet.count).min(fleet.count));
            if self.desired > fleet.count {
                self.unwritten = Some(Reason::Initial {
                    count: self.desired,
                });
            }
            self.desired = self.desired.max(fleet.count);
            self.wanted_lately.push(now, self.desired);
        }
        roster.resize(now, fleet.count);
        if let Some(ready) = fleet.ready {
            roster.trust_reports();
            if let Some(took) = roster.prove(now, ready, self.pool.learned.startup) {
                self.pool.learned.note_startup(took);
            }
            roster.note_down(now);
        }
    }

    /// Gives the link its turn, and says why if that is the more pressing news.
    fn call_provider(
        &mut self,
        now: Time,
        in_flight: u64,
        verdict: &mut Verdict,
    ) -> Option<Action> {
        let found = self.link.fleet.map(|fleet| fleet.count);
        if found == Some(self.desired) {
            self.unwritten = None;
        }
        let postponed = found.and_then(|found| self.postpone_shrink(now, found, in_flight));
        let action = self
            .link
            .call(now, postponed.is_none().then_some(self.desired));
        if let Some(postponed) = postponed {
            *verdict = Verdict {
                until: postponed.until.min(verdict.until),
                ..postponed
            };
        } else if let (Some(Action::Resize(desired)), Some(found)) = (&action, found) {
            verdict.reason = self.unwritten.unwrap_or(Reason::Correct {
                found,
                desired: *desired,
            });
        } else if let Some(reason) = self.link.backoff.reason(now)
            && (found != Some(self.desired) || now < self.link.backoff.until())
        {
            *verdict = Verdict::limited(Limit::Backoff, reason, verdict.until);
        }
        action
    }
}

impl Strategy for Target {
    fn observe(&mut self, now: Time, input: Input) {
        self.pool.advance(now);
        match input {
            Input::Events(events) => {
                let believe = events.match_failures > 0 && self.failures_persist(now);
                self.pool.note_events(now, events, believe);
                let no_slot = events.enqueued > 0
                    && self.pool.waiting() > self.pool.demand.shadow.free_slots();
                self.new_failure |= events.match_failures > 0 || no_slot;
            }
            Input::Reading(reading) => {
                self.pool.note_reading(now, reading);
                // Waiting tasks are match failures, heard or not. The reading outdates the old sum.
                self.fast_path = self
                    .fast_path
                    .map(|count| if reading.partial { count } else { 0 });
                self.new_failure |= reading.waiting > 0;
            }
            Input::PollFailed => self.pool.note_failed_poll(),
            Input::FleetRead(result) => {
                let first = self.link.fleet.is_none();
                self.link
                    .note_read(now, result, self.desired, self.pool.settings.interval);
                if let Ok(fleet) = result {
                    self.note_fleet(now, fleet, first);
                }
            }
            Input::Resized(result) => {
                if let Some(count) = self.link.note_written(now, result) {
                    // The hold is for the new workers' sake, so it runs from when they were started.
                    if self.unwritten.is_some() && count > self.pool.roster.total() {
                        self.last_scale_out = Some(now);
                    }
                    self.pool.roster.resize(now, count);
                }
            }
            Input::Limits { .. } | Input::Launched(..) => {}
        }
    }

    fn decide(&mut self, now: Time) -> Decision {
        self.pool.advance(now);
        if let Some(auto) = &mut self.auto {
            auto.adapt(now, &mut self.pool, self.desired);
        }
        let demand = self.pool.inputs(now);
        let sum = self.sum(now, &demand);
        if std::mem::take(&mut self.new_failure) {
            self.fast_path = self.fast_path.max(Some(self.count(sum)));
        }
        let fast_path = self.fast_path.unwrap_or(0);

        let mut verdict = match self.link.fleet {
            Some(_) => self.choose(now, &demand, sum),
            None => Verdict::free(Reason::AwaitingFleet),
        };
        let interval = self.pool.settings.interval;
        if now >= self.next_periodic && self.link.fleet.is_some() {
            self.next_periodic = now + interval;
        }

        let mut actions = Vec::from_iter(self.call_provider(now, demand.in_flight, &mut verdict));
        if std::mem::take(&mut self.pool.wants_poll) {
            actions.push(Action::Poll);
        }
        let ready = self.pool.ready(now);
        let deadlines = [
            verdict.until,
            self.next_periodic,
            self.pool.deadline(now),
            self.pool
                .last_traffic
                .map_or(Time::NEVER, |at| at + interval),
            self.link.deadline(now),
            self.auto.as_ref().map_or(Time::NEVER, |auto| {
                auto.deadline(now, self.pool.learned.startup)
            }),
        ];
        Decision {
            actions,
            desired: self.desired,
            ceiling: self.link.ceiling.at(now),
            workers: Workers {
                starting: self.pool.roster.total() - ready,
                ready,
                draining: self.link.fleet.map_or(0, |fleet| fleet.draining),
            },
            inputs: demand,
            layers: Layers::Target {
                feedforward: sum.feedforward,
                backlog: sum.backlog,
                warm_reserve: sum.warm_reserve,
                fast_path,
            },
            tuned: self
                .auto
                .as_ref()
                .map(|auto| auto.chosen(now, &self.pool, sum.warm_reserve)),
            limited_by: verdict.limit,
            reason: verdict.reason,
            degraded: self.pool.source_failing(now) || self.link.backoff.streak().is_some(),
            next: earliest(now, deadlines),
        }
    }
}
