//! What both strategies know of a pool: its settings, workers, demand and leases.

use std::cell::Cell;
use std::time::Duration;

use super::demand::{Demand, GRACE};
use super::input::MAX_TASKS;
use super::leases::{Leases, Seating};
use super::reason::Tasks;
use super::saved::{Saved, SavedOverride, SavedWorker};
use super::schedule::Schedule;
use super::workers::{Table, Tie};
use super::{
    Action, Certainty, Decision, Fallback, Input, Inputs, Layers, Limit, Override, Reason, Refusal,
    Reply, Request, Settings, Ticket, Time, Workers,
};

/// Where more workers have not helped, one more is tried this often, in case the limit has gone.
const PROBE_EVERY: Duration = Duration::from_secs(60);

#[derive(Debug)]
pub struct Pool {
    /// The time of the input or the decision that is under way.
    pub now: Time,
    pub settings: Settings,
    pub workers: Table,
    pub demand: Demand,
    pub leases: Leases,
    /// Demand, as the decision that is under way sees it.
    pub figures: Inputs,
    pub desired: u32,
    pub overridden: Option<Override>,
    /// Actions that go out with the next decision.
    pub outbox: Vec<Action>,
    /// When it last asked for more workers.
    pub last_growth: Option<Time>,
    /// For the jitter of its retries.
    pub seed: u64,
    schedule: Schedule,
    /// Heartbeats are answered after the decision that they may have changed.
    unanswered: Vec<(Ticket, String)>,
    /// The earliest time at which a stage of this decision could conclude otherwise.
    next: Cell<Time>,
}

impl Pool {
    pub fn new(settings: Settings, now: Time, seed: u64) -> Self {
        Self {
            now,
            seed,
            workers: Table::default(),
            demand: Demand::new(&settings, now),
            leases: Leases::default(),
            figures: Inputs::default(),
            desired: settings.initial,
            overridden: None,
            outbox: Vec::new(),
            last_growth: None,
            schedule: Schedule::default(),
            unanswered: Vec::new(),
            next: Cell::new(Time::NEVER),
            settings,
        }
    }

    pub fn startup(&self) -> Duration {
        self.demand.learned.startup
    }

    pub fn has_source(&self) -> bool {
        !self.settings.polls.is_empty()
    }

    pub fn is_paused(&self) -> bool {
        self.overridden.is_some_and(|word| word.count.is_none())
    }

    /// Asks for another decision at `at`, if that is still ahead.
    pub fn wake(&self, at: Time) {
        if at > self.now {
            self.next.set(self.next.get().min(at));
        }
    }

    /// Says that `limit` keeps the pool from having `wanted` workers before `until`.
    pub fn wait(&self, limit: Limit, wanted: u32, until: Time) -> Reason {
        self.wake(until);
        Reason::Waiting(limit, wanted, until.since(self.now))
    }

    /// Brings everything up to date. `running` is how many workers the provider has, if it says.
    pub fn advance(&mut self, running: Option<u32>) {
        let (now, settings, workers) = (self.now, &self.settings, &mut self.workers);
        let (running, demand) = (running.unwrap_or(u32::MAX), &mut self.demand);
        let ended = |word: &mut Override| word.until.is_some_and(|until| now >= until);
        self.overridden.take_if(ended);
        self.schedule.advance(now, &settings.schedule);
        while now >= workers.census.until {
            let terms = (now, settings, demand.learned.startup, running);
            if let Some(took) = workers.review(terms, &mut self.outbox) {
                demand.learned.note_startup([took; 2]);
                workers.touch();
            } else if settings.polls.is_empty() {
                workers.settle(demand.learned.startup);
            }
        }
        demand.advance(now, settings.slots_of(workers.census.ready.min(running)));
        if workers.census.load > 0 {
            demand.last_traffic = Some(now);
        }
    }

