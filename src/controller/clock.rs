use std::time::{Duration, SystemTime};

use tokio::time::Instant;

use crate::policy::Time;

/// The policy's time: counted from the Unix epoch, but moved only by the monotonic clock, so that
/// setting the system's date cannot cut a hold short.
#[derive(Debug, Clone, Copy)]
pub struct Clock {
    started: Instant,
    started_at: Time,
}

impl Clock {
    pub fn start() -> Self {
        let since_epoch = SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default();
        Self {
            started: Instant::now(),
            started_at: Time::ORIGIN + since_epoch,
        }
    }

    pub fn now(&self) -> Time {
        self.started_at + self.started.elapsed()
    }

    pub fn instant(&self, at: Time) -> Instant {
        const FAR_OFF: Duration = Duration::from_secs(30 * 365 * 86_400);
        self.started + at.since(self.started_at).min(FAR_OFF)
    }
}
