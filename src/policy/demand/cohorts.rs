use std::collections::VecDeque;

use crate::policy::Time;

/// Enough to tell a task's time to a few hundredths of the span that the cohorts cover.
const MAX_COHORTS: usize = 64;

/// Tasks grouped by a time, earliest first, in bounded memory.
#[derive(Debug, Default)]
pub struct Cohorts {
    cohorts: VecDeque<(Time, u64)>,
    total: u64,
}

impl Cohorts {
    pub fn total(&self) -> u64 {
        self.total
    }

    pub fn iter(&self) -> impl Iterator<Item = (Time, u64)> {
        self.cohorts.iter().copied()
    }

    /// The latest `count` tasks, earliest first.
    pub fn latest(&self, count: u64) -> impl Iterator<Item = (Time, u64)> {
        let mut earlier = self.total.saturating_sub(count);
        let cohorts = self.iter().take(if count == 0 { 0 } else { usize::MAX });
        cohorts.filter_map(move |(at, tasks)| {
            let skipped = tasks.min(earlier);
            earlier -= skipped;
            (tasks > skipped).then_some((at, tasks - skipped))
        })
    }

    /// Adds tasks at the late end. A time before the last cohort's joins that cohort.
    pub fn push(&mut self, at: Time, count: u64) {
        if count == 0 {
            return;
        }
        self.total += count;
        match self.cohorts.back_mut() {
            Some((last, tasks)) if *last >= at => *tasks += count,
            _ => self.cohorts.push_back((at, count)),
        }
        if self.cohorts.len() > MAX_COHORTS {
            self.merge_close_neighbours();
        }
    }

    /// Drops the earliest tasks until no more than `count` are left.
    pub fn keep_latest(&mut self, count: u64) {
        while self.total > count
            && let Some((_, tasks)) = self.cohorts.front_mut()
        {
            let dropped = (*tasks).min(self.total - count);
            *tasks -= dropped;
            self.total -= dropped;
            if *tasks == 0 {
                self.cohorts.pop_front();
            }
        }
    }

    /// Drops the tasks whose time is `until` or earlier. Returns how many they were.
    pub fn drop_until(&mut self, until: Time) -> u64 {
        let before = self.total;
        while let Some((_, tasks)) = self.cohorts.pop_front_if(|&mut (at, _)| at <= until) {
            self.total -= tasks;
        }
        before - self.total
    }

    /// Drops up to `count` of the earliest tasks. Returns how many they were.
    pub fn drop_first(&mut self, count: u64) -> u64 {
        let dropped = count.min(self.total);
        self.keep_latest(self.total - dropped);
        dropped
    }

    /// Leaves about half of the cohorts, evenly spread over the same span.
    fn merge_close_neighbours(&mut self) {
        let cohorts = self.cohorts.make_contiguous();
        let gap = cohorts[cohorts.len() - 1].0.since(cohorts[0].0) / (MAX_COHORTS as u32 / 2);
        let mut kept = 0;
        for index in 1..cohorts.len() {
            let (at, tasks) = cohorts[index];
            if at <= cohorts[kept].0 + gap {
                cohorts[kept].1 += tasks;
            } else {
                kept += 1;
                cohorts[kept] = (at, tasks);
            }
        }
        self.cohorts.truncate(kept + 1);
    }
}
