//! One first-in, first-out queue and its workers.

use std::cmp::Reverse;
use std::collections::{BTreeSet, BinaryHeap, VecDeque};
use std::time::Duration;

use super::world::{Results, Slice, Task, Timeline, WorkerKind, World};
use crate::policy::{Beat, LaunchId, LaunchOutcome, Model, Time};

const CRASH_WITHIN: Duration = Duration::from_secs(120);
const HEARTBEAT_EVERY: Duration = Duration::from_secs(5);
/// How long a wrapper takes to start its command again.
const RESUME_AFTER: Duration = Duration::from_secs(2);

/// Workers are numbered in the order in which they were asked for.
pub type WorkerId = usize;
type TaskId = usize;

#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Due {
    TaskEnds(TaskId),
    Ready,
    Heartbeat,
    Offer,
    IdleExit,
    GraceEnds,
    Crash,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
enum Stage {
    Starting,
    Ready,
    Stopping,
    Gone,
}

struct Worker {
    stage: Stage,
    asked: Time,
    idle_since: Time,
    tasks: Vec<TaskId>,
    launch: Option<LaunchId>,
    /// Its last heartbeat was answered with `drain`.
    draining: bool,
}

/// What one source's share of the tasks comes to.
#[derive(Debug, Clone, Copy, Default)]
pub struct Tally {
    pub waiting: u64,
    pub in_flight: u64,
    pub added: u64,
    pub begun: u64,
}

/// What has happened that a policy may get to hear of.
pub enum News {
    Ended(LaunchId, LaunchOutcome),
    Heartbeat(WorkerId, Beat),
    Goodbye(WorkerId),
    /// A task that was cut is back in the queue, and has found a worker or not.
    Returned {
        matched: bool,
    },
}

/// What a peer may see of its workers.
#[derive(Debug, Clone, Copy, Default)]
pub struct Census {
    pub starting: u32,
    pub ready: u32,
}

impl Census {
    pub fn total(self) -> u32 {
        self.starting + self.ready
    }
}

pub struct Platform<'a> {
    world: &'a World,
    tasks: &'a [Task],
    random: fastrand::Rng,
    queue: VecDeque<TaskId>,
    workers: Vec<Worker>,
    starting: BTreeSet<WorkerId>,
    ready: BTreeSet<WorkerId>,
    with_free_slot: BTreeSet<WorkerId>,
    agenda: BinaryHeap<Reverse<(Time, Due, WorkerId)>>,
    billed: u32,
    pub tallies: Vec<Tally>,
    pub done: usize,
    pub last_done: Time,
    pub news: VecDeque<News>,
    /// The wait before each task's latest start.
    waits: Vec<f64>,
    results: Results,
}

pub fn time(seconds: f64) -> Time {
    Time::from_micros((seconds * 1e6 + 0.5) as u64)
}

fn seconds(at: Time) -> f64 {
    at.micros() as f64 / 1e6
}

impl<'a> Platform<'a> {
    pub fn new(world: &'a World, tasks: &'a [Task]) -> Self {
        Self {
            world,
            tasks,
            random: fastrand::Rng::with_seed(world.seed),
            queue: VecDeque::new(),
            workers: Vec::new(),
            starting: BTreeSet::new(),
            ready: BTreeSet::new(),
            with_free_slot: BTreeSet::new(),
            agenda: BinaryHeap::new(),
            billed: 0,
            tallies: vec![Tally::default(); world.sources.len().max(1)],
            done: 0,
            last_done: Time::ORIGIN,
            news: VecDeque::new(),
            waits: vec![f64::INFINITY; tasks.len()],
            results: Results::default(),
        }
    }

    fn tally(&mut self, task: TaskId) -> &mut Tally {
        let sources = self.tallies.len();
        &mut self.tallies[task % sources]
    }

    fn enqueue(&mut self, task: TaskId) {
        let tally = self.tally(task);
        (tally.waiting, tally.added) = (tally.waiting + 1, tally.added + 1);
    }

