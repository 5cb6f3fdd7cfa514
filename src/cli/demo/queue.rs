//! The demo's built-in queue, and the work that its fake workers do on it.

use std::collections::VecDeque;
use std::sync::{Mutex, MutexGuard, PoisonError};
use std::time::Duration;

use async_trait::async_trait;
use futures::StreamExt;
use futures::stream::FuturesUnordered;
use muster_provider_fake::Work;
use serde::Serialize;
use tokio::sync::Notify;
use tokio::time::{Instant, sleep, sleep_until};

use crate::sources::{Backlog, Source, SourceError};

/// The summary's waits are those of this many latest tasks.
const MAX_WAITS: usize = 100_000;
/// Tasks beyond this are turned away, as would happen if the fake were told to fail for good.
const MAX_WAITING: usize = 100_000;

pub struct Queue {
    slots: usize,
    /// A launched worker leaves after this long without a task. A fleet's workers stay.
    idle_exit: Option<Duration>,
    state: Mutex<State>,
    pushed: Notify,
}

#[derive(Default)]
struct State {
    waiting: VecDeque<Task>,
    in_flight: usize,
    workers: usize,
    waits: VecDeque<Duration>,
    totals: Totals,
}

#[derive(Clone, Copy)]
struct Task {
    arrived: Instant,
    takes: Duration,
}

#[derive(Clone, Copy, Default, Serialize)]
pub struct Totals {
    pub tasks: u64,
    pub done: u64,
    pub peak_workers: usize,
    pub wait_p50: f64,
    pub wait_p95: f64,
}

impl Queue {
    pub fn new(slots: u32, idle_exit: Option<Duration>) -> Self {
        Self {
            slots: slots as usize,
            idle_exit,
            state: Mutex::default(),
            pushed: Notify::new(),
        }
    }

    fn state(&self) -> MutexGuard<'_, State> {
        self.state.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// Adds a task, and returns whether there is a free slot for it.
    pub fn push(&self, takes: Duration) -> bool {
        let mut state = self.state();
        if state.waiting.len() < MAX_WAITING {
            state.waiting.push_back(Task {
                arrived: Instant::now(),
                takes,
            });
            state.totals.tasks += 1;
        }
        self.pushed.notify_waiters();
        state.waiting.len() + state.in_flight <= state.workers * self.slots
    }

    pub fn totals(&self) -> Totals {
        let state = self.state();
        let mut waits = Vec::from(state.waits.clone());
        waits.sort_unstable();
        let percentile = |percent| {
            waits
                .get(waits.len() * percent / 100)
                .map_or(0.0, Duration::as_secs_f64)
        };
        Totals {
            wait_p50: percentile(50),
            wait_p95: percentile(95),
            ..state.totals
        }
    }

    fn take(&self) -> Option<Claim<'_>> {
        let mut state = self.state();
        let task = state.waiting.pop_front()?;
        state.in_flight += 1;
        if state.waits.len() == MAX_WAITS {
            state.waits.pop_front();
        }
        state.waits.push_back(task.arrived.elapsed());
        Some(Claim {
            queue: self,
            task,
            done: false,
        })
    }
}

/// A task in flight. If its worker is stopped first, it goes back to the head of the queue.
struct Claim<'a> {
    queue: &'a Queue,
    task: Task,
    done: bool,
}

impl Claim<'_> {
    async fn run(mut self) {
        sleep(self.task.takes).await;
        self.done = true;
    }
}

impl Drop for Claim<'_> {
    fn drop(&mut self) {
        let mut state = self.queue.state();
        state.in_flight -= 1;
        if self.done {
            state.totals.done += 1;
        } else {
            state.waiting.push_front(self.task);
            self.queue.pushed.notify_waiters();
        }
    }
}

/// Counts a worker for as long as it runs.
struct Shift<'a>(&'a Queue);

impl<'a> Shift<'a> {
    fn begin(queue: &'a Queue) -> Self {
        let mut state = queue.state();
        state.workers += 1;
        state.totals.peak_workers = state.totals.peak_workers.max(state.workers);
        Self(queue)
    }
}

impl Drop for Shift<'_> {
    fn drop(&mut self) {
        self.0.state().workers -= 1;
    }
}

#[async_trait]
impl Work for Queue {
    async fn run(&self) {
        let _shift = Shift::begin(self);
        let mut running = FuturesUnordered::new();
        let mut last_busy = Instant::now();
        loop {
            let pushed = self.pushed.notified();
            while running.len() < self.slots
                && let Some(claim) = self.take()
            {
                running.push(claim.run());
            }
            let may_leave = running.is_empty() && self.idle_exit.is_some();
            tokio::select! {
                () = pushed, if running.len() < self.slots => {}
                Some(()) = running.next() => last_busy = Instant::now(),
                () = sleep_until(last_busy + self.idle_exit.unwrap_or_default()), if may_leave => return,
            }
        }
    }
}

#[async_trait]
impl Source for Queue {
    async fn read(&self) -> Result<Backlog, SourceError> {
        let state = self.state();
        Ok(Backlog::new(
            state.waiting.len() as u64,
            Some(state.in_flight as u64),
        ))
    }
}
