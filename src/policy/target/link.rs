//! Brings the provider's count to the desired one: one call at a time, read back, and retried.

use std::time::Duration;

use muster_provider::ErrorClass;

use crate::policy::backoff::Backoff;
use crate::policy::ceiling::Ceiling;
use crate::policy::{Action, FleetView, Setback, Time};

/// How soon a change is read back, and how often while it is under way. At this pace 50 pools can
/// be changing at once within Cloud Run's 3,000 reads a minute.
const WATCH_EVERY: Duration = Duration::from_secs(1);

/// Long enough for workers that die at once to have done so.
const PROBATION: Duration = Duration::from_secs(5);

#[derive(Debug)]
pub struct Link {
    /// The fleet as it was last read or written. `None` until the first read.
    pub fleet: Option<FleetView>,
    pub ceiling: Ceiling,
    pub backoff: Backoff,
    /// Reads are cheap, and are the only way to learn the names of new workers.
    pub reads_each_write: bool,
    /// The call that is under way.
    call: Option<Action>,
    next_read: Time,
    /// The count on hand may be wrong, so a read must come before the next write.
    in_doubt: bool,
    /// The last count that the platform carried out.
    achieved: u32,
    /// The lowest count that it has refused for lack of room.
    refused: Option<u32>,
    /// A write has been accepted and not yet seen to succeed or fail.
    unconfirmed: bool,
    read_failed: bool,
    /// After a failed rollout, a fleet that looks well is not believed before this.
    on_probation: Time,
}

impl Link {
    pub fn new(max: u32, now: Time, seed: u64) -> Self {
        Self {
            fleet: None,
            ceiling: Ceiling::new(max),
            backoff: Backoff::new(seed),
            reads_each_write: false,
            call: None,
            next_read: now,
            in_doubt: true,
            achieved: 0,
            refused: None,
            unconfirmed: false,
            read_failed: false,
            on_probation: now,
        }
    }

    /// The call to make now, if any. `count` is `None` while there is nothing to write.
    pub fn call(&mut self, now: Time, count: Option<u32>, doomed: Vec<String>) -> Option<Action> {
        if self.call.is_some() || now < self.backoff.until() {
            return None;
        }
        let write = count.filter(|&count| {
            self.fleet
                .is_some_and(|fleet| fleet.count != count || fleet.failure.is_some())
        });
        let action = match write {
            _ if !doomed.is_empty() && !self.in_doubt => Action::Retire(doomed),
            Some(count) if !self.in_doubt => Action::Resize(count),
            _ if self.in_doubt || now >= self.next_read => Action::ReadFleet,
            _ => return None,
        };
        self.call = Some(action.clone());
        Some(action)
    }

    pub fn has_achieved(&self, count: u32) -> bool {
        self.achieved == count && !self.unconfirmed
    }

    pub fn deadline(&self, now: Time) -> Time {
        match self.call {
            Some(_) => Time::NEVER,
            None if self.backoff.until() > now => self.backoff.until(),
            None => self.next_read,
        }
    }

    pub fn note_read(
        &mut self,
        now: Time,
        result: Result<FleetView, ErrorClass>,
        desired: u32,
        interval: Duration,
    ) {
        self.call = None;
        let mut fleet = match result {
            Ok(fleet) => fleet,
            Err(class) => {
                self.read_failed = true;
                self.next_read = now;
                return self.backoff.fail(now, now, Setback::Provider(class));
            }
        };
        // A failure that the platform keeps reporting needs no write once no worker is wanted.
        fleet.failure = fleet.failure.filter(|_| fleet.count > 0 || desired > 0);
        let starting = fleet.ready.is_some_and(|ready| ready < fleet.count);
        let watch = fleet.changing || starting || fleet.draining > 0;
        self.next_read = now
            + if watch {
                WATCH_EVERY.min(interval)
            } else {
                interval
            };
        self.in_doubt = false;
        self.fleet = Some(fleet);

        if std::mem::take(&mut self.read_failed) {
            self.backoff.succeed();
        }
        if let Some(class) = fleet.failure {
            if std::mem::take(&mut self.unconfirmed) || self.backoff.streak().is_none() {
                self.note_refusal(now, fleet.count, class);
                self.on_probation = self.backoff.until() + PROBATION;
            }
        } else if !fleet.changing {
            self.unconfirmed = false;
            self.note_achieved(now, fleet.count);
            if fleet.count == desired && now >= self.on_probation.max(self.backoff.until()) {
                self.backoff.succeed();
            }
        }
    }

    /// Returns the count if the write was accepted.
    pub fn note_written(&mut self, now: Time, result: Result<(), ErrorClass>) -> Option<u32> {
        let count = match self.call.take()? {
            Action::Resize(count) => count,
            Action::Retire(workers) => self.fleet?.count.saturating_sub(workers.len() as u32),
            _ => return None,
        };
        self.in_doubt = self.reads_each_write;
        if let Err(class) = result {
            self.in_doubt |= matches!(class, ErrorClass::Conflict | ErrorClass::OutcomeUnknown);
            self.note_refusal(now, count, class);
            return None;
        }
        let fleet = self.fleet.get_or_insert_default();
        *fleet = FleetView {
            count,
            failure: None,
            ..*fleet
        };
        self.unconfirmed = true;
        self.next_read = self.next_read.max(now).min(now + WATCH_EVERY);
        Some(count)
    }

    /// A fleet is refused as a whole, so its ceiling is found by halving: with 4 running and 20
    /// refused, 12 is tried, and then 8 or 16.
    fn note_refusal(&mut self, now: Time, count: u32, class: ErrorClass) {
        if class == ErrorClass::AtCapacity && count > self.achieved {
            self.refused = Some(count);
            self.ceiling.learn(now, self.achieved.midpoint(count));
        }
        self.backoff.fail(now, now, Setback::Provider(class));
    }

    fn note_achieved(&mut self, now: Time, count: u32) {
        self.refused = self.refused.filter(|&refused| refused > count);
        if let Some(refused) = self.refused
            && count > self.achieved
            && count >= self.ceiling.at(now)
        {
            self.ceiling.learn(now, count.midpoint(refused));
        }
        self.achieved = count;
    }
}
