//! Brings the provider's count to the one that it is given: one call at a time, read back, and retried.

use std::time::Duration;

use muster_provider::ErrorClass;

use crate::policy::backoff::Backoff;
use crate::policy::ceiling::Ceiling;
use crate::policy::pool::Pool;
use crate::policy::{Action, FleetView, Setback, Time};

/// How soon a change is read back, and how often while it is under way. At this pace 50 pools can
/// be changing at once within Cloud Run's 3,000 reads a minute.
pub const WATCH_EVERY: Duration = Duration::from_secs(1);
/// Long enough for workers that die at once to have done so.
const PROBATION: Duration = Duration::from_secs(5);

/// Workers to stop, each with whether it is dead.
type Names = Vec<(String, bool)>;
pub type Read = Result<FleetView, ErrorClass>;

#[derive(Debug, Default)]
pub struct Syncer {
    /// The fleet as it was last read or written. `None` until the first read.
    pub fleet: Option<FleetView>,
    pub ceiling: Ceiling,
    pub backoff: Backoff,
    /// The last count that the platform carried out, or accepted and has not failed.
    pub achieved: Option<u32>,
    /// The last count that it was seen to carry out, or any lower one that it has accepted since.
    pub proven: u32,
    /// A back-off does not hold up growth beyond this count, as growth is not what failed.
    failed_up_to: u32,
    /// The call that is under way.
    call: Option<Action>,
    /// `None` while the count on hand may be wrong, so that a read must come before the next write.
    next_read: Option<Time>,
    /// The lowest count that it has refused for lack of room.
    refused: Option<u32>,
    /// The count that has been accepted, and not yet seen to succeed or fail.
    unconfirmed: Option<u32>,
    /// A back-off ends at a good read after this, if nothing is left to write.
    on_probation: Time,
}

impl Syncer {
    pub fn lacks_room(&self) -> bool {
        self.fleet.and_then(|fleet| fleet.failure) == Some(ErrorClass::AtCapacity)
    }

    /// Whether the platform has yet to carry out this count, and is not failing to.
    pub fn is_under_way(&self, count: u32) -> bool {
        (self.achieved != Some(count) || self.unconfirmed.is_some())
            && self.backoff.streak.is_none()
    }

    /// The call to make now, if any. `count` is `None` while nothing may be written.
    pub fn call(&mut self, now: Time, count: Option<u32>, retire: Names) -> Option<Action> {
        let carried_out = self.fleet.filter(|fleet| fleet.failure.is_none());
        let differs = count != carried_out.map(|fleet| fleet.count);
        let write = count.filter(|_| differs && self.next_read.is_some());
        let grows = self.fleet.is_some()
            && count > self.fleet.map(|fleet| fleet.count.max(self.failed_up_to));
        if self.call.is_some() || (now < self.backoff.until() && !grows) {
            return None;
        }
        self.call = match write {
            _ if !retire.is_empty() && self.next_read.is_some() && now >= self.backoff.until() => {
                Some(Action::Retire(retire))
            }
            Some(count) => Some(Action::Resize(count)),
            None => (Some(now) >= self.next_read).then_some(Action::ReadFleet),
        };
        self.call.clone()
    }

    pub fn deadline(&self, now: Time) -> Time {
        match self.call {
            Some(_) => Time::NEVER,
            None if self.backoff.until() > now => self.backoff.until(),
            None => self.next_read.unwrap_or(now),
        }
    }

    /// `wanted` is the count that the pool would write, and `every` how often a quiet fleet is read.
    pub fn note_read(&mut self, pool: &Pool, result: Read, wanted: u32, every: Duration) {
        let now = pool.now;
        self.call = None;
        let mut fleet = match result {
            Ok(fleet) => fleet,
            Err(class) => {
                self.next_read = self.next_read.min(Some(now));
                return self.fail(pool, wanted * u32::from(self.next_read.is_none()), class);
            }
        };
        // A failure that the platform keeps reporting needs no write once no worker is wanted.
        fleet.failure = fleet.failure.filter(|_| fleet.count > 0 || wanted > 0);
        let starting = fleet.ready.is_some_and(|ready| ready < fleet.count);
        let watch = fleet.changing || starting || fleet.draining > 0;
        let every = if watch { WATCH_EVERY.min(every) } else { every };
        (self.fleet, self.next_read) = (Some(fleet), Some(now + every));

        if let Some(class) = fleet.failure {
            let written = self.unconfirmed.take();
            if written.is_some() || self.backoff.streak.is_none() {
                if class == ErrorClass::AtCapacity {
                    self.achieved = self.achieved.filter(|&achieved| achieved < fleet.count);
                    self.proven = self.proven.min(fleet.count.saturating_sub(1));
                    self.halve(pool, self.achieved.unwrap_or(self.proven), fleet.count);
                }
                self.fail(pool, written.unwrap_or(wanted), class);
                self.on_probation = self.backoff.until() + PROBATION;
            }
        } else if !fleet.changing {
            self.refused = self.refused.filter(|&refused| refused > fleet.count);
            if let Some(refused) = self.refused
                && Some(fleet.count) > self.achieved
                && fleet.count >= self.ceiling.at(pool)
            {
                self.ceiling.learn(pool, fleet.count.midpoint(refused));
            }
            (self.achieved, self.proven, self.unconfirmed) = (Some(fleet.count), fleet.count, None);
            if fleet.count >= wanted
                && now >= self.on_probation.max(self.backoff.until())
                && (fleet.count == wanted || self.failed_up_to == 0)
            {
                self.backoff.streak = None;
            }
        }
    }

    /// A provider that lists its workers is read again at once, as only that gives the new ones' names.
    pub fn note_written(&mut self, pool: &Pool, result: Result<(), ErrorClass>) {
        use ErrorClass::{Conflict, OutcomeUnknown};
        let (now, lists) = (pool.now, pool.workers.listed);
        let Some(fleet) = &mut self.fleet else { return };
        let (found, failed) = (fleet.count, fleet.failure.is_some());
        let count = match self.call.take() {
            Some(Action::Resize(count)) => count,
            Some(Action::Retire(workers)) => found.saturating_sub(workers.len() as u32),
            _ => return,
        };
        let in_doubt = lists || matches!(result, Err(Conflict | OutcomeUnknown));
        self.next_read.take_if(|_| in_doubt);
        if let Err(class) = result {
            if class == ErrorClass::AtCapacity && count > found {
                self.halve(pool, found, count);
            }
            return self.fail(pool, if count > found { u32::MAX } else { found }, class);
        }
        (fleet.count, fleet.failure) = (count, None);
        self.achieved = if failed { self.achieved } else { Some(found) }.min(Some(count));
        (self.unconfirmed, self.proven) = (Some(count), self.proven.min(count));
        self.next_read = self.next_read.min(Some(now + WATCH_EVERY));
    }

    /// A fleet is refused as a whole, so its ceiling is found by halving: with 4 running and 20
    /// refused, 12 is tried, and then 8 or 16.
    fn halve(&mut self, pool: &Pool, running: u32, refused: u32) {
        self.refused = Some(refused);
        self.ceiling.learn(pool, running.midpoint(refused));
    }

    fn fail(&mut self, pool: &Pool, up_to: u32, class: ErrorClass) {
        self.failed_up_to = up_to;
        self.backoff.fail(pool, pool.now, Setback::Provider(class));
    }
}
