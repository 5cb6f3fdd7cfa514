//! Floors that go by the calendar.

use croner::Cron;
use jiff::Timestamp;
use jiff::civil::DateTime;
use jiff::tz::{AmbiguousOffset, TimeZone};

use super::Time;

/// A floor of `min` from each time that `start` names until the next that `end` names.
#[derive(Debug, Clone, PartialEq)]
pub struct Period {
    pub start: Cron,
    pub end: Cron,
    pub time_zone: TimeZone,
    pub min: u32,
}

impl Period {
    pub fn is_active(&self, now: Time) -> bool {
        let clock = self.wall_clock(now.timestamp());
        let latest = |cron: &Cron| cron.find_previous_occurrence(&clock, true).ok();
        latest(&self.start) > latest(&self.end)
    }

    /// The furthest that the local clock has got. When it is put forward, what it skips has thus
    /// passed. When it is put back, it stands still until it has caught up, so nothing happens twice.
    fn wall_clock(&self, now: Timestamp) -> DateTime {
        let clock = self.time_zone.to_datetime(now);
        if let AmbiguousOffset::Fold { before, after } =
            self.time_zone.to_ambiguous_timestamp(clock).offset()
            && self.time_zone.to_offset(now) == after
            && let Some(change) = self
                .time_zone
                .preceding(now + jiff::SignedDuration::from_nanos(1))
                .next()
        {
            return before.to_datetime(change.timestamp() - jiff::SignedDuration::from_secs(1));
        }
        clock
    }
}