    /// The name under which a worker sends heartbeats.
    pub fn name(&self, id: WorkerId) -> String {
        let launch = self.workers[id].launch;
        launch.map_or_else(|| format!("w{id}"), |launch| launch.to_string())
    }

    pub fn census(&self) -> Census {
        Census {
            starting: self.starting.len() as u32,
            ready: self.ready.len() as u32,
        }
    }

    pub fn next_due(&self) -> Time {
        self.agenda
            .peek()
            .map_or(Time::NEVER, |&Reverse((at, ..))| at)
    }

    /// Returns whether the task found a worker.
    pub fn arrive(&mut self, now: Time, task: TaskId) -> bool {
        self.step(now).arrivals += 1;
        self.queue.push_back(task);
        self.enqueue(task);
        self.dispatch(now);
        self.queue.is_empty()
    }

    /// Returns whether there was room.
    pub fn start_worker(&mut self, now: Time, launch: Option<LaunchId>) -> bool {
        if self.census().total() >= self.world.max {
            return false;
        }
        let id = self.workers.len();
        self.workers.push(Worker {
            stage: Stage::Starting,
            asked: now,
            idle_since: now,
            tasks: Vec::new(),
            launch,
            draining: false,
        });
        self.starting.insert(id);
        self.agenda
            .push(Reverse((now + self.world.startup, Due::Ready, id)));
        if self.world.faults.crashing_workers > 0.0
            && self.random.f64() < self.world.faults.crashing_workers
        {
            self.agenda.push(Reverse((
                now + CRASH_WITHIN.mul_f64(self.random.f64()),
                Due::Crash,
                id,
            )));
        }
        self.step(now);
        self.billed += 1;
        self.results.peak_workers = self.results.peak_workers.max(self.billed);
        self.step(now);
        true
    }

    /// A shrink cancels starting workers first, and then picks ready ones at random.
    pub fn resize(&mut self, now: Time, count: u32) {
        while self.census().total() < count && self.start_worker(now, None) {}
        while self.census().total() > count
            && let Some(&id) = self.starting.last()
        {
            self.remove(now, id, LaunchOutcome::Finished);
        }
        let mut ready: Vec<_> = if self.census().ready > count {
            self.ready.iter().copied().collect()
        } else {
            Vec::new()
        };
        while ready.len() > count as usize {
            let id = ready.swap_remove(self.random.usize(..ready.len()));
            self.stop(now, id);
        }
    }

    fn stop(&mut self, now: Time, id: WorkerId) {
        if self.workers[id].tasks.is_empty() {
            self.remove(now, id, LaunchOutcome::Finished);
        } else {
            self.retire(id, Stage::Stopping);
            self.agenda
                .push(Reverse((now + self.world.grace, Due::GraceEnds, id)));
        }
    }

    pub fn stop_launch(&mut self, now: Time, launch: LaunchId) {
        let live = self
            .starting
            .iter()
            .chain(&self.ready)
            .copied()
            .find(|&id| self.workers[id].launch == Some(launch));
        if let Some(id) = live {
            self.stop(now, id);
        }
    }

    /// Carries out the one thing that is next due.
    pub fn advance(&mut self) {
        let Some(Reverse((now, due, id))) = self.agenda.pop() else {
            return;
        };
        let worker = &mut self.workers[id];
        match (due, worker.stage) {
            (_, Stage::Gone) => {}
            (Due::Ready, _) => {
                worker.stage = Stage::Ready;
                self.starting.remove(&id);
                self.ready.insert(id);
                if self.world.workers == WorkerKind::Stock {
                    return self.offer_slot(now, id);
                }
                // It reports before it takes its first task.
                let steps = [Due::Heartbeat, Due::Offer].map(|due| Reverse((now, due, id)));
                self.agenda.extend(steps);
            }
            (Due::Heartbeat, _) => {
                self.report(id);
                self.agenda.push(Reverse((now + HEARTBEAT_EVERY, due, id)));
            }
            (Due::Offer, Stage::Ready) => self.offer_slot(now, id),
            (Due::Offer, _) => {}
            (Due::TaskEnds(task), stage) => {
                worker.tasks.retain(|&other| other != task);
                self.tally(task).in_flight -= 1;
                self.done += 1;
                self.last_done = now;
                if stage == Stage::Ready {
                    self.offer_slot(now, id);
                    self.stop_if_drained(now, id);
                }
            }
            (Due::IdleExit, _)
                if !worker.tasks.is_empty() || now < worker.idle_since + self.world.idle_exit => {}
            (Due::IdleExit | Due::GraceEnds, _) => self.remove(now, id, LaunchOutcome::Finished),
            (Due::Crash, stage) => {
                self.remove(now, id, LaunchOutcome::Crashed);
                // A platform that keeps a count starts another by itself.
                if self.world.model == Model::Fleet && stage != Stage::Stopping {
                    self.start_worker(now, None);
                }
            }
        }
    }

