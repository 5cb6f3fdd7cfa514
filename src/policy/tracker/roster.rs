use std::collections::VecDeque;
use std::ops::RangeInclusive;
use std::time::Duration;

use crate::policy::Time;

/// Beyond this many, the oldest batch is taken to be up.
const MAX_BATCHES: usize = 256;

/// The workers that count as capacity, and which of them are ready.
///
/// A worker is presumed ready once the start-up time has passed. It is *up* once there is proof, or
/// no way to get any.
#[derive(Debug, Default)]
pub struct Roster {
    up: u32,
    /// Oldest first.
    batches: VecDeque<Batch>,
    /// When the newest of those that are up became ready.
    newest_up: Time,
    /// The provider reports readiness, so nothing is presumed.
    reported: bool,
}

#[derive(Debug)]
struct Batch {
    launched: Time,
    count: u32,
    /// The last time at which it was seen not to be up.
    seen_down: Time,
}

impl Roster {
    pub fn total(&self) -> u32 {
        self.up + self.batches.iter().map(|batch| batch.count).sum::<u32>()
    }

    pub fn up(&self) -> u32 {
        self.up
    }

    /// When each batch that is still starting should be ready, and its size.
    pub fn starting(&self, now: Time, startup: Duration) -> impl Iterator<Item = (Time, u32)> {
        let batches = self
            .batches
            .iter()
            .map(move |batch| (batch.launched + startup, batch.count));
        batches.filter(move |&(ready, _)| self.reported || ready > now)
    }

    pub fn ready(&self, now: Time, startup: Duration) -> u32 {
        self.total()
            - self
                .starting(now, startup)
                .map(|(_, count)| count)
                .sum::<u32>()
    }

    /// When the newest ready worker became so.
    pub fn newest_ready(&self, now: Time, startup: Duration) -> Time {
        let ready = self.batches.iter().map(|batch| batch.launched + startup);
        ready
            .filter(|&at| at <= now)
            .fold(self.newest_up, Time::max)
    }

    pub fn add(&mut self, now: Time, count: u32) {
        self.batches.push_back(Batch {
            launched: now,
            count,
            seen_down: now,
        });
        if self.batches.len() > MAX_BATCHES {
            self.up += self.batches.pop_front().map_or(0, |batch| batch.count);
        }
    }

    /// Adds workers that were running before the pool looked.
    pub fn adopt(&mut self, count: u32) {
        self.up += count;
    }

    /// Removes one worker. Returns whether it had yet to be seen up.
    pub fn remove(&mut self, launched: Time) -> bool {
        let Some(index) = self
            .batches
            .iter()
            .position(|batch| batch.launched == launched)
        else {
            self.up = self.up.saturating_sub(1);
            return false;
        };
        self.batches[index].count -= 1;
        if self.batches[index].count == 0 {
            self.batches.remove(index);
        }
        true
    }

    /// One worker of the batch launched then is up. Returns whether that is news.
    pub fn promote(&mut self, launched: Time, now: Time) -> bool {
        let news =
            self.batches.iter().any(|batch| batch.launched == launched) && self.remove(launched);
        if news {
            (self.up, self.newest_up) = (self.up + 1, now);
        }
        news
    }

    /// Grows or shrinks to `count`. Those that are starting go first.
    pub fn resize(&mut self, now: Time, count: u32) {
        let total = self.total();
        if count > total {
            self.add(now, count - total);
        }
        let mut surplus = total.saturating_sub(count);
        while surplus > 0
            && let Some(batch) = self.batches.back_mut()
        {
            let removed = surplus.min(batch.count);
            surplus -= removed;
            batch.count -= removed;
            if batch.count == 0 {
                self.batches.pop_back();
            }
        }
        self.up -= surplus;
    }

    /// At least `count` workers are up. If that is news, returns how long they took to start.
    pub fn prove(
        &mut self,
        now: Time,
        count: u32,
        startup: Duration,
    ) -> Option<RangeInclusive<Duration>> {
        let mut took = None;
        while self.up < count
            && let Some(batch) = self.batches.pop_front()
        {
            took = Some(batch.seen_down.since(batch.launched)..=now.since(batch.launched));
            let ready = batch.launched + startup;
            self.newest_up = if ready <= now {
                ready.max(batch.seen_down)
            } else {
                batch.seen_down
            };
            // Workers launched together start together, unless the provider tells them apart.
            let proven = if self.reported {
                batch.count.min(count - self.up)
            } else {
                batch.count
            };
            self.up += proven;
            if proven < batch.count {
                self.batches.push_front(Batch {
                    count: batch.count - proven,
                    ..batch
                });
            }
        }
        took
    }

    /// Those that are not known to be up were certainly not up at `at`.
    pub fn note_down(&mut self, at: Time) {
        for batch in &mut self.batches {
            batch.seen_down = batch.seen_down.max(at);
        }
    }

    /// There is no work by which to tell, so those presumed ready are taken to be up.
    pub fn settle(&mut self, now: Time, startup: Duration) {
        while !self.reported
            && let Some(batch) = self
                .batches
                .pop_front_if(|batch| batch.launched + startup <= now)
        {
            self.up += batch.count;
            self.newest_up = batch.launched + startup;
        }
    }

    pub fn trust_reports(&mut self) {
        self.reported = true;
    }
}
