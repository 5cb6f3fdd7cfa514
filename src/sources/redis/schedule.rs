//! Tasks that have a time. Times are seconds since 1970, by Muster's clock.

use std::time::{Duration, SystemTime, UNIX_EPOCH};

use redis::Pipeline;

use crate::sources::Backlog;

/// What falls due within this many seconds is due soon.
pub const SOON: f64 = 300.0;
/// September 2001. An earlier time is a counter or a placeholder.
const EARLIEST: f64 = 1e9;

pub fn now() -> f64 {
    let elapsed = SystemTime::now().duration_since(UNIX_EPOCH);
    elapsed.unwrap_or_default().as_secs_f64()
}

pub fn parse(rfc3339: &str) -> Option<f64> {
    let time: jiff::Timestamp = rfc3339.parse().ok()?;
    Some(time.as_duration().as_secs_f64())
}

pub fn age(since: f64, now: f64) -> Option<Duration> {
    (since >= EARLIEST).then(|| span(since, now))
}

fn span(from: f64, to: f64) -> Duration {
    Duration::try_from_secs_f64(to - from).unwrap_or_default()
}

/// What one task that is due at `at` adds to a backlog.
pub fn task(at: f64, now: f64) -> Backlog {
    let mut backlog = Backlog::new(0, Some(0));
    if at <= now {
        backlog.waiting = 1;
        backlog.oldest = age(at, now);
    } else if at <= now + SOON {
        backlog.due_soon = 1;
        backlog.next_due = Some(span(now, at));
    }
    backlog
}

/// Members of a sorted set, with their scores.
pub type Scored = Vec<(Vec<u8>, f64)>;

/// A sorted set of tasks, scored by when they are due.
pub struct Schedule {
    pub key: String,
    pub score_per_second: f64,
}

impl Schedule {
    /// Begins a pipeline with the four commands whose answers `backlog` takes.
    pub fn ask(&self, now: f64) -> Pipeline {
        let [due, soon] = [now, now + SOON].map(|time| time * self.score_per_second);
        let (key, later) = (&self.key, format!("({due}"));
        let mut commands = redis::pipe();
        commands
            .zcount(key, "-inf", due)
            .zcount(key, &later, soon)
            .zrangebyscore_limit_withscores(key, "-inf", due, 0, 1)
            .zrangebyscore_limit_withscores(key, &later, soon, 0, 1);
        commands
    }

    pub fn backlog(&self, now: f64, answers: (u64, u64, Scored, Scored)) -> Backlog {
        let (due, due_soon, first_due, first_soon) = answers;
        let time = |first: Scored| Some(first.first()?.1 / self.score_per_second);
        Backlog {
            due_soon,
            next_due: time(first_soon).map(|at| span(now, at)),
            oldest: time(first_due).and_then(|at| age(at, now)),
            ..Backlog::new(due, Some(0))
        }
    }
}