    fn report(&mut self, id: WorkerId) {
        let (worker, wrapped) = (&self.workers[id], self.world.workers == WorkerKind::Wrapped);
        let busy = worker.tasks.len() as u32;
        let is_leaving =
            worker.stage == Stage::Stopping || (worker.draining && worker.launch.is_some());
        let beat = Beat {
            busy: (!wrapped || (worker.draining && busy == 0)).then_some(busy),
            ready: wrapped.then_some(!is_leaving),
            wrapped,
            ..Beat::default()
        };
        self.news.push_back(News::Heartbeat(id, beat));
    }

    /// Carries out the answer to a worker's heartbeat.
    pub fn answer(&mut self, now: Time, id: WorkerId, drain: bool) {
        let (worker, wrapped) = (
            &mut self.workers[id],
            self.world.workers == WorkerKind::Wrapped,
        );
        let for_good = wrapped && worker.draining && worker.launch.is_some();
        if worker.stage != Stage::Ready || worker.draining == drain || for_good {
            return;
        }
        worker.draining = drain;
        if drain {
            self.with_free_slot.remove(&id);
            self.stop_if_drained(now, id);
        } else {
            let after = if wrapped {
                RESUME_AFTER
            } else {
                Duration::ZERO
            };
            self.agenda.push(Reverse((now + after, Due::Offer, id)));
        }
    }

    /// A wrapper says at once that its command has stopped, and ends if it was launched.
    fn stop_if_drained(&mut self, now: Time, id: WorkerId) {
        let worker = &self.workers[id];
        if self.world.workers == WorkerKind::Wrapped && worker.draining && worker.tasks.is_empty() {
            match worker.launch {
                Some(_) => self.remove(now, id, LaunchOutcome::Finished),
                None => self.report(id),
            }
        }
    }

    fn offer_slot(&mut self, now: Time, id: WorkerId) {
        let worker = &self.workers[id];
        if !worker.draining && worker.tasks.len() < self.world.slots as usize {
            self.with_free_slot.insert(id);
            if !self.queue.is_empty() {
                self.dispatch(now);
            }
        }
        let leaves_when_idle =
            self.world.model == Model::Invoke && self.world.workers != WorkerKind::Wrapped;
        if leaves_when_idle && self.workers[id].tasks.is_empty() {
            self.workers[id].idle_since = now;
            self.agenda
                .push(Reverse((now + self.world.idle_exit, Due::IdleExit, id)));
        }
    }

    /// Each waiting task goes to the oldest worker that has a free slot.
    fn dispatch(&mut self, now: Time) {
        let mut longest = 0.0_f64;
        while let Some(&id) = self.with_free_slot.first()
            && let Some(task) = self.queue.pop_front()
        {
            let Task { at, duration } = self.tasks[task];
            self.waits[task] = now.since(time(at)).as_secs_f64();
            longest = longest.max(self.waits[task]);
            let tally = self.tally(task);
            tally.waiting -= 1;
            (tally.in_flight, tally.begun) = (tally.in_flight + 1, tally.begun + 1);
            self.agenda.push(Reverse((
                Time::from_micros(now.micros().saturating_add(time(duration).micros())),
                Due::TaskEnds(task),
                id,
            )));
            self.workers[id].tasks.push(task);
            if self.workers[id].tasks.len() >= self.world.slots as usize {
                self.with_free_slot.remove(&id);
            }
        }
        if longest > 0.0 || !self.queue.is_empty() {
            let step = self.step(now);
            step.wait = step.wait.max(longest);
        }
    }

