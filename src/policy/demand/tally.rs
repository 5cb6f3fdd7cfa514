//! Turns a running total or a rate into a count of the tasks since the last reading.

use std::time::Duration;

use super::cohorts::Cohorts;
use crate::policy::Flow::{self, Rate, Total};
use crate::policy::Time;
use crate::policy::input::MAX_TASKS;

/// The span over which a source averages its rates, and within which it counts a task as begun.
pub const SPAN: Duration = Duration::from_secs(30);
/// A new Temporal queue averages each of its parts only since that part's first task, so 3 tasks can read
/// as 45 a second. Once the rate has stayed above this for a whole span, every part has had one.
const BRISK: f64 = 0.5;

#[derive(Debug, Default)]
pub struct Tally {
    last: Option<(Time, Flow)>,
    /// Tasks of the last span that must not be counted again.
    counted: Cohorts,
    brisk_since: Option<Time>,
}

impl Tally {
    /// Whether the rate is high, and may be an average over less than the whole span.
    pub fn is_young(&self, now: Time) -> bool {
        self.brisk_since.is_some_and(|since| now < since + SPAN)
    }

    /// A rate of 2 a second means 60 tasks in the last 30 s. If 50 of those have been counted, 10 are new.
    /// A young rate gives the fewest that explain it: one if it has risen, or the `least` that the backlog shows.
    pub fn count(&mut self, now: Time, as_of: Time, flow: Option<Flow>, least: i64) -> Option<u64> {
        self.brisk_since.take_if(|_| flow.is_none());
        let (at, before) = std::mem::replace(&mut self.last, flow.map(|flow| (now, flow)))?;
        let (before, rate) = match (before, flow?) {
            (Total(old), Total(new)) => return Some(new.checked_sub(old)?.min(MAX_TASKS)),
            (Rate(before), Rate(rate)) => (before, rate),
            _ => return None,
        };
        let holds = rate > BRISK || !self.is_young(now);
        self.brisk_since = (self.brisk_since.filter(|_| holds)).or((rate > BRISK).then_some(now));
        let least = least.max((rate > before).into());
        // A young rate that has not changed is the last answer again. One that has leapt may be a new part's.
        let (span, least, sure) = match self.brisk_since.filter(|_| self.is_young(now)) {
            Some(_) if rate == before => (0.0, least, 0.0),
            Some(at) => (now.since(at).as_secs_f64(), least, rate.min(before)),
            None => (SPAN.as_secs_f64(), 0, rate),
        };
        (self.counted).drop_until(if rate == before { as_of } else { now } - SPAN);
        let uncounted = (sure * span).max(rate.ceil().min(1.0)) - self.counted.total() as f64;
        // No more can be new than the change of the rate explains, if tasks left its span evenly.
        let most = (rate - before) * span + before * now.since(at).as_secs_f64();
        let new = uncounted.min(most.max((before == 0.0).into()));
        let new = ((new.round() as i64).max(least) as u64).min(MAX_TASKS);
        self.counted.push(now, new);
        let is_repeat = new == 0 && rate == before && rate > 0.0;
        self.last = Some((if is_repeat { at } else { now }, Rate(rate)));
        Some(new)
    }

    /// Tasks begun plus the backlog's growth, the `sum`, are the arrivals. But a task can leave the queue
    /// before it counts as begun. The sum is then below zero, and what makes up for that is not new.
    pub fn imply(&mut self, now: Time, sum: i64) -> u64 {
        self.counted.drop_until(now - SPAN);
        self.counted.push(now, (-sum).max(0) as u64);
        sum.max(0) as u64 - self.counted.drop_first(sum.max(0) as u64)
    }
}
