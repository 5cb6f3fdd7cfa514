//! A model of the queue, which stands in for it between readings and where there are none: a waiting
//! task takes any free slot, and holds it for the task time.

use std::collections::VecDeque;
use std::time::Duration;

use super::cohorts::Cohorts;
use crate::policy::Time;
use crate::policy::input::MAX_TASKS;
use crate::policy::time::seconds;

/// Moves this close together share a log entry.
const LOG_GRAIN: Duration = Duration::from_millis(100);
const MAX_LOG: usize = 1024;

#[derive(Debug, Default)]
pub struct QueueModel {
    pub waiting: u64,
    /// Ready slots as of the last advance.
    pub slots: u64,
    /// By the time at which they will end.
    running: Cohorts,
    /// When tasks arrived. The queue is first in, first out, so those still waiting are the latest.
    pub arrivals: Cohorts,
    /// The work that would be left, in slot-seconds as of that time, if tasks were far longer than is thought.
    doubt: (f64, Time),
    /// What the model has done that a reading still to come may not have seen.
    log: VecDeque<(Time, Moves)>,
}

/// How many tasks arrived, started and ended, at the indexes below.
type Moves = [u64; 3];
pub const ARRIVED: usize = 0;
pub const STARTED: usize = 1;
pub const ENDED: usize = 2;

impl QueueModel {
    pub fn running(&self) -> u64 {
        self.running.total()
    }

    pub fn free_slots(&self) -> u64 {
        self.slots.saturating_sub(self.running())
    }

    /// How many of the running tasks end by `at`.
    pub fn ending_by(&self, at: Time) -> u64 {
        let ending = self.running.iter().take_while(|&(end, _)| end <= at);
        ending.map(|(_, tasks)| tasks).sum()
    }

    /// Plays the model up to `now`, when `slots` are ready.
    pub fn advance(&mut self, now: Time, slots: u64, task_time: Duration) {
        while let Some((end, _)) = { self.running.iter().next() }
            && end <= now
        {
            let ended = self.running.drop_until(end);
            self.note(end, ENDED, ended);
            self.dispatch(end, task_time);
        }
        if self.doubt.0 > 0.0 {
            let worked = self.slots as f64 * now.since(self.doubt.1).as_secs_f64();
            self.doubt.0 = (self.doubt.0 - worked).max(0.0);
        }
        (self.slots, self.doubt.1) = (slots, now);
        self.dispatch(now, task_time);
    }

    fn dispatch(&mut self, now: Time, task_time: Duration) {
        let started = self.waiting.min(self.free_slots());
        if started > 0 {
            self.waiting -= started;
            self.running.push(now + task_time, started);
            self.note(now, STARTED, started);
        }
    }

    /// Tasks joined the queue.
    pub fn enqueue(&mut self, now: Time, tasks: u64) {
        self.waiting = (self.waiting + tasks).min(MAX_TASKS);
        self.arrivals.push(now, tasks);
        self.note(now, ARRIVED, tasks);
    }

    /// With no source, tasks may still wait for as long as they would if each took `longest`.
    pub fn doubt(&mut self, tasks: u64, longest: Duration) {
        self.doubt.0 += tasks as f64 * longest.as_secs_f64();
    }

    /// How much longer that is.
    pub fn doubt_left(&self) -> Duration {
        seconds(self.doubt.0 / self.slots.max(1) as f64)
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
        self.note(now, STARTED, tasks);
        self.note(now, ENDED, tasks);
    }

    /// Sets how many tasks are running. Any that are added end at `end`.
    pub fn set_running(&mut self, tasks: u64, end: Time) {
        self.running.push(end, tasks.saturating_sub(self.running()));
        self.running.keep_latest(tasks);
    }

    /// Takes out the tasks that ran on slots which have gone, of those there were `before`.
    pub fn displace(&mut self, before: u64) -> u64 {
        (self.running).drop_first(self.running().min(before).saturating_sub(self.slots))
    }

    /// Replaces the running tasks by `tasks` whose ends are spread evenly over `span` after `from`.
    pub fn respread(&mut self, tasks: u64, from: Time, span: Duration) {
        let parts = tasks.min(8);
        self.running.keep_latest(0);
        for part in 1..=parts {
            let end = from + span * part as u32 / parts as u32;
            let more = tasks * part / parts - self.running();
            self.running.push(end, more);
        }
    }

    /// How many tasks made this move after `as_of`.
    pub fn since(&self, as_of: Time, movement: usize) -> u64 {
        let later = self.log.iter().rev().take_while(|(at, _)| *at > as_of);
        later.fold(0, |sum, (_, moves)| moves[movement].saturating_add(sum))
    }

    /// No reading will be older than `as_of`.
    pub fn forget_until(&mut self, as_of: Time) {
        while self.log.pop_front_if(|(at, _)| *at <= as_of).is_some() {}
    }

    fn note(&mut self, now: Time, movement: usize, tasks: u64) {
        if tasks == 0 {
            return;
        }
        let grain = |at: Time| at.micros() / (Time::ORIGIN + LOG_GRAIN).micros();
        if self.log.back().map(|&(at, _)| grain(at)) < Some(grain(now)) {
            self.log.push_back((now, Moves::default()));
        }
        if let Some((at, moves)) = self.log.back_mut() {
            (*at, moves[movement]) = (now.max(*at), moves[movement].saturating_add(tasks));
        }
        if self.log.len() > MAX_LOG {
            self.log.pop_front();
        }
    }
}