    /// Takes in what means the same to both strategies. A heartbeat under a name that no worker can have
    /// gets the tie `stranger`. `seats` is the most leases that there can be, or `None` if not a fleet.
    pub fn observe(&mut self, input: Input, stranger: Tie, seats: Option<u64>) {
        let (now, settings, workers) = (self.now, &self.settings, &mut self.workers);
        let demand = &mut self.demand;
        match input {
            Input::Reading(at, read) => demand.note_reading(now, (at, read), workers, settings),
            Input::PollFailed(source) => demand.note_failed_poll(source),
            Input::WallClock(wall) => self.schedule.set_clock(now, wall),
            Input::Checked { worker, passed } => workers.note_check(now, &worker, passed, settings),
            Input::Request(ticket, Request::Heartbeat { worker, beat }) => {
                match workers.heartbeat(now, (&worker, beat), stranger, settings) {
                    Ok(()) => self.unanswered.push((ticket, worker)),
                    Err(why) => self.outbox.push(Action::Reply(ticket, Reply::Refused(why))),
                }
            }
            Input::Request(ticket, request) => {
                if let Some(reply) = self.answer(ticket, request, seats) {
                    self.outbox.push(Action::Reply(ticket, reply));
                }
            }
            _ => {}
        }
    }

    /// Returns `None` for a request that is answered later.
    fn answer(&mut self, ticket: Ticket, request: Request, seats: Option<u64>) -> Option<Reply> {
        let (now, max) = (self.now, self.settings.max);
        let (leases, mut pool) = self.seating();
        match request {
            Request::Heartbeat { .. } | Request::Goodbye { .. } => {}
            Request::Workers => {
                return Some(Reply::Workers(pool.workers.report(now, pool.settings)));
            }
            Request::Override(word) if word.and_then(|word| word.count) > Some(max) => {
                return Some(Reply::Refused(Refusal::AboveMax { max }));
            }
            Request::Override(word) => self.overridden = word,
            Request::Withdraw => return leases.withdraw(ticket),
            _ if seats.is_none() => return Some(Reply::Refused(Refusal::NotAFleet)),
            Request::Release { key } => leases.release(&key, &mut pool),
            Request::Renew { key } if !leases.has(&key) => {
                return Some(Reply::Refused(Refusal::NoSuchLease));
            }
            Request::Renew { key } => return leases.ask(&key, (ticket, now), seats?, &pool),
            Request::Lease { key, wait } => {
                return leases.ask(&key, (ticket, now + wait), seats?, &pool);
            }
        }
        Some(Reply::Done)
    }

    pub fn seating(&mut self) -> (&mut Leases, Seating<'_>) {
        let seating = Seating {
            now: self.now,
            settings: &self.settings,
            workers: &mut self.workers,
            outbox: &mut self.outbox,
        };
        (&mut self.leases, seating)
    }

    pub fn reconfigure(&mut self, settings: Settings) {
        let old = std::mem::replace(&mut self.settings, settings);
        self.demand.reconfigure(self.now, &old, &self.settings);
        self.schedule.until = Time::ORIGIN;
        if old.heartbeat != self.settings.heartbeat || old.health != self.settings.health {
            self.workers.forgive(self.now);
        }
        self.workers.touch();
    }

    pub fn save(&self, now: Time) -> Saved {
        let unsourced = u64::from(!self.has_source());
        let word = |Override { count, until }| SavedOverride { count, until };
        Saved {
            at: now,
            learned: Some(self.demand.learned.save(now, &self.settings)),
            waiting: unsourced * self.demand.model.waiting,
            running: unsourced * self.demand.model.running(),
            overridden: self.overridden.map(word),
            beating: self.workers.census.reporting > 0,
            workers: self.workers.rows().filter_map(SavedWorker::of).collect(),
            ..Saved::default()
        }
    }

