//! The fleet strategy: keep a fleet at the count that its demand needs.
//!
//! A decision runs through these stages: who is alive, demand, the count that is wanted, scale-out or
//! the gate for a shrink, and the call to the provider. The stage that settles it gives the reason.

mod auto;
mod draining;
mod layers;
mod provider;
mod rules;
mod scale_in;
mod sync;
mod tuning;
mod want;

use std::time::Duration;

use self::auto::Auto;
use self::rules::Rules;
use self::scale_in::{Gate, Pass};
use self::sync::Syncer;
use self::tuning::Tuning;
use self::want::Want;
use super::pool::Pool;
use super::reason::Tasks;
use super::saved::{Saved, SavedFleet};
use super::workers::{Tie, Worker};
use super::{
    Action, Cut, Decision, Events, Input, Layers, Limit, Reason, Request, SavedLease, Settings,
    Strategy, Time,
};

/// A run of match failures is broken by a gap of this length, and believed once it has lasted this long.
const FAILURE_GAP: Duration = Duration::from_secs(10);
const FAILURES_PERSIST: Duration = Duration::from_secs(60);
/// Waiting work may stand still beside idle workers for this long, or two start-ups, before it is stuck.
const STALL_AFTER: Duration = Duration::from_secs(45);

#[derive(Debug)]
pub struct Fleet {
    pool: Pool,
    sync: Syncer,
    gate: Gate,
    auto: Option<Auto>,
    rules: Rules,
    /// Why the desired count last changed, until the provider has it.
    unwritten: Option<Reason>,
    next_periodic: Time,
    /// A task has found no worker, and no scale-out has answered that yet.
    prompted: bool,
    event_cooldown_ends: Time,
    /// The first and the latest of an unbroken run of match failures.
    failing: (Time, Time),
}

impl Fleet {
    pub fn new(settings: Settings, now: Time, seed: u64) -> Self {
        let count = settings.initial;
        Self {
            sync: Syncer::default(),
            gate: Gate::default(),
            auto: settings.auto.then(Auto::default),
            rules: Rules::default(),
            unwritten: Some(Reason::Initial { count }),
            next_periodic: now,
            prompted: false,
            event_cooldown_ends: now,
            failing: (now, now),
            pool: Pool::new(settings, now, seed),
        }
    }

    /// With no source, only match failures that go on and on can show that the task time is too low.
    /// One alone is not taken to mean that every slot is busy: a sender that reports each task as a
    /// failure would ratchet the fleet up to `max`.
    fn note_events(&mut self, events: Events) {
        let (now, pool, (first, latest)) = (self.pool.now, &mut self.pool, &mut self.failing);
        let failed = events.match_failures > 0;
        if failed {
            let after_gap = Some(now).filter(|_| now.since(*latest) > FAILURE_GAP);
            *first = after_gap.or(pool.last_growth).unwrap_or(*first).max(*first);
            *latest = now;
        }
        let persist = failed && now.since(*first) > pool.startup() + FAILURES_PERSIST;
        let believe = persist && !pool.has_source();
        if pool.demand.note_events(now, events, believe) {
            pool.outbox.push(Action::Poll);
        }
        let model = &pool.demand.model;
        self.prompted |= failed || (events.enqueued > 0 && model.waiting > model.free_slots());
    }

    fn set_desired(&mut self, count: u32, reason: Reason) {
        (self.pool.desired, self.unwritten) = (count, Some(reason));
        self.gate.last_change = Some(self.pool.now);
    }

    /// Sets the desired count for all but low demand, which only proposes one. Returns that count, and why.
    fn choose(&mut self, want: &Want, tuning: &Tuning) -> (u32, Reason) {
        let (now, from, room) = (self.pool.now, self.pool.desired, self.room());
        let over = (from > room).then(|| (Some(room), self.sync.ceiling.refusal(&self.pool, from)));
        if let Some((count, reason)) = self.pool.operators_word().or(over) {
            let count = count.map_or(self.pool.workers.census.active(), |count| count.min(room));
            if count != from {
                self.set_desired(count, reason);
            }
            // Whatever builds up during an override is acted on as soon as it ends.
            self.prompted = true;
            self.gate.wanted_lately.push(now, count);
            return (count, reason);
        }
        if want.count > from {
            let (Ok(reason) | Err(reason)) = self.scale_out(want);
            self.gate.wanted_lately.push(now, self.pool.desired);
            return (self.pool.desired, reason);
        }
        self.prompted = false;

        // Time without a reading is not time spent low. The wait for the very first is too short to count.
        if let Some(blind) = self.pool.blindness() {
            self.gate.wanted_lately.push(now, from);
            return match want.cause {
                Some(fallback @ Reason::Fallback { .. }) if want.count == from => (from, fallback),
                _ => (from, blind),
            };
        } else if self.pool.demand.is_known() {
            self.gate.wanted_lately.push(now, want.count);
        } else if want.count < from {
            return (from, Reason::AwaitingReading);
        }
        // The backlog that a pause of intake builds does not end it, unless it needs more workers than there are.
        let limit = want.cause.and_then(Reason::limit);
        let capped = matches!(limit, Some(Limit::Max | Limit::Ceiling));
        let settled = match self.gate.paused.map(|(to, _)| to.max(want.count.min(1))) {
            Some(to) if to < from && !capped => Ok(to),
            _ if want.count < from => self.gate.settled(&self.pool, tuning, want.count),
            _ => Err(want.at_rest(&self.pool)),
        };
        let unseen = false;
        match settled {
            Ok(to) => (to, Reason::ScaleIn { from, to, unseen }),
            Err(wait) => (from, wait),
        }
    }

