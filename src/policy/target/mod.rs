//! The target strategy: keep a fleet at the count that its demand needs.

mod auto;
mod layers;
mod link;
mod provider;
mod retire;
mod rules;
mod shrink;
mod want;
mod window;

use std::collections::VecDeque;
use std::time::Duration;

use self::auto::Auto;
pub use self::auto::SavedAuto;
use self::link::Link;
use self::rules::Gauge;
use self::shrink::IntakePause;
use self::want::Want;
use self::window::PeakWindow;
use super::saved::{Saved, SavedFleet};
use super::time::earliest;
use super::tracker::Tracker;
use super::{Decision, Input, Inputs, Layers, Limit, Reason, Settings, Strategy, Time};

/// A run of match failures is broken by a gap of this length, and believed once it has lasted this long.
const FAILURE_GAP: Duration = Duration::from_secs(10);
const FAILURES_PERSIST: Duration = Duration::from_secs(60);

#[derive(Debug)]
pub struct Target {
    pool: Tracker,
    link: Link,
    auto: Option<Auto>,
    /// One for each rule.
    gauges: Vec<Gauge>,
    desired: u32,
    restored: bool,
    /// The roster has been handed over to what is known of each worker, which is for good.
    knows_each_worker: bool,
    wanted_lately: PeakWindow,
    next_periodic: Time,
    /// The highest sum at a match failure that has not been acted on. `Some(0)` has yet to be summed.
    fast_path: Option<u32>,
    /// A match failure has come since the last decision.
    new_failure: bool,
    /// The first and the latest of an unbroken run of match failures.
    failing: (Time, Time),
    event_cooldown_ends: Time,
    last_scale_out: Option<Time>,
    last_change: Option<Time>,
    /// The latest scale-ins, and by how many each.
    removed: VecDeque<(Time, u32)>,
    /// Since when only work in flight has kept the pool from shrinking.
    draining_since: Option<Time>,
    /// Since when work in flight has kept the provider's count above `desired`.
    surplus_since: Option<Time>,
    intake_pause: Option<IntakePause>,
    /// Why `desired` last changed, until the provider has accepted it.
    unwritten: Option<Reason>,
    /// Why the doomed workers are, until the provider has been told to stop them.
    retiring: Option<Reason>,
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
            gauges: Vec::new(),
            desired: settings.initial,
            restored: false,
            knows_each_worker: false,
            wanted_lately: PeakWindow::default(),
            next_periodic: now,
            fast_path: None,
            new_failure: false,
            failing: (now, now),
            event_cooldown_ends: now,
            last_scale_out: None,
            last_change: None,
            removed: VecDeque::new(),
            draining_since: None,
            surplus_since: None,
            intake_pause: None,
            unwritten: None,
            retiring: None,
            pool: Tracker::new(settings, now),
        }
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

    fn set_desired(&mut self, now: Time, count: u32, reason: Reason) {
        self.desired = count;
        self.last_change = Some(now);
        self.unwritten = Some(reason);
        self.draining_since = None;
    }

    /// Moves `desired`, or says why it stays.
    fn choose(&mut self, now: Time, demand: &Inputs, want: &Want) -> Verdict {
        let ceiling = self.link.ceiling.at(now);
        if let Some((pinned, reason)) = self.pool.operators_word(now) {
            let count = pinned.map_or(self.pool.roster.total(), |count| count.min(ceiling));
            if count != self.desired {
                self.set_desired(now, count, reason);
            }
            // Whatever has built up meanwhile is acted on as soon as the override ends.
            (self.fast_path, self.intake_pause) = (Some(0), None);
            self.wanted_lately.push(now, count);
            return Verdict::limited(Limit::Override, reason, Time::NEVER);
        }
        if self.desired > ceiling {
            let (limit, reason) = self.link.ceiling.refusal(now, self.desired);
            self.set_desired(now, ceiling, reason);
            return Verdict::limited(limit, reason, Time::NEVER);
        }
        let (count, bound) = self.bound(now, want);
        if let Some(verdict) = self.continue_intake_pause(now, count) {
            return verdict;
        }
        if count > self.desired {
            let verdict = self.scale_out(now, count, demand, want, bound);
            self.wanted_lately.push(now, self.desired);
            self.draining_since = None;
            return verdict;
        }
        self.fast_path = None;

        let blind = self.pool.source_failing(now) || self.pool.crew.suspects_network(now);
        let needed = if blind {
            self.desired
        } else {
            count.max(self.needed_as_read(now, demand))
        };
        // The wait for the very first reading is too short to count as time without one.
        if blind || self.pool.backlog_known(now) {
            self.wanted_lately.push(now, needed.min(self.desired));
        }
        let at_fallback = count == self.desired
            && bound
                .as_ref()
                .is_some_and(|bound| bound.limit == Some(Limit::Fallback));
        if needed < self.desired || (blind && !at_fallback) {
            let unread = self.pool.last_arrival > self.pool.demand.last.map(|seen| seen.at);
            return self.scale_in(
                now,
                count,
                demand
                    .in_flight
                    .max(if unread { self.pool.running() } else { 0 }),
            );
        }
        self.draining_since = None;
        bound.unwrap_or_else(|| Verdict::free(self.at_rest(demand, want)))
    }

    /// Scales out in one step: periodically, after a match failure, or at once for what cannot wait.
    fn scale_out(
        &mut self,
        now: Time,
        count: u32,
        demand: &Inputs,
        want: &Want,
        bound: Option<Verdict>,
    ) -> Verdict {
        let below_floor = self.desired < self.pool.floor(now).0.min(count);
        if let Some(verdict) = self.cooling_down(now, count).filter(|_| !below_floor) {
            return verdict;
        }
        let fast = self.fast_path.is_some() && now >= self.event_cooldown_ends;
        if !(fast || below_floor || want.at_once > self.desired || now >= self.next_periodic) {
            let until = self
                .fast_path
                .map_or(Time::NEVER, |_| self.event_cooldown_ends)
                .min(self.next_periodic);
            let limit = if until == self.next_periodic {
                Limit::Interval
            } else {
                Limit::EventCooldown
            };
            return Verdict::limited(
                limit,
                Reason::Deferred {
                    wanted: count,
                    left: until.since(now),
                },
                until,
            );
        }
        if self.fast_path.take().is_some() {
            self.event_cooldown_ends =
                now + self.pool.settings.event_cooldown(self.pool.learned.startup);
        }
        let Inputs {
            waiting, in_flight, ..
        } = *demand;
        let reason = want.cause.unwrap_or(Reason::ScaleOut {
            from: self.desired,
            to: count,
            waiting,
            in_flight,
        });
        let verdict = bound.unwrap_or(Verdict::free(reason));
        self.set_desired(now, count, verdict.reason);
        self.last_scale_out = Some(now);
        self.pool.saturation.note_growth(now);
        verdict
    }

    fn at_rest(&self, demand: &Inputs, want: &Want) -> Reason {
        let draining = self.pool.crew.workers().draining;
        match (self.desired, want.cause) {
            _ if draining > 0 && self.picks_workers() => {
                Reason::DrainingWorkers { count: draining }
            }
            (0, _) => Reason::Idle,
            (_, Some(cause)) => cause,
            (workers, None) => Reason::Covered {
                waiting: demand.waiting,
                in_flight: demand.in_flight,
                workers,
            },
        }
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
            Input::FleetRead(result) => self.note_read(now, result, None),
            Input::FleetListed(fleet, list) => self.note_read(now, Ok(fleet), Some(list)),
            Input::Resized(result) => self.note_written(now, result),
            Input::Request(ticket, request) => {
                self.pool
                    .note_request(now, ticket, request, Some(self.link.ceiling.at(now)));
            }
            Input::Checked { worker, passed } => {
                self.pool
                    .crew
                    .note_check(now, &worker, passed, &self.pool.settings)
            }
            Input::Limits { .. } | Input::Launched(..) => {}
        }
    }

    fn decide(&mut self, now: Time) -> Decision {
        // Who is alive, and what there is to do.
        self.pool.advance(now);
        let found = self.link.fleet.map(|fleet| fleet.count);
        let review = self.pool.review_crew(now, found.unwrap_or(self.desired));
        if self.pool.crew.listed && !review.dead.is_empty() {
            self.retiring = Some(Reason::Dead {
                count: review.dead.len() as u32,
            });
        }
        self.align_roster(now);
        if let Some(pause) = &mut self.intake_pause {
            pause.note_heartbeats(&self.pool);
        }
        if let Some(auto) = &mut self.auto {
            auto.adapt(now, &mut self.pool, self.desired);
        }
        let demand = self.pool.inputs(now);

        // The count: layers and rules, then bounds, hold, stabilization and drain.
        let want = self.want(now, &demand);
        let fast_path = self.fast_path.unwrap_or(0);
        let mut verdict = Verdict::free(Reason::AwaitingFleet);
        let mut next_drain = Time::NEVER;
        let interval = self.pool.settings.interval;
        if found.is_some() {
            verdict = self.choose(now, &demand, &want);
            if now >= self.next_periodic {
                self.next_periodic = now + interval;
            }
            if !self.pool.crew.members.is_empty()
                && !matches!(self.pool.operators_word(now), Some((None, _)))
            {
                self.steer(now);
                next_drain = self
                    .finish_draining(now, demand.in_flight)
                    .min(self.pool.settle_leases(now));
            }
        }

        let mut actions = Vec::from_iter(self.call_provider(now, demand.in_flight, &mut verdict));
        self.pool.flush(self.intake_pause.is_some(), &mut actions);
        let deadlines = [
            verdict.until,
            review.next,
            next_drain,
            want.next,
            self.next_periodic,
            self.pool.deadline(now),
            self.pool
                .last_traffic
                .map_or(Time::NEVER, |at| at + interval),
            self.link.deadline(now),
        ];
        Decision {
            actions,
            desired: self.desired,
            ceiling: self.link.ceiling.at(now),
            workers: self.workers(now),
            inputs: demand,
            layers: Layers::Target {
                feedforward: want.sum.feedforward,
                backlog: want.sum.backlog,
                warm_reserve: want.sum.warm_reserve,
                fast_path,
                rules: want.rules,
            },
            tuned: self
                .auto
                .as_ref()
                .map(|auto| auto.chosen(now, &self.pool, want.sum.warm_reserve)),
            overridden: self.pool.overridden,
            arrivals: self.pool.learned.arrivals,
            limited_by: verdict.limit,
            reason: verdict.reason,
            degraded: self.pool.source_failing(now)
                || self.link.backoff.streak().is_some()
                || self.pool.crew.suspects_network(now),
            next: earliest(now, deadlines),
        }
    }

    fn reconfigure(&mut self, settings: Settings) {
        self.link.ceiling.set_max(settings.max);
        if settings.rules != self.pool.settings.rules {
            self.gauges.clear();
        }
        self.auto = settings.auto.map(|keys| {
            self.auto
                .take()
                .map_or(Auto::new(keys), |auto| auto.with_keys(keys))
        });
        self.next_periodic = Time::ORIGIN;
        self.pool.reconfigure(settings);
    }

    fn save(&self, now: Time) -> Saved {
        let fleet = SavedFleet {
            desired: self.desired,
            peaks: self.wanted_lately.save(now),
            last_scale_out: self.last_scale_out,
            last_change: self.last_change,
            removed: self.removed.iter().copied().collect(),
            auto: self.auto.as_ref().map(Auto::save),
        };
        Saved {
            fleet: Some(fleet),
            ..self.pool.save(now)
        }
    }

    fn restore(&mut self, now: Time, mut saved: Saved) {
        if let Some(fleet) = saved.fleet.take() {
            (self.desired, self.restored) = (fleet.desired, true);
            // Nothing is known of demand while the pool was down, so that time is not time spent low.
            self.wanted_lately = PeakWindow::restore(fleet.peaks, now.since(saved.at));
            (self.last_scale_out, self.last_change) = (fleet.last_scale_out, fleet.last_change);
            self.removed = fleet.removed.into();
            if let (Some(auto), Some(learned)) = (&mut self.auto, fleet.auto) {
                auto.restore(learned);
            }
        }
        self.new_failure = saved.waiting > 0;
        self.pool.restore(now, saved);
    }
}
