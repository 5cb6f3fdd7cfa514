//! Arrival rate, task time and start-up time. Each keeps its guess until the evidence excludes it.

use std::time::Duration;

use crate::policy::saved::SavedLearning;
use crate::policy::time::seconds;
use crate::policy::{Settings, Time};

/// The shortest span over which arrivals are averaged.
const RATE_MEMORY: Duration = Duration::from_secs(30);
/// A few tasks at once are not yet a stream, so a rate is taken over at least this, and two task times.
const YOUNGEST_STREAM: Duration = Duration::from_secs(5);
/// About this many finished tasks make up the task time, so one odd task hardly moves it.
const TASK_MEMORY: f64 = 200.0;
/// The configured task time weighs as this many tasks, so one short task does not replace it.
const GUESS_WEIGHT: f64 = 3.0;
/// Readings cannot time anything shorter, and the model of the queue takes a step for each task time.
const SHORTEST_TASK: Duration = Duration::from_millis(10);
/// The task time is known well enough to cut work by once so many tasks have been seen to finish.
const ENOUGH_TASKS: f64 = 10.0;
const LONGEST: Duration = Duration::from_secs(86_400);

#[derive(Debug, Default)]
pub struct Learned {
    pub task_time: Duration,
    pub startup: Duration,
    /// All that have arrived, heard or not. It wraps.
    pub arrivals: u64,
    /// Tasks a second over the whole memory, as of `rate_at`.
    rate: f64,
    rate_at: Time,
    /// When tasks began to come, after the last long silence.
    stream_began: Time,
    busy_seconds: f64,
    pub finished: f64,
    pub timed_a_start: bool,
}

impl Learned {
    pub fn new(settings: &Settings, now: Time) -> Self {
        Self {
            task_time: settings.task_time.max(SHORTEST_TASK),
            startup: settings.startup,
            rate_at: now,
            stream_began: now,
            ..Self::default()
        }
    }

    pub fn save(&self, now: Time, settings: &Settings) -> SavedLearning {
        SavedLearning {
            task_seconds: self.task_time.as_secs_f64(),
            task_guess_seconds: settings.task_time.as_secs_f64(),
            busy_seconds: self.busy_seconds,
            finished: self.finished,
            startup_seconds: self.timed_a_start.then_some(self.startup.as_secs_f64()),
            startup_guess_seconds: settings.startup.as_secs_f64(),
            arrival_rate: self.faded_rate(now),
        }
    }

    /// Takes up what was learned as of `at`, unless the user has since changed the guess for it.
    pub fn restore(&mut self, at: Time, saved: &SavedLearning, settings: &Settings) {
        let span = |span: f64| seconds(span).min(LONGEST);
        if (saved.task_guess_seconds - settings.task_time.as_secs_f64()).abs() < 1e-6 {
            self.task_time = span(saved.task_seconds).max(SHORTEST_TASK);
            (self.busy_seconds, self.finished) = (saved.busy_seconds, saved.finished);
        }
        if let Some(startup) = saved.startup_seconds
            && (saved.startup_guess_seconds - settings.startup.as_secs_f64()).abs() < 1e-6
        {
            (self.startup, self.timed_a_start) = (span(startup), true);
        }
        (self.rate, self.rate_at, self.stream_began) = (saved.arrival_rate, at, Time::ORIGIN);
    }

    /// Starts again from any guess that has changed.
    pub fn reconfigure(&mut self, old: &Settings, new: &Settings) {
        let (saved, at, arrivals) = (self.save(self.rate_at, old), self.rate_at, self.arrivals);
        *self = Self::new(new, at);
        self.restore(at, &saved, new);
        self.arrivals = arrivals;
    }

    /// At least three task times, so that a lone burst of long tasks is not taken for a steady stream.
    fn rate_memory(&self) -> f64 {
        RATE_MEMORY.max(self.task_time * 3).as_secs_f64()
    }

    /// Tasks a second. A stream that began 10 s ago is averaged over those 10 s, not over the silence too.
    pub fn arrival_rate(&self, now: Time) -> f64 {
        let youngest = YOUNGEST_STREAM.max(self.task_time * 2);
        let age = now.since(self.stream_began).max(youngest);
        self.faded_rate(now) / (1.0 - self.fading(age))
    }

    /// The share of an arrival that still counts after `span`.
    fn fading(&self, span: Duration) -> f64 {
        (-span.as_secs_f64() / self.rate_memory()).exp()
    }

    fn faded_rate(&self, now: Time) -> f64 {
        self.rate * self.fading(now.since(self.rate_at))
    }

    /// These came within the last `span`.
    pub fn note_arrivals(&mut self, now: Time, tasks: u64, span: Duration) {
        if tasks == 0 {
            return;
        }
        if self.rate == 0.0 || now.since(self.rate_at).as_secs_f64() > 2.0 * self.rate_memory() {
            self.stream_began = now - span;
        }
        self.arrivals = self.arrivals.wrapping_add(tasks);
        // Those that came early in the span have faded already.
        let weight = match span.is_zero() {
            true => 1.0 / self.rate_memory(),
            false => (1.0 - self.fading(span)) / span.as_secs_f64(),
        };
        self.rate = self.faded_rate(now) + tasks as f64 * weight;
        self.rate_at = now;
    }

    pub fn is_timed(&self) -> bool {
        self.finished >= ENOUGH_TASKS
    }

    /// Little's law, with the tasks still running as the doubt. After 100 slot-seconds with 10 tasks
    /// finished and 10 running, the mean is no less than 5 s and no more than about 10 s.
    pub fn note_work(&mut self, (busy_seconds, finished): (f64, f64), in_flight: u64, guess: f64) {
        let memory = TASK_MEMORY.max(4.0 * in_flight as f64);
        let kept = (memory / self.finished.max(1.0)).min(1.0);
        self.busy_seconds = self.busy_seconds * kept + busy_seconds;
        self.finished = (self.finished * kept + finished).max(0.0);

        let least = self.busy_seconds / (self.finished + in_flight as f64).max(1.0);
        let most = (self.busy_seconds + GUESS_WEIGHT * guess) / (self.finished + GUESS_WEIGHT);
        let most = if self.finished >= 1.0 { most } else { f64::MAX };
        let mean = self.task_time.as_secs_f64().min(most).max(least);
        let memory_before = self.rate_memory();
        self.task_time = seconds(mean).clamp(SHORTEST_TASK, LONGEST);
        // The same arrivals, averaged over a longer span, are a lower rate.
        self.rate *= (memory_before / self.rate_memory()).min(1.0);
    }

    /// A worker took somewhere from `least` to `most` to be ready. The first one timed replaces the guess.
    pub fn note_startup(&mut self, [least, most]: [Duration; 2]) {
        let nearest = self.startup.min(most).max(least).min(LONGEST);
        let weight = 2 * u32::from(self.timed_a_start);
        self.startup = (self.startup * weight + nearest) / (weight + 1);
        self.timed_a_start = true;
    }
}