    /// Scales out in one step: periodically, after a match failure, or at once for what cannot wait.
    fn scale_out(&mut self, want: &Want) -> Result<Reason, Reason> {
        let (pool, now, from, to) = (&self.pool, self.pool.now, self.pool.desired, want.count);
        let (limit, due) = match self.prompted && self.event_cooldown_ends < self.next_periodic {
            true => (Limit::EventCooldown, self.event_cooldown_ends),
            false => (Limit::Interval, self.next_periodic),
        };
        if from >= pool.floor().0.min(to) {
            self.gate.cooled_down(pool, to)?;
            if now < due && want.at_once <= from {
                return Err(pool.wait(limit, to, due));
            }
        }
        if std::mem::take(&mut self.prompted) {
            self.event_cooldown_ends = now + pool.settings.event_cooldown(pool.startup());
        }
        let tasks = Tasks::of(&pool.figures);
        let reason = want.cause.unwrap_or(Reason::ScaleOut { from, to, tasks });
        self.set_desired(to, reason);
        self.pool.last_growth = Some(now);
        Ok(reason)
    }

    /// Takes a count through the gate, if it is below what the pool or the provider has. Returns the
    /// leave to write it, if there is one, and what the gate has to say.
    fn shrink(&mut self, to: u32, tuning: &Tuning) -> (Option<Pass>, Option<Reason>) {
        let (from, standing) = (self.pool.desired, self.standing().unwrap_or(0));
        let (blind, pool) = (self.pool.blindness(), &mut self.pool);
        // A failing source does not keep a pool from an operator's count, or from `max`.
        let over_max = blind.map(|_| standing > pool.settings.max);
        let known = pool.overridden.is_some() || over_max.unwrap_or(pool.demand.is_known());
        let (pass, mut reason) = if draining::picks_workers(pool) || to >= standing {
            let under_way = self.sync.is_under_way(from);
            (Some(Pass(None)), self.gate.await_rollout(pool, under_way))
        } else if known {
            let drained = self.gate.drained(pool, tuning, to);
            (drained.ok(), drained.err())
        } else {
            self.gate.stop_waiting();
            (None, blind.or(Some(Reason::AwaitingReading)))
        };
        if let Some(Pass(cut)) = pass {
            let (tasks, unseen) = (pool.figures.in_flight.max(1), cut.is_some());
            let expired = cut == Some(Cut::DrainExpired) && pool.overridden.is_none();
            let expired = expired.then_some(Reason::DrainExpired(standing, to, tasks));
            self.unwritten = self.unwritten.map(|reason| expired.unwrap_or(reason));
            if to < from {
                self.gate.note_scale_in(pool, to, unseen);
                let shrunk = expired.unwrap_or(Reason::ScaleIn { from, to, unseen });
                self.set_desired(to, *reason.insert(shrunk));
            }
        }
        draining::steer(&mut self.pool, known, self.gate.paused.is_some());
        self.recount();
        if self.gate.paused.is_none() {
            draining::finish(&mut self.pool, tuning);
            self.recount();
        }
        (pass, reason)
    }

    /// The stages after demand, as far as the provider's call. Returns the reason, what held the count
    /// back, and the leave to write a lower one.
    fn settle(&mut self, want: &Want, tuning: &Tuning) -> (Reason, Option<Limit>, Option<Pass>) {
        if self.sync.fleet.is_none() {
            return (Reason::AwaitingFleet, None, None);
        }
        if self.pool.is_paused() && self.gate.stop_waiting() {
            self.pool.workers.rows_mut().for_each(Worker::take_back);
            self.recount();
        }
        let (to, reason) = self.choose(want, tuning);
        if self.pool.now >= self.next_periodic {
            self.next_periodic = self.pool.now + self.pool.settings.interval;
        }
        if self.pool.is_paused() {
            return (reason, reason.limit(), None);
        }
        match self.shrink(to, tuning) {
            (pass, Some(gate)) if self.pool.overridden.is_some() => (reason, gate.limit(), pass),
            (pass, Some(gate)) => (gate, gate.limit(), pass),
            (pass, None) => (reason, reason.limit(), pass),
        }
    }
}

