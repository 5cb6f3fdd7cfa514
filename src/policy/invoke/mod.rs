//! The invoke strategy: launch N more workers, each of which ends by itself or is told to.
//!
//! A decision runs through these stages: who is alive, demand, who is let go, the launches that are
//! wanted, and those of them that may leave. The stage that settles it gives the reason.

mod launches;
mod letting_go;
mod lifetime;
mod sizing;

use std::time::Duration;

use self::launches::Launches;
use self::lifetime::Lifetime;
use super::backoff::Backoff;
use super::pool::Pool;
use super::window::PeakWindow;
use super::workers::{Tie, Worker};
use super::{
    Action, Decision, Input, LaunchOutcome, Layers, Limit, Reason, Request, Saved, Setback,
    Settings, Strategy, Time,
};

#[derive(Debug)]
pub struct Invoke {
    pool: Pool,
    launches: Launches,
    /// Spaces out launches for work in flight that no worker picks up. It never delays any other.
    orphans: Backoff,
    needed_lately: PeakWindow,
}

impl Invoke {
    pub fn new(settings: Settings, now: Time, seed: u64) -> Self {
        let mut launches = Launches::default();
        launches.reading_due = now;
        Self {
            launches,
            orphans: Backoff::default(),
            needed_lately: PeakWindow::default(),
            pool: Pool::new(settings, now, seed),
        }
    }

    /// Only a live worker can pick up what a dead one was holding. A reading from before the last
    /// worker's end shows nothing of that.
    fn orphaned(&self) -> Option<Reason> {
        let pool = Some(&self.pool).filter(|pool| pool.workers.census.total() == 0)?;
        let read = pool.demand.backlog()?;
        let (in_flight, as_of) = (read.in_flight, read.in_flight_as_of.unwrap_or(read.as_of));
        let due = as_of >= self.launches.reading_due && pool.now >= self.orphans.until();
        (due && in_flight > 0).then_some(Reason::Orphaned { in_flight })
    }

    /// The launches that are wanted for the backlog, as replacements and for the floor, and why.
    fn wanted(&self, expiring: u32, at_least: u32) -> ([u32; 3], Option<Reason>) {
        let (pool, waiting) = (&self.pool, self.pool.figures.waiting);
        let backlog = sizing::for_backlog(pool, expiring).max(at_least);
        let count = sizing::for_replacement(pool, expiring).max(backlog);
        let (backlog, reason) = match (backlog, count) {
            (0, 0) => (self.orphaned().is_some().into(), self.orphaned()),
            (0, _) => (0, Some(Reason::Replace { count })),
            _ => (backlog, Some(Reason::Launch { count, waiting })),
        };
        let replacement = count.saturating_sub(backlog);
        let initial = pool.settings.initial * u32::from(pool.last_growth.is_none());
        let (floor, for_floor) = match (pool.floor(), initial) {
            ((floor, _), count) if count > floor => (count, Reason::Initial { count }),
            (floor, _) => floor,
        };
        let floor = pool.overridden.and_then(|word| word.count).unwrap_or(floor);
        let lasting = pool.workers.census.active().saturating_sub(expiring);
        let floor = floor.saturating_sub(lasting.saturating_add(backlog + replacement));
        let reason = reason.or((floor > 0).then_some(for_floor));
        ([backlog, replacement, floor], reason)
    }

    /// How many of `wanted` may leave now, and what holds back the rest.
    fn allowed(&self, wanted: u32, expiring: u32, at_least: u32) -> (u32, Option<Reason>) {
        let (pool, census, launches) = (&self.pool, &self.pool.workers.census, &self.launches);
        let (now, all, mut allowed) = (pool.now, census.total(), (wanted, None));
        let mut limit = |room: u32, why: Reason| {
            if room < allowed.0 {
                allowed = (room, Some(why));
            }
        };
        let refusal = launches.ceiling.refusal(pool, all.saturating_add(wanted));
        limit(launches.ceiling.at(pool).saturating_sub(all), refusal);
        let lasting = census.active().saturating_sub(expiring);
        if let Some((count, reason)) = pool.operators_word() {
            limit(count.unwrap_or(0).saturating_sub(all), reason);
        } else if let Some((useful, reason)) = pool.useful(lasting, Duration::ZERO) {
            let room = useful.max(pool.floor().0).saturating_sub(lasting);
            limit(room.max(at_least), reason);
        }
        if let Some(reason) = launches.backoff.reason(now) {
            limit(launches.allowed_by_backoff(pool), reason);
        }
        if now < launches.reading_due {
            limit(0, Reason::AwaitingReading);
        }
        allowed
    }

    /// Why a pool that wants no launch is as it is.
    fn at_rest(&self) -> Reason {
        let (pool, census, figures) = (&self.pool, &self.pool.workers.census, &self.pool.figures);
        match (self.orphans.reason(pool.now), pool.floor()) {
            (Some(reason), _) if census.total() == 0 && figures.in_flight > 0 => reason,
            _ if figures.waiting + figures.in_flight > 0 => pool.at_rest(census.active()),
            (_, (1.., reason)) => reason,
            _ => pool.at_rest(0),
        }
    }

