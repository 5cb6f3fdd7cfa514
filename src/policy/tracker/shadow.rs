use std::collections::VecDeque;
use std::time::Duration;

use super::cohorts::Cohorts;
use crate::policy::Time;
use crate::policy::input::MAX_TASKS;

/// Moves this close together share a log entry.
const LOG_GRAIN: Duration = Duration::from_millis(100);
const MAX_LOG: usize = 1024;

/// A model of the queue, which stands in for it between readings and where there are none:
/// a waiting task takes any free slot, and holds it for the task time.
#[derive(Debug, Default)]
pub struct Shadow {
    pub waiting: u64,
    /// By the time at which they will end.
    running: Cohorts,
    /// Ready slots as of the last advance.
    slots: u64,
    /// What the model has done that a reading still to come may not have seen.
    log: VecDeque<Entry>,
}

#[derive(Debug, Clone, Copy, Default)]
pub struct Moves {
    pub arrived: u64,
    pub started: u64,
    pub ended: u64,
}

impl Moves {
    fn plus(self, other: Self) -> Self {
        Self {
            arrived: self.arrived.saturating_add(other.arrived),
            started: self.started.saturating_add(other.started),
            ended: self.ended.saturating_add(other.ended),
        }
    }
}

#[derive(Debug)]
struct Entry {
    first: Time,
    last: Time,
    moves: Moves,
}

impl Shadow {
    pub fn running(&self) -> u64 {
        self.running.total()
    }

    /// How many of the running tasks end by `at`.
    pub fn ending_by(&self, at: Time) -> u64 {
        let ending = self.running.iter().take_while(|&(end, _)| end <= at);
        ending.map(|(_, tasks)| tasks).sum()
    }

    pub fn slots(&self) -> u64 {
        self.slots
    }

    pub fn free_slots(&self) -> u64 {
        self.slots.saturating_sub(self.running())
    }

    /// Plays the model up to `now`, when `slots` are ready.
    pub fn advance(&mut self, now: Time, slots: u64, task_time: Duration) {
        while let Some((end, ended)) = self.running.first()
            && end <= now
        {
            self.running.keep_latest(self.running() - ended);
            self.note(
                end,
                Moves {
                    ended,
                    ..Moves::default()
                },
            );
            self.dispatch(end, task_time);
        }
        self.slots = slots;
        self.dispatch(now, task_time);
    }

    fn dispatch(&mut self, now: Time, task_time: Duration) {
        let started = self.waiting.min(self.free_slots());
        if started > 0 {
            self.waiting -= started;
            self.running.push(now + task_time, started);
            self.note(
                now,
                Moves {
                    started,
                    ..Moves::default()
                },
            );
        }
    }

    /// Tasks joined the queue.
    pub fn enqueue(&mut self, now: Time, arrived: u64) {
        self.waiting = (self.waiting + arrived).min(MAX_TASKS);
        self.note(
            now,
            Moves {
                arrived,
                ..Moves::default()
            },
        );
    }

    /// Tasks began that the model did not begin. With no slot free, they show that others ended.
    pub fn occupy(&mut self, now: Time, tasks: u64, task_time: Duration) {
        let room = self.slots.max(self.running());
        self.running.push(now + task_time, tasks);
        self.running.keep_latest(room);
    }

    /// Waiting tasks began and ended out of the model's sight.
    pub fn serve(&mut self, now: Time, tasks: u64) {
        let tasks = tasks.min(self.waiting);
        self.waiting -= tasks;
        self.note(
            now,
            Moves {
                arrived: 0,
                started: tasks,
                ended: tasks,
            },
        );
    }

    /// Sets how many tasks are running. Any that are added end at `end`.
    pub fn set_running(&mut self, tasks: u64, end: Time) {
        self.running.push(end, tasks.saturating_sub(self.running()));
        self.running.keep_latest(tasks);
    }

    /// Replaces the running tasks by `tasks` whose ends are spread evenly over `span` after `from`.
    pub fn respread(&mut self, tasks: u64, from: Time, span: Duration) {
        let parts = tasks.min(8);
        self.running.keep_latest(0);
        for part in 1..=parts {
            let end = from + span * part as u32 / parts as u32;
            self.running
                .push(end, tasks * part / parts - self.running());
        }
    }

    /// What the model did after `as_of`. Readings come in order, so what is older is forgotten.
    pub fn moves_since(&mut self, as_of: Time) -> Moves {
        while self.log.front().is_some_and(|entry| entry.last <= as_of) {
            self.log.pop_front();
        }
        self.log
            .iter()
            .fold(Moves::default(), |sum, entry| sum.plus(entry.moves))
    }

    fn note(&mut self, now: Time, moves: Moves) {
        match self.log.back_mut() {
            Some(entry) if now.since(entry.first) < LOG_GRAIN => {
                entry.last = entry.last.max(now);
                entry.moves = entry.moves.plus(moves);
            }
            _ => self.log.push_back(Entry {
                first: now,
                last: now,
                moves,
            }),
        }
        if self.log.len() > MAX_LOG {
            self.log.pop_front();
        }
    }
}