impl Strategy for Fleet {
    fn observe(&mut self, now: Time, input: Input) {
        self.pool.now = now;
        self.advance();
        match input {
            Input::Events(events) => return self.note_events(events),
            Input::FleetRead(result) => return self.note_read(result, None),
            Input::FleetListed(fleet, list) => return self.note_read(Ok(fleet), Some(list)),
            Input::Resized(result) => return self.note_written(result),
            // Waiting tasks are match failures, heard or not.
            Input::Reading(_, reading) => self.prompted |= reading.waiting > 0,
            Input::Request(_, Request::Goodbye { ref worker }) => self.pool.workers.dismiss(worker),
            _ => {}
        }
        let seats = self.pool.settings.slots_of(self.room());
        let stranger = self.pool.workers.listed.then_some(Tie::Stray);
        let stranger = stranger.unwrap_or(Tie::Counted);
        self.pool.observe(input, stranger, Some(seats));
    }

    fn decide(&mut self, now: Time) -> Decision {
        // Who is alive, and what there is to do.
        self.pool.now = now;
        self.advance();
        let (startup, (leases, mut seating)) = (self.pool.startup(), self.pool.seating());
        let next_lease = leases.settle(&mut seating, startup);
        self.recount();
        self.pool.sum_up();
        self.gate.judge(&self.pool);
        self.auto.iter_mut().for_each(|auto| auto.learn(&self.pool));

        // The count that is wanted, and the count that the pool may have.
        let (pool, ceiling) = (&self.pool, self.room());
        let tuning = Tuning::of(pool, self.auto.as_ref(), &self.gate);
        let mut want = Want::of(pool, &tuning, self.rules.ask(pool));
        if want.count > ceiling {
            (want.cause, want.count) = (Some(self.sync.ceiling.refusal(pool, want.count)), ceiling);
        }
        let prompted = self.prompted.then_some(want.sum);
        let layers = Layers::Target {
            feedforward: want.sum.feedforward,
            backlog: want.sum.backlog,
            warm_reserve: want.sum.warm_reserve,
            fast_path: prompted.map_or(0, |sum| sum.count(pool.settings.granularity)),
            rules: want.rules,
        };
        let (reason, limit, pass) = self.settle(&want, &tuning);

        // Stuck work is more pressing news than a wait, but not than a call or what bars one.
        let stall = self.pool.stall(STALL_AFTER.max(self.pool.startup() * 2));
        let stuck = stall.or(self.pool.stranded());
        let reason = match limit {
            Some(Limit::Override | Limit::Ceiling | Limit::UnknownBacklog) => reason,
            _ if self.gate.paused.is_some() => reason,
            _ => stuck.unwrap_or(reason),
        };
        let (call, cut) = self.call_provider(pass);

        let pool = &mut self.pool;
        for at in [next_lease, self.next_periodic, self.sync.deadline(now)] {
            pool.wake(at);
        }
        let trouble = pool.blindness().or(self.sync.backoff.reason(now));
        let mut decision = Decision {
            ceiling,
            tuned: tuning.chosen(pool, want.sum.warm_reserve as u32),
            limited_by: call.and_then(Reason::limit).or(limit),
            trouble: trouble.or(stuck),
            cut,
            ..pool.conclude(layers, call.unwrap_or(reason))
        };
        // Of more workers than the provider counts, some are on their way out, and it alone knows which.
        let (workers, standing) = (&mut decision.workers, self.standing().unwrap_or(u32::MAX));
        let staying = workers.ready.min(standing.saturating_sub(workers.starting));
        (workers.ready, workers.draining) = (staying, workers.draining + workers.ready - staying);
        decision
    }

    fn reconfigure(&mut self, settings: Settings) {
        if settings.rules != self.pool.settings.rules {
            self.rules = Rules::default();
        }
        self.auto = settings.auto.then(|| self.auto.take().unwrap_or_default());
        self.next_periodic = Time::ORIGIN;
        self.pool.reconfigure(settings);
    }

    fn save(&self, now: Time) -> Saved {
        let mut saved = self.pool.save(now);
        saved.fleet = Some(SavedFleet {
            desired: self.pool.desired,
            last_scale_out: self.pool.last_growth,
            auto: self.auto.as_ref().map(Auto::save),
            achieved: self.sync.achieved,
            proven: self.sync.proven,
            ..self.gate.save(now)
        });
        saved
    }

    fn leases(&self) -> Vec<SavedLease> {
        self.pool.leases.save(&self.pool.workers)
    }

    fn restore(&mut self, now: Time, mut saved: Saved) {
        let pool = &mut self.pool;
        if let Some(fleet) = saved.fleet.take() {
            (pool.desired, pool.last_growth) = (fleet.desired, fleet.last_scale_out);
            (self.sync.achieved, self.sync.proven) = (fleet.achieved, fleet.proven);
            self.unwritten = None;
            self.gate = Gate::restore(&fleet, now.since(saved.at));
            if let (Some(auto), Some(saved)) = (&mut self.auto, fleet.auto) {
                *auto = Auto::restore(saved);
            }
        }
        (pool.now, self.prompted) = (now, saved.waiting > 0);
        pool.restore(saved, Tie::Counted);
    }
}