    fn launch(&mut self, count: u32, spare: bool) {
        let (now, pool) = (self.pool.now, &mut self.pool);
        let mut worker = Worker::new(Tie::Attached { sent: false }, Some(now));
        worker.spare = spare;
        let ids = pool.workers.add(now, count, &worker);
        pool.outbox.push(Action::Launch(ids));
        pool.last_growth = Some(now);
        pool.advance(None);
    }
}

impl Strategy for Invoke {
    fn observe(&mut self, now: Time, input: Input) {
        use LaunchOutcome::{Detached, Failed, Running, Sent};
        let (pool, launches) = (&mut self.pool, &mut self.launches);
        pool.now = now;
        // These come by the thousand, and need no look at the other workers.
        if !matches!(
            input,
            Input::Launched(_, Sent | Running(_) | Detached | Failed(_))
        ) {
            pool.advance(None);
        }
        match input {
            Input::Launched(id, outcome) => launches.note_outcome(pool, id, outcome),
            Input::Events(events) => {
                if events.match_failures > 0 {
                    letting_go::forget_departed(pool, None);
                }
                let believe = !pool.demand.sees_slots();
                if pool.demand.note_events(now, events, believe) {
                    pool.outbox.push(Action::Poll);
                }
            }
            Input::Reading(_, reading) if reading.waiting > 0 => {
                letting_go::forget_departed(pool, reading.in_flight);
            }
            Input::Limits { lifetime, workers } => {
                (launches.lifetime, launches.ceiling.stated) = (Lifetime(lifetime), workers);
            }
            Input::Request(_, Request::Goodbye { ref worker }) => {
                launches.note_goodbye(pool, worker)
            }
            _ => {}
        }
        let polled = matches!(input, Input::Reading(..) | Input::PollFailed(_));
        pool.observe(input, Tie::Stray, None);
        if polled {
            launches.note_poll(pool);
            if pool.demand.backlog().is_some_and(|it| it.in_flight == 0) {
                self.orphans.streak = None;
            }
        }
    }

    fn decide(&mut self, now: Time) -> Decision {
        // Who is alive, and what there is to do.
        let (pool, launches) = (&mut self.pool, &mut self.launches);
        pool.now = now;
        pool.advance(None);
        launches.lifetime.expire(pool);
        launches.review_backoff(pool);
        pool.sum_up();
        let stall = pool.stall(letting_go::stall_after(pool));
        let mut stopped = None;
        if !pool.is_paused() {
            stopped = letting_go::give_up(pool, launches, stall);
            letting_go::drain_surplus(pool, &mut self.needed_lately);
            pool.advance(None);
        }
        if stopped.or(stall).is_some() {
            pool.sum_up();
        }

        // How many more are wanted, and how many of those may leave.
        let (expiring, ceiling) = (launches.lifetime.expiring(pool), launches.ceiling.at(pool));
        let (word, workers) = (pool.operators_word(), pool.workers.census.total());
        let at_least = letting_go::all_may_have_departed(pool).into();
        let ([backlog, replacement, floor], wanted_for) = self.wanted(expiring, at_least);
        let wanted = (backlog + replacement).saturating_add(floor);
        let allowed = (wanted > 0).then(|| self.allowed(wanted, expiring, at_least));
        let (count, held_back) = allowed.unwrap_or_default();
        let held_back = word.map(|(_, reason)| reason).or(held_back);
        let limited_by = held_back.and_then(Reason::limit);
        self.pool.desired = match (word, limited_by) {
            (Some((pinned, _)), _) => pinned.unwrap_or(workers),
            (_, Some(Limit::Throughput | Limit::UnknownBacklog)) => workers + count,
            _ => workers.saturating_add(wanted).min(ceiling),
        };
        if count > 0 {
            self.launch(count, wanted == floor);
            if let Some(Reason::Orphaned { .. }) = wanted_for {
                self.orphans.fail(&self.pool, now, Setback::WorkUnclaimed);
            }
        }

        let (pool, launches) = (&self.pool, &self.launches);
        let trouble = pool.blindness().or(launches.backoff.reason(now));
        let trouble = trouble.or(stall).or(pool.stranded());
        let fallback = Some(pool.floor().1).filter(|it| it.limit() == Some(Limit::Fallback));
        let reason = match limited_by {
            Some(Limit::Throughput | Limit::Max) => stall.or(held_back),
            Some(_) => held_back,
            None => stall.or(wanted_for).or(stopped).or(fallback).or(trouble),
        };
        let reason = reason.unwrap_or_else(|| self.at_rest());
        pool.wake(launches.ceiling.deadline(pool));
        pool.wake(launches.backoff.until());
        pool.wake(launches.reading_due);
        pool.wake(self.orphans.until());
        let layers = Layers::Invoke {
            backlog,
            replacement,
            floor,
        };
        Decision {
            ceiling,
            limited_by,
            trouble,
            ..self.pool.conclude(layers, reason)
        }
    }

    fn reconfigure(&mut self, settings: Settings) {
        self.pool.reconfigure(settings);
    }

    fn save(&self, now: Time) -> Saved {
        let mut saved = self.pool.save(now);
        saved.launches = Some(launches::save(&self.pool, now));
        saved
    }

    fn restore(&mut self, now: Time, mut saved: Saved) {
        self.pool.now = now;
        if let Some(launches) = saved.launches.take() {
            self.pool.last_growth = Some(Time::ORIGIN);
            launches::restore(&mut self.pool, launches);
        }
        self.pool.restore(saved, Tie::Stray);
    }
}