    /// A worker that has no row yet gets the tie `stranger`.
    pub fn restore(&mut self, saved: Saved, stranger: Tie) {
        let (now, demand) = (self.now, &mut self.demand);
        if let Some(learned) = &saved.learned {
            demand.learned.restore(saved.at, learned, &self.settings);
        }
        demand.requeue(now, saved.waiting.min(MAX_TASKS));
        let end = (saved.at + demand.learned.task_time).max(now + GRACE);
        demand.model.set_running(saved.running.min(MAX_TASKS), end);
        self.overridden = saved.overridden();
        for (name, worker) in saved.workers {
            worker.restore(now, name, stranger.clone(), &mut self.workers);
        }
        self.workers.forgive(now);
        let (leases, mut pool) = self.seating();
        leases.restore(saved.leases, &mut pool);
    }

    /// Works out `figures`, with the leases that are held or waited for as work in flight.
    pub fn sum_up(&mut self) {
        let (now, unsourced) = (self.now, !self.has_source());
        let (census, demand) = (&self.workers.census, &mut self.demand);
        // With no source to say otherwise, workers that have all reported know better than the model.
        let arriving = demand.last_arrival >= Some(now - self.settings.heartbeat.every);
        let complete = census.knows_load && !arriving && demand.model.waiting == 0;
        if unsourced && census.reporting > 0 && (complete || census.load > demand.model.running()) {
            let end = now + demand.learned.task_time;
            demand.model.set_running(census.load, end);
        }
        self.figures = demand.figures(now, &self.workers);
        self.figures.in_flight += self.leases.wanting();
        if unsourced && self.leases.is_used() && demand.last_arrival.is_none() {
            self.figures.certainty.in_flight = Certainty::Measured;
        }
    }

    /// The count that an operator has pinned, or `None` for a pause, with the reason.
    pub fn operators_word(&self) -> Option<(Option<u32>, Reason)> {
        let Override { count, until } = self.overridden?;
        let left = until.map(|until| until.since(self.now));
        let pinned = count.map(|count| Reason::Pinned { count, left });
        Some((count, pinned.unwrap_or(Reason::Paused { left })))
    }

    /// The fewest workers that the pool may have, and why.
    pub fn floor(&self) -> (u32, Reason) {
        let (settings, demand) = (&self.settings, &self.demand);
        let min = settings.min.max(self.schedule.floor);
        if let Some(Fallback { after, count }) = settings.fallback.filter(|it| it.count > min)
            && let Some(failed) = demand.failed_polls().filter(|&it| it > after)
        {
            return (count, Reason::Fallback { count, failed });
        }
        // The next reading could be too late, and a worker may take a moment to look at its schedule.
        let lead = || self.startup() + settings.poll().unwrap_or_default() + Duration::from_secs(1);
        match demand.next_due() {
            Some(due) if min == 0 && due <= self.now + lead() => (1, Reason::DueSoon),
            _ if min > settings.min => (min, Reason::Scheduled { min }),
            _ => (min, Reason::AtMin { min }),
        }
    }

    /// The most workers that could get any task, if the queue or experience bounds that. Workers that
    /// have had nothing to do for `idle_for` are not among them; until then the pool keeps its `current`.
    pub fn useful(&self, current: u32, idle_for: Duration) -> Option<(u32, Reason)> {
        let (now, settings, demand) = (self.now, &self.settings, &self.demand);
        let declared = |tasks| (settings.workers_for(tasks), Reason::QueueLimit { tasks });
        let probe = self.last_growth.is_none_or(|at| now >= at + PROBE_EVERY);
        let shown = |(useful, idle_since): (u32, Option<Time>)| {
            let workers = 1.max(match idle_since {
                Some(at) if now >= at + idle_for => useful + u32::from(probe || current > useful),
                Some(_) => useful.max(current),
                None => useful.max(current + u32::from(probe)),
            });
            (workers, Reason::RateLimited { workers })
        };
        let terms = (now, settings, self.startup(), demand.lag());
        let shown = demand.progress.useful(terms).map(shown);
        let bounds = [demand.most_at_once().map(declared), shown];
        bounds.into_iter().flatten().min_by_key(|bound| bound.0)
    }

    /// What keeps the pool from knowing its backlog or its workers' load, if anything does.
    pub fn blindness(&self) -> Option<Reason> {
        let silent = self.workers.suspects_network(self.now);
        match self.demand.failed_polls() {
            Some(failed) => Some(Reason::BacklogUnknown { failed }),
            None => silent.then_some(Reason::WorkersSilent),
        }
    }

