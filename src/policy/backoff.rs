use std::time::Duration;

use muster_provider::ErrorClass;

use super::pool::Pool;
use super::{Reason, Setback, Time};

/// A server's `Retry-After` is obeyed up to this, so that one bad header cannot park a pool for days.
const LONGEST_RETRY_AFTER: Duration = Duration::from_secs(900);

/// Waits that double with each round of failures, with jitter so that pools do not retry in step.
#[derive(Debug, Default)]
pub struct Backoff {
    /// The failures since the last success, if there were any.
    pub streak: Option<Streak>,
}

#[derive(Debug, Clone, Copy)]
pub struct Streak {
    pub cause: Setback,
    /// Failures of calls that were under way together count as one round.
    pub rounds: u32,
    pub last_round: Time,
    pub until: Time,
}

/// The first and the longest wait, in milliseconds.
fn waits(cause: Setback) -> (u64, u64) {
    match cause {
        Setback::WorkersDying => (1_000, 60_000),
        Setback::WorkUnclaimed => (10_000, 600_000),
        Setback::Provider(ErrorClass::Permanent) => (5_000, 60_000),
        Setback::Provider(ErrorClass::Conflict | ErrorClass::AtCapacity) => (200, 5_000),
        Setback::Provider(_) => (500, 30_000),
    }
}

impl Backoff {
    /// Notes that an attempt made at `began` has failed.
    pub fn fail(&mut self, pool: &Pool, began: Time, cause: Setback) {
        let now = pool.now;
        let mut streak = self.streak.unwrap_or(Streak {
            cause,
            rounds: 0,
            last_round: now,
            until: now,
        });
        if streak.rounds == 0 || began > streak.last_round {
            let (first, longest) = waits(cause);
            let full = (first << streak.rounds.min(16)).min(longest);
            let wait = fastrand::Rng::with_seed(pool.seed ^ now.micros()).u64(full / 2..=full);
            streak.until = now + Duration::from_millis(wait);
            streak.rounds = streak.rounds.saturating_add(1);
            (streak.last_round, streak.cause) = (now, cause);
        }
        if let Setback::Provider(ErrorClass::Throttled { retry_after }) = cause {
            let wait = retry_after.unwrap_or_default().min(LONGEST_RETRY_AFTER);
            streak.until = streak.until.max(now + wait);
        }
        self.streak = Some(streak);
    }

    /// No attempt may be made before this.
    pub fn until(&self) -> Time {
        self.streak.map_or(Time::ORIGIN, |streak| streak.until)
    }

    pub fn reason(&self, now: Time) -> Option<Reason> {
        let (cause, left) = (self.streak?.cause, self.until().since(now));
        Some(Reason::Backoff { cause, left })
    }
}
