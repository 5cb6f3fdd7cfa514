use std::collections::VecDeque;
use std::time::Duration;

use crate::policy::Time;

/// The highest count that was wanted within a span.
#[derive(Debug, Default)]
pub struct PeakWindow {
    /// Counts that fall from front to back, each with when it was last wanted. No two are equal, so
    /// there are at most `max + 1`.
    peaks: VecDeque<(Time, u32)>,
}

impl PeakWindow {
    /// From `now` on, `count` is wanted. Whatever was wanted before was wanted until now.
    pub fn push(&mut self, now: Time, count: u32) {
        if let Some((until, _)) = self.peaks.back_mut() {
            *until = now;
        }
        while self.peaks.back().is_some_and(|&(_, peak)| peak <= count) {
            self.peaks.pop_back();
        }
        self.peaks.push_back((now, count));
    }

    pub fn save(&self, now: Time) -> Vec<(Time, u32)> {
        let mut peaks = Vec::from(self.peaks.clone());
        if let Some((until, _)) = peaks.last_mut() {
            *until = now;
        }
        peaks
    }

    /// The window as it was saved, as if `pause` had not passed.
    pub fn restore(peaks: &[(Time, u32)], pause: Duration) -> Self {
        let peaks = peaks.iter().map(|&(at, n)| (at + pause, n)).collect();
        Self { peaks }
    }

    /// The highest count of the last `span`, and when it will drop out.
    pub fn peak(&self, now: Time, span: Duration) -> (u32, Time) {
        let first = self.peaks.partition_point(|&(at, _)| at + span <= now);
        let peak = self.peaks.get(first).or(self.peaks.back());
        peak.map_or((0, now), |&(at, count)| (count, at + span))
    }
}