    /// Tasks that have waited for `limit` beside workers that take none, or with none that is ready.
    pub fn stall(&self, limit: Duration) -> Option<Reason> {
        let (now, progress, waiting) = (self.now, &self.demand.progress, self.figures.waiting);
        let may_work = self.overridden.is_none_or(|word| word.count > Some(0));
        let (census, model) = (&self.workers.census, &self.demand.model);
        let unstaffed = model.waiting * u64::from(census.ready == 0 && may_work);
        let (stuck, limit) = match model.arrivals.latest(unstaffed).next() {
            // Workers that die as they start are replaced, and would always seem to be on their way.
            Some((oldest, _)) => (
                progress.standstill(now).unwrap_or(now.since(oldest)),
                limit + self.startup() * u32::from(census.active() > census.pending),
            ),
            None => (self.demand.standstill_beside_idle_slots(now)?, limit),
        };
        // The same figures from a stale source can be other tasks, so it must show them three times over.
        (stuck >= limit + self.demand.lag() * 3).then_some(Reason::Stalled { waiting, stuck })
    }

    /// Tasks that have been in flight since there was no worker, and that those since cannot be running.
    pub fn stranded(&self) -> Option<Reason> {
        let (census, demand) = (&self.workers.census, &self.demand);
        demand.progress.orphans?;
        let (slots, told) = (self.settings.slots_of(census.total()), census.knows_load);
        let held = if told { census.load } else { slots };
        let lag = demand.lag() + demand.in_flight_age() * 2;
        let (tasks, stuck) = demand.progress.stranded(self.now, held, lag)?;
        Some(Reason::Stranded { tasks, stuck })
    }

    /// Why a pool of `workers` that wants no change is as it is.
    pub fn at_rest(&self, workers: u32) -> Reason {
        let (census, figures) = (&self.workers.census, &self.figures);
        let slots = self.settings.slots_of(workers.max(census.total()));
        let (count, tasks) = (census.leaving, Tasks::of(figures));
        match (workers, figures.waiting, figures.in_flight) {
            _ if !self.demand.is_known() => Reason::AwaitingReading,
            (0, 0, 0) => Reason::Idle(tasks.waiting.1, tasks.in_flight.1),
            (0, ..) if slots > 0 => Reason::DrainingWorkers { count },
            // The workers that were launched for this reading have come and gone.
            (0, ..) => Reason::AwaitingReading,
            (.., in_flight) if in_flight > slots => Reason::Held { in_flight, slots },
            _ => Reason::Covered(workers, self.settings.slots_of(workers), tasks),
        }
    }

    /// The parts of a decision that are the same in both strategies, with the replies that are owed.
    pub fn conclude(&mut self, layers: Layers, reason: Reason) -> Decision {
        self.leases.end_round();
        for (ticket, worker) in self.unanswered.drain(..) {
            let drain = self.workers.tell(&worker);
            let reply = Action::Reply(ticket, Reply::Heartbeat { drain });
            self.outbox.push(reply);
        }
        let (census, until) = (&self.workers.census, |word: Override| word.until);
        self.wake(self.overridden.and_then(until).unwrap_or(Time::NEVER));
        self.wake(self.now + self.settings.interval);
        self.wake(self.demand.deadline(self.now));
        self.wake(self.schedule.until);
        self.wake(census.until);
        Decision {
            actions: std::mem::take(&mut self.outbox),
            desired: self.desired,
            ceiling: self.settings.max,
            workers: Workers {
                starting: census.starting(),
                ready: census.ready,
                draining: census.leaving,
            },
            inputs: self.figures,
            layers,
            tuned: None,
            overridden: self.overridden,
            arrivals: self.demand.learned.arrivals,
            limited_by: None,
            reason,
            trouble: None,
            cut: None,
            leases: std::mem::take(&mut self.leases.changes),
            next: self.next.replace(Time::NEVER),
        }
    }
}
