use std::ops::{Add, Sub};
use std::time::Duration;

use jiff::Timestamp;
use serde::{Deserialize, Serialize};

/// A moment, in microseconds from the Unix epoch, or in a simulation from its start. Its arithmetic saturates.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Time(u64);

impl Time {
    pub const ORIGIN: Self = Self(0);
    pub const NEVER: Self = Self(u64::MAX);

    pub fn timestamp(self) -> Timestamp {
        let time = Timestamp::UNIX_EPOCH.checked_add(self.since(Self::ORIGIN));
        time.unwrap_or(Timestamp::MAX)
    }

    pub fn from_micros(micros: u64) -> Self {
        Self(micros)
    }

    pub fn micros(self) -> u64 {
        self.0
    }

    /// How long after `earlier` this is, or zero if it is not after.
    pub fn since(self, earlier: Self) -> Duration {
        Duration::from_micros(self.0.saturating_sub(earlier.0))
    }
}

/// A span of outside or computed seconds, kept from 0 to a year.
pub fn seconds(seconds: f64) -> Duration {
    Duration::try_from_secs_f64(seconds.min(365.0 * 86_400.0)).unwrap_or_default()
}

fn micros(span: Duration) -> u64 {
    let whole = span.as_secs().saturating_mul(1_000_000);
    whole.saturating_add(span.subsec_micros().into())
}

impl Add<Duration> for Time {
    type Output = Self;

    fn add(self, span: Duration) -> Self {
        Self(self.0.saturating_add(micros(span)))
    }
}

impl Sub<Duration> for Time {
    type Output = Self;

    fn sub(self, span: Duration) -> Self {
        Self(self.0.saturating_sub(micros(span)))
    }
}

/// The earliest of `deadlines` that is still ahead.
pub fn earliest(now: Time, deadlines: impl IntoIterator<Item = Time>) -> Time {
    let ahead = deadlines.into_iter().filter(|&at| at > now);
    ahead.min().unwrap_or(Time::NEVER)
}
