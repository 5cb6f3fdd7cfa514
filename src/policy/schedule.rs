//! Floors that go by the calendar.

use std::time::Duration;

use croner::Cron;
use jiff::civil::DateTime;
use jiff::tz::{AmbiguousOffset, TimeZone};
use jiff::{SignedDuration, Timestamp};

use super::Time;

/// A floor of `min` from each time that `start` names until the next that `end` names.
#[derive(Debug, Clone, PartialEq)]
pub struct Period {
    pub start: Cron,
    pub end: Cron,
    pub time_zone: TimeZone,
    pub min: u32,
}

/// The floor that a pool's periods set, by the time of day.
#[derive(Debug, Default)]
pub struct Schedule {
    pub floor: u32,
    /// When to look at the periods again.
    pub until: Time,
    /// One moment, in the policy's time and by the wall clock. They part if the host is suspended.
    clocks: (Time, Time),
}

impl Schedule {
    pub fn set_clock(&mut self, now: Time, wall: Time) {
        let expected = self.clocks.1 + now.since(self.clocks.0);
        if wall.since(expected).max(expected.since(wall)) > Duration::from_millis(500) {
            (self.clocks, self.until) = ((now, wall), now);
        }
    }

    /// Cron expressions name whole minutes, so the floor holds until the next one.
    pub fn advance(&mut self, now: Time, periods: &[Period]) {
        if now < self.until {
            return;
        }
        let wall = self.clocks.1 + now.since(self.clocks.0);
        let active = periods.iter().filter(|period| period.is_active(wall));
        self.floor = active.map(|period| period.min).max().unwrap_or(0);
        self.until = match periods {
            [] => Time::NEVER,
            _ => now + Duration::from_micros(60_000_000 - wall.micros() % 60_000_000),
        };
    }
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
        let (zone, tick) = (&self.time_zone, SignedDuration::from_nanos(1));
        if let AmbiguousOffset::Fold { before, after } = zone.to_ambiguous_timestamp(clock).offset()
            && zone.to_offset(now) == after
            && let Some(change) = zone.preceding(now + tick).next()
        {
            return before.to_datetime(change.timestamp() - SignedDuration::from_secs(1));
        }
        clock
    }
}