    fn retire(&mut self, id: WorkerId, stage: Stage) {
        self.workers[id].stage = stage;
        self.starting.remove(&id);
        self.ready.remove(&id);
        self.with_free_slot.remove(&id);
    }

    /// Whatever the worker was running is killed, and returns to the head of the queue.
    fn remove(&mut self, now: Time, id: WorkerId, outcome: LaunchOutcome) {
        self.step(now);
        let was_up = self.workers[id].stage != Stage::Starting;
        self.retire(id, Stage::Gone);
        let worker = &mut self.workers[id];
        self.billed -= 1;
        self.results.worker_seconds += now.since(worker.asked).as_secs_f64();
        if was_up && outcome == LaunchOutcome::Finished && self.world.workers != WorkerKind::Stock {
            self.news.push_back(News::Goodbye(id));
        }
        self.news
            .extend(worker.launch.map(|launch| News::Ended(launch, outcome)));
        let cut = std::mem::take(&mut worker.tasks);
        for &task in cut.iter().rev() {
            self.tally(task).in_flight -= 1;
            self.results.killed += 1;
            self.queue.push_front(task);
            self.enqueue(task);
        }
        let before = self.queue.len();
        self.dispatch(now);
        let matched = before - self.queue.len();
        self.news.extend((0..cut.len()).map(|place| News::Returned {
            matched: place < matched,
        }));
    }

    /// The timeline's step for `now`, brought up to date.
    fn step(&mut self, now: Time) -> &mut Slice {
        let standing = Slice {
            workers: self.billed,
            waiting: self.queue.len() as u64,
            ..Slice::default()
        };
        let step = self.results.timeline.at(now, standing);
        step.workers = step.workers.max(standing.workers);
        step.waiting = step.waiting.max(standing.waiting);
        step
    }

    pub fn finish(mut self, now: Time) -> Results {
        let live = self
            .workers
            .iter()
            .filter(|worker| worker.stage != Stage::Gone);
        let worker_seconds = self.results.worker_seconds
            + live
                .map(|worker| now.since(worker.asked).as_secs_f64())
                .sum::<f64>();
        let late_after = self.world.late_after.as_secs_f64();
        for &task in &self.queue {
            self.waits[task] = f64::INFINITY;
        }
        let tasks = self.tasks.len().max(1) as f64;
        let late = self.waits.iter().filter(|&&wait| wait > late_after).count() as f64 / tasks;
        // In most runs few tasks wait at all, so only those are sorted.
        self.waits.retain(|&wait| wait > 0.0);
        self.waits.sort_unstable_by(|a, b| b.total_cmp(a));
        let wait = |share: f64| {
            let longer = (tasks - (share * tasks).ceil()) as usize;
            self.waits
                .get(longer)
                .map_or(0.0, |wait| wait.min(seconds(now)))
        };
        let least =
            self.tasks.iter().map(|task| task.duration).sum::<f64>() / f64::from(self.world.slots);
        // A run that was given up must not look cheap for the work that it left.
        let floor = if self.done < self.tasks.len() {
            1.0
        } else {
            0.0
        };
        let cost = (worker_seconds / least.max(1e-6)).max(floor);
        let timeline: Timeline = std::mem::take(&mut self.results.timeline);
        Results {
            tasks: self.tasks.len() as u64,
            late,
            unfinished: (self.tasks.len() - self.done) as u64,
            wait_p50: wait(0.5),
            wait_p95: wait(0.95),
            wait_p99: wait(0.99),
            wait_max: wait(1.0),
            worker_seconds,
            workers_started: self.workers.len() as u64,
            seconds: seconds(now),
            cost,
            score: cost * (1.0 + 10.0 * (late + self.results.killed as f64 / tasks)),
            timeline,
            ..self.results
        }
    }
}
