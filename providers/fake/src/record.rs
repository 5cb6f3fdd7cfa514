use std::collections::VecDeque;

use jiff::Timestamp;
use muster_provider::ErrorClass;

/// Enough for any test to assert on, and small enough for a fake that is left running.
const MAX_CALLS: usize = 10_000;

/// The latest 10,000 launches and resizes that a fake received.
#[derive(Debug, Clone, Default)]
pub struct Record {
    calls: VecDeque<Call>,
    dropped: u64,
}

/// One launch or resize.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct Call {
    /// When it came.
    pub at: Timestamp,
    /// What was asked.
    pub op: Op,
    /// 1 for a launch, and the new count for a resize.
    pub count: u32,
    /// Whether it was accepted. `None` while it hangs.
    pub result: Option<Result<(), ErrorClass>>,
}

/// What a call asked for.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub enum Op {
    /// One more worker.
    Launch,
    /// A new count.
    Resize,
}

impl Record {
    /// Oldest first.
    pub fn calls(&self) -> impl Iterator<Item = &Call> {
        self.calls.iter()
    }

    /// How many older calls have been forgotten.
    pub fn dropped(&self) -> u64 {
        self.dropped
    }

    pub(crate) fn open(&mut self, op: Op, count: u32) -> u64 {
        if self.calls.len() == MAX_CALLS {
            self.calls.pop_front();
            self.dropped += 1;
        }
        self.calls.push_back(Call {
            at: Timestamp::now(),
            op,
            count,
            result: None,
        });
        self.dropped + self.calls.len() as u64 - 1
    }

    pub(crate) fn close(&mut self, number: u64, result: Result<(), ErrorClass>) {
        let index = number.checked_sub(self.dropped);
        if let Some(call) = index.and_then(|index| self.calls.get_mut(index as usize)) {
            call.result = Some(result);
        }
    }
}
